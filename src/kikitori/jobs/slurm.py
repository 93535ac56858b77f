"""Running the jobs of a request as Slurm job arrays.

A job writes its exit status to a file when it ends, and now and then the scheduler is asked as well. So a job that was
killed, timed out or lost neither hangs the run nor passes for a success.
"""

import contextlib
import logging
import os
import shlex
import time
from collections import Counter
from pathlib import Path

from kikitori.io.files import remove, write_lines
from kikitori.jobs.cluster import Site
from kikitori.jobs.protocol import STOPPED_MARK, Request, positive_option
from kikitori.jobs.slurm_queue import ENDED, LOST, STOPPED, Place, SlurmQueue

log = logging.getLogger(__name__)

_LOOK_SECONDS = (0.05, 2.0)  # at the files: at first, and at most


class SlurmRun:
    def __init__(self, request: Request, site: Site) -> None:
        self._request = request
        self._site = site
        self._queue = SlurmQueue(site, site.sbatch_flags(request))
        self._limit = positive_option(request, "max-jobs-run", 0) if "max-jobs-run" in request.options else 0
        self._folder = Path(request.for_job(request.log, request.jobs[0])).absolute().parent / self._queue.name
        self._waiting, self._failed = list(request.jobs), list[int]()
        self._running: dict[int, Place] = {}
        self._losses: Counter[int] = Counter()
        self._ended: dict[int, float] = {}  # when the scheduler first said so
        self._scripts, self._last_array = 0, ""

    def run(self) -> list[int]:
        """Returns the jobs that failed. The first failure, and any interruption, cancels the rest."""
        finished, started = False, time.monotonic()
        try:
            for job in self._waiting:
                self._prepare(job)
            while (self._waiting or self._running) and not self._failed:
                while self._waiting and (room := self._queue.room()):
                    self._submit(self._waiting[:room])
                time.sleep(min(max(_LOOK_SECONDS[0], (time.monotonic() - started) / 50), _LOOK_SECONDS[1]))
                self._update()
            finished = not self._running
        finally:
            if not finished or self._queue.doubtful:
                self._queue.cancel()
            remove(self._folder)
        return sorted(self._failed)

    def _update(self) -> None:
        if self._queue.doubtful:
            self._follow_claims()
        states = self._queue.poll(list(self._running.values()))
        names = set(os.listdir(self._folder))  # noqa: PTH208 (listing makes a network file system look again)
        for job, place in list(self._running.items()):
            state, status = states.get(place, ""), self._file(job, "status")
            if status.name in names and (text := status.read_text().strip()).isdecimal():
                del self._running[job]
                self._failed += [job] * (int(text) != 0)
            elif state in STOPPED:
                self._fail(job, f"Slurm says that the job is {state}.")
            elif state in ENDED:
                ended = self._ended.setdefault(job, time.monotonic())
                if state in LOST or time.monotonic() - ended > self._site.file_delay:
                    self._lose(job)

    def _follow_claims(self) -> None:
        """Of a job that was submitted twice, the copy that starts first does the work."""
        for job in self._running:
            with contextlib.suppress(OSError):
                array, _, index = str(self._file(job, "claim").readlink()).partition("_")
                if array and Place(array, int(index)) != self._running[job]:
                    self._running[job] = Place(array, int(index))
                    self._ended.pop(job, None)

    def _lose(self, job: int) -> None:
        self._losses[job] += 1
        if self._losses[job] > self._site.retries:
            self._fail(job, f"The job was lost {self._losses[job]} times: it ended without leaving its status.")
            return
        log.warning("Job %d was lost, and is submitted again.", job)
        del self._running[job], self._ended[job]
        self._prepare(job)
        self._waiting.append(job)

    def _fail(self, job: int, reason: str) -> None:
        del self._running[job]
        self._failed.append(job)
        with Path(self._request.for_job(self._request.log, job)).open("a") as file:
            print(STOPPED_MARK, reason, file=file)

    def _submit(self, jobs: list[int]) -> None:
        """One array waits for another if --max-jobs-run is set."""
        self._scripts += 1
        script, tasks = self._folder / f"array.{self._scripts}.sh", [self._file(job, "sh") for job in jobs]
        after = self._last_array if self._limit and self._running else ""
        if array := self._queue.submit(script, tasks, self._limit, after):
            self._running |= {job: Place(array, index) for index, job in enumerate(jobs)}
            self._waiting, self._last_array = self._waiting[len(jobs) :], array

    def _file(self, job: int, kind: str) -> Path:
        return self._folder / f"{job}.{self._losses[job]}.{kind}"

    def _prepare(self, job: int) -> None:
        command, log_path = (self._request.for_job(text, job) for text in (self._request.command, self._request.log))
        write_lines(Path(log_path), [f"# {command}"])
        lines = [
            'id="${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"',
            f"claim={shlex.quote(str(self._file(job, 'claim')))}",
            'ln -s "$id" "$claim" || [ ! -L "$claim" ] || exit 0',
            f"cd {shlex.quote(str(Path.cwd()))} && exec >> {shlex.quote(log_path)} 2>&1 < /dev/null || exit 1",
            'echo "# On $(hostname), as Slurm job $id"',
            f"bash -o pipefail -c {shlex.quote(command)}",
            "status=$?",
            'echo "# Ended with status $status after $SECONDS s"',
            # After a signal, only the scheduler knows whether the job was cancelled or its node was taken away.
            '[ "$status" -gt 128 ] && exit "$status"',
            f"file={shlex.quote(str(self._file(job, 'status')))}",
            'echo "$status" > "$file.partial" && mv "$file.partial" "$file"',
            'exit "$status"',
        ]
        write_lines(self._file(job, "sh"), lines)
