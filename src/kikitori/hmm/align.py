"""Aligning a transcript to its frames: the best path, or the posteriors of all paths."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array, ranges
from kikitori.hmm import dag
from kikitori.hmm.expand import HmmSet, expand
from kikitori.hmm.graph import EPSILON, Graph, add_arc, finish_graph, new_arc_list
from kikitori.hmm.scores import Scores
from kikitori.hmm.search import Beams, Trellis, search
from kikitori.hmm.topology import OUTSIDE, Topology
from kikitori.kernels.compiled import kernel
from kikitori.lang.lexicon import NO_WORD, POSITIONS, SILENCE_TOKEN, LexiconArrays


class Posteriors(NamedTuple):
    """Sparse state posteriors. A Viterbi alignment is the case of one entry of weight 1 for each frame."""

    frames: Array  # int32
    pdfs: Array  # int32
    weights: Array  # float64

    def select(self, mask: Array) -> "Posteriors":
        return Posteriors(self.frames[mask], self.pdfs[mask], self.weights[mask])


def join_posteriors(parts: Iterable[tuple[int, Posteriors]]) -> Posteriors:
    """Those of several utterances, each given with the place of its first frame."""
    moved = [part._replace(frames=part.frames + np.int32(start)) for start, part in parts]
    empty = Posteriors(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0))
    return Posteriors(*(np.concatenate(columns) for columns in zip(empty, *moved, strict=True)))


@kernel
def transcript_graph(lexicon: LexiconArrays, words: Array) -> Graph:
    """The phones of every pronunciation of each word, with an optional pause before, between and after."""
    size = 2
    for word in words:
        first, last = lexicon.word_offsets[word], lexicon.word_offsets[word + 1]
        size += lexicon.token_offsets[last] - lexicon.token_offsets[first] + last - first + 1
    found = new_arc_list(size)
    add_arc(found, 0, 1, SILENCE_TOKEN, -math.log(lexicon.initial_silence), EPSILON, NO_WORD)
    add_arc(found, 0, 1, EPSILON, -math.log(1 - lexicon.initial_silence), EPSILON, NO_WORD)
    start, count = 1, 2
    for word in words:
        pause, end = count, count + 1
        count += 2
        add_arc(found, pause, end, SILENCE_TOKEN, 0.0, EPSILON, NO_WORD)
        for entry in range(lexicon.word_offsets[word], lexicon.word_offsets[word + 1]):
            state, cost = start, -math.log(lexicon.probabilities[entry])
            last = lexicon.token_offsets[entry + 1] - 1
            for i in range(lexicon.token_offsets[entry], last):
                add_arc(found, state, count, lexicon.tokens[i], cost, EPSILON, NO_WORD)
                state, cost, count = count, 0.0, count + 1
            silence = lexicon.silence_after[entry]
            add_arc(found, state, pause, lexicon.tokens[last], cost - math.log(silence), EPSILON, NO_WORD)
            add_arc(found, state, end, lexicon.tokens[last], cost - math.log(1 - silence), EPSILON, NO_WORD)
        start = end
    finals = np.full(count, np.inf, np.float32)
    finals[start] = 0
    return finish_graph(found, finals, np.int64(0))  # type: ignore[arg-type]


def align(
    hmms: HmmSet, lexicon: LexiconArrays, words: Array, scores: Scores, attempts: Iterable[Beams]
) -> Trellis | None:
    """Try each of the beams until one reaches the end of the transcript."""
    graph = expand(transcript_graph(lexicon, words), hmms)
    for beams in attempts:
        if trellis := search_to_the_end(graph, scores, beams):
            return trellis
    return None


def search_to_the_end(graph: Graph, scores: Scores, beams: Beams) -> Trellis | None:
    """None unless a path reaches a final state."""
    trellis = search(graph, scores, beams)
    return trellis if trellis and trellis.complete else None


def best_labels(trellis: Trellis, acoustic_scale: float = 1.0) -> Array:
    """The label of each frame on the best path."""
    path, _ = dag.best_path(trellis.sources, trellis.targets, trellis.costs(acoustic_scale), trellis.finals)
    labels = trellis.arcs["label"][path]
    return np.asarray(labels[labels != EPSILON])


def forward_backward(trellis: Trellis) -> tuple[Posteriors, Array, float]:
    """The state posteriors, the label that goes with each, and the log-likelihood of all paths together."""
    weights, cost = dag.link_posteriors(trellis.sources, trellis.targets, trellis.costs(1.0), trellis.finals)
    emitting = np.flatnonzero(trellis.arcs["pdf"] != EPSILON)
    posteriors = Posteriors(trellis.times[trellis.sources[emitting]], trellis.arcs["pdf"][emitting], weights[emitting])
    return posteriors, trellis.arcs["label"][emitting], -cost


def uniform_labels(topology: Topology, lexicon: LexiconArrays, words: Array, frames: int) -> Array | None:
    """The flat start: equal time for each state of the first pronunciations, between two pauses if they fit."""
    entries = lexicon.word_offsets[words]
    starts = lexicon.token_offsets[entries]
    spoken = lexicon.tokens[ranges(starts, lexicon.token_offsets[entries + 1] - starts)]
    labels = divide_evenly(topology, np.concatenate([[SILENCE_TOKEN], spoken, [SILENCE_TOKEN]]), frames)
    return divide_evenly(topology, spoken, frames) if labels is None else labels


def divide_evenly(topology: Topology, tokens: Array, frames: int) -> Array | None:
    """Labels with an equal time for each state of the phones, or one frame if it has no loop. None if they cannot."""
    step = np.full((2, len(topology.pdf_classes)), -1)  # into each state from the one before it; from itself
    sources, targets = topology.sources, topology.targets
    onward = np.flatnonzero(
        (targets != OUTSIDE) & ((sources == OUTSIDE) | (sources == targets - 1) | (sources == targets))
    )
    step[(sources == targets)[onward].astype(int), targets[onward]] = onward
    phones = tokens // POSITIONS
    lengths = np.diff(topology.state_offsets)[phones]
    states = ranges(topology.state_offsets[phones], lengths)
    looping = np.flatnonzero(step[1, states] >= 0)
    if not len(looping) or len(states) > frames:
        return None
    shared = frames - (len(states) - len(looping))
    index = np.sort(
        np.concatenate([looping[np.arange(shared) * len(looping) // shared], np.flatnonzero(step[1, states] < 0)])
    )
    stays = np.diff(index, prepend=-1) == 0
    labels = step[stays.astype(int), states[index]] * POSITIONS + np.repeat(tokens % POSITIONS, lengths)[index]
    return np.asarray(labels, np.int32)
