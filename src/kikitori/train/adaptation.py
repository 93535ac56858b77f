"""Estimating an fMLLR transform for each speaker of a dataset."""

import itertools
import math
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np

from kikitori.base.arrays import Array
from kikitori.hmm.align import Posteriors
from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.model import Model
from kikitori.io.ark import write_ark
from kikitori.jobs.runner import Jobs
from kikitori.train.alignment import AlignedFrames
from kikitori.train.dataset import Batch, Dataset, Shard
from kikitori.train.statistics import member_posteriors
from kikitori.train.transforms import TransformStats, estimate_fmllr, transform_stats

PosteriorSource = Callable[[Batch, Model], Posteriors]

_FRAMES_PER_SPEAKER = 20_000  # a speaker with more has every second, third ... frame counted


def aligned_speech(batch: Batch, model: Model) -> Posteriors:
    return AlignedFrames.of(batch, model.topology).speech_posteriors(model)


def adapt_speakers(
    data: Dataset, model: Model, source: PosteriorSource, jobs: Jobs, log: Path, archive: Path
) -> Dataset:
    """Write the transforms to `archive`. Transforms that the data has already only serve to pick the Gaussians."""
    frames: Counter[str] = Counter()
    for item in data.items:
        frames[item.speaker] += item.frames
    tasks = [
        {"shard": shard, "model": model, "source": source, "frames": {s: frames[s] for s in _speakers(shard)}}
        for shard in data.shards(jobs.count)
    ]
    transforms: dict[str, Array] = {}
    shared: dict[str, TransformStats] = {}
    for finished, partial in jobs.map(log, _estimate, tasks):
        transforms |= finished
        for speaker, stats in partial.items():
            shared[speaker] = shared[speaker] + stats if speaker in shared else stats
    transforms |= {speaker: estimate_fmllr(stats).astype(np.float32) for speaker, stats in shared.items()}
    return data.with_transforms(write_ark(archive, sorted(transforms.items())))


def _speakers(shard: Shard) -> set[str]:
    return {item.speaker for batch in shard for item in batch.items}


def _estimate(
    shard: Shard, model: Model, source: PosteriorSource, frames: dict[str, int]
) -> tuple[dict[str, Array], dict[str, TransformStats]]:
    """Transforms for the speakers who lie wholly in this shard, and statistics for those who do not."""
    transforms: dict[str, Array] = {}
    pending: dict[str, TransformStats] = {}
    unseen = dict(frames)
    for batch in shard:
        posteriors = source(batch, model)
        scored = batch.features(model.front_end)
        adapted = any(item.transform for item in batch.items)
        plain = batch.features(model.front_end, adapted=False) if adapted else scored
        chooser: Mixtures = model.mixtures if adapted else model.unadapted or model.mixtures
        end = 0
        for speaker, items in itertools.groupby(batch.items, lambda item: item.speaker):
            start, end = end, end + sum(item.frames for item in items)
            stride = math.ceil(frames[speaker] / _FRAMES_PER_SPEAKER)
            taken = (posteriors.frames >= start) & (posteriors.frames < end) & (posteriors.frames % stride == 0)
            stats = transform_stats(model.mixtures, member_posteriors(chooser, scored, posteriors.select(taken)), plain)
            pending[speaker] = pending[speaker] + stats if speaker in pending else stats
            unseen[speaker] -= end - start
            if not unseen[speaker]:
                transforms[speaker] = estimate_fmllr(pending.pop(speaker)).astype(np.float32)
    return transforms, pending
