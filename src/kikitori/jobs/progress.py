"""Progress: a bar on a terminal, and a plain line now and then anywhere else."""

import logging
import sys
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

log = logging.getLogger(__name__)

Item = TypeVar("Item")
_SECONDS_BETWEEN_LINES = 15


def progress(items: Sequence[Item], title: str, unit: str = "pass") -> Iterator[Item]:
    if sys.stderr.isatty():
        from tqdm import tqdm

        yield from tqdm(items, desc=f"  {title}", unit=unit, leave=False)
        return
    last = time.monotonic()
    for number, item in enumerate(items, 1):
        if time.monotonic() - last > _SECONDS_BETWEEN_LINES:
            log.info("%s: %s %d of %d", title, unit, number, len(items))
            last = time.monotonic()
        yield item
