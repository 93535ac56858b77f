"""An interpolated Kneser-Ney model of graphones, as a trie of arrays.

lang/kneser_ney.py keeps n-grams in dictionaries, which is far too slow for eighth-order models of a million tokens.
"""

from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array, offsets_of, rows_of

BOUNDARY = 0  # the token that starts and ends every sequence
ORDER = 8
_STEP = 0.08  # nats; a probability is stored in one byte, as a number of these
PROBABILITIES = np.exp(-_STEP * np.arange(256))
_DISCOUNT_SCALE = 1.1  # the usual estimates trust rare n-grams too much for words that the lexicon lacks
_UNPRUNED_ORDER = 5


class Trie(NamedTuple):
    """Node 0 is the empty history, and node 1 + t is token t alone. Nodes are in order of length, then of tokens.

    P(token | history) = share of that child, if there is one, + the history's backoff * P(token | shorter history).
    """

    children: Array  # (nodes + 1,) int32: those of node n are children[n]:children[n + 1]
    tokens: Array  # (nodes,) int32
    shares: Array  # (nodes,) uint8, into PROBABILITIES
    backoffs: Array  # likewise; 0 for a node with no children


class _Level(NamedTuple):
    """The n-grams of one length. Parents and suffixes index the level below."""

    parents: Array
    tokens: Array
    suffixes: Array
    counts: Array


def train_trie(tokens: Array, offsets: Array) -> Trie:
    """From ragged rows in which every token from 1 to the highest occurs."""
    levels = _count(tokens, offsets)
    fans, columns, backoffs = [], [(np.zeros(1, np.int32), np.zeros(1, np.uint8))], []
    kept, seen = np.ones(1, bool), np.array([len(tokens)])
    for n, level in enumerate(levels, 1):
        counts = level.counts
        if n < len(levels):  # an n-gram that can be made longer counts its distinct predecessors
            predecessors = np.bincount(levels[n].suffixes, minlength=len(counts))
            counts = np.where(predecessors > 0, predecessors, counts)
        discounts = _discounts(counts)[np.minimum(counts, 3) - 1] * (n > 1)  # every token was seen
        totals = np.bincount(level.parents, counts, len(kept))
        freed = np.bincount(level.parents, discounts, len(kept))
        # A long history that was seen once says little that its shorter form does not.
        extended = kept & (totals > 0) & ((seen > 1) | (n <= _UNPRUNED_ORDER))
        keep = extended[level.parents]
        fans.append(np.bincount(level.parents[keep], minlength=len(kept))[kept])
        backoffs.append(_quantise(np.where(extended, freed / np.maximum(totals, 1), 1.0)[kept]))
        columns.append((level.tokens[keep], _quantise((counts - discounts)[keep] / totals[level.parents[keep]])))
        kept, seen = keep, level.counts
    leaves = np.zeros(kept.sum(), np.uint8)
    node_tokens, shares = (np.concatenate(column) for column in zip(*columns, strict=True))
    return make_trie(np.concatenate([*fans, leaves]), node_tokens, shares, np.concatenate([*backoffs, leaves]))


def make_trie(fans: Array, tokens: Array, shares: Array, backoffs: Array) -> Trie:
    """`fans` is each node's number of children."""
    return Trie((offsets_of(fans) + 1).astype(np.int32), tokens.astype(np.int32), shares, backoffs)


def _count(tokens: Array, offsets: Array) -> list[_Level]:
    text = np.zeros(len(tokens) + len(offsets), np.int32)  # one boundary ends a row and starts the next
    text[np.arange(len(tokens)) + rows_of(offsets) + 1] = tokens
    size = int(text.max()) + 1
    none = np.zeros(size, np.int32)
    levels = [_Level(none, np.arange(size, dtype=np.int32), none, np.bincount(text[1:]))]
    ending = text.copy()  # at each place, the n-gram that ends there
    places = np.arange(len(text) - 1)  # where an n-gram ends that can go on
    while len(levels) < ORDER and len(places):
        keys = ending[places].astype(np.int64) * size + text[places + 1]
        places += 1
        grams, found, counts = np.unique(keys, return_inverse=True, return_counts=True)
        suffixes = np.empty(len(grams), np.int32)
        suffixes[found] = ending[places]
        ending[places] = found
        parents, last = np.divmod(grams, size)
        levels.append(_Level(parents.astype(np.int32), last.astype(np.int32), suffixes, counts.astype(np.int32)))
        places = places[text[places] != BOUNDARY]
    return levels


def _discounts(counts: Array) -> Array:
    """For counts of 1, 2 and more (Chen and Goodman, 1998). A few made-up n-grams steady them on a tiny lexicon."""
    n = np.bincount(np.minimum(counts, 5), minlength=6)[1:5] + np.array([8, 4, 2, 1])
    k = np.arange(1, 4)
    estimates = k - (k + 1) * n[0] / (n[0] + 2 * n[1]) * n[1:] / n[:3]
    return np.clip(_DISCOUNT_SCALE * estimates, 0.3, k - 0.05)


def _quantise(probabilities: Array) -> Array:
    return np.rint(-np.log(np.maximum(probabilities, PROBABILITIES[-1])) / _STEP).astype(np.uint8)
