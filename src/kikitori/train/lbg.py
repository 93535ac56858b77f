"""Codebooks by binary splitting (Linde, Buzo and Gray, 1980)."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array
from kikitori.hmm.codebook import Codebook, Measure, paired_distances
from kikitori.hmm.mixtures import Mixtures
from kikitori.train.contexts import sum_groups

_MAX_ITERATIONS = 12  # at each size
_CONVERGED = 0.005  # the relative fall in distortion that is no longer worth an iteration
_PERTURBATION = 0.05  # of the way from a centre to one of its vectors
_GAUSSIANS_PER_CLASS, _FEW_GAUSSIANS = 16, 2000  # a sample of so many is enough to place the classes

Centroids = Callable[[Measure, Array, Array, Array, Array], Array]  # of vectors, weights, cells and the old centres


class Quantiser(NamedTuple):
    codebook: Codebook
    counts: Array  # the weight of the vectors in each cell
    distortions: list[float]  # the mean, after every iteration at every size so far


def split_codebooks(
    vectors: Array, measure: Measure, size: int, weights: Array | None, centroids: Centroids
) -> Iterator[Quantiser]:
    """The codebook at 1, 2, 4 ... and at last `size` codewords; it stops early once every vector is a codeword."""
    vectors = vectors.astype(np.float64)
    weights = np.ones(len(vectors)) if weights is None else weights
    cells, distortions = np.zeros(len(vectors), np.int32), []
    centres = centroids(measure, vectors, weights, cells, vectors.mean(axis=0, keepdims=True))
    while True:
        for _ in range(_MAX_ITERATIONS):
            cells = Codebook(measure, centres).nearest(vectors)[0][:, 0]
            moved = centroids(measure, vectors, weights, cells, centres)
            centres, errors = _improve(measure, vectors, weights, cells, centres, moved)
            distortions.append(float(errors.sum() / weights.sum()))
            if len(distortions) > 1 and distortions[-2] - distortions[-1] <= _CONVERGED * abs(distortions[-1]):
                break
        counts = np.bincount(cells, weights, len(centres))
        yield Quantiser(Codebook(measure, centres), counts, list(distortions))
        divisible = np.flatnonzero(errors > 1e-9 * np.maximum(counts, 1e-30))
        chosen = divisible[np.argsort(-errors[divisible], kind="stable")][: size - len(centres)]
        if not len(chosen):
            return
        # The old centre stays where it is, so that a split cannot raise the distortion.
        some_member = np.zeros(len(centres), int)
        order = np.argsort(paired_distances(measure, vectors, centres[cells]) > (errors / (counts + 1e-30))[cells] / 2)
        some_member[cells[order]] = order
        centres = np.vstack([centres, centres[chosen] + _PERTURBATION * (vectors[some_member] - centres)[chosen]])


def gaussian_classes(mixtures: Mixtures, count: int) -> Array:
    """One of at most `count` classes for each Gaussian, by the nearness of the means."""
    weights = mixtures.occupancies + 1e-3
    whitened = mixtures.means / np.sqrt(weights @ mixtures.variances / weights.sum())
    step = max(len(weights) // max(_GAUSSIANS_PER_CLASS * count, _FEW_GAUSSIANS), 1)
    *_, last = split_codebooks(whitened[::step], "squared", count, weights[::step], _means)
    return last.codebook.nearest(whitened)[0][:, 0]


def cell_means(values: Array, weights: Array, cells: Array, count: int) -> tuple[Array, Array]:
    """Which cells have any weight, and the weighted means of those."""
    totals = np.bincount(cells, weights, count)
    used = totals > 0
    return used, sum_groups(values * weights[:, None], cells, count)[used] / totals[used, None]


def _means(measure: Measure, vectors: Array, weights: Array, cells: Array, centres: Array) -> Array:
    moved = centres.copy()
    (used, means) = cell_means(vectors, weights, cells, len(centres))
    moved[used] = means
    return moved


def _improve(
    measure: Measure, vectors: Array, weights: Array, cells: Array, centres: Array, moved: Array
) -> tuple[Array, Array]:
    """Move each centre to its centroid, unless that is worse, as under WLR it can be. Also gives the cells' errors."""
    old, new = (
        np.bincount(cells, weights * paired_distances(measure, vectors, points[cells]), len(points))
        for points in (centres, moved)
    )
    return np.where((new <= old)[:, None], moved, centres), np.minimum(old, new)
