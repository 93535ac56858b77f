"""One job: a function of this library and its arguments, run with its output going to a log.

`python -m kikitori.jobs.task FOLDER JOB` runs FOLDER/JOB.task and writes FOLDER/JOB.result. These files are pickles
that live only while their jobs run; nothing that a run keeps is one.
"""

import logging
import os
import pickle
import shlex
import sys
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from kikitori.base.errors import KikitoriError, describe_os_error
from kikitori.io.files import atomic_file
from kikitori.jobs.machine import limit_threads, manage_memory

_PASSED_ON = ("KIKITORI_CACHE", "KIKITORI_ROOT", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HF_HOME", "HF_HUB_OFFLINE")
_TAIL_LINES = 15


class Task(NamedTuple):
    function: Callable[..., Any]
    arguments: dict[str, Any]


class Outcome(NamedTuple):
    value: Any = None
    message: str = ""  # of an error that is the user's to fix
    failed: bool = False
    seconds: float = 0.0


class Killed(KikitoriError):
    """A job ended without a word."""


def exports() -> list[str]:
    """Shell lines that give a job our folder and what it needs of our environment, which a scheduler may drop."""
    names = (*_PASSED_ON, "PATH", "PYTHONPATH", "PYTHONUTF8")
    lines = [f"export {name}={shlex.quote(os.environ[name])}" for name in names if name in os.environ]
    return [f"cd {shlex.quote(str(Path.cwd()))}", *lines]


def perform(task: Task) -> Outcome:
    try:
        return Outcome(task.function(**task.arguments))
    except KikitoriError as error:
        print(error, file=sys.stderr)
        return Outcome(message=str(error), failed=True)
    except OSError as error:
        traceback.print_exc()
        return Outcome(message=describe_os_error(error), failed=True)
    except Exception:
        traceback.print_exc()
        return Outcome(failed=True)


def save_task(folder: Path, job: int, task: Task) -> None:
    with atomic_file(folder / f"{job}.task") as file:
        pickle.dump(task, file, pickle.HIGHEST_PROTOCOL)


def task_command(folder: Path, job: str) -> list[str]:
    return [sys.executable, "-m", "kikitori.jobs.task", str(folder.absolute()), job]


def load_outcome(folder: Path, job: int) -> Outcome | None:
    """Without its value."""
    try:
        with (folder / f"{job}.result").open("rb") as file:
            return Outcome(None, *pickle.load(file))
    except FileNotFoundError:
        return None


def load_value(folder: Path, job: int) -> Any:
    with (folder / f"{job}.result").open("rb") as file:
        pickle.load(file)
        return pickle.load(file)


def failure(job: int, log: Path, outcome: Outcome | None) -> KikitoriError:
    """`outcome` is None for a job that ended without a word."""
    if outcome and outcome.message:
        return KikitoriError(f"{outcome.message}\n(Job {job}; its log is {log}.)")
    lines = log.read_text(errors="replace").splitlines()[-_TAIL_LINES:] if log.exists() else ["(it has no log)"]
    what = "failed" if outcome else "was killed or could not finish"
    tail = "\n".join(f"    {line}" for line in lines)
    kind = KikitoriError if outcome else Killed
    return kind(f"Job {job} {what}. The end of {log}:\n{tail}\nRemove the cause and run again to resume.")


def _main(folder: Path, job: str) -> None:
    limit_threads()
    manage_memory()
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    task = pickle.loads((folder / f"{job}.task").read_bytes())
    started, outcome = time.monotonic(), perform(task)
    with atomic_file(folder / f"{job}.result") as file:
        pickle.dump((outcome.message, outcome.failed, time.monotonic() - started), file)
        pickle.dump(outcome.value, file, pickle.HIGHEST_PROTOCOL)
    sys.exit(int(outcome.failed))


if __name__ == "__main__":
    _main(Path(sys.argv[1]), sys.argv[2])
