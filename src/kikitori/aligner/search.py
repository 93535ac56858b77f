"""Viterbi search through a transcript in which any pause may hold a gap: frames, words or both that are left out.

Frames are scored against the filler's log-likelihood, so staying in a gap costs nothing. A gap is then no state of the
search but one number for each place between words, which no beam prunes: the way back from a fault is never lost.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array
from kikitori.hmm.align import transcript_graph
from kikitori.hmm.expand import HmmSet, expand
from kikitori.hmm.graph import ARC, EPSILON, Graph, make_graph
from kikitori.hmm.scores import Scores, log_likelihood
from kikitori.hmm.topology import Topology, label_starts_phone, phone_of_label
from kikitori.kernels.compiled import hot_kernel
from kikitori.lang.lexicon import BEGIN, END, NO_WORD, POSITIONS, SILENCE_TOKEN, SPOKEN_NOISE_ID, LexiconArrays

# One frame of a path, or with a negative `arc` the end of a gap that leads to place -1 - arc.
_STEP = np.dtype([("before", "i4"), ("arc", "i4"), ("end", "i4"), ("heard", "f4")])
# Only its cost less its `credit` need lie within the beam: a path that has just paid for a gap needs time to gain.
_TOKEN = np.dtype(
    [("cost", "f8"), ("credit", "f4"), ("heard", "f4"), ("state", "i4"), ("place", "i4"), ("step", "i4"), ("arc", "i4")]
)
_RESUMED_BEAM = 0.4  # the share of the beam that such a path starts with
_PLACES_PER_FRAME = 128  # where more are in question, gaps end only on every second, third ... frame
_MIN_STEPS = 1 << 20
_TOKENS, _STEPS, _FRAME, _PASSED, _BEHIND = range(5)


class Costs(NamedTuple):
    """Place i lies before word i, and there is one after the last word."""

    opening: Array  # (places,): of a gap that starts here
    skipping: Array  # (places,): of leaving out words, paid both where they start and where they end
    beam: float
    gap_beam: float  # for the paths that leave a gap


class Frames(NamedTuple):
    """What the search needs of each frame, besides the scores of the pdfs."""

    filler: Array  # the log-likelihood in a gap
    unknown: Array  # the lowest log-likelihood of spoken noise, transitions included; the filler's is the highest
    lowest: Array  # the range of places that the path may be at
    highest: Array


class Path(NamedTuple):
    """Each is (frames,)."""

    labels: Array  # -1 in gaps
    pdfs: Array  # -1 in gaps
    heard: Array  # the log-likelihood
    words: Array  # the index of the word in the transcript; -1 in pauses and gaps

    @property
    def spoken(self) -> Array:
        """The indices of the words."""
        return np.unique(self.words[self.words >= 0])


class _Network(NamedTuple):
    graph: Graph
    resumes: Array  # (places,): the state after a gap, which leads into a pause
    ends_word: Array  # by label
    spoken_noise: Array  # by label


class _Work(NamedTuple):
    tokens: Array
    fresh: Array
    slots: Array  # by state; an entry counts only if it points to a token of that state
    waiting: Array
    steps: Array
    gap_costs: Array  # (places,): the cheapest way into a gap so far
    gap_steps: Array
    counts: Array  # tokens, steps, frames, places that are passed, and the best of these to skip from


def _network(hmms: HmmSet, lexicon: LexiconArrays, words: Array) -> _Network:
    """After each pause comes an arc into another pause. Its word is the place + 1; the gap lies there."""
    plain = transcript_graph(lexicon, words)
    arcs, count, places = plain.arcs, len(plain.states) - 1, np.arange(len(words) + 1)
    pauses = np.flatnonzero(arcs["pdf"] == SILENCE_TOKEN)
    paused, resumed = count + 2 * places, count + 2 * places + 1
    added = np.zeros((3, len(places)), ARC)
    added["target"], added["label"] = (arcs["target"][pauses], resumed, paused), EPSILON
    added["pdf"], added["word"][1] = [[EPSILON], [EPSILON], [SILENCE_TOKEN]], places + 1
    arcs["target"][pauses] = paused
    sources = np.concatenate([np.repeat(np.arange(count), np.diff(plain.states["first"])), paused, paused, resumed])
    finals = np.append(plain.states["final"][:-1], np.full(2 * len(places), np.inf))
    graph = expand(make_graph(sources, np.append(arcs, added), finals), hmms)
    doors = graph.arcs[graph.arcs["word"] != NO_WORD]
    phones = phone_of_label(hmms.topology)
    tokens = phones * POSITIONS + np.arange(len(phones)) % POSITIONS
    last = (tokens & END > 0) & (tokens != SILENCE_TOKEN) & label_starts_phone(hmms.topology)
    return _Network(graph, doors["target"][np.argsort(doors["word"])], last, phones == SPOKEN_NOISE_ID)


def searchable(lexicon: LexiconArrays) -> LexiconArrays:
    """A word such as !SIL loses the mark of a word's beginning, so that it can be told from a pause."""
    return lexicon._replace(tokens=np.where(lexicon.tokens == SILENCE_TOKEN, SILENCE_TOKEN - BEGIN, lexicon.tokens))


