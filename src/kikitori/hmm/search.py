"""Beam search over an array graph. Its result, the trellis, holds every path within a beam of the best.

The best path of a trellis is the Viterbi alignment, its link posteriors are those of Baum-Welch, and word lattices
are cut from it. With infinite beams all three are exact.
"""

from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array
from kikitori.hmm.graph import EPSILON, Graph
from kikitori.hmm.scores import Scores, log_likelihood
from kikitori.kernels.compiled import hot_kernel, inline_kernel, kernel
from kikitori.kernels.simd import prefetch

_LINK = np.dtype([("source", "u4"), ("target", "u4"), ("arc", "u4"), ("log_likelihood", "f4")])
_INITIAL_LINKS = 1 << 20
_HISTOGRAM_BINS = 512
_BEAM_MARGIN = 0.5  # when max_active narrows the beam, the next frame starts a little wider
_TOLERANCE = 1e-7
_LOOK_AHEAD = 16


class Beams(NamedTuple):
    """Widths are in the units of graph costs, which log-likelihoods reach through `acoustic_scale`."""

    beam: float = np.inf
    lattice_beam: float = np.inf
    max_active: int = 2**31
    acoustic_scale: float = 1.0


class Trellis(NamedTuple):
    """A node is a graph state at a time. The links are ordered as in `dag`."""

    sources: Array
    targets: Array
    arcs: Array  # the graph's arc for each link
    log_likelihoods: Array  # 0 on epsilon links
    states: Array  # of each node
    times: Array  # the frames that lie before each node
    finals: Array
    complete: bool  # False if no final state survived; then every state of the last frame counts as final

    def costs(self, acoustic_scale: float) -> Array:
        return np.asarray(self.arcs["cost"] - acoustic_scale * self.log_likelihoods)


class _Buffers(NamedTuple):
    """Tokens and links in order of time. A token is created with a link, so both arrays have the same size."""

    token_states: Array
    token_costs: Array
    links: Array
    spare: Array  # like token_costs
    numbers: Array  # like token_states
    token_of_state: Array  # never cleared: an entry counts only if it points to a current token of that state
    histogram: Array
    progress: Array  # frames done, first token of the last frame, tokens, links


_FRAME, _FIRST, _TOKENS, _LINKS = range(4)
_reused: list[_Buffers] = []  # fresh memory costs more in page faults than a short utterance does in search


def search(graph: Graph, scores: Scores, beams: Beams) -> Trellis | None:
    """None if the graph has no path, complete or not, of as many frames."""
    beams = Beams(float(beams.beam), float(beams.lattice_beam), int(beams.max_active), float(beams.acoustic_scale))
    buffers = _reused.pop() if _reused else _new_buffers(_INITIAL_LINKS, 0)
    if len(buffers.token_of_state) < len(graph.states):
        buffers = buffers._replace(token_of_state=np.zeros(2 * len(graph.states), np.uint32))
    buffers.progress[:] = (-1, 0, 0, 0)
    while not _advance(graph, scores, beams, buffers):
        _prune(graph, beams, buffers, False)
        if 2 * (buffers.progress[_LINKS] + 1) > len(buffers.links) or not _step(graph, scores, beams, buffers):
            buffers = _grown(buffers)
    trellis = None
    if buffers.progress[_TOKENS] > buffers.progress[_FIRST]:
        complete = _prune(graph, beams, buffers, True)
        trellis = Trellis(*_extract(graph, buffers, complete), complete)
    _reused.append(buffers)
    return trellis


def _new_buffers(size: int, states: int) -> _Buffers:
    tokens, costs = np.empty((2, size + 2), np.uint32), np.empty((2, size + 2))
    histogram = np.empty(_HISTOGRAM_BINS + 1, np.int64)
    progress = np.zeros(4, np.int64)
    links, token_of_state = np.empty(size, _LINK), np.zeros(states, np.uint32)
    return _Buffers(tokens[0], costs[0], links, costs[1], tokens[1], token_of_state, histogram, progress)


def _grown(old: _Buffers) -> _Buffers:
    new = _new_buffers(2 * len(old.links), len(old.token_of_state))
    for name in ("token_states", "token_costs", "links", "progress"):
        getattr(new, name)[: len(getattr(old, name))] = getattr(old, name)
    return new


@hot_kernel
def _advance(graph: Graph, scores: Scores, beams: Beams, buffers: _Buffers) -> bool:
    """Go on to the last frame. False if the buffers filled up first."""
    while buffers.progress[_FRAME] < scores.frames:
        if not _step(graph, scores, beams, buffers):
            return False
    return True


