"""The array graph that alignment, forward-backward and decoding all run on."""

from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array
from kikitori.kernels.compiled import inline_kernel, kernel

EPSILON = -1  # the pdf and label of an arc that takes no frame

# Costs are negative natural logarithms. In a graph of phones, `pdf` holds a phone token.
ARC = np.dtype([("target", "i4"), ("pdf", "i4"), ("cost", "f4"), ("label", "i4"), ("word", "i4")])
# A state's epsilon arcs are [first, emitting), and the others run up to the next state's `first`.
# `level` is the length of the longest epsilon path into the state.
STATE = np.dtype([("first", "i4"), ("emitting", "i4"), ("level", "i4"), ("final", "f4")])


class Graph(NamedTuple):
    states: Array  # one extra at the end
    arcs: Array  # sorted by source state
    start: int


class ArcList(NamedTuple):
    """Arcs in any order, while a kernel builds a graph. `size` runs past the capacity if that was too small."""

    sources: Array
    arcs: Array
    size: Array  # (1,)


@kernel
def new_arc_list(capacity: int) -> ArcList:
    return ArcList(np.empty(capacity, np.int32), np.empty(capacity, ARC), np.zeros(1, np.int64))


@inline_kernel
def add_arc(found: ArcList, source: int, target: int, pdf: int, cost: float, label: int, word: int) -> None:
    index = found.size[0]
    found.size[0] += 1
    if index < len(found.sources):
        found.sources[index] = source
        arc = found.arcs[index]
        arc["target"], arc["pdf"], arc["cost"], arc["label"], arc["word"] = target, pdf, cost, label, word


@kernel
def finish_graph(found: ArcList, finals: Array, start: int) -> Graph:
    """Sort the arcs. `finals` is the float32 cost of ending in each state, infinite where one cannot."""
    count = len(finals)
    place = np.zeros(2 * count + 2, np.int32)
    for i in range(found.size[0]):
        place[2 * found.sources[i] + (found.arcs[i]["pdf"] != EPSILON) + 1] += 1
    states = np.empty(count + 1, STATE)
    for i in range(2 * count + 1):
        place[i + 1] += place[i]
    for s in range(count + 1):
        states[s]["first"], states[s]["emitting"], states[s]["level"] = place[2 * s], place[2 * s + 1], 0
        states[s]["final"] = finals[s] if s < count else np.inf
    arcs = np.empty(found.size[0], ARC)
    for i in range(found.size[0]):
        bucket = 2 * found.sources[i] + (found.arcs[i]["pdf"] != EPSILON)
        arcs[place[bucket]] = found.arcs[i]
        place[bucket] += 1
    _set_levels(states, arcs)
    return Graph(states, arcs, start)


@kernel
def _set_levels(states: Array, arcs: Array) -> None:
    waiting = np.zeros(len(states), np.int32)
    for arc in arcs:
        waiting[arc["target"]] += arc["pdf"] == EPSILON
    ready = np.empty(len(states), np.int32)
    count = 0
    for s in range(len(states)):
        ready[count] = s
        count += waiting[s] == 0
    done = 0
    while done < count:
        state = states[ready[done]]
        done += 1
        for a in range(state["first"], state["emitting"]):
            target = arcs[a]["target"]
            states[target]["level"] = max(states[target]["level"], state["level"] + 1)
            waiting[target] -= 1
            if waiting[target] == 0:
                ready[count] = target
                count += 1
    if done < len(states):
        raise ValueError("the graph has a cycle of epsilon arcs")


def make_graph(sources: Array, arcs: Array, finals: Array, start: int = 0) -> Graph:
    found = ArcList(np.ascontiguousarray(sources, np.int32), np.ascontiguousarray(arcs, ARC), np.array([len(arcs)]))
    return finish_graph(found, np.ascontiguousarray(finals, np.float32), start)
