"""Running the commands of wav.scp."""

import functools
import logging
import shutil
import signal
import subprocess

from kikitori.base.errors import KikitoriError
from kikitori.io.media.layout import state_true_size, wav_layout
from kikitori.io.media.spool import MAX_HOURS, Bytes, system_bytes, too_long

log = logging.getLogger(__name__)

_BYTES_PER_SECOND = 48000 * 2 * 3  # allowed to output that does not state its own
_READER_LEFT = 128 + signal.SIGPIPE
_MESSAGE_BYTES = 2000


def command_output(recording: str, source: str) -> Bytes:
    output, messages, statuses = Bytes.temporary(), Bytes.temporary(), Bytes.temporary()
    with subprocess.Popen(
        _shell(source[:-1], statuses.descriptor),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=messages.descriptor,
        pass_fds=[statuses.descriptor],
    ) as process:
        try:
            size = limit = 0
            while process.stdout and (chunk := process.stdout.read(1 << 20)):
                size = output.write(size, chunk)
                if not limit:
                    wav = wav_layout(output)
                    limit = len(chunk) + MAX_HOURS * 3600 * ((wav and wav.bytes_per_second) or _BYTES_PER_SECOND)
                if size > limit:
                    raise too_long(source)
        except BaseException:
            process.kill()
            raise
    message = messages.read(max(messages.size - _MESSAGE_BYTES, 0), _MESSAGE_BYTES).decode(errors="replace").strip()
    pipelines = [[int(word) for word in line.split()] for line in statuses.read(0, statuses.size).splitlines()]
    if status := _failure(process.returncode, pipelines, message):
        raise KikitoriError(
            f"The command for {recording} in wav.scp ended with status {status}: {source}\n"
            f"{message}\nCorrect the command, or remove the line."
        )
    state_true_size(output)
    return output


def _shell(command: str, report: int) -> list[str | bytes]:
    """sh gives only the status of a pipeline's last command. bash writes all those of a failing one to `report`."""
    if "|" in command and (bash := shutil.which("bash") or shutil.which("/bin/bash")):
        script = f"""set -E -o pipefail; trap 'echo "${{PIPESTATUS[*]}}" >&{report}' ERR; {command}"""
        return [bash, "--posix", "-c", system_bytes(script)]
    if "|" in command:
        _warn_of_no_bash()
    return ["/bin/sh", "-c", system_bytes(command)]


@functools.cache
def _warn_of_no_bash() -> None:
    log.warning("Without bash, only the last command of a pipeline in wav.scp is seen to fail. Install bash.")


def _failure(status: int, pipelines: list[list[int]], message: str) -> int:
    """The status to report, or 0. It is no fault that a command was cut off because the next, like head, had enough."""
    for *writers, last in pipelines:
        failed = [own for own in writers if own not in (0, _READER_LEFT)]
        if "broken pipe" in message.lower():  # from a program that ignores the signal, as Python and FFmpeg do
            failed = failed[:-1]
        if writers and (failed or last):
            return (failed or [last])[0]
    cut_off = any(len(own) > 1 and status in own for own in pipelines)
    return 0 if cut_off else status
