"""Starting and ending child processes, which never outlive their parent."""

import contextlib
import multiprocessing
import os
import runpy
import signal
import subprocess
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import IO

from kikitori.jobs.signals import die_with_parent, exit_if_signalled

Child = subprocess.Popen[bytes]

_GRACE_SECONDS = 30


def start_child(
    command: Sequence[str], environment: Mapping[str, str] | None = None, log: IO[str] | None = None
) -> Child:
    """In a session of its own, so that `end_group` reaches all that it starts. `environment` is added to ours."""
    return subprocess.Popen(
        command,
        env={**os.environ, **(environment or {})},
        stdin=subprocess.DEVNULL,
        stdout=log,
        stderr=log,
        start_new_session=True,
        preexec_fn=die_with_parent,
    )


def run_child(command: Sequence[str], environment: Mapping[str, str]) -> int:
    """Run to the end and return the status. If we are interrupted, the child and all that it started are ended."""
    child = start_child(command, environment)
    try:
        return child.wait()
    finally:
        end_group(child)


def run_forked(
    script: Path, arguments: Sequence[str], environment: Mapping[str, str], chores: Iterable[object] = ()
) -> int:
    """Like `run_child` for a Python script, but in a fork of this process, which saves importing everything again.

    For as long as it runs, this process takes steps through `chores`.
    """

    def start() -> None:
        os.setsid()
        die_with_parent()
        os.environ.update(environment)
        sys.argv = [str(script), *arguments]
        sys.path.insert(0, str(script.parent))
        runpy.run_path(str(script), run_name="__main__")

    child = multiprocessing.get_context("fork").Process(target=start)
    child.start()
    try:
        for _ in chores:
            if not child.is_alive():
                break
            exit_if_signalled()
        exit_if_signalled()
        child.join()
    finally:
        if child.pid and child.is_alive():
            _end(child.pid, lambda: child.join(_GRACE_SECONDS), child.is_alive)
    return child.exitcode or 0


def end_group(leader: Child) -> None:
    _end(leader.pid, lambda: leader.wait(_GRACE_SECONDS), lambda: leader.poll() is None)


def _end(group: int, wait: Callable[[], object], is_alive: Callable[[], bool]) -> None:
    """Politely, and then by force."""
    for number in (signal.SIGTERM, signal.SIGKILL):
        if is_alive():
            with contextlib.suppress(ProcessLookupError, subprocess.TimeoutExpired):
                os.killpg(group, number)
                wait()
