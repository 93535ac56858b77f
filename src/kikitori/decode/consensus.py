"""Confusion networks and minimum-Bayes-risk decoding, by the recursion of Xu, Povey, Mangu and Zhu (2011).

A hypothesis is laid out as bins: each of its words, with an empty bin before, between and after. The lattice is
aligned to those bins by expected edit distance, which gives the posterior of every word in every bin.
"""

import math
from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array
from kikitori.decode.lattice import FIRST_SPELLED, Lattice, Weights
from kikitori.hmm import dag
from kikitori.kernels.compiled import hot_kernel, kernel
from kikitori.lang.lexicon import NO_WORD, UNKNOWN_WORD_ID

_MIN_LINK_POSTERIOR = 1e-4
_MAX_ROUNDS = 10
_BAND = 7  # a node is only aligned to so many bins on either side of those of its own time
_MAYBE_SPELLED = 0.2
_TIE_BREAK = 1e-5  # makes a word take an empty bin rather than fall between two bins
_IN_BIN, _BETWEEN_BINS, _BIN_SKIPPED = range(3)


class ConfusionNetwork(NamedTuple):
    vocabulary: Array  # the word of each column; the first is NO_WORD
    posteriors: Array  # (bins, vocabulary), each row summing to one
    starts: Array  # like `posteriors`: mean frames
    ends: Array
    choices: Array  # the hypothesis: a column for each bin

    def with_known_words(self) -> "ConfusionNetwork":
        """The unknown word is always an error, so where it wins, whatever comes second is the smaller risk."""
        seconds = (self.posteriors * ~self._unknown).argmax(axis=1)
        return self._replace(choices=np.where(self._unknown[self.choices], seconds, self.choices))

    def without_words_below(self, confidence: float) -> "ConfusionNetwork":
        """Minimum risk alone keeps too many doubtful words. The likeliest word always stays.

        Words outside the lexicon count in a word's favour: if one was said, leaving the word out saves no error.
        """
        new = self._unknown | (self.vocabulary >= FIRST_SPELLED)
        chances = (
            self.posteriors[np.arange(len(self.choices)), self.choices] * ~new[self.choices] + self.posteriors @ new
        )
        chances *= self.choices != NO_WORD
        return self._replace(choices=np.where(chances >= min(confidence, chances.max()), self.choices, NO_WORD))

    @property
    def _unknown(self) -> Array:
        return np.asarray(self.vocabulary == UNKNOWN_WORD_ID)


class _Links(NamedTuple):
    """With one last node. `shares` is the part of the forward probability of its target that each link brings."""

    sources: Array
    targets: Array
    columns: Array
    shares: Array
    times: Array


def confusion_network(lattice: Lattice, weights: Weights, minimise_risk: bool) -> ConfusionNetwork:
    """Around the best path, or around the hypothesis of least expected word errors that can be reached from it."""
    costs = lattice.costs(weights)
    best = lattice.best_links(weights)
    keep = lattice.posteriors(weights) > _MIN_LINK_POSTERIOR
    keep[best] = True
    enders = np.flatnonzero(np.isfinite(lattice.finals))
    sources = np.concatenate([lattice.sources[keep], enders])
    targets = np.concatenate([lattice.targets[keep], np.full(len(enders), len(lattice.times))])
    costs = np.concatenate([costs[keep], lattice.finals[enders]])
    vocabulary, columns = np.unique(np.concatenate([lattice.words[keep], 0 * enders]), return_inverse=True)
    nodes, numbers = np.unique(np.concatenate([[0], sources, targets]), return_inverse=True)
    sources, targets = (half.astype(np.int32) for half in np.split(numbers[1:], 2))
    times = np.append(lattice.times, lattice.times[-1])[nodes]
    links = _Links(sources, targets, columns, _shares(sources, targets, costs, len(nodes)), times)

    choices = np.searchsorted(vocabulary, lattice.words[best])
    middles = (lattice.times[lattice.sources[best]] + lattice.times[lattice.targets[best]]) / 2
    for _ in range(_MAX_ROUNDS):
        bins = np.zeros(2 * np.count_nonzero(choices) + 1, np.int64)
        bins[1::2] = choices[choices != NO_WORD]
        passed = 2 * np.searchsorted(np.maximum.accumulate(middles[choices != NO_WORD]), times)
        passed[0], passed[-1] = 0, len(bins)
        band = np.maximum(passed - _BAND, 0), np.minimum(passed + _BAND, len(bins)) + 1
        posteriors, starts, ends = _align_to_bins(links, bins, len(vocabulary), *band)
        choices = _likeliest(posteriors, bins, vocabulary >= FIRST_SPELLED) if minimise_risk else bins
        if np.array_equal(choices, bins):
            break
        chosen = np.arange(len(bins)), choices
        middles = (starts[chosen] + ends[chosen]) / np.maximum(2 * posteriors[chosen], 1e-30)
    scale = 1 / np.maximum(posteriors, 1e-30)
    return ConfusionNetwork(vocabulary, posteriors, starts * scale, ends * scale, choices)


