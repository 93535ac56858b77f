"""Running a list of tasks: in warm workers, or as a job array through any program that speaks Kaldi's $cmd."""

import shlex
import sys
import time
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from kikitori.errors import KikitoriError
from kikitori.io.files import remove, write_lines
from kikitori.jobs.processes import available_cores, run_child
from kikitori.jobs.task import Task, failure, load_outcome, save_task, single_threaded, task_command
from kikitori.jobs.workers import Workers

Result = TypeVar("Result")

_FILE_DELAY_SECONDS = 60  # how late a shared file system may show what a job wrote


class Jobs:
    """`count` is how many jobs a step is split into. Without a `command` they run in warm workers."""

    def __init__(self, count: int, command: Sequence[str] = ()) -> None:
        self.count = count
        self._command = [sys.executable, *command] if command and command[0].endswith(".py") else list(command)
        self._workers = Workers(min(count, available_cores()))

    def __enter__(self) -> "Jobs":
        return self

    def __exit__(self, *exception: object) -> None:
        self._workers.close()

    def map(self, log: Path, function: Callable[..., Result], arguments: Sequence[dict[str, Any]]) -> list[Result]:
        """Call `function` once with each set of keyword arguments. Job n logs to `log`.n.log."""
        log = log.absolute()
        log.parent.mkdir(parents=True, exist_ok=True)
        tasks = [Task(function, keywords) for keywords in arguments]
        logs = [Path(f"{log}.{job}.log") for job in range(1, len(tasks) + 1)]
        # A name of its own, so that a stray job of an earlier run cannot answer for this one.
        folder = Path(f"{log}.tasks-{uuid.uuid4().hex[:8]}")
        if self._command and tasks:
            return self._submit(tasks, log, logs, folder)
        return self._workers.run(tasks, logs, folder)

    def call(self, log: Path, function: Callable[..., Result], **arguments: Any) -> Result:
        return self.map(log, function, [arguments])[0]

    def _submit(self, tasks: Sequence[Task], log: Path, logs: Sequence[Path], folder: Path) -> list[Any]:
        for job, task in enumerate(tasks, 1):
            save_task(folder, job, task)
        # Job commands replace JOB wherever it stands, and pass words through a shell in ways of their own.
        # So the paths stay inside a script, and the command is only that script's name.
        variable = "JOB" if "JOB" not in str(log) else f"J{uuid.uuid4().hex[:8]}"
        script = folder / "job.sh"
        write_lines(script, ["#!/bin/sh", f'exec {shlex.join(task_command(folder, "")[:-1])} "$1"'])
        word = str(script) if any(c.isspace() for c in str(script)) else shlex.quote(str(script))
        request = [f"{variable}=1:{len(tasks)}", f"{log}.{variable}.log", "sh", word, variable]
        status = run_child([*self._command, *request], single_threaded())

        deadline = time.monotonic() + (0 if status else _FILE_DELAY_SECONDS)
        while len(list(folder.glob("*.result"))) < len(tasks) and time.monotonic() < deadline:
            time.sleep(0.2)
        outcomes = [load_outcome(folder, job) for job in range(1, len(tasks) + 1)]
        failed = [i for i, o in enumerate(outcomes) if o and o.failed] + [i for i, o in enumerate(outcomes) if not o]
        if failed:
            raise failure(failed[0] + 1, logs[failed[0]], outcomes[failed[0]])
        if status:
            raise KikitoriError(f"{shlex.join(self._command)} ended with status {status}. See {logs[0]}.")
        remove(folder)
        return [outcome.value for outcome in outcomes if outcome]
