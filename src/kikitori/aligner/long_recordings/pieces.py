"""Choosing where to cut a recording whose words have times. All times are in frames of 10 ms."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array

_LONGEST, _SHORTEST = 1500, 200  # a piece; one between two faults or long pauses may be shorter
_LONG_PAUSE = 120  # is always cut, since it may hold anything
_MARGIN = 40  # of a pause, kept at each end of a piece
_DOUBTFUL = 100  # a fault's true edge is taken to be the longest pause this near to it
_LEAST_BESIDE_FAULT = 100  # less speech than this may match by chance


class Span(NamedTuple):
    first: int
    end: int
    first_word: int
    end_word: int


def choose_pieces(words: Array, faults: Array, frames: int) -> list[Span]:
    """`words` is (words, 2): the first frame and the end of each word. One that takes no time is left out.

    No piece reaches into the `faults`, which have the same form.
    """
    placed = np.flatnonzero(words[:, 1] > words[:, 0])
    if not len(placed):
        return []
    starts, ends = words[placed].T
    # Gap i lies before placed word i. It gives the words on either side half its length, or all of it at an end.
    lefts, rights = np.r_[0, ends], np.r_[starts, frames]
    pauses, middles = rights - lefts, np.r_[0, (ends[:-1] + starts[1:]) // 2, frames]
    faulty = (np.diff(placed, prepend=-1, append=len(words)) > 1) | (pauses < 0)  # or out of order
    latest, earliest = rights.copy(), lefts.copy()  # to which the pause after a word reaches; and that before one
    for first, end in faults:
        touched = (lefts <= end) & (rights >= first)
        faulty |= touched
        latest[touched] = np.clip(first, lefts, latest)[touched]
        earliest[touched] = np.clip(end, earliest, rights)[touched]
    upto = np.maximum(np.minimum(np.minimum(middles, latest), lefts + _MARGIN), lefts)
    since = np.minimum(np.maximum(np.maximum(middles, earliest), rights - _MARGIN), rights)

    def divided(first: int, end: int) -> Iterator[tuple[int, int]]:
        pending = [(first, end)]
        while pending:
            first, end = pending.pop()
            inner = np.arange(first + 1, end)
            short = ends[end - 1] - starts[first] <= _LONGEST
            if not len(inner) or (short and pauses[inner].max() < _LONG_PAUSE):
                yield first, end
                continue
            shorter = np.minimum(lefts[inner] - starts[first], ends[end - 1] - rights[inner])
            allowed = (shorter >= _SHORTEST) | (pauses[inner] >= _LONG_PAUSE)
            cut = int(inner[np.lexsort((shorter, pauses[inner], allowed))[-1]])
            pending += [(cut, end), (first, cut)]

    pieces = []
    for first, end in itertools.pairwise(np.unique([0, *np.flatnonzero(faulty), len(placed)]).tolist()):
        inner, after, before = np.arange(first + 1, end), faulty[first], faulty[end]
        if after:
            near = np.r_[first, inner[lefts[inner] - rights[first] <= _DOUBTFUL]]
            first = near[np.argmax((rights - earliest)[near].clip(0))]
        if before:
            near = np.r_[end, inner[lefts[end] - rights[inner] <= _DOUBTFUL][::-1]]
            end = near[np.argmax((latest - lefts)[near].clip(0))]
        if first < end and (lefts[end] - rights[first] >= _LEAST_BESIDE_FAULT or not (after or before)):
            pieces += [
                Span(int(since[a]), int(upto[b]), int(placed[a]), int(placed[b - 1]) + 1)
                for a, b in divided(first, end)
            ]
    return pieces