@hot_kernel
def _step(graph: Graph, scores: Scores, beams: Beams, buffers: _Buffers) -> bool:
    """Take one frame, or start the search. If the buffers fill up, leave `progress` as it was and return False.

    Arcs are first listed as candidates and then merged into tokens. Both loops write always and count only
    sometimes, since a branch on a cost is mispredicted about every other time.
    """
    states, arcs, progress = graph.states, graph.arcs, buffers.progress
    frame, first, links = progress[_FRAME], progress[_TOKENS], progress[_LINKS]
    tokens, limit = first, np.inf
    if frame < 0:
        buffers.token_states[0], buffers.token_costs[0], buffers.token_of_state[graph.start] = graph.start, 0.0, 0
        tokens = 1
    elif progress[_FIRST] < first:
        end, limit = _emit(graph, scores, beams, buffers)
        if end < 0:
            return False
        tokens, links = _merge(graph, beams, buffers, first, tokens, links, end)

    # Epsilon arcs, level by level, so that a token is final before anything leaves it.
    waiting, seen, level = 0, first, 0
    while waiting or seen < tokens:
        for token in range(seen, tokens):
            entry = states[buffers.token_states[np.uint64(token)]]
            buffers.numbers[np.uint64(waiting)] = token
            waiting += entry["first"] < entry["emitting"]
        seen, left, end = tokens, 0, links
        for i in range(waiting):
            token = buffers.numbers[np.uint64(i)]
            entry = states[buffers.token_states[token]]
            if entry["level"] > level:
                buffers.numbers[np.uint64(left)] = token
                left += 1
                continue
            if end + entry["emitting"] - entry["first"] > len(buffers.links):
                return False
            for a in range(entry["first"], entry["emitting"]):
                cost = buffers.token_costs[token] + arcs[np.uint64(a)]["cost"]
                _propose(buffers, end, token, arcs[np.uint64(a)]["target"], a, 0.0, cost)
                end += cost < limit
        tokens, links = _merge(graph, beams, buffers, first, tokens, links, end)
        waiting, level = left, level + 1
    progress[_FRAME], progress[_FIRST], progress[_TOKENS], progress[_LINKS] = frame + 1, first, tokens, links
    return True


@inline_kernel
def _propose(buffers: _Buffers, index: int, token: int, state: int, arc: int, heard: float, cost: float) -> None:
    """A candidate is a link whose target is still a graph state, with its cost in `spare`."""
    link = buffers.links[np.uint64(index)]
    link["source"], link["target"], link["arc"], link["log_likelihood"] = token, state, arc, heard
    buffers.spare[np.uint64(index)] = cost


@hot_kernel
def _emit(graph: Graph, scores: Scores, beams: Beams, buffers: _Buffers) -> tuple[int, float]:
    """List the emitting arcs of the active tokens. Returns the end of the list (-1 if full) and the highest cost."""
    states, arcs, progress = graph.states, graph.arcs, buffers.progress
    frame, end, limit = progress[_FRAME], progress[_LINKS], np.inf
    best, cutoff, beam = _cutoff(beams, buffers, progress[_FIRST], progress[_TOKENS])
    if frame == scores.frames - 1:  # the best token may not be final, so it must not prune those that are
        beam = np.inf
    state = buffers.token_states[best]
    for a in range(states[state]["emitting"], states[state + 1]["first"]):
        heard = log_likelihood(scores, arcs[a]["pdf"], frame)
        limit = min(limit, buffers.token_costs[best] + arcs[a]["cost"] - beams.acoustic_scale * heard + beam)
    active = 0
    for token in range(progress[_FIRST], progress[_TOKENS]):
        buffers.numbers[np.uint64(active)] = token
        active += buffers.token_costs[np.uint64(token)] <= cutoff
    lowest = np.inf
    for i in range(active):
        soon = buffers.token_states[buffers.numbers[np.uint64(min(i + _LOOK_AHEAD, active - 1))]]
        prefetch(arcs, states[soon]["emitting"])
        prefetch(arcs, states[soon]["emitting"] + 2)
        token = buffers.numbers[np.uint64(i)]
        state, reached = buffers.token_states[token], buffers.token_costs[token]
        begin, stop = states[state]["emitting"], states[np.uint64(state + 1)]["first"]
        if end + stop - begin > len(buffers.links):
            return -1, limit
        for a in range(begin, stop):
            arc = arcs[np.uint64(a)]
            heard = log_likelihood(scores, arc["pdf"], frame)
            cost = reached + arc["cost"] - beams.acoustic_scale * heard
            _propose(buffers, end, token, arc["target"], a, heard, cost)
            end += cost < limit
            lowest = min(lowest, cost)
    if lowest + beam < limit:  # the best token was not the one that went on best
        listed, end, limit = end, progress[_LINKS], lowest + beam
        for i in range(end, listed):
            link, cost = buffers.links[np.uint64(i)], buffers.spare[np.uint64(i)]
            buffers.links[np.uint64(end)], buffers.spare[np.uint64(end)] = link, cost
            end += cost < limit
    return end, limit


