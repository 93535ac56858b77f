"""Making an expanded graph smaller and quicker to search, without changing any path's cost."""

import numpy as np

from kikitori.base.arrays import Array
from kikitori.hmm.graph import EPSILON, ArcList, Graph, add_arc, finish_graph, new_arc_list
from kikitori.hmm.hashing import mix, new_table, set_default
from kikitori.kernels.compiled import kernel

_WORTHWHILE = 0.01  # stop after a round that merges less than this share of the states
_COST_STEPS = 2.0**16  # costs that agree to this many parts count as equal
_COPIED_ARCS = 2  # a junction with no more arcs than this is cheaper to copy than to visit


def compact(graph: Graph) -> Graph:
    """Merge states with the same future, then bypass the junctions that save no arcs.

    The phones' graph was merged already, so a second round would find one state in a thousand.
    """
    same = np.arange(len(graph.states) - 1, dtype=np.int32)
    _merge_round(graph, same)
    return _rebuild(graph, same, bypass=True)


def merge_states(graph: Graph) -> Graph:
    """For a graph of phones, whose word labels must stay on arcs of their own."""
    same = np.arange(len(graph.states) - 1, dtype=np.int32)
    while _merge_round(graph, same) > _WORTHWHILE * len(same):
        pass
    return _rebuild(graph, same, bypass=False)


def _rebuild(graph: Graph, same: Array, bypass: bool) -> Graph:
    capacity = len(graph.arcs)
    while True:
        found, finals, start = _copy_arcs(graph, same, capacity, bypass)
        if found.size[0] <= capacity:
            return finish_graph(found, finals, start)
        capacity = int(found.size[0])


@kernel
def _merge_round(graph: Graph, same: Array) -> int:
    """Point `same` from each state to one with equal arcs, judged by a 64-bit hash. Returns how many merged.

    The states of an HMM are numbered in order, so going backwards merges a whole chain in one round.
    """
    kept = 0
    for s in range(len(same)):
        kept += same[s] == s
    table = new_table(kept)
    for s in range(len(same) - 1, -1, -1):
        if same[s] != s:
            same[s] = same[same[s]]
            continue
        signature = mix(int(min(graph.states[s]["final"], 1e9) * _COST_STEPS))
        for a in range(graph.states[s]["first"], graph.states[s + 1]["first"]):
            arc = graph.arcs[a]
            target = -1 if arc["target"] == s else same[arc["target"]]
            ends = mix((np.int64(target) << 32) + arc["pdf"] + (1 << 20))
            signature += mix(
                mix(ends + (np.int64(arc["label"]) << 32) + arc["word"]) + round(arc["cost"] * _COST_STEPS)
            )
        same[s] = set_default(table, signature, 0, s)
        kept -= same[s] == s
    return kept


@kernel
def _copy_arcs(graph: Graph, same: Array, capacity: int, bypass: bool) -> tuple[ArcList, Array, int]:
    states, arcs = graph.states, graph.arcs
    start = same[graph.start]
    entries = np.zeros(len(same), np.int32)
    needed = np.zeros(len(same), np.bool_)
    for s in range(len(same)):
        if same[s] == s:
            needed[s] |= not bypass or s == start or states[s]["final"] < np.inf
            for a in range(states[s]["first"], states[s + 1]["first"]):
                entries[same[arcs[a]["target"]]] += 1
                needed[same[arcs[a]["target"]]] |= arcs[a]["pdf"] != EPSILON
    numbers = np.full(len(same), -1, np.int32)
    finals = np.empty(len(same), np.float32)
    count = 0
    for s in range(len(same)):
        if needed[s] or (entries[s] > 1 and states[s + 1]["first"] - states[s]["first"] > _COPIED_ARCS):
            numbers[s], finals[count] = count, states[s]["final"]
            count += 1

    found = new_arc_list(capacity)
    stack, costs = np.empty((len(arcs) + 1, 2), np.int32), np.empty(len(arcs) + 1)
    for s in range(len(same)):
        stack[0, 0], stack[0, 1], costs[0] = s, 0, 0.0
        height = int(numbers[s] >= 0)
        while height:
            height -= 1
            state, word, cost = stack[height, 0], stack[height, 1], costs[height]
            for a in range(states[state]["first"], states[state + 1]["first"]):
                arc = arcs[a]
                # A frame lies between any two word labels, so at most one of these two is set.
                target, carried = same[arc["target"]], max(word, arc["word"])
                if numbers[target] >= 0:
                    add_arc(found, numbers[s], numbers[target], arc["pdf"], cost + arc["cost"], arc["label"], carried)
                else:
                    stack[height, 0], stack[height, 1], costs[height] = target, carried, cost + arc["cost"]
                    height += 1
    return found, finals[:count].copy(), int(numbers[start])
