"""Codebooks by binary splitting (Linde, Buzo and Gray, 1980), in one stage or in two (Ueda and Hattori)."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kikitori.arrays import Array
from kikitori.features.cepstra import levinson, predictor_to_cepstra
from kikitori.hmm.codebook import Codebook, Measure, paired_distances
from kikitori.hmm.mixtures import Mixtures
from kikitori.train.contexts import sum_groups

_MAX_ITERATIONS = 12  # at each size
_CONVERGED = 0.005  # the relative fall in distortion that is no longer worth an iteration
_PERTURBATION = 0.05  # of the way from a centre to one of its vectors


class Quantiser(NamedTuple):
    codebook: Codebook
    counts: Array  # the weight of the vectors in each cell
    distortions: list[float]  # the mean, after every iteration at every size so far


def grow_codebooks(vectors: Array, measure: Measure, size: int, weights: Array | None = None) -> Iterator[Quantiser]:
    """The codebook at 1, 2, 4 ... and at last `size` codewords; it stops early once every vector is a codeword."""
    vectors = vectors.astype(np.float64)
    weights = np.ones(len(vectors)) if weights is None else weights
    cells, distortions = np.zeros(len(vectors), np.int32), []
    centres = centroids(measure, vectors, weights, cells, vectors.mean(axis=0, keepdims=True))
    while True:
        for _ in range(_MAX_ITERATIONS):
            cells = Codebook(measure, centres).nearest(vectors)[0][:, 0]
            centres, errors = _improve(measure, vectors, weights, cells, centres)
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


def train_codebook(vectors: Array, measure: Measure, size: int, weights: Array | None = None) -> Quantiser:
    *_, last = grow_codebooks(vectors, measure, size, weights)
    return last


def gaussian_classes(mixtures: Mixtures, count: int) -> Array:
    """One of at most `count` classes for each Gaussian, by the nearness of the means."""
    weights = mixtures.occupancies + 1e-3
    whitened = mixtures.means / np.sqrt(weights @ mixtures.variances / weights.sum())
    return train_codebook(whitened, "squared", count, weights).codebook.nearest(whitened)[0][:, 0]


def centroids(measure: Measure, vectors: Array, weights: Array, cells: Array, centres: Array) -> Array:
    """The centre that suits each cell under the measure. An empty cell keeps the one that it has."""
    if measure == "euclidean":  # one step of Weiszfeld's iteration toward the geometric median
        weights = weights / np.maximum(paired_distances(measure, vectors, centres[cells]), 1e-9)
    values = np.exp(np.hstack([vectors, -vectors])) if measure == "power" else vectors
    totals = np.bincount(cells, weights, len(centres))
    used = totals > 0
    means = sum_groups(values * weights[:, None], cells, len(centres))[used] / totals[used, None]
    if measure == "power":
        means = 0.5 * np.log(means[:, :1] / means[:, 1:])
    elif measure == "wlr":  # the mean autocorrelation with its own cepstrum, so that a codeword is a spectrum
        lags = means[:, : means.shape[1] // 2]
        means = np.hstack([lags, predictor_to_cepstra(levinson(np.column_stack([np.ones(len(lags)), lags]))[0])])
    moved = centres.copy()
    moved[used] = means
    return moved


def _improve(measure: Measure, vectors: Array, weights: Array, cells: Array, centres: Array) -> tuple[Array, Array]:
    """Move each centre to its centroid, unless that is worse, as under WLR it can be. Also gives the cells' errors."""
    moved = centroids(measure, vectors, weights, cells, centres)
    old, new = (
        np.bincount(cells, weights * paired_distances(measure, vectors, own[cells]), len(own))
        for own in (centres, moved)
    )
    return np.where((new <= old)[:, None], moved, centres), np.minimum(old, new)


def pooled_codewords(speakers: Sequence[Quantiser], weighted: bool) -> tuple[Array, Array]:
    """The vectors and weights for the second stage: every speaker's codewords, with their frame counts or without."""
    centres, counts = np.vstack([q.codebook.centres for q in speakers]), np.concatenate([q.counts for q in speakers])
    return centres[counts > 0], counts[counts > 0] if weighted else np.ones(np.count_nonzero(counts))
