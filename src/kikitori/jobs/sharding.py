"""Cutting work into batches, and dealing batches out to jobs.

Batches depend on the data alone, and whatever is summed across them is summed exactly. That is why the number of
jobs changes no result.
"""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from kikitori.jobs.progress import Share

Item = TypeVar("Item")

_MIN_BATCHES = 16
_MAX_BATCH_SECONDS = 300


def split_evenly(items: Sequence[Item], weights: Sequence[float], parts: int) -> list[list[Item]]:
    """At most `parts` runs of consecutive items, none empty, of about equal weight."""
    if parts >= len(items):
        return [Share([item]) for item in items]
    sizes = np.maximum(weights, 1e-9)
    owners = ((np.cumsum(sizes) - sizes / 2) * parts / sizes.sum()).astype(int)
    runs: dict[int, list[Item]] = {}
    for item, owner in zip(items, owners.tolist(), strict=True):
        runs.setdefault(owner, Share()).append(item)
    return list(runs.values())


def make_batches(items: Sequence[Item], seconds: Sequence[float]) -> list[list[Item]]:
    count = max(_MIN_BATCHES, int(np.ceil(sum(seconds) / _MAX_BATCH_SECONDS)))
    return [run.copy() for run in split_evenly(items, seconds, count)]  # plain lists, which count as no progress
