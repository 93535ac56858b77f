"""Running a list of tasks: in warm workers, here or on a cluster, or as a job array."""

import contextlib
import functools
import operator
import sys
import time
import uuid
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from kikitori.io.files import write_lines
from kikitori.jobs.arrays import run_array
from kikitori.jobs.cluster import site_of
from kikitori.jobs.machine import available_cores
from kikitori.jobs.pool.handle import is_pool, open_client
from kikitori.jobs.progress import share_count
from kikitori.jobs.task import Task
from kikitori.jobs.workers import Workers

Result = TypeVar("Result")


class Jobs:
    """`count` is how many jobs a step is split into. Without a `command` they run in warm workers on this machine.

    `marks` is a folder that notes the functions whose kernels are compiled. In an array, the first job of any other
    runs alone, so that a thousand jobs do not all compile the same code.
    """

    def __init__(self, count: int, command: Sequence[str] = (), marks: Path | None = None) -> None:
        self.count, self._marks, self._words = count, marks, command
        self._command = [sys.executable, *command] if command and command[0].endswith(".py") else list(command)
        self._workers = Workers(min(count, available_cores()))
        self._stack = contextlib.ExitStack()
        self._stack.callback(self._workers.close)
        self._pool: Any = None
        self._brief = site_of(command).local_seconds if command and Path(command[0]).name == "slurm.py" else 0
        self._paces: dict[tuple[Path, Any], float] = {}  # core seconds for each item, when a step last ran

    @property
    def is_local(self) -> bool:
        return not self._command

    def __enter__(self) -> "Jobs":
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def release(self) -> None:
        """End the warm workers on this machine, to free their memory. They start again when they are next needed."""
        self._workers.close()

    def map(self, log: Path, function: Callable[..., Result], arguments: Sequence[dict[str, Any]]) -> list[Result]:
        """Call `function` once with each set of keyword arguments. Job n logs to `log`.n.log."""
        return list(self._results(log, function, arguments))

    def total(self, log: Path, function: Callable[..., Result], arguments: Sequence[dict[str, Any]]) -> Result:
        """The sum of what `map` would return."""
        return functools.reduce(operator.add, self._results(log, function, arguments, summed=True))

    def call(self, log: Path, function: Callable[..., Result], **arguments: Any) -> Result:
        return self.map(log, function, [arguments])[0]

    def _results(
        self, log: Path, function: Callable[..., Result], arguments: Sequence[dict[str, Any]], summed: bool = False
    ) -> Iterable[Result]:
        """If they are to be `summed`, some may have been already."""
        log = log.absolute()
        log.parent.mkdir(parents=True, exist_ok=True)
        if not (tasks := [Task(function, keywords) for keywords in arguments]):
            return []
        logs = [Path(f"{log}.{job}.log") for job in range(1, len(tasks) + 1)]
        # A name of its own, so that a stray job of an earlier run cannot answer for this one.
        folder = Path(f"{log}.tasks-{uuid.uuid4().hex[:8]}")
        if is_pool(self._words):
            self._pool = self._pool or self._stack.enter_context(open_client(self._words, self.count, log.parent))
            return list(self._pool.run(tasks, logs, folder, summed))
        mark = self._marks and self._marks / f"{function.__module__}.{function.__name__}"
        step, size = (log.parent, function), max(share_count(arguments), len(tasks))
        results: Iterable[Result]
        if self._command and self._paces.get(step, float("inf")) * size >= self._brief:
            results, seconds = run_array(self._command, tasks, log, logs, folder, bool(mark and not mark.exists()))
        else:
            started = time.monotonic()
            results = self._workers.run(tasks, logs, folder)
            seconds = (time.monotonic() - started) * min(len(tasks), available_cores())
        self._paces[step] = seconds / size
        if mark and not mark.exists():
            with contextlib.suppress(OSError):
                write_lines(mark, [])
        return results


class InlineJobs(Jobs):
    """For work that is too small for workers: it runs in this process, without logs."""

    def __init__(self) -> None:
        super().__init__(1)

    def _results(
        self, log: Path, function: Callable[..., Result], arguments: Sequence[dict[str, Any]], summed: bool = False
    ) -> Iterable[Result]:
        return [function(**keywords) for keywords in arguments]
