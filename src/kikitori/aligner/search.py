"""Viterbi search through a transcript in which any pause may hold a gap: frames, words or both that are left out.

Frames are scored against the filler's log-likelihood, so staying in a gap costs nothing. A gap is then no state of the
search but one cost for each position between words, which no beam prunes: the way back from a fault is never lost.

A token here is a hypothesis of the search. A phone token is a phone with its place in a word; see lang/lexicon.py.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array, rows_of
from kikitori.hmm.align import transcript_graph
from kikitori.hmm.expand import HmmSet, expand
from kikitori.hmm.graph import ARC, EPSILON, Graph, make_graph
from kikitori.hmm.scores import Scores, log_likelihood
from kikitori.hmm.topology import Topology, label_starts_phone, phone_of_label
from kikitori.kernels.compiled import hot_kernel, loop_body
from kikitori.lang.lexicon import (
    BEGIN,
    END,
    INTERNAL,
    NO_WORD,
    POSITIONS,
    SILENCE_ID,
    SILENCE_TOKEN,
    SPOKEN_NOISE_ID,
    LexiconArrays,
)

# A backpointer: one frame of a path, or with a negative `arc` the end of a gap that leads to position -1 - arc.
_LINK = np.dtype([("before", "i4"), ("arc", "i4"), ("end", "i4"), ("score", "f4")])
# Only its cost less its `credit` need lie within the beam: a path that has just paid for a gap needs time to gain.
_TOKEN = np.dtype(
    {
        "names": ["cost", "credit", "score", "state", "position", "link", "arc"],
        "formats": ["f8", *2 * ["f4"], *4 * ["i4"]],
    }
)
_RESUMED_BEAM = 0.4  # the share of the beam that such a path starts with
_LOOK_AHEAD = 8  # positions after the cheapest gap, at which a gap may end on any frame
_NARROWING = 0.97  # of the beam, on each frame with too many tokens
_INNER_PAUSE_COST = 2.3  # one chance in ten
_MIN_LINKS = 1 << 20
# Indices into `_SearchState.counts`.
_TOKENS, _LINKS, _FRAME = range(3)  # how many there are so far
_PASSED = 3  # the positions before this one lie below the band
_BEHIND = 4  # of those, the best to skip from
_CHEAPEST = 5  # the position of the cheapest gap


class SearchBand(NamedTuple):
    """Each is (frames,)."""

    lowest: Array  # the range of positions that the path may be at
    highest: Array
    period: Array  # gaps may end anywhere in that range only on every so many frames
    max_active: Array  # with more tokens, the beam narrows


class Costs(NamedTuple):
    filler: Array  # (frames,): the log-likelihood in a gap
    unknown: Array  # (frames,): the least log-likelihood of spoken noise, with transitions; the filler's is the most
    opening: Array  # (positions,): of a gap that starts here
    skipping: Array  # (positions,): of leaving out words, paid both where they start and where they end
    beam: float
    gap_beam: float  # for the paths that leave a gap


class Gap(NamedTuple):
    """All frames and words between two aligned words, or between one and an end. It also says where a problem lies."""

    first: int
    end: int
    first_word: int
    end_word: int

    @property
    def frames(self) -> slice:
        return slice(self.first, self.end)

    @property
    def words(self) -> slice:
        return slice(self.first_word, self.end_word)


class BestPath(NamedTuple):
    """The arrays are (frames,)."""

    labels: Array  # -1 in gaps
    pdfs: Array  # -1 in gaps
    words: Array  # the index of the word in the transcript; -1 in pauses and gaps
    log_likelihoods: Array
    first: int = 0  # the frame of the utterance at which it starts

    @property
    def frames(self) -> slice:
        return slice(self.first, self.first + len(self.labels))

    @property
    def aligned_words(self) -> Array:
        return np.unique(self.words[self.words >= 0])

    def gaps(self, word_count: int) -> list[Gap]:
        """One wherever frames or words are left out."""
        words = np.concatenate([[-1], self.words, [word_count]])
        spoken = np.concatenate([[0], np.flatnonzero(self.words >= 0) + 1, [len(words) - 1]])
        after_frames = np.searchsorted(spoken, np.flatnonzero(self.labels < 0) + 1)
        after = np.union1d(after_frames, np.flatnonzero(np.diff(words[spoken]) > 1) + 1)
        bounds = zip(spoken[after - 1].tolist(), spoken[after].tolist(), strict=True)
        return [Gap(left, right - 1, int(words[left]) + 1, int(words[right])) for left, right in bounds]

    def as_one_gap(self) -> "BestPath":
        return _one_gap(self.log_likelihoods)

    def paste(self, part: "BestPath", first_word: int) -> None:
        """Overwrite some frames with a path through the words from `first_word` on."""
        self.labels[part.frames] = part.labels
        self.pdfs[part.frames] = part.pdfs
        self.words[part.frames] = np.where(part.words >= 0, part.words + first_word, -1)
        self.log_likelihoods[part.frames] = part.log_likelihoods


class _GapGraph(NamedTuple):
    graph: Graph
    resumes: Array  # (positions,): the state after a gap, which leads into a pause
    ends_word: Array  # by label: it enters the last phone of a word
    spoken_noise: Array  # by label


class _SearchState(NamedTuple):
    tokens: Array
    next_tokens: Array
    slots: Array  # the token of each state; an entry counts only if that token has that state
    stack: Array
    links: Array
    gap_costs: Array  # (positions,): the cheapest way into a gap so far
    gap_links: Array
    beam: Array  # (1,): as it is now
    counts: Array


def with_silent_words_unmarked(lexicon: LexiconArrays) -> LexiconArrays:
    """A word such as !SIL loses the mark of a word's beginning, so that it can be told from a pause."""
    return lexicon._replace(tokens=np.where(lexicon.tokens == SILENCE_TOKEN, SILENCE_TOKEN - BEGIN, lexicon.tokens))


