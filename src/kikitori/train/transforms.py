"""The mathematics of LDA, semi-tied covariance (Gales, 1999) and fMLLR (Gales, 1998)."""

import math
from dataclasses import dataclass

import numpy as np

from kikitori.base.arrays import Array
from kikitori.hmm.mixtures import Mixtures
from kikitori.kernels import simd
from kikitori.kernels.compiled import hot_kernel, kernel
from kikitori.kernels.repeatable import coarsened, product, whole_lanes
from kikitori.kernels.simd import LANES, aligned_rows
from kikitori.train.statistics import MemberPosteriors, on_grid, split_moments

_FRAMES_AT_ONCE = 256
_SWEEPS = 20
_FULL_FMLLR_FRAMES = 12  # for each column of the transform
_DIAGONAL_FMLLR_FRAMES = 30
_MAX_INFLATION = 1e5  # of a variance by the other dimensions; float32 products cannot resolve more


def estimate_lda(class_moments: Array, scatter: Array, dimension: int) -> Array:
    """(dimension, input dimension), with unit variance within classes. `scatter` is Σ x xᵀ over the same frames."""
    occupancies, sums, _ = split_moments(class_moments[class_moments[:, 0] > 0])
    count = occupancies.sum()
    mean = sums.sum(axis=0) / count
    explained = (sums / occupancies).T @ sums / count
    within = scatter / count - explained
    within += 1e-9 * (np.trace(within) / len(within) + 1e-3) * np.eye(len(within))  # for dimensions that never vary
    whitener = np.linalg.inv(np.linalg.cholesky(within))
    _, directions = np.linalg.eigh(whitener @ (explained - np.outer(mean, mean)) @ whitener.T)
    rows = directions[:, ::-1][:, :dimension].T @ whitener
    largest = np.take_along_axis(rows, np.abs(rows).argmax(axis=1)[:, None], axis=1)
    return np.asarray(rows * np.sign(largest))  # LAPACK leaves the sign of an eigenvector to chance


@dataclass
class TransformStats:
    """For frames x extended by a 1, and row i of a transform: K[i] = Σ γ μᵢ x / σᵢ², G[i] = Σ γ x xᵀ / σᵢ²."""

    occupancy: float
    linear: Array  # K: (dimension, dimension + 1)
    quadratic: Array  # G: (dimension, entries of the upper triangle)

    def __add__(self, other: "TransformStats") -> "TransformStats":
        return TransformStats(
            self.occupancy + other.occupancy, self.linear + other.linear, self.quadratic + other.quadratic
        )

    def quadratic_matrices(self) -> Array:
        size = self.linear.shape[1]
        rows, columns = np.triu_indices(size)
        matrices = np.empty((len(self.linear), size, size))
        matrices[:, rows, columns] = matrices[:, columns, rows] = self.quadratic
        return matrices


