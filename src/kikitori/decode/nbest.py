"""The best distinct word sequences of a lattice, by A* with the exact cost to the end."""

import heapq
from typing import Any, NamedTuple

import numpy as np

from kikitori.base.arrays import Array
from kikitori.decode.lattice import Lattice, Weights
from kikitori.kernels.compiled import kernel
from kikitori.lang.lexicon import NO_WORD

_DONE = -1  # the node of a path that has ended


class Candidate(NamedTuple):
    """A word sequence, with the costs of its best path."""

    words: Array
    cost: float
    graph_cost: float
    acoustic_cost: float


def nbest(lattice: Lattice, weights: Weights, count: int) -> list[Candidate]:
    steps, endings = _search(lattice, lattice.costs(weights), np.argsort(lattice.sources, kind="stable"), count)
    candidates = []
    for step, cost in endings:
        links = _trace(steps, int(step))
        words, last = lattice.words[links], lattice.targets[links[-1]] if len(links) else 0
        graph = lattice.graph_costs[links].sum(dtype=float) + lattice.finals[last]
        candidates.append(
            Candidate(words[words != NO_WORD], cost, graph, lattice.acoustic_costs[links].sum(dtype=float))
        )
    return candidates


@kernel
def _search(lattice: Lattice, costs: Array, by_source: Array, count: int) -> tuple[Array, list[tuple[int, float]]]:
    """Returns steps as rows of (previous step, link), and the last step and the cost of each sequence.

    A node is expanded once for each distinct word prefix, which is what keeps the sequences distinct.
    """
    remaining = lattice.finals.copy()
    offsets = np.zeros(len(remaining) + 1, np.int64)
    for link in range(len(costs) - 1, -1, -1):
        source = lattice.sources[link]
        remaining[source] = min(remaining[source], costs[link] + remaining[lattice.targets[link]])
        offsets[source + 1] += 1
    for node in range(1, len(offsets)):  # quicker to compile than cumsum
        offsets[node] += offsets[node - 1]
    prefixes, expanded = {-1: 0}, {-1: 0}
    steps, endings = [(-1, -1)], [(0, 0.0)][:0]
    heap: list[tuple[Any, ...]] = [
        (remaining[0], 0, 0, 0, -1)
    ]  # estimate, -(previous step) so that ties go depth first, node, prefix, link
    while len(heap) and len(endings) < count:
        estimate, previous, node, prefix, link = heapq.heappop(heap)
        if link >= 0 and lattice.words[link] != NO_WORD:
            prefix = prefixes.setdefault((prefix << 32) + lattice.words[link], len(prefixes))
        if (prefix << 32) + node + 1 in expanded:
            continue
        expanded[(prefix << 32) + node + 1] = 0
        if node == _DONE:
            endings.append((-previous, estimate))
            continue
        step, paid = len(steps), estimate - remaining[node]
        steps.append((-previous, link))
        if lattice.finals[node] < np.inf:
            heapq.heappush(heap, (paid + lattice.finals[node], -step, _DONE, prefix, -1))
        for onward in by_source[offsets[node] : offsets[node + 1]]:
            target = np.int64(lattice.targets[onward])
            if remaining[target] < np.inf:
                heapq.heappush(heap, (paid + costs[onward] + remaining[target], -step, target, prefix, onward))
    return np.array(steps), endings


@kernel
def _trace(steps: Array, step: int) -> Array:
    links = []
    while steps[step, 1] >= 0:
        links.append(steps[step, 1])
        step = steps[step, 0]
    return np.array(links[::-1], np.int64)
