"""Voting for one utterance: n-best ROVER, and classic ROVER over timed words."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from kikitori.base.arrays import Array, offsets_of, rows_of
from kikitori.io.ctm import TimedWord
from kikitori.io.nbest import Entry
from kikitori.methods.ensemble.network import NULL, WordNetwork, align_hypotheses

Voting = Literal["frequency", "mean", "max"]


class NbestVote:
    """The lists of several systems in one network, on which any costs can then vote.

    A system with an empty list abstains. `timed` hypotheses have no vote; they only lend their times.
    """

    def __init__(
        self, lists: Sequence[Sequence[Entry]], weights: Array, scale: float, timed: Sequence[Sequence[TimedWord]] = ()
    ) -> None:
        self.entries = [entry for nbest in lists for entry in nbest]
        self._systems = rows_of(offsets_of([len(nbest) for nbest in lists]))
        self._weights = weights
        self._scale = scale
        self._timed = timed
        self._posteriors = self.posteriors(np.array([entry.cost for entry in self.entries]))
        hypotheses = [*(entry.words for entry in self.entries), *([word.word for word in system] for system in timed)]
        self._network = align_hypotheses(hypotheses, self._posteriors)

    def posteriors(self, costs: Array) -> Array:
        """Of each entry within its system, times the system's weight; and then a zero for each timed hypothesis."""
        lowest = np.full(len(self._weights), np.inf)
        np.minimum.at(lowest, self._systems, costs)
        shares = np.exp(self._scale * (lowest[self._systems] - costs))
        shares *= self._weights[self._systems] / np.bincount(self._systems, shares)[self._systems]
        return np.append(shares / max(shares.sum(), 1e-300), np.zeros(len(self._timed)))

    def words(self, costs: Array) -> list[str]:
        winners = self._network.votes(self.posteriors(costs)).argmax(axis=1)
        return [self._network.vocabulary[word] for word in winners[winners != NULL]]

    def timed_words(self) -> list[TimedWord]:
        """By the entries' own costs."""
        return _read_out(self._network, self._network.votes(self._posteriors), self._timed)


def classic_rover(
    systems: Sequence[Sequence[TimedWord]], voting: Voting, alpha: float, null_confidence: float
) -> list[TimedWord]:
    """A word scores alpha times its share of the systems, plus 1 - alpha times its mean or highest confidence.

    Of equals, the word of the earliest system wins.
    """
    network = align_hypotheses([[word.word for word in system] for system in systems])
    counts = network.votes(np.ones(len(systems)))
    scores = counts / len(systems)
    if voting != "frequency":
        confidences = np.array([word.confidence for system in systems for word in system])
        pooled = network.tally(confidences) / np.maximum(counts, 1)
        if voting == "max":
            np.maximum.at(pooled, (network.slots, network.words), confidences)
        pooled[:, NULL] = null_confidence
        scores = np.where(counts > 0, alpha * scores + (1 - alpha) * pooled, -1)
    return _read_out(network, scores + 1e-9 * network.votes(0.5 ** np.arange(len(systems))), systems)


def _read_out(network: WordNetwork, scores: Array, timed: Sequence[Sequence[TimedWord]]) -> list[TimedWord]:
    """`timed` are the network's last hypotheses. A winner takes the mean times of its own word, or else of its slot."""
    spans = np.array([(word.start, word.start + word.duration) for system in timed for word in system]).reshape(-1, 2)
    slots, words = (column[len(column) - len(spans) :] for column in (network.slots, network.words))
    winners = scores.argmax(axis=1)
    trust = np.where(words == winners[slots], 1, 1e-9)
    totals, starts, ends = (np.bincount(slots, trust * v, network.size) for v in (1, spans[:, 0], spans[:, 1]))
    result, reached = [], 0.0
    for slot in np.flatnonzero(winners != NULL):
        start, end = (max(reached, float(edge[slot] / max(totals[slot], 1e-30))) for edge in (starts, ends))
        confidence = min(1.0, float(scores[slot, winners[slot]]))
        result.append(TimedWord(network.vocabulary[winners[slot]], start, end - start, confidence))
        reached = end
    return result
