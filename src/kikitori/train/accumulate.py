"""The jobs of training: each sums one kind of statistics over a shard."""

import functools
import operator
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from kikitori.base.arrays import Array
from kikitori.hmm.align import Posteriors, forward_backward, join_posteriors
from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.model import Model
from kikitori.hmm.streams import Streams
from kikitori.lang.lexicon import POSITIONS
from kikitori.train.alignment import AlignedFrames, Aligner, labels_and_pdfs
from kikitori.train.dataset import Batch, Shard
from kikitori.train.statistics import GaussianStats, member_posteriors, on_grid
from kikitori.train.stream_statistics import StreamStats
from kikitori.train.transforms import TransformStats, transform_stats

MIN_STATE_POSTERIOR = 1e-4
# A pdf is scored on 16 frames at once, so a large model takes several batches together. The sums are exact either way.
_FRAMES_PER_PDF, _MOST_FRAMES = 24, 300_000


@dataclass
class PassStats:
    emissions: Any  # GaussianStats or StreamStats, as the model's emissions are
    transitions: Array
    log_likelihood: float = 0.0  # of all paths for Baum-Welch; of the frames under their pdfs for Viterbi

    def __add__(self, other: "PassStats") -> "PassStats":
        return PassStats(
            self.emissions + other.emissions,
            self.transitions + other.transitions,
            self.log_likelihood + other.log_likelihood,
        )

    @property
    def frames(self) -> float:
        return float(self.transitions.sum())


def accumulate_pass(shard: Shard, model: Model, aligner: Aligner | None) -> PassStats:
    """By forward-backward if there is an aligner, else from the stored alignments."""
    emissions = model.emissions
    zeros = StreamStats.zeros(emissions) if isinstance(emissions, Streams) else GaussianStats.zeros(model.mixtures)
    stats = PassStats(zeros, np.zeros(len(model.topology.sources)))
    if aligner:
        for batch in shard:
            posteriors = _soft_posteriors(batch, model, aligner, stats)
            posteriors = posteriors._replace(weights=posteriors.weights * batch.frame_weights()[posteriors.frames])
            stats.emissions.observe(emissions, batch.features(model.front_end), posteriors)
    else:
        for labels, features, posteriors in _in_groups(shard, model):
            stats.transitions += np.bincount(labels // POSITIONS, minlength=len(stats.transitions))
            stats.log_likelihood += stats.emissions.observe(emissions, features, posteriors)
    return stats


def _in_groups(shard: Shard, model: Model) -> Iterator[tuple[Array, Array, Posteriors]]:
    """The labels, features and posteriors of as many batches together as the model's size calls for."""
    emissions = model.emissions
    wanted = min(_FRAMES_PER_PDF * emissions.pdf_count, _MOST_FRAMES) if isinstance(emissions, Mixtures) else 0
    group, frames = [], 0
    for number, (batch, batch_labels, posteriors) in enumerate(labels_and_pdfs(shard, model), 1):
        group.append((batch_labels, batch.features(model.front_end), (frames, posteriors)))
        frames += int(batch.offsets[-1])
        if number == len(shard) or frames >= wanted:
            labels, features, parts = zip(*group, strict=True)
            yield np.concatenate(labels), np.concatenate(features) if group[1:] else features[0], join_posteriors(parts)
            group, frames = [], 0


def accumulate_unadapted(shard: Shard, model: Model) -> GaussianStats:
    """The adapted features pick the Gaussians, but the features without their transforms are summed."""
    stats = GaussianStats.zeros(model.mixtures)
    for batch in shard:
        posteriors = AlignedFrames.of(batch, model.topology).posteriors(model)
        members = member_posteriors(model.mixtures, batch.features(model.front_end), posteriors)
        stats.add(model.mixtures, members, batch.features(model.front_end, adapted=False))
    return stats


def _soft_posteriors(batch: Batch, model: Model, aligner: Aligner, stats: PassStats) -> Posteriors:
    """Also adds the transition counts and the log-likelihood to `stats`."""
    parts = []
    for _, start, trellis in aligner.trellises(model, batch):
        posteriors, labels, log_likelihood = forward_backward(trellis)
        stats.transitions += np.bincount(labels // POSITIONS, on_grid(posteriors.weights), len(stats.transitions))
        stats.log_likelihood += on_grid(log_likelihood)
        parts.append((start, posteriors.select(posteriors.weights > MIN_STATE_POSTERIOR)))
    return join_posteriors(parts)


@dataclass
class StcStats:
    transform: TransformStats
    gaussians: GaussianStats

    def __add__(self, other: "StcStats") -> "StcStats":
        return StcStats(self.transform + other.transform, self.gaussians + other.gaussians)


def accumulate_stc(shard: Shard, model: Model, stride: int) -> StcStats:
    """Over every `stride`th frame of speech."""
    gaussians = GaussianStats.zeros(model.mixtures)

    def of_batch(batch: Batch) -> TransformStats:
        posteriors = AlignedFrames.of(batch, model.topology).speech_posteriors(model)
        features = batch.features(model.front_end)
        members = member_posteriors(model.mixtures, features, posteriors.select(posteriors.frames % stride == 0))
        gaussians.add(model.mixtures, members, features)
        return transform_stats(model.mixtures, members, features)

    return StcStats(functools.reduce(operator.add, map(of_batch, shard)), gaussians)
