"""The best path alone, for the alignments of training.

A transcript keeps only a dozen states in the beam. `search` is built for thousands, and would spend more on its links
than on the Gaussians: with it alone, the AN4 baseline takes 32 s against 24.
"""

import functools

import numpy as np

from kikitori.base.arrays import Array
from kikitori.hmm.align import best_labels, search_to_the_end
from kikitori.hmm.graph import Graph
from kikitori.hmm.scores import Scores, log_likelihood
from kikitori.hmm.search import Beams
from kikitori.kernels.compiled import hot_kernel

_TOKEN = np.dtype([("cost", "f8"), ("state", "u4"), ("before", "u4"), ("label", "i4"), ("unused", "i4")])
_TOKENS, _WAITING = 1 << 21, 1 << 12
_FOUND, _NO_PATH, _FULL = range(3)


def viterbi(graph: Graph, scores: Scores, beam: float) -> Array | None:
    """The label of each frame, or None if no path within the beam reaches a final state."""
    labels = np.empty(scores.frames, np.int32)
    slots = np.zeros(len(graph.states), np.uint32)
    status = _best_path(graph, scores, float(beam), *_buffers(), slots, labels)
    if status == _FULL:  # `search` can drop dead paths as it goes
        trellis = search_to_the_end(graph, scores, Beams(beam, 0))
        return best_labels(trellis) if trellis else None
    return labels if status == _FOUND else None


@functools.cache
def _buffers() -> tuple[Array, Array]:
    return np.empty(_TOKENS, _TOKEN), np.empty(_WAITING, _TOKEN)


@hot_kernel
def _best_path(
    graph: Graph, scores: Scores, beam: float, tokens: Array, waiting: Array, slots: Array, labels: Array
) -> int:
    """Only arcs that take a frame make tokens; `waiting` is a stack for the others. `slots` has each state's last."""
    states, arcs = graph.states, graph.arcs
    tokens[0]["cost"], tokens[0]["state"] = 0.0, graph.start
    first, count, best, ending = 0, 1, 0.0, -1
    for frame in range(scores.frames + 1):
        ended = frame == scores.frames
        end, limit, best = count, np.inf if ended else best + beam, np.inf
        for token in range(first, end):
            state = tokens[np.uint64(token)]["state"]
            cost = tokens[np.uint64(token)]["cost"]
            height = 0
            while cost <= limit:
                entry, stop = states[state], states[np.uint64(state + 1)]["first"]
                if max(count + stop - entry["first"] - len(tokens), height + stop - entry["first"] - len(waiting)) > 0:
                    return _FULL
                if ended and cost + entry["final"] < best:
                    best, ending = cost + entry["final"], token
                for a in range(entry["emitting"], entry["emitting"] if ended else stop):
                    arc = arcs[np.uint64(a)]
                    target = np.uint32(arc["target"])
                    reached = cost + arc["cost"] - log_likelihood(scores, arc["pdf"], frame)
                    if slots[target] < end:
                        slots[target], tokens[np.uint64(count)]["cost"] = count, np.inf
                        count += 1
                    new = tokens[slots[target]]
                    better = reached < new["cost"]
                    new["before"] = token if better else new["before"]
                    new["label"] = arc["label"] if better else new["label"]
                    new["state"], new["cost"], best = target, min(reached, new["cost"]), min(best, reached)
                for a in range(entry["first"], entry["emitting"]):
                    onward = waiting[np.uint64(height)]
                    onward["state"], onward["cost"] = arcs[np.uint64(a)]["target"], cost + arcs[np.uint64(a)]["cost"]
                    height += onward["cost"] <= limit
                if not height:
                    break
                height -= 1
                state, cost = waiting[np.uint64(height)]["state"], waiting[np.uint64(height)]["cost"]
        first = end
    if ending < 0:
        return _NO_PATH
    for frame in range(scores.frames - 1, -1, -1):
        labels[frame], ending = tokens[ending]["label"], tokens[ending]["before"]
    return _FOUND
