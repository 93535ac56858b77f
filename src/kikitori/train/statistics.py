"""Statistics of Gaussians. They add, and they add exactly.

Every term is rounded to a multiple of 2**-20 before it is summed, so a float64 sum below 2**33 does not depend on
the order of its terms, and so not on how the data was split into jobs.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kikitori import simd
from kikitori.arrays import Array
from kikitori.compiled import hot_kernel, inline_kernel, kernel
from kikitori.hmm.align import Posteriors
from kikitori.hmm.mixtures import Mixtures, PackedMixtures
from kikitori.hmm.scores import member_scratch, score_members
from kikitori.simd import LANES, aligned_rows

_ROUNDER = 1.5 * 2.0**32  # (x + this) - this rounds a float64 to a multiple of 2**-20
_MIN_POSTERIOR = 1e-3  # of a Gaussian within its pdf


def on_grid(values: Any) -> Any:
    return (values + _ROUNDER) - _ROUNDER


class MemberPosteriors(NamedTuple):
    """How much of each frame belongs to each member of a mixture."""

    frames: Array
    members: Array  # indices into Mixtures.members
    weights: Array
    log_likelihood: float  # of the frames under their pdfs, weighted


@dataclass
class GaussianStats:
    moments: Array  # (Gaussians, 1 + 2 * dimension): occupancy, Σx, Σx²
    member_occupancies: Array

    @staticmethod
    def zeros(mixtures: Mixtures) -> "GaussianStats":
        return GaussianStats(
            np.zeros((len(mixtures.means), 1 + 2 * mixtures.dimension)), np.zeros(len(mixtures.members))
        )

    def __add__(self, other: "GaussianStats") -> "GaussianStats":
        return GaussianStats(self.moments + other.moments, self.member_occupancies + other.member_occupancies)

    def add(self, mixtures: Mixtures, posteriors: MemberPosteriors, features: Array) -> None:
        add_frames(self.moments, features, posteriors.frames, mixtures.members[posteriors.members], posteriors.weights)
        self.member_occupancies += np.bincount(posteriors.members, posteriors.weights, len(mixtures.members))

    def observe(self, mixtures: Mixtures, features: Array, posteriors: Posteriors) -> float:
        """Add these frames. Returns their log-likelihood."""
        members = member_posteriors(mixtures, features, posteriors)
        self.add(mixtures, members, features)
        return members.log_likelihood


def split_moments(moments: Array) -> tuple[Array, Array, Array]:
    """Occupancy (as a column), sums and sums of squares."""
    dimension = moments.shape[-1] // 2
    return moments[..., :1], moments[..., 1 : 1 + dimension], moments[..., 1 + dimension :]


def mean_and_variance(moments: Array) -> tuple[Array, Array]:
    occupancy, sums, squares = split_moments(moments)
    scale = 1 / np.maximum(occupancy, 1e-10)
    means = sums * scale
    return means, squares * scale - means**2


def member_posteriors(mixtures: Mixtures, features: Array, posteriors: Posteriors) -> MemberPosteriors:
    """Share each state posterior out among the pdf's Gaussians, dropping the negligible shares."""
    packed = mixtures.packed
    order, offsets = _group_by_pdf(posteriors.pdfs, mixtures.pdf_count)
    block, scratch = aligned_rows(mixtures.dimension + 2), member_scratch(packed)
    capacity = 8 * len(order) + 1
    while True:
        found = MemberPosteriors(np.empty(capacity, np.int32), np.empty(capacity, np.int32), np.empty(capacity), 0.0)
        count, total = _share_out(packed, features, posteriors, order, offsets, block, scratch, found)
        if count < capacity:
            return MemberPosteriors(found.frames[:count], found.members[:count], found.weights[:count], total)
        capacity = count + 1


@kernel
def _group_by_pdf(pdfs: Array, count: int) -> tuple[Array, Array]:
    offsets = np.zeros(count + 2, np.int64)
    for pdf in pdfs:
        offsets[pdf + 2] += 1
    for i in range(count):
        offsets[i + 2] += offsets[i + 1]
    order = np.empty(len(pdfs), np.int64)
    for i in range(len(pdfs)):
        order[offsets[pdfs[i] + 1]] = i
        offsets[pdfs[i] + 1] += 1
    return order, offsets


@inline_kernel
def _rounded(value: float) -> float:
    return (value + _ROUNDER) - _ROUNDER


@hot_kernel
def _share_out(
    mixtures: PackedMixtures,
    features: Array,
    posteriors: Posteriors,
    order: Array,
    offsets: Array,
    block: Array,
    scratch: Array,
    found: MemberPosteriors,
) -> tuple[int, float]:
    """The frames of one pdf are gathered into blocks. Returns the entries needed and the total log-likelihood."""
    dimension = features.shape[1]
    count, log_likelihood = 0, 0.0
    block[:] = 0
    for pdf in range(len(mixtures.offsets) - 1):
        first = mixtures.offsets[pdf]
        for start in range(offsets[pdf], offsets[pdf + 1], LANES):
            lanes = min(LANES, offsets[pdf + 1] - start)
            for lane in range(lanes):
                row = features[posteriors.frames[order[start + lane]]]
                for k in range(dimension):
                    block[k, lane] = row[k]
            best, total = score_members(mixtures, pdf, block, 0, scratch)
            simd.store(block, dimension, total)
            simd.store(block, dimension + 1, simd.add(best, simd.log(total)))
            for lane in range(lanes):
                entry = order[start + lane]
                weight = posteriors.weights[entry]
                log_likelihood += _rounded(weight * block[dimension + 1, lane])
                threshold, scale = _MIN_POSTERIOR * block[dimension, lane], weight / block[dimension, lane]
                for i in range(mixtures.offsets[pdf + 1] - first):
                    slot = np.uint64(min(count, len(found.frames) - 1))  # written always: a branch would mispredict
                    found.frames[slot], found.members[slot] = posteriors.frames[entry], first + i
                    found.weights[slot] = _rounded(scratch[i, lane] * scale)
                    count += scratch[i, lane] > threshold
    return count, log_likelihood


@hot_kernel
def add_frames(moments: Array, features: Array, frames: Array, rows: Array, weights: Array) -> None:
    """Add each listed frame, with its weight, to a row of `moments` (rows, 1 + 2 * dimension)."""
    dimension = features.shape[1]
    for i in range(len(frames)):
        x, weight, row = features[frames[i]], weights[i], moments[rows[i]]
        row[0] += weight
        sums, squares = row[1 : 1 + dimension], row[1 + dimension :]
        for k in range(dimension):
            weighted = weight * x[k]
            sums[k] += _rounded(weighted)
            squares[k] += _rounded(weighted * x[k])
