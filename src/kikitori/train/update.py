"""Maximum-likelihood updates of mixtures, and mixing up."""

import dataclasses
from typing import Any

import numpy as np

from kikitori.base.arrays import Array, offsets_of, rows_of
from kikitori.hmm.mixtures import Mixtures
from kikitori.train.contexts import sum_groups
from kikitori.train.statistics import GaussianStats, mean_and_variance

_WEIGHT_FLOOR = 1e-5
_SMALLEST_VARIANCE = 1e-8  # for a dimension that never varies
_PERTURBATION = 0.2  # standard deviations between a Gaussian and each of its halves


def variance_floor(moments: Array, fraction: float) -> Array:
    """A fraction of the mean variance within the rows, weighted by their occupancy."""
    within = np.einsum("g,gd->d", moments[:, 0], mean_and_variance(moments)[1]) / max(moments[:, 0].sum(), 1e-10)
    return np.asarray(np.maximum(fraction * within, _SMALLEST_VARIANCE).astype(np.float32), float)


def update_mixtures(
    mixtures: Mixtures, stats: GaussianStats, floor: Array, min_occupancy: float, variance_prior: float = 0.0
) -> Mixtures:
    """A Gaussian with less than `min_occupancy` frames keeps its mean and variance.

    A pdf's weights lean, by `min_occupancy` frames, toward the occupancies that its Gaussians have in all pdfs. That
    changes nothing unless Gaussians are shared, and then it holds up the pdfs of rare contexts.
    """
    occupancies = stats.moments[:, 0]
    means, variances = mean_and_variance(stats.moments)
    if variance_prior:
        frames, leaves = occupancies[:, None], mixtures.leaves
        scatters = sum_groups(np.hstack([frames + 1e-10, frames * variances]), leaves, int(leaves.max()) + 1)[leaves]
        variances = (frames * variances + variance_prior * scatters[:, 1:] / scatters[:, :1]) / (
            frames + variance_prior
        )
    np.maximum(variances, floor, out=variances)
    starved = occupancies < min_occupancy
    means[starved], variances[starved] = mixtures.means[starved], mixtures.variances[starved]
    prior = mixtures.with_weights(occupancies[mixtures.members] + 1e-6 * mixtures.weights).weights
    weights = mixtures.with_weights(stats.member_occupancies + min_occupancy * prior + 1e-30).weights
    changed: dict[str, Any] = {
        "means": means.astype(np.float32),
        "variances": variances.astype(np.float32),
        "occupancies": occupancies.copy(),
    }
    return dataclasses.replace(mixtures, **changed).with_weights(np.maximum(weights, _WEIGHT_FLOOR))


def mix_up(
    mixtures: Mixtures, target: int, power: float, min_occupancy: float, seed: int, per_leaf: int = 0
) -> Mixtures:
    """Split Gaussians, each at most once, toward `target` in all. Each half needs twice `min_occupancy` frames.

    The order of splitting makes a leaf's number of Gaussians follow its occupancy to the given power. If `per_leaf`
    is not 0, no leaf gets more than that.
    """
    occupancies, leaves = mixtures.occupancies, mixtures.leaves
    eligible = occupancies >= 4 * min_occupancy
    if per_leaf:
        sizes, order = np.bincount(leaves), np.lexsort((-occupancies, leaves))
        eligible[order] &= np.arange(len(order)) - offsets_of(sizes)[leaves[order]] < per_leaf - sizes[leaves[order]]
    candidates = np.flatnonzero(eligible)
    priority = occupancies[candidates] * np.bincount(leaves, occupancies)[leaves[candidates]] ** (power - 1)
    chosen = candidates[np.argsort(-priority, kind="stable")[: max(target - len(occupancies), 0)]]
    return split_gaussians(mixtures, chosen, seed) if len(chosen) else mixtures


def split_gaussians(mixtures: Mixtures, chosen: Array, seed: int) -> Mixtures:
    """Every pdf that had a chosen Gaussian gets both halves. Halves lie side by side in the pool, for the cache."""
    copies = np.ones(len(mixtures.means), np.int64)
    copies[chosen] = 2
    first = offsets_of(copies)[:-1]
    means, variances = np.repeat(mixtures.means, copies, axis=0), np.repeat(mixtures.variances, copies, axis=0)
    signs = np.random.default_rng(seed).choice((-1.0, 1.0), (len(chosen), mixtures.dimension))
    step = _PERTURBATION * signs * np.sqrt(mixtures.variances[chosen])
    means[first[chosen]] += step
    means[first[chosen] + 1] -= step

    member_offsets = offsets_of(copies[mixtures.members])
    old = rows_of(member_offsets)
    members = first[mixtures.members[old]] + np.arange(len(old)) - member_offsets[old]
    weights = (mixtures.weights / copies[mixtures.members])[old]
    occupancies, leaves = np.repeat(mixtures.occupancies / copies, copies), np.repeat(mixtures.leaves, copies)
    return Mixtures(
        means, variances, member_offsets[mixtures.offsets], members, weights, occupancies, leaves, mixtures.scale
    )
