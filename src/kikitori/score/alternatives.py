"""Which of a reference's alternatives was said: those that give the fewest errors against the hypothesis.

It is the edit distance over a chain of slots, each of which offers several sequences of words. A backward pass finds
the least cost of all that follows each slot, and a forward pass then chooses.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from kikitori.base.arrays import Array
from kikitori.io.readings import Slots
from kikitori.score.errors import MAX_CELLS, safest_cut

_MAX_STORED_COSTS = 1 << 24  # of eight bytes each
_PART_CELLS = 1 << 22  # a text that must be cut is cut this small, since the time goes with the square of the length


def closest_reference(slots: Slots, hypothesis: Sequence[str]) -> list[str]:
    """The words of one alternative from each slot.

    Ties go to the most correct words, and then to the earlier alternative. Words are compared as they are.
    """
    choices = sum(len(slot) > 1 for slot in slots)
    if not choices:
        return first_readings(slots)
    too_large = len(slots) * len(hypothesis) > MAX_CELLS or choices * len(hypothesis) > _MAX_STORED_COSTS
    if too_large and len(slots) > 1:
        return _closest_in_parts(slots, hypothesis)
    ids: dict[str, int] = {}
    heard = np.array([ids.setdefault(word, len(ids)) for word in hypothesis], np.int64)
    error = len(heard) + 1  # the cost of one; a correct word costs -1, so that all of them outweigh no error
    insertions = error * np.arange(len(heard) + 1)

    def after(costs: Array, words: Iterable[str], heard: Array) -> Array:
        """From the least cost of reaching each position in `heard` before these words, that after them."""
        for word in words:
            diagonal = costs[:-1] + np.where(heard == ids.get(word, -1), -1, error)
            costs = costs + error
            costs[1:] = np.minimum(costs[1:], diagonal)
            costs = np.minimum.accumulate(costs - insertions) + insertions
        return costs

    costs = insertions
    remaining = []  # for each slot with a choice, the least cost of all that follows it
    for slot in reversed(slots):
        if len(slot) > 1:
            remaining.append(costs[::-1])
        costs = np.min([after(costs, reversed(words), heard[::-1]) for words in slot], axis=0)
    costs = insertions
    chosen: list[str] = []
    for slot in slots:
        options = [after(costs, words, heard) for words in slot]
        best = int((np.array(options) + remaining.pop()).min(axis=1).argmin()) if len(slot) > 1 else 0
        costs = options[best]
        chosen += slot[best]
    return chosen


def _closest_in_parts(slots: Slots, hypothesis: Sequence[str]) -> list[str]:
    if len(slots) * len(hypothesis) <= _PART_CELLS or len(slots) < 2:
        return closest_reference(slots, hypothesis)
    starts = np.cumsum([0, *(len(slot[0]) for slot in slots)])
    slot, word = safest_cut(first_readings(slots), hypothesis, starts)
    return _closest_in_parts(slots[:slot], hypothesis[:word]) + _closest_in_parts(slots[slot:], hypothesis[word:])


def first_readings(slots: Slots) -> list[str]:
    return [word for slot in slots for word in slot[0]]
