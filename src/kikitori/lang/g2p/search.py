"""A beam search for the likeliest graphone sequences that spell a word."""

import numpy as np

from kikitori.base.arrays import Array
from kikitori.kernels.compiled import hot_kernel
from kikitori.lang.g2p.ngrams import BOUNDARY, ORDER, PROBABILITIES, Trie

_BEAM = 1e-5  # of the best probability so far


def best_sequences(trie: Trie, firsts: Array, ends: Array, width: int) -> tuple[Array, Array]:
    """Up to `width` rows, whose token i is in firsts[i]:ends[i]; and their probabilities relative to the first."""
    firsts, ends = np.append(firsts, BOUNDARY), np.append(ends, BOUNDARY + 1)
    histories = np.zeros((2, width, ORDER), np.int64)
    histories[0, 0, 1] = 1 + BOUNDARY
    scores = np.ones((len(firsts) + 1, width))
    links = np.zeros((len(firsts), width, 2), np.int64)
    sequences, following = np.zeros((width, len(firsts)), np.int64), np.zeros(trie.children[1] - 1)
    found = _search(*trie, PROBABILITIES, firsts, ends, histories, scores, links, following, sequences)
    return sequences[:found, :-1], scores[-1, :found] / scores[-1, 0]


@hot_kernel
def _lower_bound(tokens: Array, low: int, high: int, token: int) -> int:
    while low < high:
        middle = (low + high) // 2
        if tokens[middle] < token:
            low = middle + 1
        else:
            high = middle
    return low


@hot_kernel
def _search(
    children: Array, tokens: Array, shares: Array, backoffs: Array, probabilities: Array, firsts: Array, ends: Array,
    histories: Array, scores: Array, links: Array, following: Array, sequences: Array,
) -> int:  # fmt: skip
    """Fill `sequences` and the last row of `scores`, and return how many there are.

    Hypotheses are kept best first. Each has a link (its predecessor, its token), and as its history the nodes of its
    last 0, 1, 2... tokens, with 0 for those that the trie lacks.
    """
    _, width, order = histories.shape
    alive = 1
    for step in range(len(firsts)):
        first, end, now, found = firsts[step], ends[step], step % 2, 0
        for old in range(alive):
            for token in range(first, end):
                following[token] = probabilities[shares[1 + token]]
            for n in range(1, order):
                node = histories[now, old, n]
                if node:
                    for token in range(first, end):
                        following[token] *= probabilities[backoffs[node]]
                    stop = children[node + 1]
                    child = _lower_bound(tokens, children[node], stop, first)
                    while child < stop and tokens[child] < end:
                        following[tokens[child]] += probabilities[shares[child]]
                        child += 1
            for token in range(first, end):
                score = scores[step, old] / scores[step, 0] * following[token]
                if found and score <= max(_BEAM * scores[step + 1, 0], scores[step + 1, -1] * (found == width)):
                    continue
                found = min(found + 1, width)
                place = found - 1
                while place and scores[step + 1, place - 1] < score:
                    scores[step + 1, place] = scores[step + 1, place - 1]
                    links[step, place, 0], links[step, place, 1] = links[step, place - 1, 0], links[step, place - 1, 1]
                    place -= 1
                scores[step + 1, place], links[step, place, 0], links[step, place, 1] = score, old, token
        while scores[step + 1, found - 1] < _BEAM * scores[step + 1, 0]:
            found -= 1
        for new in range(found):
            old, token = links[step, new, 0], links[step, new, 1]
            histories[1 - now, new, 1] = 1 + token
            for n in range(2, order):
                node, child = histories[now, old, n - 1], 0
                if node:
                    stop = children[node + 1]
                    child = _lower_bound(tokens, children[node], stop, token)
                    if child == stop or tokens[child] != token:
                        child = 0
                histories[1 - now, new, n] = child
        alive = found
    for row in range(alive):
        place = row
        for step in range(len(firsts) - 1, -1, -1):
            place, sequences[row, step] = links[step, place, 0], links[step, place, 1]
    return alive
