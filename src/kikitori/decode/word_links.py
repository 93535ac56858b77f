"""Cutting a word lattice from a trellis.

Nodes of the trellis at which a word or a pause ends become the nodes of the lattice. Into each of them, only the best
link is kept for each word and each graph state that it can start from. Starts that differ only in time are so
reduced to the best one: the word-pair approximation (Schwartz and Austin, 1991). The best path is always kept.
Where unknown words are written as they were heard, the few best spellings are kept in place of one.
"""

from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array
from kikitori.decode.lattice import Lattice, typed_lattice
from kikitori.hmm.graph import EPSILON
from kikitori.hmm.search import Beams, Trellis
from kikitori.hmm.topology import Topology, label_starts_phone, phone_of_label
from kikitori.kernels.compiled import hot_kernel, kernel
from kikitori.lang.lexicon import END, POSITIONS, UNKNOWN_WORD_ID

# A partial word that has reached a node. `cost` counts from the start of the utterance; `next` chains a node's list.
# `letters` is a hash of those so far.
_PARTIAL = np.dtype(
    [
        ("cost", "f8"),
        ("start", "i4"),
        ("word", "i4"),
        ("link", "i4"),
        ("previous", "i4"),
        ("next", "i4"),
        ("letters", "i4"),
    ]
)
_LONGEST_RUN = 65535
_SPELLINGS = 6


class Boundaries(NamedTuple):
    """For each label of the topology."""

    starts_phone: Array
    stays: Array  # in the state of the frame before
    ends_word: Array
    letters: Array  # the phone that it starts, if spellings are wanted; else 0


def word_boundaries(topology: Topology, every_phone: bool = False, spell: bool = False) -> Boundaries:
    starts = label_starts_phone(topology)
    return Boundaries(
        starts,
        np.repeat(topology.sources == topology.targets, POSITIONS),
        ((np.arange(len(starts)) & END) > 0) | every_phone,
        (phone_of_label(topology) * starts * spell).astype(np.int32),
    )


def word_lattice(trellis: Trellis, boundaries: Boundaries, beams: Beams) -> Lattice:
    return spelled_lattice(trellis, boundaries, beams)[0]


def spelled_lattice(trellis: Trellis, boundaries: Boundaries, beams: Beams) -> tuple[Lattice, Array, Array]:
    """With the number of letters of each link, which is 0 but for the unknown word; and those letters end to end."""
    costs = trellis.costs(beams.acoustic_scale)
    forward, backward = _best_costs(trellis, costs)
    limit = backward[0] + min(beams.lattice_beam, 1e30) + 1e-4
    heads, capacity = np.empty(len(forward), np.int32), 4 * len(costs)
    ends = np.empty(len(forward), np.bool_)
    while True:
        partials = np.empty(capacity + 1, _PARTIAL)
        if _extend_words(trellis, costs, boundaries, forward, backward, limit, ends, heads, partials):
            *fields, counts, letters = _collect_links(trellis, boundaries, heads, partials)
            return typed_lattice(Lattice(*fields)), counts, letters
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
        letter = 0 if arc["pdf"] == EPSILON else boundaries.letters[arc["label"]]
        while fresh or previous >= 0:
            if fresh:
                start, word, cost, letters = source, arc["word"], forward[source] + costs[link], letter
            else:
                earlier = partials[previous]
                start = earlier["start"]
                word = max(earlier["word"], arc["word"])
                cost = earlier["cost"] + costs[link]
                letters = (1009 * earlier["letters"] + letter) % 2147483647 if letter else earlier["letters"]
            if cost + backward[target] <= limit:
                index, worst, rivals = heads[target], -1, 0
                while index >= 0:
                    entry = partials[index]
                    if entry["word"] == word and trellis.states[entry["start"]] == trellis.states[start]:
                        if entry["letters"] == letters:
                            break
                        worst = index if worst < 0 or entry["cost"] > partials[worst]["cost"] else worst
                        rivals = rivals + 1
                    index = entry["next"]
                if index < 0 and rivals == _SPELLINGS:
                    index = worst
                if index < 0:
                    if count == len(partials):
                        return False
                    index, count = count, count + 1
                    partials[index]["next"], partials[index]["cost"], heads[target] = heads[target], np.inf, index
                entry = partials[index]
                if cost < entry["cost"]:
                    entry["cost"], entry["start"], entry["word"] = cost, start, word
                    entry["link"], entry["previous"], entry["letters"] = link, previous, letters
            previous, fresh = -1 if fresh else partials[previous]["next"], False
    return True


@kernel
def _collect_links(trellis: Trellis, boundaries: Boundaries, heads: Array, partials: Array) -> tuple[Array, ...]:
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
    numbers, kept = np.empty(len(needed), np.int64), 0
    for node in range(len(needed)):  # quicker to compile than cumsum
        kept += needed[node]
        numbers[node] = kept - 1
    integers, reals = np.zeros((5, count), np.int32), np.zeros((2, count))
    run_pdfs, run_lengths, run_labels = (
        np.empty(frames, np.int32),
        np.empty(frames, np.int32),
        np.empty(frames, np.int32),
    )
    letters, first_letter = np.empty(frames, np.int32), frames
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
                if (
                    not integers[3, link]
                    or not boundaries.stays[run_labels[first_run]]
                    or run_lengths[first_run] == _LONGEST_RUN
                ):
                    first_run -= 1
                    integers[3, link] += 1
                    run_pdfs[first_run], run_lengths[first_run] = arc["pdf"], 0
                run_lengths[first_run] += 1
                run_labels[first_run] = arc["label"]
                if integers[2, link] == UNKNOWN_WORD_ID and boundaries.letters[arc["label"]]:
                    first_letter -= 1
                    integers[4, link] += 1
                    letters[first_letter] = boundaries.letters[arc["label"]]
            index = partials[index]["previous"]
    nodes = (trellis.times[needed], trellis.finals[needed])
    links = (integers[0], integers[1], integers[2], reals[0], reals[1], integers[3])
    return (
        *nodes,
        *links,
        run_pdfs[first_run:].copy(),
        run_lengths[first_run:].copy(),
        run_labels[first_run:].copy(),
        integers[4],
        letters[first_letter:].copy(),
    )
