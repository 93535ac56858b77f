"""Progress: a bar with the time left on a terminal, and a plain line now and then anywhere else."""

import ctypes
import multiprocessing
import os
import shutil
import sys
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

Item = TypeVar("Item")

TITLE_VARIABLE = "KIKITORI_STAGE"  # how the driver names the stage that is running
_SECONDS_BETWEEN_LINES = 60
_SECONDS_BEFORE_BAR = 0.5
ERASE_LINE = "\r\x1b[K"

_taken = multiprocessing.get_context("fork").RawValue(ctypes.c_long)  # by all workers; a lost count does no harm


class Share(list[Item]):
    """One job's part of the work. Going through it in a warm worker moves the bar."""

    def __iter__(self) -> Iterator[Item]:
        for item in super().__iter__():
            yield item
            _taken.value += multiprocessing.current_process().daemon

    def __reduce__(self) -> tuple[Any, ...]:
        return Share, (self.copy(),)


def share_count(arguments: Iterable[Mapping[str, Any]]) -> int:
    """The items in all the jobs' shares."""
    return sum(len(value) for keywords in arguments for value in keywords.values() if isinstance(value, Share))


class Meter:
    """Only one is shown at a time: the outermost that has several steps."""

    _shown: "Meter | None" = None

    def __init__(self, title: str, total: int) -> None:
        self._title = ", ".join(filter(None, [os.environ.get(TITLE_VARIABLE), title]))
        self._total, self._first = total, _taken.value
        self._started = self._told = time.monotonic()
        self._bar: Any = None

    def __enter__(self) -> "Meter":
        if Meter._shown is None and self._total > 1 and not multiprocessing.current_process().daemon:
            Meter._shown = self
            if sys.stderr.isatty():
                from tqdm import tqdm

                tqdm.monitor_interval = 0  # its thread would not survive the forks
                form = "{desc} {percentage:3.0f}%|{bar}| {remaining} left"
                self._bar = tqdm(
                    desc=self._title, total=self._total, bar_format=form, leave=False, delay=_SECONDS_BEFORE_BAR
                )
        return self

    def __exit__(self, *exception: object) -> None:
        if Meter._shown is self:
            Meter._shown = None
            if self._bar is not None:
                self._bar.close()

    def show(self, done: int) -> None:
        now, done = time.monotonic(), min(done, self._total)
        if self._bar is not None:
            self._bar.update(done - self._bar.n)
        elif Meter._shown is self and done and now - self._told > _SECONDS_BETWEEN_LINES:
            left, self._told = (now - self._started) * (self._total / done - 1), now
            print(f"{self._title}: {done / self._total:.0%}, about {duration(left)} left", file=sys.stderr, flush=True)

    def show_shares(self) -> None:
        """For a total that counts the items of `Share`s."""
        self.show(_taken.value - self._first)


def progress(items: Sequence[Item], title: str) -> Iterator[Item]:
    with Meter(title, len(items)) as meter:
        for done, item in enumerate(items, 1):
            yield item
            meter.show(done)


def tell(text: str) -> None:
    """Say at once what is happening, where a note would wait for the end of the stage."""
    title = os.environ.get(TITLE_VARIABLE)
    print(ERASE_LINE * sys.stderr.isatty() + (f"{title}, {text}" if title else text), file=sys.stderr, flush=True)


@contextmanager
def passing_line(text: str) -> Iterator[None]:
    """Shown on a terminal until a bar takes its place, or the block ends."""
    if not sys.stderr.isatty():
        yield
        return
    print(text[: shutil.get_terminal_size().columns - 1], end="\r", file=sys.stderr, flush=True)
    try:
        yield
    finally:
        print(ERASE_LINE, end="", file=sys.stderr, flush=True)


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.{int(seconds < 10)}f} s"
    return f"{seconds / 60:.{int(seconds < 600)}f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
