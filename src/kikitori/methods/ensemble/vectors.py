"""Utterance vectors (eq. 1): mean posteriors over a few hundred Gaussians, which show the conditions of a recording."""

from pathlib import Path

import numpy as np

from kikitori.base.arrays import Array
from kikitori.features.frontend import FrontEnd
from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.scores import all_log_likelihoods, mixture_scores
from kikitori.jobs.runner import Jobs
from kikitori.train.contexts import sum_groups
from kikitori.train.dataset import Dataset, Shard
from kikitori.train.lbg import gaussian_classes
from kikitori.train.statistics import mean_and_variance

_FRAMES_AT_ONCE = 512
_FRAME_STEP = 4  # spliced frames that lie closer together say much the same


def cluster_gaussians(mixtures: Mixtures, count: int) -> Mixtures:
    """At most `count` single Gaussians, each with the moments of a cluster of the model's, across all phones."""
    means = mixtures.means.astype(np.float64)
    cells = gaussian_classes(mixtures, count)
    moments = np.column_stack([np.ones(len(means)), means, mixtures.variances + means**2])
    moments *= mixtures.occupancies[:, None] + 1e-3
    return Mixtures.single(*mean_and_variance(sum_groups(moments, cells, count)[np.unique(cells)]))


def utterance_vector(gaussians: Mixtures, features: Array) -> Array:
    total = np.zeros(gaussians.size)
    for start in range(0, len(features), _FRAMES_AT_ONCE):
        logs = all_log_likelihoods(mixture_scores(gaussians, features[start : start + _FRAMES_AT_ONCE]))
        densities = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -40))
        total += (1 / densities.sum(axis=1)) @ densities
    return (total / len(features)).astype(np.float32)


def utterance_vectors(data: Dataset, front_end: FrontEnd, gaussians: Mixtures, jobs: Jobs, log: Path) -> Array:
    """A row for each of `data.items`. Speaker transforms are left out, since they hide the conditions."""
    return np.concatenate(data.with_transforms({}).map(jobs, log, _of_shard, front_end=front_end, gaussians=gaussians))


def _of_shard(shard: Shard, front_end: FrontEnd, gaussians: Mixtures) -> Array:
    return np.array(
        [
            utterance_vector(gaussians, frames[::_FRAME_STEP])
            for batch in shard
            for _, _, frames in batch.utterances(front_end)
        ]
    )


def cosines(vectors: Array, others: Array) -> Array:
    """(vectors, others)."""
    lengths = np.outer(np.linalg.norm(vectors, axis=1), np.linalg.norm(others, axis=1))
    return np.asarray(vectors @ others.T / lengths)
