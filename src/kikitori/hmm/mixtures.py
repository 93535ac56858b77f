"""Emission densities: one pool of diagonal Gaussians, and each pdf as a list of (Gaussian, weight)."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array, rows_of
from kikitori.kernels.compiled import hot_kernel
from kikitori.kernels.repeatable import logarithm


class PackedMixtures(NamedTuple):
    """The form that kernels score. A member's log density is constant - Σ (scale * x + shift)²."""

    offsets: Array
    members: Array
    constants: Array  # (members,) float32, with the log weight
    whiteners: Array  # (Gaussians, dimension, 2) float32: scale and shift
    scale: np.float32
    largest: int  # of the mixtures


@dataclass(frozen=True, eq=False)
class Mixtures:
    """Pdf p has the Gaussians members[offsets[p]:offsets[p + 1]]. Several pdfs may list the same Gaussian."""

    means: Array  # (Gaussians, dimension)
    variances: Array
    offsets: Array  # (pdfs + 1,)
    members: Array
    weights: Array  # like `members`
    occupancies: Array  # (Gaussians,): the frames that each had in training
    leaves: Array  # (Gaussians,): the leaf of the grown tree that each descends from
    scale: float = 1.0  # of the pdfs' log-likelihoods in a search; that of the front end

    @staticmethod
    def single(means: Array, variances: Array, occupancies: Array | None = None) -> "Mixtures":
        count = len(means)
        ones, each = np.ones(count), np.arange(count)
        return Mixtures(
            means, variances, np.arange(count + 1), each, ones, ones if occupancies is None else occupancies, each
        )

    def with_weights(self, weights: Array) -> "Mixtures":
        """Scaled to sum to one in each pdf."""
        return dataclasses.replace(self, weights=weights / self.sum_by_pdf(weights)[self.pdf_of_member])

    @property
    def pdf_count(self) -> int:
        return len(self.offsets) - 1

    @property
    def size(self) -> int:
        return len(self.means)

    @property
    def dimension(self) -> int:
        return int(self.means.shape[1])

    @functools.cached_property
    def pdf_of_member(self) -> Array:
        return rows_of(self.offsets)

    def sum_by_pdf(self, of_members: Array) -> Array:
        return np.bincount(self.pdf_of_member, of_members, self.pdf_count)

    def sum_by_gaussian(self, of_members: Array) -> Array:
        return np.bincount(self.members, of_members, len(self.means))

    @functools.cached_property
    def packed(self) -> PackedMixtures:
        whiteners = np.empty((*self.means.shape, 2), np.float32)
        scales = np.empty(self.means.shape, np.float32)
        means, variances = (np.ascontiguousarray(values, np.float32).ravel() for values in (self.means, self.variances))
        _whiten(means, variances, scales.ravel(), whiteners.ravel())
        normalisers = logarithm(scales).sum(axis=1, dtype=np.float64) - 0.5 * self.dimension * np.log(np.pi)
        constants = (normalisers[self.members] + np.log(self.weights)).astype(np.float32)
        offsets, members = self.offsets.astype(np.int64), self.members.astype(np.int64)
        return PackedMixtures(
            offsets, members, constants, whiteners, np.float32(self.scale), int(np.diff(offsets).max())
        )


@hot_kernel
def _whiten(means: Array, variances: Array, scales: Array, whiteners: Array) -> None:
    for i in range(len(means)):
        scale = np.sqrt(np.float32(0.5) / variances[i])
        scales[i], whiteners[np.uint64(2 * i)], whiteners[np.uint64(2 * i + 1)] = scale, scale, -means[i] * scale
