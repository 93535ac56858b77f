"""Running a list of tasks: in warm workers, or as a job array through any program that speaks Kaldi's $cmd."""

import contextlib
import shlex
import sys
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

from kikitori.errors import KikitoriError
from kikitori.io.files import remove, write_lines
from kikitori.jobs.processes import available_cores, run_child
from kikitori.jobs.protocol import STOPPED_MARK
from kikitori.jobs.task import Task, failure, load_outcome, load_value, save_task, single_threaded, task_command
from kikitori.jobs.workers import Workers

Result = TypeVar("Result")

_FILE_DELAY_SECONDS = 60  # how late a shared file system may show what a job wrote


class Jobs:
    """`count` is how many jobs a step is split into. Without a `command` they run in warm workers.

    `marks` is a folder that notes the functions whose kernels are compiled. On a cluster, the first job of any other
    runs alone, so that a thousand jobs do not all compile the same code.
    """

    def __init__(self, count: int, command: Sequence[str] = (), marks: Path | None = None) -> None:
        self.count, self._marks = count, marks
        self._command = [sys.executable, *command] if command and command[0].endswith(".py") else list(command)
        self._workers = Workers(min(count, available_cores()))

    def __enter__(self) -> "Jobs":
        return self

    def __exit__(self, *exception: object) -> None:
        self._workers.close()

    def map(self, log: Path, function: Callable[..., Result], arguments: Sequence[dict[str, Any]]) -> list[Result]:
        """Call `function` once with each set of keyword arguments. Job n logs to `log`.n.log."""
        return list(self.results(log, function, arguments))

    def results(
        self, log: Path, function: Callable[..., Result], arguments: Sequence[dict[str, Any]]
    ) -> Iterable[Result]:
        """As `map`, but from a cluster the results are loaded one at a time, since all may not fit in memory."""
        log = log.absolute()
        log.parent.mkdir(parents=True, exist_ok=True)
        tasks = [Task(function, keywords) for keywords in arguments]
        logs = [Path(f"{log}.{job}.log") for job in range(1, len(tasks) + 1)]
        # A name of its own, so that a stray job of an earlier run cannot answer for this one.
        folder = Path(f"{log}.tasks-{uuid.uuid4().hex[:8]}")
        mark = self._marks and self._marks / f"{function.__module__}.{function.__name__}"
        if self._command and tasks:
            results = self._submit(tasks, log, logs, folder, first_alone=mark is not None and not mark.exists())
        else:
            results = self._workers.run(tasks, logs, folder)
        if mark and tasks and not mark.exists():
            with contextlib.suppress(OSError):
                write_lines(mark, [])
        return results

    def call(self, log: Path, function: Callable[..., Result], **arguments: Any) -> Result:
        return self.map(log, function, [arguments])[0]

    def _submit(
        self, tasks: Sequence[Task], log: Path, logs: Sequence[Path], folder: Path, first_alone: bool
    ) -> Iterable[Any]:
        for job, task in enumerate(tasks, 1):
            save_task(folder, job, task)
        # Job commands replace JOB wherever it stands, and pass words through a shell in ways of their own.
        # So the paths stay inside a script, and the command is only that script's name.
        variable = "JOB" if "JOB" not in str(log) else f"J{uuid.uuid4().hex[:8]}"
        script = folder / "job.sh"
        write_lines(script, ["#!/bin/sh", f'exec {shlex.join(task_command(folder, "")[:-1])} "$1"'])
        word = str(script) if any(c.isspace() for c in str(script)) else shlex.quote(str(script))
        status = 0
        for first, last in [(1, 1), (2, len(tasks))] if first_alone else [(1, len(tasks))]:
            if first <= last and not status:
                request = [f"{variable}={first}:{last}", f"{log}.{variable}.log", "sh", word, variable]
                status = run_child([*self._command, *request], single_threaded())

        deadline = time.monotonic() + (0 if status else _FILE_DELAY_SECONDS)
        while len(list(folder.glob("*.result"))) < len(tasks) and time.monotonic() < deadline:
            time.sleep(0.2)
        outcomes = [load_outcome(folder, job) for job in range(1, len(tasks) + 1)]
        failed = [i for i, o in enumerate(outcomes) if o and o.failed] + [i for i, o in enumerate(outcomes) if not o]
        if status and not any(path.exists() for path in logs):
            raise KikitoriError(f"{shlex.join(self._command)} started no job; see above.")
        # One failure cancels the other jobs, so a job whose log tells how it ended comes before those.
        failed.sort(key=lambda i: outcomes[i] is None and not _tells_its_end(logs[i]))
        if failed:
            raise failure(failed[0] + 1, logs[failed[0]], outcomes[failed[0]])
        if status:
            raise KikitoriError(f"{shlex.join(self._command)} ended with status {status}. See {logs[0]}.")
        return _values(folder, len(tasks))


def _values(folder: Path, count: int) -> Iterator[Any]:
    yield from (load_value(folder, job) for job in range(1, count + 1))
    remove(folder)


class InlineJobs(Jobs):
    """For work that is too small for workers: it runs in this process, without logs."""

    def __init__(self) -> None:
        super().__init__(1)

    def results(
        self, log: Path, function: Callable[..., Result], arguments: Sequence[dict[str, Any]]
    ) -> Iterable[Result]:
        return [function(**keywords) for keywords in arguments]


def _tells_its_end(log: Path) -> bool:
    last = log.read_text(errors="replace").splitlines()[-1:] if log.exists() else []
    return any(line.startswith(STOPPED_MARK) for line in last)
