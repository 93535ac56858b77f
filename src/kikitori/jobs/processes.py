"""Child processes that do not outlive their parent."""

import contextlib
import ctypes
import multiprocessing
import os
import runpy
import signal
import subprocess
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

from kikitori.jobs.machine import available_cores, manage_memory  # noqa: F401

_PR_SET_PDEATHSIG = 1
_GRACE_SECONDS = 30


def die_with_parent() -> None:
    """On Linux, get SIGTERM when the parent ends, even by SIGKILL."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)


def exit_on_signals() -> None:
    """Turn SIGTERM and SIGHUP into SystemExit, so that `finally` blocks cancel what was started."""

    def leave(number: int, _frame: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a second signal must not cut the cancelling short
        sys.exit(128 + number)

    signal.signal(signal.SIGTERM, leave)
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # as it is under nohup
        signal.signal(signal.SIGHUP, leave)


def run_child(command: Sequence[str], environment: Mapping[str, str]) -> int:
    """Run to the end and return the status. If we are interrupted, the child and all that it started are ended."""
    child = subprocess.Popen(
        command,
        env={**os.environ, **environment},
        stdin=subprocess.DEVNULL,
        start_new_session=True,
        preexec_fn=die_with_parent,
    )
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
        child.join()
    finally:
        if child.pid and child.is_alive():
            _end(child.pid, lambda: child.join(_GRACE_SECONDS), child.is_alive)
    return child.exitcode or 0


def end_group(leader: "subprocess.Popen[bytes]") -> None:
    """End a child that was started in a session of its own."""
    if leader.poll() is None:
        _end(leader.pid, lambda: leader.wait(_GRACE_SECONDS), lambda: leader.poll() is None)


def _end(group: int, wait: Callable[[], object], is_alive: Callable[[], bool]) -> None:
    """Politely, and then by force."""
    for number in (signal.SIGTERM, signal.SIGKILL):
        if is_alive():
            with contextlib.suppress(ProcessLookupError, subprocess.TimeoutExpired):
                os.killpg(group, number)
                wait()