def best_path(
    hmms: HmmSet, lexicon: LexiconArrays, words: Array, blocks: Iterable[Scores], frames: Frames, costs: Costs
) -> Path:
    """`blocks` are the scores of one stretch of the frames after another. There is always a path, if only one gap."""
    network = _network(hmms, lexicon, words)
    states, places = len(network.graph.states), len(words) + 1
    work = _Work(
        np.zeros(states, _TOKEN),
        np.empty(states, _TOKEN),
        np.zeros(states, np.int32),
        np.empty(len(network.graph.arcs) + states, np.int32),
        np.empty(_MIN_STEPS + 4 * states, _STEP),
        np.full(places, np.inf),
        np.zeros(places, np.int32),
        np.array([1, 1, 0, 0, 0]),
    )
    work.steps[0], work.tokens["state"][0], work.gap_costs[0] = (0, -1, 0, 0), network.graph.start, costs.opening[0]
    offset = 0
    for scores in blocks:
        while not _advance(network, scores, offset, frames, costs, work):
            _collect(work, np.zeros(work.counts[_STEPS], np.int32))
            if 2 * (work.counts[_STEPS] + states) > len(work.steps):
                work = work._replace(steps=np.resize(work.steps, 2 * len(work.steps)))
        offset += scores.frames

    tokens = work.tokens[: work.counts[_TOKENS]]
    skips = np.append(costs.skipping[:-1] + costs.skipping[-1], 0)
    totals = np.append(work.gap_costs + skips, tokens["cost"] + network.graph.states["final"][tokens["state"]])
    best = int(totals.argmin())
    work.gap_steps[:], work.counts[_TOKENS] = np.append(work.gap_steps, tokens["step"])[best], 0
    _collect(work, np.zeros(work.counts[_STEPS], np.int32))
    return _read_path(hmms.topology, network, work.steps[: work.counts[_STEPS]], frames.filler)


def _read_path(topology: Topology, network: _Network, steps: Array, filler: Array) -> Path:
    unset = np.full(len(filler), -1, np.int32)
    path = Path(unset, unset.copy(), filler.copy(), unset.copy())
    emitting = steps["arc"] >= 0
    frames, arcs = steps["end"][emitting] - 1, network.graph.arcs[steps["arc"][emitting]]
    labels, ends = arcs["label"], np.zeros(len(steps), np.int64)
    ends[emitting] = network.ends_word[labels]
    # A place counts the last phones that have begun since the latest gap.
    count, latest = np.cumsum(ends), np.flatnonzero(~emitting)[np.cumsum(~emitting) - 1]
    places = (count - count[latest] - 1 - steps["arc"][latest])[emitting]
    tokens = phone_of_label(topology)[labels] * POSITIONS + labels % POSITIONS
    path.words[frames] = np.where(tokens == SILENCE_TOKEN, -1, places - (tokens & END > 0))
    path.labels[frames], path.pdfs[frames], path.heard[frames] = labels, arcs["pdf"], steps["heard"][emitting]
    return path


@hot_kernel
def _advance(network: _Network, scores: Scores, offset: int, frames: Frames, costs: Costs, work: _Work) -> bool:
    """Go on to the last frame of `scores`. False if the room for steps ran out first."""
    counts = work.counts
    while counts[_FRAME] < offset + scores.frames:
        if counts[_STEPS] + len(work.slots) > len(work.steps):
            return False
        frame = counts[_FRAME]
        if frame == 0:
            _resume(network, frames, costs, work, 0.0)
            _close(network, costs, work)
        best = _emit(network, scores, frame - offset, frames, costs.beam, work)
        counts[_FRAME] += 1
        if frame + 1 < len(frames.filler):
            _resume(network, frames, costs, work, best)
        _close(network, costs, work)
    return True


@hot_kernel
def _offer(tokens: Array, count: int, slots: Array, state: int, cost: float) -> int:
    """The index of the state's token if `cost` is its best, which is `count` for a new one; else -1."""
    slot = slots[state]
    if slot >= count or tokens[slot]["state"] != state:
        slot = slots[state] = count
    elif tokens[slot]["cost"] <= cost:
        return -1
    tokens[slot]["state"], tokens[slot]["cost"] = state, cost
    return slot


