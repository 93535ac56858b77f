"""Statistics of Gaussians. They add, and they add exactly.

Every term is rounded to a multiple of 2**-20 before it is summed, so a float64 sum below 2**33 does not depend on
the order of its terms, and so not on how the data was split into jobs.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kikitori.base.arrays import Array
from kikitori.hmm.align import Posteriors
from kikitori.hmm.mixtures import Mixtures, PackedMixtures
from kikitori.hmm.scores import member_scratch, score_members
from kikitori.kernels import simd
from kikitori.kernels.compiled import hot_kernel, inline_kernel, kernel
from kikitori.kernels.simd import LANES, WIDE_LANES, aligned_rows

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

    def __sub__(self, other: "GaussianStats") -> "GaussianStats":
        return GaussianStats(self.moments - other.moments, self.member_occupancies - other.member_occupancies)

    def add(self, mixtures: Mixtures, posteriors: MemberPosteriors, features: Array) -> None:
        gaussians = _count_members(posteriors, mixtures.packed.members, self.member_occupancies)
        add_frames(self.moments, features, posteriors.frames, gaussians, posteriors.weights)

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
    features = np.ascontiguousarray(features)
    grouped = _group_by_pdf(posteriors, mixtures.pdf_count)
    block, scratch = aligned_rows(mixtures.dimension + 2), member_scratch(packed)
    capacity = 8 * len(posteriors.pdfs) + 1
    while True:
        found = MemberPosteriors(np.empty(capacity, np.int32), np.empty(capacity, np.int32), np.empty(capacity), 0.0)
        count, total = _share_out(packed, features, *grouped, block, scratch, np.empty(LANES), found)
        if count < capacity:
            return MemberPosteriors(found.frames[:count], found.members[:count], found.weights[:count], total)
        capacity = count + 1


@kernel
def _group_by_pdf(posteriors: Posteriors, count: int) -> tuple[Array, Array, Array]:
    """The frames and weights in the order of their pdfs, and where each pdf's begin."""
    pdfs, offsets = posteriors.pdfs, np.zeros(count + 2, np.int64)
    for pdf in pdfs:
        offsets[np.uint64(pdf + 2)] += 1
    for i in range(count):
        offsets[i + 2] += offsets[i + 1]
    frames, weights = np.empty(len(pdfs), np.int32), np.empty(len(pdfs))
    for i in range(len(pdfs)):
        place = np.uint64(offsets[np.uint64(pdfs[i] + 1)])
        frames[place], weights[place] = posteriors.frames[i], posteriors.weights[i]
        offsets[np.uint64(pdfs[i] + 1)] += 1
    return frames, weights, offsets


@inline_kernel
def _prefetch_row(features: Array, frame: int) -> None:
    """As far as the usual 40 dimensions go."""
    start = frame * features.shape[1]
    simd.prefetch(features, start)
    simd.prefetch(features, start + LANES)
    simd.prefetch(features, start + 2 * LANES)
    simd.prefetch(features, start + features.shape[1] - 1)


@inline_kernel
def _rounded(value: float) -> float:
    return (value + _ROUNDER) - _ROUNDER


@hot_kernel
def _share_out(
    mixtures: PackedMixtures,
    features: Array,
    frames: Array,
    weights: Array,
    offsets: Array,
    block: Array,
    scratch: Array,
    scales: Array,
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
                row = features[np.uint64(frames[np.uint64(start + lane)])]
                _prefetch_row(features, frames[np.uint64(min(start + lane + LANES, len(frames) - 1))])
                for k in range(dimension):
                    block[k, np.uint64(lane)] = row[k]
            best, total = score_members(mixtures, pdf, block, 0, scratch)
            simd.store(block, dimension, total)
            simd.store(block, dimension + 1, simd.add(best, simd.log(total)))
            for lane in range(lanes):
                weight = weights[np.uint64(start + lane)]
                log_likelihood += _rounded(weight * block[dimension + 1, lane])
                scales[lane] = weight / block[dimension, lane]
            least = simd.multiply(total, simd.splat(_MIN_POSTERIOR))
            for i in range(mixtures.offsets[pdf + 1] - first):
                waiting = simd.lanes_above(simd.load(scratch, i), least) & ((1 << lanes) - 1)
                while waiting:
                    first_lane = simd.lowest_bit(waiting)
                    slot = np.uint64(min(count, len(found.frames) - 1))
                    found.frames[slot], found.members[slot] = frames[np.uint64(start) + first_lane], first + i
                    found.weights[slot] = _rounded(scratch[i, first_lane] * scales[first_lane])
                    count, waiting = count + 1, waiting & (waiting - 1)
    return count, log_likelihood


@kernel
def _count_members(posteriors: MemberPosteriors, members: Array, occupancies: Array) -> Array:
    """Add each entry's weight to its member's occupancy. Returns each entry's Gaussian."""
    gaussians = np.empty(len(posteriors.members), np.int64)
    for i in range(len(gaussians)):
        member = np.uint64(posteriors.members[i])
        occupancies[member] += posteriors.weights[i]
        gaussians[i] = members[member]
    return gaussians


def add_frames(moments: Array, features: Array, frames: Array, rows: Array, weights: Array) -> None:
    """Add each listed frame, with its weight, to a row of `moments` (rows, 1 + 2 * dimension)."""
    assert moments.flags.c_contiguous
    assert moments.dtype == np.float64
    _add_frames(moments, np.ascontiguousarray(features), frames, rows, weights)


@inline_kernel
def _add_rounded(moments: Array, index: int, values: Any) -> None:
    rounder = simd.splat_wide(_ROUNDER)
    rounded = simd.subtract(simd.add(values, rounder), rounder)
    simd.store_at(moments, index, simd.add(simd.load_wide(moments, index), rounded))


@hot_kernel
def _add_frames(moments: Array, features: Array, frames: Array, rows: Array, weights: Array) -> None:
    dimension = features.shape[1]
    whole = dimension - dimension % WIDE_LANES
    for i in range(len(frames)):
        _prefetch_row(features, frames[np.uint64(min(i + 2 * LANES, len(frames) - 1))])
        frame = np.uint64(frames[i])
        row = np.uint64(rows[i])
        weight = weights[i]
        moments[row, 0] += weight
        sums = rows[i] * moments.shape[1] + 1
        for k in range(0, whole, WIDE_LANES):
            x = simd.load_wide(features, frames[i] * dimension + k)
            weighted = simd.multiply(simd.splat_wide(weight), x)
            _add_rounded(moments, sums + k, weighted)
            _add_rounded(moments, sums + dimension + k, simd.multiply(weighted, x))
        for k in range(whole, dimension):
            value = features[frame, np.uint64(k)]
            moments[row, np.uint64(1 + k)] += _rounded(weight * value)
            moments[row, np.uint64(1 + dimension + k)] += _rounded(weight * value * value)
