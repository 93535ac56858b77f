"""Ending a process in good order when it is signalled, or when its parent has gone."""

import ctypes
import signal
import sys

_PR_SET_PDEATHSIG = 1
_received: list[int] = []


def die_with_parent() -> None:
    """On Linux, get SIGTERM when the parent ends, even by SIGKILL."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)


def exit_on_signals() -> None:
    """Turn SIGTERM and SIGHUP into SystemExit, as Ctrl-C is an exception, so that `finally` blocks cancel the work."""

    def leave(number: int, _frame: object) -> None:
        if number != signal.SIGINT:
            signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a second signal must not cut the cancelling short
        _received.append(number)
        sys.unraisablehook = lambda _: None  # if the exit is dropped, `exit_if_signalled` repeats it
        exit_if_signalled()

    signal.signal(signal.SIGTERM, leave)
    for number in (signal.SIGHUP, signal.SIGINT):
        if signal.getsignal(number) is not signal.SIG_IGN:  # as under nohup, or in the background
            signal.signal(number, leave)


def exit_if_signalled() -> None:
    """Python drops an exception that is raised in a finaliser or a callback from C, as while numba loads a kernel."""
    if _received:
        raise KeyboardInterrupt if _received[-1] == signal.SIGINT else SystemExit(128 + _received[-1])
