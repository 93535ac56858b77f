"""Cutting a word lattice from a trellis.

Nodes of the trellis at which a word or a pause ends become the nodes of the lattice. Into each of them, only the best
link is kept for each word and each graph state that it can start from. Starts that differ only in time are so
reduced to the best one: the word-pair approximation (Schwartz and Austin, 1991). The best path is always kept.
"""

from typing import NamedTuple

import numpy as np

from kikitori.arrays import Array
from kikitori.compiled import hot_kernel, kernel
from kikitori.decode.lattice import Lattice, typed_lattice
from kikitori.hmm.graph import EPSILON
from kikitori.hmm.search import Beams, Trellis
from kikitori.hmm.topology import Topology, label_starts_phone
from kikitori.lang.lexicon import END

# A partial word that has reached a node. `cost` counts from the start of the utterance; `next` chains a node's list.
_PARTIAL = np.dtype(
    [("cost", "f8"), ("start", "i4"), ("word", "i4"), ("link", "i4"), ("previous", "i4"), ("next", "i4")]
)
_LONGEST_RUN = 65535


class Boundaries(NamedTuple):
    """Two flags for each label of the topology."""

    starts_phone: Array
    ends_word: Array


def word_boundaries(topology: Topology, every_phone: bool = False) -> Boundaries:
    starts = label_starts_phone(topology)
    return Boundaries(starts, ((np.arange(len(starts)) & END) > 0) | every_phone)


def word_lattice(trellis: Trellis, boundaries: Boundaries, beams: Beams) -> Lattice:
    costs = trellis.costs(beams.acoustic_scale)
    forward, backward = _best_costs(trellis, costs)
    limit = backward[0] + min(beams.lattice_beam, 1e30) + 1e-4
    heads, capacity = np.empty(len(forward), np.int32), 4 * len(costs)
    ends = np.empty(len(forward), np.bool_)
    while True:
        partials = np.empty(capacity + 1, _PARTIAL)
        if _extend_words(trellis, costs, boundaries, forward, backward, limit, ends, heads, partials):
            return typed_lattice(Lattice(*_collect_links(trellis, heads, partials)))
        capacity *= 4


@kernel
def _best_costs(trellis: Trellis, costs: Array) -> tuple[Array, Array]:
    forward, backward = np.full(len(trellis.finals), np.inf), trellis.finals.copy()
    forward[0] = 0
    for i in range(len(costs)):
        forward[trellis.targets[i]] = min(forward[trellis.targets[i]], forward[trellis.sources[i]] + costs[i])
    for i in range(len(costs) - 1, -1, -1):
        backward[trellis.sources[i]] = min(backward[trellis.sources[i]], backward[trellis.targets[i]] + costs[i])
    return forward, backward


@hot_kernel
def _extend_words(
    trellis: Trellis,
    costs: Array,
    boundaries: Boundaries,
    forward: Array,
    backward: Array,
    limit: float,
    ends: Array,
    heads: Array,
    partials: Array,
) -> bool:
    """Fill each node's list of partial words. False if `partials` is too small."""
    heads[:], ends[:] = -1, False
    ends[0] = True
    count = 0
    for link in range(len(costs)):
        source, target, arc = trellis.sources[link], trellis.targets[link], trellis.arcs[link]
        if arc["pdf"] != EPSILON:
            ends[target] = boundaries.ends_word[arc["label"]]
        fresh = ends[source] and (arc["pdf"] == EPSILON or boundaries.starts_phone[arc["label"]])
        previous = -1 if fresh else heads[source]
        while fresh or previous >= 0:
            if fresh:
                start, word, cost = source, arc["word"], forward[source] + costs[link]
            else:
                earlier = partials[previous]
                start, word, cost = earlier["start"], max(earlier["word"], arc["word"]), earlier["cost"] + costs[link]
            if cost + backward[target] <= limit:
                index = heads[target]
                while index >= 0 and not (
                    partials[index]["word"] == word
                    and trellis.states[partials[index]["start"]] == trellis.states[start]
                ):
                    index = partials[index]["next"]
                if index < 0:
                    if count == len(partials):
                        return False
                    index, count = count, count + 1
                    partials[index]["next"], partials[index]["cost"], heads[target] = heads[target], np.inf, index
                entry = partials[index]
                if cost < entry["cost"]:
                    entry["cost"], entry["start"], entry["word"] = cost, start, word
                    entry["link"], entry["previous"] = link, previous
            previous, fresh = -1 if fresh else partials[previous]["next"], False
    return True


@kernel
def _collect_links(trellis: Trellis, heads: Array, partials: Array) -> tuple[Array, ...]:
    """Going back from the end, turn the partial words at each node that is still needed into links."""
    needed = trellis.finals < np.inf
    chosen, chosen_targets = np.empty(len(partials), np.int32), np.empty(len(partials), np.int32)
    count, frames = 0, 0
    # Tokens are numbered by frame, and the last frame's final junction comes after what leads to it.
    for node in range(len(heads) - 1, 0, -1):
        index = heads[node] if needed[node] else -1
        while index >= 0:
            chosen[count], chosen_targets[count], needed[partials[index]["start"]] = index, node, True
            frames += trellis.times[node] - trellis.times[partials[index]["start"]]
            count += 1
            index = partials[index]["next"]
    needed[0] = True
    numbers = np.cumsum(needed) - 1
    integers, reals = np.zeros((4, count), np.int32), np.zeros((2, count))
    run_pdfs, run_lengths = np.empty(frames, np.int32), np.empty(frames, np.int32)
    first_run = frames  # links and their frames are both met last first, so the runs fill from the end
    for i in range(count):
        link, index = count - 1 - i, chosen[i]
        integers[0, link], integers[1, link] = numbers[partials[index]["start"]], numbers[chosen_targets[i]]
        integers[2, link] = partials[index]["word"]
        while index >= 0:
            arc = trellis.arcs[partials[index]["link"]]
            reals[0, link] += arc["cost"]
            reals[1, link] -= trellis.log_likelihoods[partials[index]["link"]]
            if arc["pdf"] != EPSILON:
                if not integers[3, link] or run_pdfs[first_run] != arc["pdf"] or run_lengths[first_run] == _LONGEST_RUN:
                    first_run -= 1
                    integers[3, link] += 1
                    run_pdfs[first_run], run_lengths[first_run] = arc["pdf"], 0
                run_lengths[first_run] += 1
            index = partials[index]["previous"]
    nodes = (trellis.times[needed], trellis.finals[needed])
    links = (integers[0], integers[1], integers[2], reals[0], reals[1], integers[3])
    return (*nodes, *links, run_pdfs[first_run:].copy(), run_lengths[first_run:].copy())