def _likeliest(posteriors: Array, bins: Array, spelled: Array) -> Array:
    """Where an unknown word may have been said, the best path stands.

    Its spellings share out its posterior, and so lose to no word or to a short known one. That saves a few word errors,
    and makes a quarter more character errors.
    """
    return np.where(posteriors @ spelled > _MAYBE_SPELLED, bins, posteriors.argmax(axis=1))


@kernel
def _shares(sources: Array, targets: Array, costs: Array, nodes: int) -> Array:
    forward = dag.forward_costs(sources, targets, costs, nodes)
    shares = np.zeros(len(costs))
    for i in range(len(costs)):
        if forward[sources[i]] < np.inf:
            shares[i] = math.exp(forward[targets[i]] - forward[sources[i]] - costs[i])
    return shares


@hot_kernel
def _extend(distances: Array, word: int, bins: Array, first: int, end: int, extended: Array, moves: Array) -> None:
    """One column of the edit distance: from the distances to these prefixes of the bins, those after one more word."""
    insertion = 1 + _TIE_BREAK if word != NO_WORD else 0.0
    extended[first], moves[first] = distances[first] + insertion, _BETWEEN_BINS
    for q in range(first + 1, end):
        best, move = distances[q - 1] + (word != bins[q - 1]), _IN_BIN
        if distances[q] + insertion < best:
            best, move = distances[q] + insertion, _BETWEEN_BINS
        if extended[q - 1] + (bins[q - 1] != NO_WORD) < best:
            best, move = extended[q - 1] + (bins[q - 1] != NO_WORD), _BIN_SKIPPED
        extended[q], moves[q] = best, move


@kernel
def _align_to_bins(links: _Links, bins: Array, words: int, firsts: Array, limits: Array) -> tuple[Array, Array, Array]:
    """Each word's posterior in each bin, and its start and end frames weighted by that.

    A node stands for a prefix of the bins whose length is from its `firsts` up to its `limits`.
    """
    size = len(bins) + 1
    distances = np.full((len(links.times), size), np.inf)
    for node in range(len(links.times)):
        distances[node, firsts[node] : limits[node]] = 0
    extended, moves = np.empty(size), np.empty((len(links.shares), size), np.int8)
    for q in range(1, limits[0]):
        distances[0, q] = distances[0, q - 1] + (bins[q - 1] != NO_WORD)
    for i in range(len(links.shares)):
        source, target = links.sources[i], links.targets[i]
        _extend(distances[source], links.columns[i], bins, firsts[source], limits[target], extended, moves[i])
        for q in range(firsts[target], limits[target]):
            distances[target, q] += links.shares[i] * extended[q]

    posteriors, starts, ends = np.zeros((size - 1, words)), np.zeros((size - 1, words)), np.zeros((size - 1, words))
    flow = np.zeros((len(links.times), size))  # the probability that passes through each node at each prefix
    flow[-1, -1] = 1
    for i in range(len(links.shares) - 1, -1, -1):
        source, target, word = links.sources[i], links.targets[i], links.columns[i]
        carried = 0.0
        for q in range(limits[target] - 1, firsts[source] - 1, -1):
            mass, carried = carried + links.shares[i] * flow[target, q], 0.0
            if mass == 0:
                continue
            if moves[i, q] == _IN_BIN:
                flow[source, q - 1] += mass
                posteriors[q - 1, word] += mass
                starts[q - 1, word] += mass * links.times[source]
                ends[q - 1, word] += mass * links.times[target]
            elif moves[i, q] == _BETWEEN_BINS:
                flow[source, q] += mass
            else:
                posteriors[q - 1, NO_WORD] += mass
                carried = mass
    carried = 0.0
    for q in range(size - 1, 0, -1):
        carried += flow[0, q]
        posteriors[q - 1, NO_WORD] += carried
    return posteriors, starts, ends
