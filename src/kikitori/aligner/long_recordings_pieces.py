"""Choosing where to cut a recording whose words have times. All times are in frames of 10 ms."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kikitori.arrays import Array

_LONGEST, _SHORTEST = 1500, 200  # a piece; one between two faults or long pauses may be shorter
_LONG_PAUSE = 120  # is always cut, since it may hold anything
_MARGIN = 40  # of a pause, kept at each end of a piece
_CLEAR_PAUSE = 10  # beside a fault, words are dropped as far as such a pause
_DOUBTFUL = 300  # but no further than this
_LEAST_BESIDE_FAULT = 100  # less speech than this may match by chance


class Span(NamedTuple):
    first: int
    end: int
    first_word: int
    end_word: int


def choose_pieces(words: Array, faults: Sequence[tuple[int, int]], frames: int) -> list[Span]:
    """`words` is (words, 2): first frame and end, or -1 for a word to leave out. No piece reaches into the `faults`."""
    placed = np.flatnonzero(words[:, 0] >= 0)
    if not len(placed):
        return []
    starts, ends = words[placed].T
    # Gap i lies before placed word i. It gives the words on either side half its length, or all of it at an end.
    lefts, rights = np.r_[0, ends], np.r_[starts, frames]
    pauses, middles = rights - lefts, np.r_[0, (ends[:-1] + starts[1:]) // 2, frames]
    faulty = (np.diff(placed, prepend=-1, append=len(words)) > 1) | (pauses < 0)  # or out of order
    upto, since = np.clip(middles, lefts, lefts + _MARGIN), np.clip(middles, rights - _MARGIN, rights)
    for first, end in faults:
        touched = (lefts <= end) & (rights >= first)
        faulty |= touched
        upto[touched] = np.clip(first, lefts, upto)[touched]
        since[touched] = np.clip(end, since, rights)[touched]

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
        clear = first + np.flatnonzero(pauses[first : end + 1] >= _CLEAR_PAUSE)
        after, before = faulty[first], faulty[end]
        if after and len(clear) and rights[clear[0]] - starts[first] <= _DOUBTFUL:
            first = clear[0]
        if before and len(clear) and lefts[end] - lefts[clear[-1]] <= _DOUBTFUL:
            end = clear[-1]
        if first < end and (lefts[end] - rights[first] >= _LEAST_BESIDE_FAULT or not (after or before)):
            pieces += [
                Span(int(since[a]), int(upto[b]), int(placed[a]), int(placed[b - 1]) + 1)
                for a, b in divided(first, end)
            ]
    return pieces
