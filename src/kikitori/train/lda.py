"""Linear discriminant analysis: of spliced frames, and before that of an encoder's rows."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kikitori.base.arrays import Array
from kikitori.base.options import LdaOptions
from kikitori.features.encoders.stream import ROW_SECONDS
from kikitori.features.frontend import FrontEnd, splice
from kikitori.features.spectrum import frame_seconds
from kikitori.hmm.model import Model
from kikitori.hmm.tree import pdf_count
from kikitori.jobs.runner import Jobs
from kikitori.train.alignment import AlignedFrames
from kikitori.train.dataset import Dataset, Shard
from kikitori.train.statistics import add_frames, on_grid
from kikitori.train.transforms import estimate_lda

_RIDGE = 1e-3  # of the mean variance. An encoder's rows are standardised, so in two directions they never vary.
_SUBSPACE = 0.5


@dataclass
class LdaStats:
    class_moments: Array
    scatter: Array

    @staticmethod
    def zeros(classes: int, size: int) -> "LdaStats":
        return LdaStats(np.zeros((classes, 1 + 2 * size)), np.zeros((size, size)))

    def __add__(self, other: "LdaStats") -> "LdaStats":
        return LdaStats(self.class_moments + other.class_moments, self.scatter + other.scatter)

    def add(self, features: Array, frames: Array, classes: Array) -> None:
        add_frames(self.class_moments, features, frames, classes.astype(np.int64), np.ones(len(frames)))
        chosen = features[frames].astype(np.float64)
        self.scatter += on_grid(chosen.T @ chosen)


def discriminant_front_end(
    data: Dataset, model: Model, options: LdaOptions, jobs: Jobs, log: Callable[[str], Path], seed: int | None
) -> FrontEnd:
    """The classes are the pdfs of the model that aligned the data, without those of silence."""
    spliced = FrontEnd.spliced(data.options, data.static_dimension, options.splice)
    if data.options.encoder:
        stats = data.total(jobs, log("reduction"), _of_rows, model=model)
        reduction = _reduction(stats, options.encoder_dimension, seed)
        spliced = FrontEnd.spliced(data.options, data.static_dimension + len(reduction), options.splice)
        spliced = dataclasses.replace(spliced, reduction=reduction, scale=options.encoder_scale)
    stats = data.total(jobs, log("lda"), _of_spliced_frames, model=model, spliced=spliced)
    return spliced.followed_by(estimate_lda(stats.class_moments, stats.scatter, options.dimension))


def _reduction(stats: LdaStats, dimension: int, seed: int | None) -> Array:
    """[A b], with b such that the speech has a mean of zero. With a seed, A reads a random part of a row (Ho, 1998)."""
    size, totals = len(stats.scatter), stats.class_moments.sum(axis=0)
    used = np.arange(size)
    if seed is not None:
        used = np.sort(np.random.default_rng(seed).permutation(size)[: max(round(_SUBSPACE * size), dimension)])
    scatter = stats.scatter[np.ix_(used, used)] + _RIDGE * np.trace(stats.scatter) / size * np.eye(len(used))
    found = estimate_lda(stats.class_moments[:, np.r_[0, 1 + used, 1 + size + used]], scatter, dimension)
    matrix = np.zeros((len(found), size))
    matrix[:, used] = found
    return np.column_stack([matrix, -matrix @ totals[1 : 1 + size] / totals[0]])


def _of_rows(shard: Shard, model: Model) -> LdaStats:
    """Each row has the class of the frame at its time."""
    stats, step = None, ROW_SECONDS / frame_seconds(model.front_end.options)
    for batch in shard:
        frames, pdfs, _ = AlignedFrames.of(batch, model.topology).speech_posteriors(model)
        classes, encoded = np.full(batch.offsets[-1], -1), list(batch.encoded())
        classes[frames] = pdfs
        places = [
            start + np.minimum(np.rint(step * np.arange(len(rows))).astype(int), item.frames - 1)
            for item, start, rows in zip(batch.items, batch.offsets, encoded, strict=False)
        ]
        classes = classes[np.concatenate(places)]
        stats = stats or LdaStats.zeros(pdf_count(model.tree), encoded[0].shape[1])
        stats.add(np.concatenate(encoded), np.flatnonzero(classes >= 0).astype(np.int32), classes[classes >= 0])
    assert stats is not None
    return stats


def _of_spliced_frames(shard: Shard, model: Model, spliced: FrontEnd) -> LdaStats:
    stats = LdaStats.zeros(pdf_count(model.tree), spliced.dimension)
    # Frames between an encoder's rows are sums of their neighbours, so every third frame, on and off a row, will do.
    stride = 1 if spliced.reduction is None else 3
    for batch in shard:
        frames, pdfs, _ = AlignedFrames.of(batch, model.topology).speech_posteriors(model)
        features = np.concatenate([splice(frames, spliced.reach) for frames in batch.inputs(spliced)])
        stats.add(features, frames[::stride].copy(), pdfs[::stride])
    return stats