@hot_kernel
def _merge(
    graph: Graph, beams: Beams, buffers: _Buffers, first: int, tokens: int, links: int, end: int
) -> tuple[int, int]:
    """Turn the candidates in [links, end) into links. Returns the new counts of tokens and links."""
    candidates = buffers.links
    for i in range(links, end):
        soon = candidates[np.uint64(min(i + 2 * _LOOK_AHEAD, end - 1))]["target"]
        prefetch(buffers.token_of_state, soon)
        prefetch(graph.states, soon)
        state, cost = candidates[np.uint64(i)]["target"], buffers.spare[np.uint64(i)]
        buffers.token_states[np.uint64(tokens)], buffers.token_costs[np.uint64(tokens)] = state, np.inf
        known = min(np.uint64(buffers.token_of_state[state] - first), np.uint64(tokens - first)) + np.uint64(first)
        target = np.uint64(tokens + (np.int64(known) - tokens) * (buffers.token_states[known] == state))
        before = buffers.token_costs[target]
        buffers.token_of_state[state], buffers.token_costs[target] = target, min(before, cost)
        candidates[np.uint64(links)] = candidates[np.uint64(i)]
        candidates[np.uint64(links)]["target"] = target
        tokens += target == np.uint64(tokens)
        links += cost <= before + beams.lattice_beam
    return tokens, links


@hot_kernel
def _cutoff(beams: Beams, buffers: _Buffers, first: int, last: int) -> tuple[int, float, float]:
    """The best token, the highest cost that stays active, and the beam for the next frame."""
    costs = buffers.token_costs[first:last]
    best, lowest, highest = 0, np.inf, -np.inf
    for i in range(len(costs)):
        highest = max(highest, costs[i])
        if costs[i] < lowest:
            best, lowest = i, costs[i]
    if len(costs) <= beams.max_active:
        return first + best, lowest + beams.beam, beams.beam
    span = beams.beam if beams.beam < np.inf else highest - lowest + 1e-3
    buffers.histogram[:] = 0
    for cost in costs:
        buffers.histogram[np.uint64(min((cost - lowest) * (_HISTOGRAM_BINS / span), _HISTOGRAM_BINS))] += 1
    bins, active = 0, 0
    while bins < _HISTOGRAM_BINS and active < beams.max_active:
        active += buffers.histogram[bins]
        bins += 1
    width = span * bins / _HISTOGRAM_BINS
    return first + best, lowest + width, min(beams.beam, width + _BEAM_MARGIN)


@hot_kernel
def _prune(graph: Graph, beams: Beams, buffers: _Buffers, finished: bool) -> bool:
    """Drop what lies outside the lattice beam, and close the gaps. Returns whether a final state was reached.

    Until the search is finished, any token of the last frame may still turn out to be on the best path.
    """
    progress, costs, links, excess = buffers.progress, buffers.token_costs, buffers.links, buffers.spare
    first, tokens = progress[_FIRST], progress[_TOKENS]
    best_final, best = np.inf, np.inf
    for token in range(first, tokens):
        best_final = min(best_final, costs[token] + graph.states[buffers.token_states[token]]["final"])
        best = min(best, costs[token])
    excess[:first] = np.inf
    for token in range(first, tokens):
        final = graph.states[buffers.token_states[token]]["final"]
        ending = costs[token] + final - best_final if best_final < np.inf else costs[token] - best
        excess[token] = ending if finished else 0.0

    width = min(beams.lattice_beam, 1e30) + _TOLERANCE
    kept = progress[_LINKS]  # the survivors gather at the end
    for i in range(progress[_LINKS] - 1, -1, -1):
        link = links[np.uint64(i)]
        if excess[link["target"]] <= width:
            cost = (
                costs[link["source"]] + graph.arcs[link["arc"]]["cost"] - beams.acoustic_scale * link["log_likelihood"]
            )
            over = excess[link["target"]] + (cost - costs[link["target"]])
            if over <= width:
                excess[link["source"]] = min(excess[link["source"]], over)
                kept -= 1
                links[kept] = link

    count = 0
    for token in range(tokens):
        if token == first:
            progress[_FIRST] = count
        if excess[np.uint64(token)] <= width:
            buffers.numbers[token], buffers.token_states[count] = count, buffers.token_states[token]
            costs[count] = costs[token]
            count += 1
    for i in range(progress[_LINKS] - kept):
        links[i] = links[kept + i]
        links[i]["source"], links[i]["target"] = (
            buffers.numbers[links[i]["source"]],
            buffers.numbers[links[i]["target"]],
        )
    progress[_TOKENS], progress[_LINKS] = count, progress[_LINKS] - kept
    return best_final < np.inf


@kernel
def _extract(graph: Graph, buffers: _Buffers, complete: bool) -> tuple[Array, Array, Array, Array, Array, Array, Array]:
    tokens, links = buffers.progress[_TOKENS], buffers.progress[_LINKS]
    sources, targets = np.empty(links, np.int32), np.empty(links, np.int32)
    arcs, heard = np.empty(links, graph.arcs.dtype), np.empty(links)
    states = np.empty(tokens, np.int32)
    times = np.zeros(tokens, np.int32)
    finals = np.full(tokens, np.inf)
    for i in range(links):
        link = buffers.links[i]
        sources[i], targets[i], heard[i] = link["source"], link["target"], link["log_likelihood"]
        arcs[i] = graph.arcs[link["arc"]]
        times[targets[i]] = times[sources[i]] + (arcs[i]["pdf"] != EPSILON)
    for token in range(tokens):
        states[token] = buffers.token_states[token]
        if token >= buffers.progress[_FIRST]:
            finals[token] = graph.states[states[token]]["final"] if complete else 0.0
    return sources, targets, arcs, heard, states, times, finals
