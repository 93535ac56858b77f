"""Codebooks under each of the paper's distances, in one stage or in two."""

from collections.abc import Iterator, Sequence

import numpy as np

from kikitori.base.arrays import Array
from kikitori.features.cepstra import levinson, predictor_to_cepstra
from kikitori.hmm.codebook import Measure, paired_distances
from kikitori.train.lbg import Quantiser, cell_means, split_codebooks


def grow_codebooks(vectors: Array, measure: Measure, size: int, weights: Array | None = None) -> Iterator[Quantiser]:
    return split_codebooks(vectors, measure, size, weights, centroids)


def train_codebook(vectors: Array, measure: Measure, size: int, weights: Array | None = None) -> Quantiser:
    *_, last = grow_codebooks(vectors, measure, size, weights)
    return last


def centroids(measure: Measure, vectors: Array, weights: Array, cells: Array, centres: Array) -> Array:
    """The centre that suits each cell under the measure. An empty cell keeps the one that it has."""
    if measure == "euclidean":  # one step of Weiszfeld's iteration toward the geometric median
        weights = weights / np.maximum(paired_distances(measure, vectors, centres[cells]), 1e-9)
    values = np.exp(np.hstack([vectors, -vectors])) if measure == "power" else vectors
    used, means = cell_means(values, weights, cells, len(centres))
    if measure == "power":
        means = 0.5 * np.log(means[:, :1] / means[:, 1:])
    elif measure == "wlr":  # the mean autocorrelation with its own cepstrum, so that a codeword is a spectrum
        lags = means[:, : means.shape[1] // 2]
        means = np.hstack([lags, predictor_to_cepstra(levinson(np.column_stack([np.ones(len(lags)), lags]))[0])])
    moved = centres.copy()
    moved[used] = means
    return moved


def pooled_codewords(speakers: Sequence[Quantiser], weighted: bool) -> tuple[Array, Array]:
    """The vectors and weights for the second stage: every speaker's codewords, with their frame counts or without."""
    centres = np.vstack([q.codebook.centres for q in speakers])
    counts = np.concatenate([q.counts for q in speakers])
    return centres[counts > 0], counts[counts > 0] if weighted else np.ones(np.count_nonzero(counts))
