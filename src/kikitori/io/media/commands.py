"""Running the commands of wav.scp. io/datadir.py has refused those that the user did not allow."""

import shlex
import signal
import subprocess
from contextlib import ExitStack

from kikitori.base.errors import KikitoriError
from kikitori.io.media.converters import NotAConverter, parse_pipeline, safe_arguments
from kikitori.io.media.headers import wav_layout
from kikitori.io.media.spool import MAX_HOURS, Bytes, system_bytes, too_long

_BYTES_PER_SECOND = 48000 * 2 * 3  # allowed to output that does not state its own
_READER_LEFT = (-signal.SIGPIPE, 128 + signal.SIGPIPE)  # as Python and as a shell report it
_MESSAGE_BYTES = 2000


def command_output(recording: str, source: str) -> Bytes:
    output, messages = Bytes.temporary(), Bytes.temporary()
    processes: list[subprocess.Popen[bytes]] = []
    with ExitStack() as stack:
        try:
            for arguments in _command_lines(source):
                processes.append(stack.enter_context(_start(arguments, processes, messages)))
            _collect(processes[-1], output, source)
        except BaseException:
            for process in processes:
                process.kill()
            raise
    message = messages.read(max(messages.size - _MESSAGE_BYTES, 0), _MESSAGE_BYTES).decode(errors="replace").strip()
    # It is no fault that a program was cut off because the next one, like head, had enough.
    failures = [process.returncode for process in processes if process.returncode not in (0, *_READER_LEFT)]
    if "broken pipe" in message.lower():  # from one that ignores the signal, as Python and FFmpeg do
        failures = failures[:-1]
    if failures:
        raise KikitoriError(
            f"The command for {recording} in wav.scp ended with status {failures[0]}: {source}\n"
            f"{message}\nCorrect the command, or remove the line."
        )
    return output


def _command_lines(source: str) -> list[list[str]]:
    """Converters need no shell. A line that names a program's folder is one that --allow-commands let through."""
    try:
        pipeline = parse_pipeline(source)
    except NotAConverter:
        pipeline = []
    if pipeline and not any("/" in words[0] for words in pipeline):
        return list(map(safe_arguments, pipeline))
    # bash gives the status of the last program that failed, which may only have been cut off.
    first_failure = 'for status in "${PIPESTATUS[@]}"; do case $status in 0|141) ;; *) exit $status;; esac; done'
    return [["bash", "--posix", "-c", f"set -E -o pipefail; trap {shlex.quote(first_failure)} ERR; {source[:-1]}"]]


def _start(arguments: list[str], earlier: list[subprocess.Popen[bytes]], messages: Bytes) -> subprocess.Popen[bytes]:
    pipe = earlier[-1].stdout if earlier else None
    try:
        words = list(map(system_bytes, arguments))
        return subprocess.Popen(
            words, stdin=pipe or subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=messages.descriptor
        )
    except FileNotFoundError:
        raise KikitoriError(f"wav.scp needs {arguments[0]}. Install it, or put its folder on PATH.") from None
    finally:
        if pipe:
            pipe.close()  # so that its writer learns when the reader has left


def _collect(process: subprocess.Popen[bytes], output: Bytes, source: str) -> None:
    size = limit = 0
    while process.stdout and (chunk := process.stdout.read(1 << 20)):
        size = output.write(size, chunk)
        if not limit:
            wav = wav_layout(output)
            limit = len(chunk) + MAX_HOURS * 3600 * ((wav and wav.bytes_per_second) or _BYTES_PER_SECOND)
        if size > limit:
            raise too_long(source)
