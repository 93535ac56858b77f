"""Running tasks as a job array, through any program that speaks Kaldi's $cmd."""

import contextlib
import re
import shlex
import tempfile
import time
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from kikitori.base.errors import KikitoriError
from kikitori.io.files import cache_directory, remove, write_lines
from kikitori.jobs.machine import single_threaded
from kikitori.jobs.processes import run_child
from kikitori.jobs.protocol import STOPPED_MARK
from kikitori.jobs.task import (
    Task,
    exports,
    failure,
    load_outcome,
    load_value,
    save_task,
    task_command,
)

_FILE_DELAY_SECONDS = 60  # how late a shared file system may show what a job wrote
_PLAIN = re.compile(r"[\w/.,+=-]+")


def run_array(
    command: Sequence[str], tasks: Sequence[Task], log: Path, logs: Sequence[Path], folder: Path, first_alone: bool
) -> tuple[Iterator[Any], float]:
    """The results, loaded one at a time since all may not fit in memory, and the seconds that they took together."""
    for job, task in enumerate(tasks, 1):
        save_task(folder, job, task)
    # Job commands replace JOB wherever it stands, and pass words through a shell in ways of their own.
    # So the paths stay inside a script, and the command is only that script's name.
    script = folder / "job.sh"
    write_lines(script, ["#!/bin/sh", *exports(), f'exec {shlex.join(task_command(folder, "")[:-1])} "$1"'])
    status, ours = 0, any(word.endswith(".py") for word in command[:2])
    with contextlib.nullcontext(log.parent) if ours else _plainly_named(log.parent) as parent:
        variable = "JOB" if "JOB" not in str(parent / log.name) else f"J{uuid.uuid4().hex[:8]}"
        path = str(parent / folder.name / script.name)
        word = path if any(c.isspace() for c in path) else shlex.quote(path)
        for first, last in [(1, 1), (2, len(tasks))] if first_alone else [(1, len(tasks))]:
            if first <= last and not status:
                request = [f"{variable}={first}:{last}", f"{parent / log.name}.{variable}.log", "sh", word, variable]
                status = run_child([*command, *request], single_threaded())

    deadline = time.monotonic() + (0 if status else _FILE_DELAY_SECONDS)
    while len(list(folder.glob("*.result"))) < len(tasks) and time.monotonic() < deadline:
        time.sleep(0.2)
    outcomes = [load_outcome(folder, job) for job in range(1, len(tasks) + 1)]
    failed = [i for i, o in enumerate(outcomes) if o and o.failed] + [i for i, o in enumerate(outcomes) if not o]
    if status and not any(outcomes) and not any(map(_has_started, logs)):
        raise KikitoriError(f"{shlex.join(command)} started no job; see above.")
    # One failure cancels the other jobs, so a job whose log tells how it ended comes before those.
    failed.sort(key=lambda i: outcomes[i] is None and not _tells_its_end(logs[i]))
    if failed:
        raise failure(failed[0] + 1, logs[failed[0]], outcomes[failed[0]])
    if status:
        raise KikitoriError(f"{shlex.join(command)} ended with status {status}. See {logs[0]}.")
    return _values(folder, len(tasks)), sum(outcome.seconds for outcome in outcomes if outcome)


@contextlib.contextmanager
def _plainly_named(folder: Path) -> Iterator[Path]:
    """Kaldi's own commands hand the log's path to a shell unquoted. They get a link that needs no quotes."""
    places = [] if _PLAIN.fullmatch(str(folder)) else [Path.cwd(), cache_directory(), Path(tempfile.gettempdir())]
    for link in (place / f".kikitori-{uuid.uuid4().hex[:8]}" for place in places if _PLAIN.fullmatch(str(place))):
        try:
            link.symlink_to(folder)
        except OSError:
            continue
        try:
            yield link
        finally:
            link.unlink()
        return
    yield folder


def _values(folder: Path, count: int) -> Iterator[Any]:
    yield from (load_value(folder, job) for job in range(1, count + 1))
    remove(folder)


def _lines(log: Path) -> list[str]:
    return log.read_text(errors="replace").splitlines() if log.exists() else []


def _has_started(log: Path) -> bool:
    """The first line is the command, which is written before the job is submitted."""
    return len(_lines(log)) > 1


def _tells_its_end(log: Path) -> bool:
    return any(line.startswith(STOPPED_MARK) for line in _lines(log)[-1:])
