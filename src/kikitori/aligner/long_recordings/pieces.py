"""Choosing where to cut a recording whose words have times."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kikitori.aligner.bootstrap.thresholds import FRAME_SECONDS
from kikitori.aligner.long_recordings.thresholds import CUTTING
from kikitori.base.arrays import Array


class Piece(NamedTuple):
    """Seconds from the start of the utterance's clip, and the words `words[first_word:end_word]`."""

    start: float
    end: float
    first_word: int
    end_word: int

    @property
    def frames(self) -> slice:
        return slice(round(self.start / FRAME_SECONDS), round(self.end / FRAME_SECONDS))


def choose_pieces(words: Array, faults: Array, frames: int) -> list[Piece]:
    """`words` is (words, 2): the first frame and the end of each word. One that takes no time is left out.

    No piece reaches into the `faults`, which have the same form.
    """
    placed = np.flatnonzero(words[:, 1] > words[:, 0])
    if not len(placed):
        return []
    # Gap i lies before placed word i, and there is one after the last. A piece goes from one gap to another.
    starts = np.r_[0, words[placed, 1]]
    ends = np.r_[words[placed, 0], frames]
    is_faulty = (np.diff(placed, prepend=-1, append=len(words)) > 1) | (ends < starts)  # or out of order
    # Where a gap holds a fault, only the pause before the fault and the one after it are of use.
    fault_starts = ends.copy()
    fault_ends = starts.copy()
    for first, end in faults:
        touched = (starts <= end) & (ends >= first)
        is_faulty |= touched
        fault_starts[touched] = np.clip(first, starts, fault_starts)[touched]
        fault_ends[touched] = np.clip(end, fault_ends, ends)[touched]
    middles = np.r_[0, (starts + ends)[1:-1] // 2, frames]
    piece_ends = np.maximum(np.min([middles, fault_starts, starts + CUTTING.margin], axis=0), starts)
    piece_starts = np.minimum(np.max([middles, fault_ends, ends - CUTTING.margin], axis=0), ends)

    pieces = []
    for first, last in itertools.pairwise(np.unique([0, *np.flatnonzero(is_faulty), len(placed)]).tolist()):
        inner = np.arange(first + 1, last)
        beside_fault = is_faulty[first] or is_faulty[last]
        if is_faulty[first]:
            near = np.r_[first, inner[starts[inner] - ends[first] <= CUTTING.fault_edge]]
            first = near[np.argmax((ends - fault_ends)[near].clip(0))]
        if is_faulty[last]:
            near = np.r_[last, inner[starts[last] - ends[inner] <= CUTTING.fault_edge][::-1]]
            last = near[np.argmax((fault_starts - starts)[near].clip(0))]
        if first >= last or (beside_fault and starts[last] - ends[first] < CUTTING.least_beside_fault):
            continue
        for before, after in _divided(starts, ends, first, last):
            start, end = (round(int(frame) * FRAME_SECONDS, 2) for frame in (piece_starts[before], piece_ends[after]))
            pieces.append(Piece(start, end, int(placed[before]), int(placed[after - 1]) + 1))
    return pieces


def _divided(starts: Array, ends: Array, first: int, last: int) -> Iterator[tuple[int, int]]:
    """Pairs of gaps, in order. The longest pause is cut, until the pieces are short and none has a long pause."""
    pending = [(first, last)]
    while pending:
        first, last = pending.pop()
        inner = np.arange(first + 1, last)
        pauses = ends[inner] - starts[inner]
        is_short = starts[last] - ends[first] <= CUTTING.longest_piece
        if not len(inner) or (is_short and pauses.max() < CUTTING.long_pause):
            yield first, last
            continue
        shorter_side = np.minimum(starts[inner] - ends[first], starts[last] - ends[inner])
        allowed = (shorter_side >= CUTTING.shortest_piece) | (pauses >= CUTTING.long_pause)
        cut = int(inner[np.lexsort((shorter_side, pauses, allowed))[-1]])
        pending += [(cut, last), (first, cut)]