@hot_kernel
def _emit(network: _Network, scores: Scores, row: int, frames: Frames, beam: float, work: _Work) -> float:
    """Take one frame. Returns the lowest cost."""
    states, arcs, counts, frame = network.graph.states, network.graph.arcs, work.counts, work.counts[_FRAME]
    filler, count, best = frames.filler[frame], 0, np.inf
    for i in range(counts[_TOKENS]):
        token = work.tokens[i]
        credit = token["credit"]
        if not frames.lowest[frame] <= token["place"] <= frames.highest[frame]:
            continue
        for a in range(states[token["state"]]["emitting"], states[token["state"] + 1]["first"]):
            arc = arcs[a]
            heard = log_likelihood(scores, arc["pdf"], row)
            if network.spoken_noise[arc["label"]]:
                heard = max(min(heard, filler), frames.unknown[frame]) + arc["cost"]
            cost = token["cost"] + arc["cost"] + filler - heard
            slot = _offer(work.fresh, count, work.slots, arc["target"], cost) if cost - credit < best + beam else -1
            if slot >= 0:
                new = work.fresh[slot]
                new["credit"] = credit
                new["step"], new["arc"], new["heard"] = token["step"], a, heard
                new["place"] = token["place"] + network.ends_word[arc["label"]]
                count, best = max(count, slot + 1), min(best, cost)
    kept = 0
    for i in range(count):
        if work.fresh[i]["cost"] - work.fresh[i]["credit"] < best + beam:
            work.tokens[kept] = work.fresh[i]
            token, step = work.tokens[kept], work.steps[counts[_STEPS]]
            step["before"], step["arc"], step["end"], step["heard"] = (
                token["step"],
                token["arc"],
                frame + 1,
                token["heard"],
            )
            token["step"], work.slots[token["state"]] = counts[_STEPS], kept
            token["credit"] = min(token["credit"], token["cost"] - best)
            counts[_STEPS] += 1
            kept += 1
    counts[_TOKENS] = kept
    return best


@hot_kernel
def _resume(network: _Network, frames: Frames, costs: Costs, work: _Work, best: float) -> None:
    """Leave the gaps, at the same place or a later one."""
    counts, entered, skipping = work.counts, work.gap_costs, costs.skipping
    frame, origin = counts[_FRAME], counts[_BEHIND]
    lowest, highest = frames.lowest[frame], frames.highest[frame]
    if frame % (1 + (highest - lowest) // _PLACES_PER_FRAME):
        return
    for place in range(counts[_PASSED], highest + 1):
        if place == lowest:
            counts[_PASSED], counts[_BEHIND] = place, origin
        source, cost = origin, entered[origin] + skipping[origin] + skipping[place]
        if entered[place] <= cost:
            source, cost = place, entered[place]
        if entered[place] + skipping[place] < entered[origin] + skipping[origin]:
            origin = place
        if place < lowest or cost >= best + costs.gap_beam:
            continue
        slot = _offer(work.tokens, counts[_TOKENS], work.slots, network.resumes[place], cost)
        if slot >= 0:
            step = work.steps[counts[_STEPS]]
            step["before"], step["arc"], step["end"] = work.gap_steps[source], -1 - place, frame
            work.tokens[slot]["step"], work.tokens[slot]["place"] = counts[_STEPS], place
            work.tokens[slot]["credit"] = max(cost - best - (1 - _RESUMED_BEAM) * costs.beam, 0)
            counts[_TOKENS], best = max(counts[_TOKENS], slot + 1), min(best, cost)
            counts[_STEPS] += 1


@hot_kernel
def _close(network: _Network, costs: Costs, work: _Work) -> None:
    """Follow the arcs that take no frame, and note the ways into gaps."""
    states, arcs, tokens, count = network.graph.states, network.graph.arcs, work.tokens, work.counts[_TOKENS]
    for first in range(count):
        work.waiting[0], waiting = first, 1
        while waiting:
            waiting -= 1
            token = tokens[work.waiting[waiting]]
            for a in range(states[token["state"]]["first"], states[token["state"]]["emitting"]):
                cost, place = token["cost"] + arcs[a]["cost"], token["place"]
                if arcs[a]["word"] != NO_WORD:
                    if cost + costs.opening[place] < work.gap_costs[place]:
                        work.gap_costs[place], work.gap_steps[place] = cost + costs.opening[place], token["step"]
                    continue
                slot = _offer(tokens, count, work.slots, arcs[a]["target"], cost)
                if slot >= 0:
                    tokens[slot]["step"], tokens[slot]["place"], work.waiting[waiting] = token["step"], place, slot
                    tokens[slot]["credit"] = token["credit"]
                    count, waiting = max(count, slot + 1), waiting + 1
    work.counts[_TOKENS] = count


@hot_kernel
def _collect(work: _Work, numbers: Array) -> None:
    """Keep only the steps that lead to a token or a gap. `numbers` has a zero for each step."""
    steps, kept = work.steps, 0
    for i in range(work.counts[_TOKENS]):
        numbers[work.tokens[i]["step"]] = 1
    for step in work.gap_steps:
        numbers[step] = 1
    for i in range(len(numbers) - 1, -1, -1):
        if numbers[i]:
            numbers[steps[i]["before"]] = 1
    for i in range(len(numbers)):
        if numbers[i]:
            numbers[i], steps[kept] = kept, steps[i]
            steps[kept]["before"] = numbers[steps[kept]["before"]]
            kept += 1
    for i in range(work.counts[_TOKENS]):
        work.tokens[i]["step"] = numbers[work.tokens[i]["step"]]
    for i in range(len(work.gap_steps)):
        work.gap_steps[i] = numbers[work.gap_steps[i]]
    work.counts[_STEPS] = kept
