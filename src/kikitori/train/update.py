"""Maximum-likelihood updates of mixtures, and mixing up."""

import numpy as np

from kikitori.arrays import Array, offsets_of, rows_of
from kikitori.hmm.mixtures import Mixtures
from kikitori.train.statistics import GaussianStats, mean_and_variance

_WEIGHT_FLOOR = 1e-5
_SMALLEST_VARIANCE = 1e-8  # for a dimension that never varies
_PERTURBATION = 0.2  # standard deviations between a Gaussian and each of its halves


def variance_floor(moments: Array, fraction: float) -> Array:
    """A fraction of the mean variance within the rows, weighted by their occupancy."""
    within = moments[:, 0] @ mean_and_variance(moments)[1] / max(moments[:, 0].sum(), 1e-10)
    return np.asarray(np.maximum(fraction * within, _SMALLEST_VARIANCE))


def update_mixtures(mixtures: Mixtures, stats: GaussianStats, floor: Array, min_occupancy: float) -> Mixtures:
    """A Gaussian with less than `min_occupancy` frames keeps its mean and variance, and an unseen pdf its weights."""
    means, variances = mean_and_variance(stats.moments)
    np.maximum(variances, floor, out=variances)
    starved = stats.moments[:, 0] < min_occupancy
    means[starved], variances[starved] = mixtures.means[starved], mixtures.variances[starved]
    totals = mixtures.sum_by_pdf(stats.member_occupancies)[mixtures.pdf_of_member]
    weights = np.where(totals > 0, stats.member_occupancies / np.maximum(totals, 1e-10), mixtures.weights)
    return Mixtures(
        means.astype(np.float32),
        variances.astype(np.float32),
        mixtures.offsets,
        mixtures.members,
        normalised_weights(mixtures, weights),
    )


def normalised_weights(mixtures: Mixtures, weights: Array) -> Array:
    floored = np.maximum(weights, _WEIGHT_FLOOR)
    return np.asarray(floored / mixtures.sum_by_pdf(floored)[mixtures.pdf_of_member])


def mix_up(
    mixtures: Mixtures, member_occupancies: Array, target: int, power: float, min_occupancy: float, seed: int
) -> Mixtures:
    """Split Gaussians, each at most once, toward `target` in all. Each half needs twice `min_occupancy` frames.

    The order of splitting makes a pdf's number of Gaussians follow its occupancy to the given power.
    """
    occupancies = mixtures.sum_by_gaussian(member_occupancies)
    around = mixtures.sum_by_gaussian(
        member_occupancies * mixtures.sum_by_pdf(member_occupancies)[mixtures.pdf_of_member]
    )
    eligible = np.flatnonzero(occupancies >= 4 * min_occupancy)
    priority = occupancies[eligible] * (around[eligible] / occupancies[eligible]) ** (power - 1)
    chosen = eligible[np.argsort(-priority, kind="stable")[: max(target - len(occupancies), 0)]]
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
    return Mixtures(means, variances, member_offsets[mixtures.offsets], members, weights)