def best_path(
    hmms: HmmSet, lexicon: LexiconArrays, words: Array, blocks: Iterable[Scores], band: SearchBand, costs: Costs
) -> BestPath:
    """`blocks` are the scores of one stretch of the frames after another. There is always a path, if only one gap."""
    network = _gap_graph(hmms, lexicon, words)
    states = len(network.graph.states)
    work = _SearchState(
        tokens=np.zeros(states, _TOKEN),
        next_tokens=np.empty(states, _TOKEN),
        slots=np.zeros(states, np.int32),
        stack=np.empty(len(network.graph.arcs) + states, np.int32),
        links=np.empty(_MIN_LINKS + 4 * states, _LINK),
        gap_costs=np.append(costs.opening[0], np.full(len(words), np.inf)),
        gap_links=np.zeros(len(words) + 1, np.int32),
        beam=np.array([costs.beam]),
        counts=np.array([1, 1, 0, 0, 0, 0]),
    )
    work.links[0] = (0, -1, 0, 0)
    work.tokens["state"][0] = network.graph.start
    offset = 0
    for scores in blocks:
        while not _advance(network, scores, offset, band, costs, work):
            _collect_links(work, np.zeros(work.counts[_LINKS], np.int32))
            if 2 * (work.counts[_LINKS] + states) > len(work.links):
                work = work._replace(links=np.resize(work.links, 2 * len(work.links)))
        offset += scores.frames

    tokens = work.tokens[: work.counts[_TOKENS]]
    skips = np.append(costs.skipping[:-1] + costs.skipping[-1], 0)
    totals = np.append(work.gap_costs + skips, tokens["cost"] + network.graph.states["final"][tokens["state"]])
    work.gap_links[:] = np.append(work.gap_links, tokens["link"])[totals.argmin()]
    work.counts[_TOKENS] = 0
    _collect_links(work, np.zeros(work.counts[_LINKS], np.int32))  # leaves just the best path
    return _read_path(hmms.topology, network, work.links[: work.counts[_LINKS]], costs.filler)


