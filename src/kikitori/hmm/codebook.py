"""Codebooks for one stream of features: their distances (Ueda and Hattori, eqs. 1-3) and the nearest codewords."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from kikitori.base.arrays import Array
from kikitori.kernels.compiled import hot_kernel

# wlr: vectors are autocorrelations and then cepstra. power: vectors are one log power.
# gaussian: the distance is the negative log density.
Measure = Literal["squared", "euclidean", "wlr", "power", "gaussian"]

_DISTANCES_AT_ONCE = 1 << 16  # few enough to stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Codebook:
    measure: Measure
    centres: Array  # (codewords, dimension)
    variances: Array | None = None  # like `centres`, for the measure "gaussian"

    def nearest(self, vectors: Array, count: int = 1) -> tuple[Array, Array]:
        """The indices and the distances of the `count` nearest codewords, nearest first: (vectors, count) each."""
        right = self._right_factor()
        indices = np.zeros((len(vectors), count), np.int32)
        distances = np.full((len(vectors), count), np.inf)
        step = max(1, _DISTANCES_AT_ONCE // len(self.centres))
        for start in range(0, len(vectors), step):
            block = slice(start, start + step)
            _keep_lowest(self._left_factor(vectors[block]) @ right, indices[block], distances[block])
        return indices, np.sqrt(np.maximum(distances, 0)) if self.measure == "euclidean" else distances

    # Every distance, or for "euclidean" its square, is a product of a factor of the vector and one of the codeword.

    def _left_factor(self, x: Array) -> Array:
        x, ones = x.astype(np.float64), np.ones(len(x))
        if self.measure == "gaussian":
            return np.column_stack([x, x * x, ones])
        if self.measure == "power":
            return np.column_stack([np.exp(x), np.exp(-x), ones])
        return np.column_stack([x, self._own_term(x), ones])

    def _right_factor(self) -> Array:
        c, ones = self.centres.astype(np.float64), np.ones(len(self.centres))
        if self.variances is not None:
            constants = 0.5 * (c * c / self.variances + np.log(2 * np.pi * self.variances)).sum(axis=1)
            return np.column_stack([-c / self.variances, 0.5 / self.variances, constants]).T
        if self.measure == "power":
            return np.column_stack([np.exp(-c), np.exp(c), -2 * ones]).T
        crossed = np.roll(c, c.shape[1] // 2, axis=1) if self.measure == "wlr" else 2 * c
        return np.column_stack([-crossed, ones, self._own_term(c)]).T

    def _own_term(self, x: Array) -> Array:
        half = x.shape[1] // 2
        return np.asarray(np.einsum("ij,ij->i", *((x[:, :half], x[:, half:]) if self.measure == "wlr" else (x, x))))


def paired_distances(measure: Measure, vectors: Array, centres: Array) -> Array:
    """From each vector to the centre in the same row."""
    difference = vectors - centres
    if measure == "power":
        return np.asarray(2 * np.cosh(difference[:, 0]) - 2)
    if measure == "wlr":
        return np.asarray(np.einsum("ij,ij->i", *np.split(difference, 2, axis=1)))
    squares = np.einsum("ij,ij->i", difference, difference)
    return np.asarray(np.sqrt(squares) if measure == "euclidean" else squares)


def fuzzy_memberships(distances: Array, fuzziness: float) -> Array:
    """In proportion to distance ** (-1 / (fuzziness - 1)), for rows with the nearest first. An exact hit takes all."""
    floored = np.maximum(distances, 1e-30)
    shares = (floored[:, :1] / floored) ** (1 / (fuzziness - 1))
    return np.asarray(shares / shares.sum(axis=1, keepdims=True))


@hot_kernel
def _keep_lowest(table: Array, indices: Array, lowest: Array) -> None:
    """Insert each row of `table` (vectors, codewords) into the sorted rows of `lowest`, with its columns."""
    last = lowest.shape[1] - 1
    for row in range(len(table)):
        worst = lowest[row, last]
        for column in range(table.shape[1]):
            value = table[row, column]
            if value < worst:
                place = last
                while place and lowest[row, place - 1] > value:
                    lowest[row, place], indices[row, place] = lowest[row, place - 1], indices[row, place - 1]
                    place -= 1
                lowest[row, place], indices[row, place] = value, column
                worst = lowest[row, last]
