"""Running the jobs of a request as Slurm job arrays.

A job writes its exit status to a file when it ends, and the scheduler is asked as well. So a job that was killed, timed
out or lost neither hangs the run nor passes for a success.
"""

import logging
import os
import shlex
import subprocess
import time
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from kikitori.errors import KikitoriError
from kikitori.io.files import remove, write_lines
from kikitori.jobs.cluster import Site
from kikitori.jobs.protocol import STOPPED_MARK, Request, positive_option

log = logging.getLogger(__name__)

_LOST = ("NODE_FAIL", "PREEMPTED", "BOOT_FAIL")  # no fault of the job's, so worth another try
_STOPPED = ("CANCELLED", "TIMEOUT", "OUT_OF_MEMORY", "DEADLINE", "FAILED", "REVOKED", "SPECIAL_EXIT")
_GONE = "GONE"  # the scheduler no longer lists it
_POLL_SECONDS = (0.2, 10.0)  # at first, and at most
_SILENT_SCHEDULER_SECONDS = 600
_COMMAND_SECONDS = 120


@dataclass
class _Try:
    """One submission of one job."""

    array: str
    index: int
    status: Path
    number: int
    ended: float | None = None  # when the scheduler first said so


class SlurmRun:
    def __init__(self, request: Request, site: Site) -> None:
        self._request, self._site = request, site
        self._name = f"kikitori-{uuid.uuid4().hex[:8]}"
        self._folder = Path(request.for_job(request.log, request.jobs[0])).absolute().parent / self._name
        self._running: dict[int, _Try] = {}
        self._failed: list[int] = []

    def run(self) -> list[int]:
        """Returns the jobs that failed. The first failure, and any interruption, cancels the rest."""
        finished = False
        try:
            self._submit(list(self._request.jobs), 1)
            started = heard = time.monotonic()
            while self._running and not self._failed:
                time.sleep(min(max(_POLL_SECONDS[0], (time.monotonic() - started) / 20), _POLL_SECONDS[1]))
                if (states := self._states()) is not None:
                    heard = time.monotonic()
                elif time.monotonic() - heard > _SILENT_SCHEDULER_SECONDS:
                    raise KikitoriError("squeue has failed for ten minutes. Run again when Slurm is back.")
                self._update(states)
            finished = not self._running
        finally:
            if not finished:  # by name, which also covers an array whose number we did not live to hear
                _slurm("scancel", f"--name={self._name}", f"--user={os.getuid()}")
            remove(self._folder)
        return sorted(self._failed)

    def _update(self, states: dict[tuple[str, int], str] | None) -> None:
        lost = []
        if self._folder.exists():
            os.listdir(self._folder)  # noqa: PTH208 (listing makes a network file system look again)
        for job, attempt in list(self._running.items()):
            state = "UNKNOWN" if states is None else states.get((attempt.array, attempt.index), _GONE)
            status = attempt.status.read_text().strip() if attempt.status.exists() else ""
            if status.isdecimal():
                del self._running[job]
                self._failed += [job] * (int(status) != 0)
            elif state in _STOPPED:
                self._fail(job, f"Slurm says that the job is {state}.")
            elif state in (*_LOST, "COMPLETED", _GONE):
                attempt.ended = attempt.ended or time.monotonic()
                if state in _LOST or time.monotonic() - attempt.ended > self._site.file_delay:
                    lost.append(job)
        for job in lost:
            if (tries := self._running[job].number) > self._site.retries:
                self._fail(job, f"The job was lost {tries} times: it ended without leaving its status.")
            else:
                log.warning("Job %d was lost, and is submitted again.", job)
                self._submit([job], tries + 1)

    def _fail(self, job: int, reason: str) -> None:
        del self._running[job]
        self._failed.append(job)
        with Path(self._request.for_job(self._request.log, job)).open("a") as file:
            print(STOPPED_MARK, reason, file=file)

    def _submit(self, jobs: Sequence[int], number: int) -> None:
        """Arrays count from 0, since sites limit the highest index. One waits for another if --max-jobs-run is set."""
        request, previous = self._request, ""
        limit = positive_option(request, "max-jobs-run", 0) if "max-jobs-run" in request.options else 0
        for first in range(0, len(jobs), self._site.array_size):
            own, folder = jobs[first : first + self._site.array_size], self._folder / f"{number}.{jobs[first]}"
            for index, job in enumerate(own):
                write_lines(folder / f"{index}.sh", self._script(job, folder / f"{index}.status"))
            write_lines(
                folder / "array.sh", ["#!/bin/bash", f"exec bash {shlex.quote(str(folder))}/$SLURM_ARRAY_TASK_ID.sh"]
            )
            flags = [f"--job-name={self._name}", f"--array=0-{len(own) - 1}" + f"%{limit}" * bool(limit)]
            flags += [f"--dependency=afterany:{previous}"] * bool(limit and previous)
            flags += ["--parsable", "--export=ALL", "--no-requeue", "--output=/dev/null"]
            done = _slurm("sbatch", *self._site.sbatch_flags(request), *flags, str(folder / "array.sh"))
            if done.returncode:
                raise KikitoriError(
                    f"sbatch refused the jobs: {done.stderr.strip()}\nCheck conf/cluster.conf and cmd.sh."
                )
            previous = done.stdout.split()[-1].partition(";")[0]
            self._running |= {job: _Try(previous, i, folder / f"{i}.status", number) for i, job in enumerate(own)}

    def _script(self, job: int, status: Path) -> list[str]:
        command, log_path = (self._request.for_job(text, job) for text in (self._request.command, self._request.log))
        write_lines(Path(log_path), [f"# {command}"])
        return [
            f"cd {shlex.quote(str(Path.cwd()))} && exec >> {shlex.quote(log_path)} 2>&1 < /dev/null || exit 1",
            'echo "# On $(hostname), as Slurm job ${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"',
            f"bash -o pipefail -c {shlex.quote(command)}",
            "status=$?",
            'echo "# Ended with status $status after $SECONDS s"',
            # After a signal, only the scheduler knows whether the job was cancelled or its node was taken away.
            '[ "$status" -gt 128 ] && exit "$status"',
            f"file={shlex.quote(str(status))}",
            'echo "$status" > "$file.partial" && mv "$file.partial" "$file"',
            'exit "$status"',
        ]

    def _states(self) -> dict[tuple[str, int], str] | None:
        """By array and index. None if the scheduler does not answer."""
        done = _slurm("squeue", "--noheader", "--array", "--states=all", f"--name={self._name}", "--format=%F %K %T")
        if done.returncode:
            return None
        rows = [fields for line in done.stdout.splitlines() if len(fields := line.split()) == 3]
        states = {(array, int(index)): state for array, index, state in rows if index.isdecimal()}
        # Tasks that were cancelled before they started stay in one row, without an index of their own.
        rest = {array: state for array, index, state in rows if not index.isdecimal()}
        return {(own.array, own.index): rest[own.array] for own in self._running.values() if own.array in rest} | states


def _slurm(*command: str) -> "subprocess.CompletedProcess[str]":
    """In a session of its own, so that a signal meant for the run does not cut sbatch or scancel short."""
    try:
        return subprocess.run(
            command, capture_output=True, text=True, timeout=_COMMAND_SECONDS, start_new_session=True, check=False
        )
    except subprocess.TimeoutExpired:
        return subprocess.CompletedProcess(command, 1, "", f"{command[0]} did not answer")
    except FileNotFoundError:
        raise KikitoriError(
            "Slurm's commands are not on PATH. Run on a node that has them, or use --cmd run.py."
        ) from None