def transform_stats(mixtures: Mixtures, posteriors: MemberPosteriors, features: Array) -> TransformStats:
    """`features` are those that the transform will apply to; the posteriors may come from others."""
    seen = np.bincount(posteriors.frames) > 0
    frames, rows = np.flatnonzero(seen), (np.cumsum(seen) - 1)[posteriors.frames]
    dimension = features.shape[1]
    precisions, targets = np.zeros((2, len(frames), dimension), np.float32)
    means, variances = (np.asarray(a, np.float32) for a in (mixtures.means, mixtures.variances))
    _sum_precisions(
        means, variances, rows, mixtures.members[posteriors.members], posteriors.weights, precisions, targets
    )
    extended = np.ones((len(frames) + LANES, dimension + 1), np.float32)[: len(frames)]  # with room to read past it
    extended[:, :-1] = features[frames]
    entries = (dimension + 1) * (dimension + 2) // 2
    products = aligned_rows((_FRAMES_AT_ONCE + 1) * whole_lanes(entries) // LANES).reshape(_FRAMES_AT_ONCE + 1, -1)
    products[:] = 0
    quadratic = np.zeros((dimension, products.shape[1]))
    for start in range(0, len(frames), _FRAMES_AT_ONCE):
        block = extended[start : start + _FRAMES_AT_ONCE]
        _outer_products(block, products)
        quadratic += product(precisions[start : start + _FRAMES_AT_ONCE].T, products[: len(block)])
    linear = targets.T.astype(np.float64) @ extended
    return TransformStats(float(posteriors.weights.sum()), on_grid(linear), on_grid(quadratic[:, :entries]))


@hot_kernel
def _sum_precisions(
    means: Array, variances: Array, rows: Array, gaussians: Array, weights: Array, precisions: Array, targets: Array
) -> None:
    """For each frame, add up γ / σ² in `precisions` and γ μ / σ² in `targets`."""
    for i in range(len(rows)):
        mean = means[gaussians[i]]
        variance = variances[gaussians[i]]
        weight = np.float32(weights[i])
        precision, target = precisions[rows[i]], targets[rows[i]]
        for k in range(len(mean)):
            weighted = weight / variance[k]
            precision[k] += weighted
            target[k] += weighted * mean[k]


@hot_kernel
def _outer_products(frames: Array, products: Array) -> None:
    """Row t of `products` gets the upper triangle of the outer product of frame t with itself.

    Whole vectors are read and written, so up to LANES elements past the last frame and its row.
    """
    size = frames.shape[1]
    for t in range(len(frames)):
        start = t * products.shape[1]
        for i in range(size):
            factor = simd.load_splat(frames, t * size + i)
            for j in range(0, size - i, LANES):
                simd.store_at(products, start + j, simd.multiply(factor, simd.load_at(frames, t * size + i + j)))
            start += size - i


def estimate_fmllr(stats: TransformStats) -> Array:
    """[A b] for one speaker. It is diagonal, or the identity, if the statistics cannot support more."""
    dimension = len(stats.linear)
    transform = np.eye(dimension, dimension + 1)
    quadratic = stats.quadratic_matrices()
    if stats.occupancy >= _FULL_FMLLR_FRAMES * (dimension + 1) and (inverses := _safe_inverses(quadratic)) is not None:
        _update_rows(transform, np.eye(dimension), inverses, stats.linear, stats.occupancy)
    elif stats.occupancy >= _DIAGONAL_FMLLR_FRAMES:
        for i in range(dimension):
            free = [i, dimension]
            if (inverses := _safe_inverses(quadratic[i][np.ix_(free, free)][None])) is not None:
                row = np.array([[1.0, 0.0]])
                _update_rows(row, np.eye(1), inverses, stats.linear[i, free][None].copy(), stats.occupancy)
                transform[i, free] = row[0]
    return coarsened(transform)


def estimate_stc(stats: TransformStats, mixtures: Mixtures, moments: Array) -> Array:
    """The square matrix under which the Gaussians are most nearly diagonal. `moments` are from the same frames."""
    dimension = mixtures.dimension
    occupancies, sums, _ = split_moments(moments)
    means = mixtures.means.astype(np.float64)
    # Σ γ (x - μ)(x - μ)ᵀ = Σ γ x xᵀ - h μᵀ - μ hᵀ, with h = Σ γ x - μ Σ γ / 2.
    halves = sums - 0.5 * occupancies * means
    centring = np.array([(halves / mixtures.variances[:, i : i + 1]).T @ means for i in range(dimension)])
    scatters = stats.quadratic_matrices()[:, :-1, :-1] - centring - centring.transpose(0, 2, 1)
    transform = np.eye(dimension)
    if (inverses := _safe_inverses(scatters)) is not None:
        _update_rows(transform, np.eye(dimension), inverses, np.zeros((dimension, dimension)), stats.occupancy)
    return coarsened(transform)


def _safe_inverses(matrices: Array) -> Array | None:
    """None unless all are positive definite and well conditioned."""
    try:
        np.linalg.cholesky(matrices)
        inverses = np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return None
    inflation = np.einsum("nii,nii->ni", matrices, inverses)
    return inverses if np.isfinite(inverses).all() and inflation.max() < _MAX_INFLATION else None


@kernel
def _update_rows(transform: Array, inverse: Array, inverses: Array, linear: Array, occupancy: float) -> None:
    """Maximise occupancy * log|det A| + Σ (wᵢ·K[i] - wᵢᵀ G[i] wᵢ / 2) over one row wᵢ of `transform` at a time.

    `inverses` holds each G[i]⁻¹. `inverse` is A⁻¹, whose columns give the cofactors; it is kept up to date.
    """
    rows, columns = transform.shape
    along = np.empty(columns)
    plain = np.zeros((rows, columns))
    change = np.empty(rows)
    cofactors = np.empty(rows)
    for i in range(rows):
        for j in range(columns):
            for k in range(columns):
                plain[i, k] += linear[i, j] * inverses[i, j, k]
    for step in range(_SWEEPS * rows):
        i = step % rows
        along[:] = 0
        for j in range(rows):
            cofactors[j] = inverse[j, i]
            for k in range(columns):
                along[k] += cofactors[j] * inverses[i, j, k]
        a, b = 0.0, 0.0
        for j in range(rows):
            a, b = a + along[j] * cofactors[j], b + plain[i, j] * cofactors[j]
        # The root of a α² + b α = occupancy that keeps the sign of the determinant.
        alpha = (math.sqrt(b * b + 4 * a * occupancy) - b) / (2 * a)
        change[:] = 0
        for j in range(columns):
            difference = alpha * along[j] + plain[i, j] - transform[i, j]
            transform[i, j] += difference
            if j < rows:
                for k in range(rows):
                    change[k] += difference * inverse[j, k]
        for j in range(rows):  # Sherman and Morrison
            factor = cofactors[j] / (1 + change[i])
            for k in range(rows):
                inverse[j, k] -= factor * change[k]
