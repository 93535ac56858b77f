"""Aligning many hypotheses into one network of slots, each of which holds competing words (Fiscus, 1997)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array, offsets_of, rows_of
from kikitori.kernels.compiled import hot_kernel, kernel

NULL = 0  # the word of a hypothesis that passes a slot by
_SUBSTITUTION, _GAP, _NULL_ARC = 4.0, 3.0, 0.001  # NIST's alignment costs
_MATCH, _SKIP, _INSERT = range(3)


class WordNetwork(NamedTuple):
    """`rows`, `slots` and `words` have one entry for each word of each hypothesis."""

    vocabulary: list[str]  # NULL first
    size: int  # slots
    rows: Array
    slots: Array
    words: Array

    def tally(self, values: Array) -> Array:
        """(slots, vocabulary): the sums of the entries' values."""
        width = len(self.vocabulary)
        return np.bincount(self.slots * width + self.words, values, self.size * width).astype(float).reshape(-1, width)

    def votes(self, weights: Array) -> Array:
        """(slots, vocabulary), given a weight for each hypothesis."""
        table = self.tally(weights[self.rows])
        table[:, NULL] = weights.sum() - table.sum(axis=1)
        return table


def align_hypotheses(hypotheses: Sequence[Sequence[str]], weights: Array | None = None) -> WordNetwork:
    """With `weights`, the heaviest first, each by its expected errors against those before (Stolcke et al., 2000).

    Without, in the order given, each against the network's best-fitting path, as in classic ROVER.
    """
    ids = {"": NULL}
    words = np.array([ids.setdefault(word, len(ids)) for hypothesis in hypotheses for word in hypothesis], np.int64)
    offsets = offsets_of([len(hypothesis) for hypothesis in hypotheses])
    masses = np.ones(len(hypotheses)) if weights is None else np.maximum(weights, 1e-30)
    slots, size = _align_all(words, offsets, masses, np.argsort(-masses, kind="stable"), len(ids), weights is not None)
    return WordNetwork(list(ids), size, rows_of(offsets), slots, words)


@kernel
def _align_all(words: Array, offsets: Array, weights: Array, turns: Array, width: int, soft: bool) -> tuple[Array, int]:
    """The slot of each word, and the number of slots. Slots get numbers as they are made; `order` has their places."""
    slots, order = np.empty(len(words), np.int64), np.empty(0, np.int64)
    masses, total = np.zeros((16, width)), 0.0
    for row in turns:
        hypothesis, count = words[offsets[row] : offsets[row + 1]], len(order)
        if count + len(hypothesis) > len(masses):
            masses = np.concatenate((masses, np.zeros((count + len(hypothesis), width))))
        moves = np.empty((count + 1, len(hypothesis) + 1), np.int8)
        _fill_moves(masses, order, total, hypothesis, soft, moves, np.empty(len(hypothesis) + 1))
        i = count
        j = len(hypothesis)
        merged = np.empty(count + len(hypothesis), np.int64)
        first = count + len(hypothesis)
        while i or j:
            move = moves[i, j]
            i, j, first = i - (move != _INSERT), j - (move != _SKIP), first - 1
            if move == _INSERT:
                merged[first], masses[count, NULL] = count, total
                count += 1
            else:
                merged[first] = order[i]
            masses[merged[first], NULL if move == _SKIP else hypothesis[j]] += weights[row]
            if move != _SKIP:
                slots[offsets[row] + j] = merged[first]
        order, total = merged[first:].copy(), total + weights[row]
    places = np.empty(len(order), np.int64)
    for place in range(len(order)):
        places[order[place]] = place
    return places[slots], len(order)


@hot_kernel
def _fill_moves(
    masses: Array, order: Array, total: float, words: Array, soft: bool, moves: Array, costs: Array
) -> None:
    """Edit distance between the slots and the words. `moves` (slots + 1, words + 1) gets the way into each cell."""
    insertion = 1.0 if soft else _GAP
    for j in range(len(words) + 1):
        costs[j], moves[0, j] = j * insertion, _INSERT
    for i in range(len(order)):
        slot = masses[order[i]]
        skip = 1 - slot[NULL] / total if soft else _NULL_ARC if slot[NULL] > 0 else _GAP
        diagonal = costs[0]
        costs[0], moves[i + 1, 0] = diagonal + skip, _SKIP
        for j in range(len(words)):
            mass = slot[words[j]]
            best, move = diagonal + (1 - mass / total if soft else 0.0 if mass > 0 else _SUBSTITUTION), _MATCH
            if costs[j + 1] + skip < best:
                best, move = costs[j + 1] + skip, _SKIP
            if costs[j] + insertion < best:
                best, move = costs[j] + insertion, _INSERT
            diagonal, costs[j + 1], moves[i + 1, j + 1] = costs[j + 1], best, move
