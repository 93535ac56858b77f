"""Estimating rooms from untranscribed speech, by the likelihood of monophones whose states are split for each."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy

from kikitori.augment.signals import simulated_room
from kikitori.base.arrays import Array, ranges
from kikitori.features.activity import loud_frames
from kikitori.features.spectrum import frame_seconds
from kikitori.hmm import dag
from kikitori.hmm.expand import expand, hmm_set
from kikitori.hmm.graph import ARC, EPSILON, Graph, make_graph
from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.scores import mixture_scores
from kikitori.hmm.search import Beams, search
from kikitori.hmm.tree import find_pdfs, monophone_tree, pdf_count
from kikitori.jobs.runner import Jobs
from kikitori.jobs.sharding import split_evenly
from kikitori.lang.lexicon import NO_WORD, POSITIONS, SINGLE
from kikitori.methods.room import splitting
from kikitori.methods.room.convolution import sort_into_kinds
from kikitori.methods.room.prediction import Prediction
from kikitori.methods.room.sketch import Sketch, gaussians_of
from kikitori.train.dataset import Batch, Dataset


class Acoustics(NamedTuple):
    t60: float  # seconds; 0 for a dry room
    ratio: float  # of direct to reverberant energy, in dB

    def response(self, rate: int) -> Array:
        return simulated_room(self.t60, rate, np.random.default_rng(0), self.ratio) if self.t60 else np.ones(1)

    def describe(self) -> str:
        return f"T60 about {self.t60:.2f} s, direct to reverberant {self.ratio:+.0f} dB" if self.t60 else "dry"


DRY = Acoustics(0.0, math.inf)
_T60S, _RATIOS = np.geomspace(0.2, 2.0, 6), np.array([-12.0, -3, 6])
_CANDIDATES = [DRY, *itertools.starmap(Acoustics, itertools.product(_T60S.tolist(), _RATIOS.tolist()))]
_SNRS = (math.inf, 18.0)  # noise fills pauses as a tail does, and must not pass for one
_SUBSTATES, _KINDS, _SKETCH_FRAMES, _BEAM = 3, 3, 40_000, 14.0
_SPEAKER_SECONDS, _TOTAL_SECONDS = 10, 90  # are heard at least, if there are so many: of each speaker, and of all
_DRY_LEAD = 0.6  # in log-likelihood for each frame. Dry speech gained up to 0.3 by a room, and a bedroom 1.1.


class Evidence(NamedTuple):
    """For each source of speech, the frames that were heard, and their log-likelihood in each candidate room."""

    names: list[str]
    frames: Array
    scores: Array


class Group(NamedTuple):
    room: Acoustics
    names: list[str]
    frames: float
    scores: Array


def listen(sketch: Sketch, data: Dataset, jobs: Jobs, log: Path) -> Evidence:
    """Of each speaker."""
    groups = {name: list(items) for name, items in itertools.groupby(data.items, lambda item: item.speaker)}
    limit = round(max(_SPEAKER_SECONDS, _TOTAL_SECONDS / len(groups)) / frame_seconds(data.options))
    speakers = [Batch(0, tuple(items[:: max(1, sum(i.frames for i in items) // limit)])) for items in groups.values()]
    shared = {"sketch": sketch.thinned(_SKETCH_FRAMES), "speakers": speakers, "limit": limit}
    tasks = [{"rooms": rooms, **shared} for rooms in split_evenly(_CANDIDATES, [1] * len(_CANDIDATES), jobs.count)]
    parts = jobs.map(log, _score_rooms, tasks)
    return Evidence(list(groups), parts[0][0], np.hstack([scores for _, scores in parts]))


def group_by_room(evidence: Evidence, tolerance: float = 0.25) -> list[Group]:
    """The largest first. Sources share a room that costs each no more than `tolerance` for each frame, and chance."""
    scores = evidence.scores / evidence.frames[:, None]
    scores[:, 0] += _DRY_LEAD
    alike = (scores.argmax(axis=1) == 0)[:, None] == (np.arange(len(_CANDIDATES)) == 0)  # both dry, or neither
    margins = tolerance * (alike + 16 / np.sqrt(evidence.frames)[:, None])
    fits = scores >= scores.max(axis=1, keepdims=True) - margins
    members = dict[Acoustics, list[int]]()
    while fits.any():
        rows = np.flatnonzero(fits[:, (evidence.frames @ fits).argmax()])
        members.setdefault(_likeliest(np.average(scores[rows], 0, evidence.frames[rows])), []).extend(rows)
        fits[rows] = False
    groups = [
        Group(room, [evidence.names[row] for row in rows], evidence.frames[rows].sum(), evidence.scores[rows].sum(0))
        for room, rows in members.items()
    ]
    return sorted(groups, key=lambda group: -group.frames)


def _likeliest(scores: Array) -> Acoustics:
    if not scores.argmax():
        return DRY
    surface = scipy.interpolate.RectBivariateSpline(np.log(_T60S), _RATIOS, scores[1:].reshape(len(_T60S), -1), ky=2)
    t60s = np.geomspace(_T60S[0], _T60S[-1], 80)
    ratios = np.arange(_RATIOS[0], _RATIOS[-1] + 1)
    row, column = divmod(int(surface(np.log(t60s), ratios).argmax()), len(ratios))
    return Acoustics(round(float(t60s[row]), 2), float(ratios[column]))


def _score_rooms(
    rooms: Sequence[Acoustics], sketch: Sketch, speakers: Sequence[Batch], limit: int
) -> tuple[Array, Array]:
    model = sketch.model
    prediction = Prediction(sketch)
    options = sketch.model.front_end.options
    graph, substates, count = _split_monophones(sketch)
    shift, candidates = frame_seconds(options), []
    for room, snr in itertools.product(rooms, _SNRS):
        heard = prediction.heard(room.response(options.sample_rate), snr=snr)
        kinds = sort_into_kinds(heard[:, 0] - 0.7 * prediction.dry[:, 0], substates, _KINDS)  # by tail, and by level
        single = gaussians_of(_decays(heard, shift), substates * _KINDS + kinds, count * _KINDS, 3.0)
        mixed = dataclasses.replace(single, offsets=single.offsets[::_KINDS].copy())
        candidates.append(mixed.with_weights(single.occupancies))
    frames, scores = np.zeros(len(speakers)), np.zeros((len(speakers), len(candidates)))
    for row, batch in enumerate(speakers):
        features = _decays(_loudest(np.concatenate(list(batch.normalised(model.front_end.options))), limit), shift)
        frames[row], scores[row] = (
            len(features),
            [_log_likelihood(graph, mixtures, features) for mixtures in candidates],
        )
    return frames, scores.reshape(len(speakers), len(rooms), -1).max(axis=2)


def _split_monophones(sketch: Sketch) -> tuple[Graph, Array, int]:
    """A loop of them, the substate of each frame of the sketch, and the number of substates."""
    model = sketch.model
    lengths = sketch.history.lengths
    phones = len(sketch.model.phones)
    tree = monophone_tree(model.topology, np.arange(phones))
    blank = Mixtures.single(*np.ones((2, pdf_count(tree), 1)))
    stays = splitting.geometric_stays(model.topology, splitting.substate_counts(model.topology, _SUBSTATES, False))
    split, offsets = splitting.split_states(dataclasses.replace(model, tree=tree, emissions=blank), stays)
    pdfs = np.repeat(find_pdfs(tree, sketch.contexts), lengths)
    arcs = [(0, phone * POSITIONS + SINGLE, math.log(phones), EPSILON, NO_WORD) for phone in range(phones)]
    loop = make_graph(np.zeros(phones, int), np.array(arcs, ARC), np.zeros(1))
    substates = np.minimum(offsets[pdfs] + ranges(0 * lengths, lengths), offsets[pdfs + 1] - 1)
    return expand(loop, hmm_set(split.topology, split.tree)), substates, int(offsets[-1])


def _loudest(statics: Array, frames: int) -> Array:
    """The stretch of so many frames that has the most speech."""
    counts = np.cumsum(np.r_[0, loud_frames(statics[:, 0])])
    return statics[int((counts[frames:] - counts[:-frames]).argmax()) :][:frames] if len(statics) > frames else statics


def _decays(statics: Array, shift: float) -> Array:
    """The coarse spectrum, and how it has changed in 20, 60 and 150 ms. Finer detail tells of the voice instead."""
    centred = statics - statics[loud_frames(statics[:, 0])].mean(axis=0)
    times = np.arange(len(statics))
    changes = [
        centred[:, :count] - centred[np.maximum(times - max(round(seconds / shift), 1), 0), :count]
        for seconds, count in ((0.02, 3), (0.06, 2), (0.15, 1))
    ]
    return np.hstack([centred[:, :6], *changes])


def _log_likelihood(graph: Graph, mixtures: Mixtures, features: Array) -> float:
    trellis = search(graph, mixture_scores(mixtures, features), Beams(_BEAM, 0.0))
    assert trellis is not None  # every state can go on
    return -dag.best_path(trellis.sources, trellis.targets, trellis.costs(1.0), trellis.finals)[1]