def _gap_graph(hmms: HmmSet, lexicon: LexiconArrays, words: Array) -> _GapGraph:
    """After each pause comes an arc into another pause. Its word is the position + 1; the gap lies there.

    A pause within a word is optional.
    """
    plain = transcript_graph(lexicon, words)
    pauses = np.flatnonzero(plain.arcs["pdf"] == SILENCE_TOKEN)  # until `expand`, that field holds a phone token
    positions = np.arange(len(words) + 1)
    paused = len(plain.states) - 1 + 2 * positions
    resumed = paused + 1
    added = np.zeros((3, len(positions)), ARC)  # from the pause to the next word, across the gap, and back
    added["target"] = plain.arcs["target"][pauses], resumed, paused
    added["pdf"] = [[EPSILON], [EPSILON], [SILENCE_TOKEN]]
    added["label"] = EPSILON
    added["word"][1] = positions + 1
    plain.arcs["target"][pauses] = paused
    origins = rows_of(plain.states["first"])
    is_inner_pause = plain.arcs["pdf"] == SILENCE_ID * POSITIONS + INTERNAL  # as between the words of a number
    bypasses = plain.arcs[is_inner_pause]
    bypasses["pdf"] = bypasses["label"] = EPSILON
    plain.arcs["cost"][is_inner_pause] += _INNER_PAUSE_COST
    sources = np.concatenate([origins, paused, paused, resumed, origins[is_inner_pause]])
    finals = np.append(plain.states["final"][:-1], np.full(2 * len(positions), np.inf))
    graph = expand(make_graph(sources, np.concatenate([plain.arcs, *added, bypasses]), finals), hmms)
    crossings = graph.arcs[graph.arcs["word"] != NO_WORD]
    phone_tokens = _phone_token_of_label(hmms.topology)
    ends_word = (phone_tokens & END > 0) & (phone_tokens != SILENCE_TOKEN) & label_starts_phone(hmms.topology)
    resumes = crossings["target"][np.argsort(crossings["word"])]
    return _GapGraph(graph, resumes, ends_word, phone_tokens // POSITIONS == SPOKEN_NOISE_ID)


def _phone_token_of_label(topology: Topology) -> Array:
    phones = phone_of_label(topology)
    return np.asarray(phones * POSITIONS + np.arange(len(phones)) % POSITIONS)


def _one_gap(log_likelihoods: Array) -> BestPath:
    labels, pdfs, words = np.full((3, len(log_likelihoods)), -1, np.int32)
    return BestPath(labels, pdfs, words, log_likelihoods.copy())


def _read_path(topology: Topology, network: _GapGraph, links: Array, filler: Array) -> BestPath:
    """From the links of the best path, in order of time."""
    emitting = links["arc"] >= 0
    arcs = network.graph.arcs[links["arc"][emitting]]
    # A position counts the last phones that have begun since the latest gap.
    ended = np.cumsum(emitting & network.ends_word[network.graph.arcs["label"][np.maximum(links["arc"], 0)]])
    latest_gap = np.flatnonzero(~emitting)[np.cumsum(~emitting) - 1]
    positions = (ended - ended[latest_gap] - 1 - links["arc"][latest_gap])[emitting]
    phone_tokens = _phone_token_of_label(topology)[arcs["label"]]
    frames = links["end"][emitting] - 1
    path = _one_gap(filler)
    path.labels[frames] = arcs["label"]
    path.pdfs[frames] = arcs["pdf"]
    path.words[frames] = np.where(phone_tokens == SILENCE_TOKEN, -1, positions - (phone_tokens & END > 0))
    path.log_likelihoods[frames] = links["score"][emitting]
    return path


@hot_kernel
def _advance(
    network: _GapGraph, scores: Scores, offset: int, band: SearchBand, costs: Costs, work: _SearchState
) -> bool:
    """Go on to the last frame of `scores`, whose first is `offset`. False if the room for links ran out first."""
    counts = work.counts
    while counts[_FRAME] < offset + scores.frames:
        if counts[_LINKS] + len(work.slots) > len(work.links):
            return False
        if counts[_FRAME] == 0:
            _leave_gaps(network, band, costs, work, 0.0)
            _follow_epsilons(network, costs, work)
        best = _emit(network, scores, counts[_FRAME] - offset, band, costs, work)
        counts[_FRAME] += 1
        if counts[_FRAME] < len(costs.filler):
            _leave_gaps(network, band, costs, work, best)
        _follow_epsilons(network, costs, work)
    return True


@hot_kernel
def _relax(tokens: Array, count: int, slots: Array, state: int, cost: float) -> int:
    """The index of the state's token if `cost` is its best, which is `count` for a new one; else -1."""
    slot = slots[state]
    if slot >= count or tokens[slot]["state"] != state:
        slot = slots[state] = count
    elif tokens[slot]["cost"] <= cost:
        return -1
    tokens[slot]["state"], tokens[slot]["cost"] = state, cost
    return slot


@hot_kernel
def _emit(network: _GapGraph, scores: Scores, row: int, band: SearchBand, costs: Costs, work: _SearchState) -> float:
    """Take one frame, which is `row` of the scores. Returns the lowest cost."""
    states, arcs = network.graph.states, network.graph.arcs
    frame = work.counts[_FRAME]
    filler = costs.filler[frame]
    beam = work.beam[0]
    count = 0
    best = np.inf
    for token in work.tokens[: work.counts[_TOKENS]]:
        if not band.lowest[frame] <= token["position"] <= band.highest[frame]:
            continue
        for a in range(states[token["state"]]["emitting"], states[token["state"] + 1]["first"]):
            arc = arcs[a]
            score = log_likelihood(scores, arc["pdf"], row)
            if network.spoken_noise[arc["label"]]:
                score = max(min(score, filler), costs.unknown[frame]) + arc["cost"]
            cost = token["cost"] + arc["cost"] + filler - score
            if cost - token["credit"] >= best + beam:
                continue
            slot = _relax(work.next_tokens, count, work.slots, arc["target"], cost)
            if slot >= 0:
                new = work.next_tokens[slot]
                new["credit"], new["link"] = token["credit"], token["link"]
                new["arc"], new["score"] = a, score
                new["position"] = token["position"] + network.ends_word[arc["label"]]
                count = max(count, slot + 1)
                best = min(best, cost)
    kept = 0
    for token in work.next_tokens[:count]:
        if token["cost"] - token["credit"] < best + beam:
            token["link"] = _add_link(work, token["link"], token["arc"], frame + 1, token["score"])
            token["credit"] = min(token["credit"], token["cost"] - best)
            work.tokens[kept] = token
            work.slots[token["state"]] = kept
            kept += 1
    work.counts[_TOKENS] = kept
    work.beam[0] = beam * _NARROWING if kept > band.max_active[frame] else min(beam / _NARROWING, costs.beam)
    return best


@loop_body
def _add_link(work: _SearchState, before: int, arc: int, end: int, score: float) -> int:
    link = work.links[work.counts[_LINKS]]
    link["before"], link["arc"], link["end"], link["score"] = before, arc, end, score
    work.counts[_LINKS] += 1
    return work.counts[_LINKS] - 1


@hot_kernel
def _leave_gaps(network: _GapGraph, band: SearchBand, costs: Costs, work: _SearchState, best: float) -> None:
    """Start tokens where gaps may end: at the position where they began, or at a later one."""
    counts, gap_costs, skipping = work.counts, work.gap_costs, costs.skipping
    frame = counts[_FRAME]
    lowest, highest = band.lowest[frame], band.highest[frame]
    first, origin = counts[_PASSED], counts[_BEHIND]  # origin is the best position so far to skip from
    everywhere = frame % band.period[frame] == 0
    if not everywhere:
        first = origin = counts[_CHEAPEST]
        highest = min(highest, first + _LOOK_AHEAD)
    for position in range(first, highest + 1):
        if everywhere and position == lowest:
            counts[_PASSED], counts[_BEHIND] = position, origin
        source, cost = origin, gap_costs[origin] + skipping[origin] + skipping[position]
        if gap_costs[position] <= cost:
            source, cost = position, gap_costs[position]
        if gap_costs[position] + skipping[position] < gap_costs[origin] + skipping[origin]:
            origin = position
        if position < lowest or cost >= best + costs.gap_beam:
            continue
        slot = _relax(work.tokens, counts[_TOKENS], work.slots, network.resumes[position], cost)
        if slot >= 0:
            token = work.tokens[slot]
            token["link"] = _add_link(work, work.gap_links[source], -1 - position, frame, 0.0)
            token["position"] = position
            token["credit"] = max(cost - best - (1 - _RESUMED_BEAM) * work.beam[0], 0)
            counts[_TOKENS] = max(counts[_TOKENS], slot + 1)
            best = min(best, cost)


@hot_kernel
def _follow_epsilons(network: _GapGraph, costs: Costs, work: _SearchState) -> None:
    """Follow the arcs that take no frame, and note the ways into gaps."""
    states, arcs = network.graph.states, network.graph.arcs
    tokens, counts = work.tokens, work.counts
    for first in range(counts[_TOKENS]):
        work.stack[0] = first
        height = 1
        while height:
            height -= 1
            token = tokens[work.stack[height]]
            position = token["position"]
            for a in range(states[token["state"]]["first"], states[token["state"]]["emitting"]):
                cost = token["cost"] + arcs[a]["cost"]
                if arcs[a]["word"] != NO_WORD:
                    cost += costs.opening[position]
                    if cost < work.gap_costs[counts[_CHEAPEST]]:
                        counts[_CHEAPEST] = position
                    if cost < work.gap_costs[position]:
                        work.gap_costs[position], work.gap_links[position] = cost, token["link"]
                    continue
                slot = _relax(tokens, counts[_TOKENS], work.slots, arcs[a]["target"], cost)
                if slot >= 0:
                    new = tokens[slot]
                    new["credit"], new["link"], new["position"] = token["credit"], token["link"], position
                    counts[_TOKENS] = max(counts[_TOKENS], slot + 1)
                    work.stack[height] = slot
                    height += 1


@hot_kernel
def _collect_links(work: _SearchState, numbers: Array) -> None:
    """Keep only the links that lead to a token or a gap. `numbers` has a zero for each link."""
    links = work.links
    for token in work.tokens[: work.counts[_TOKENS]]:
        numbers[token["link"]] = 1
    for link in work.gap_links:
        numbers[link] = 1
    for i in range(len(numbers) - 1, -1, -1):
        if numbers[i]:
            numbers[links[i]["before"]] = 1
    kept = 0
    for i in range(len(numbers)):
        if numbers[i]:
            numbers[i] = kept
            links[kept] = links[i]
            links[kept]["before"] = numbers[links[kept]["before"]]
            kept += 1
    for token in work.tokens[: work.counts[_TOKENS]]:
        token["link"] = numbers[token["link"]]
    for i in range(len(work.gap_links)):
        work.gap_links[i] = numbers[work.gap_links[i]]
    work.counts[_LINKS] = kept
