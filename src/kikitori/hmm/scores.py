"""Log-likelihoods of pdfs on frames, computed for a block of frames when a search first asks for one of them.

The frames of a block lie across the lanes of a vector, so one Gaussian is scored on all of them at once. That runs
at the speed of a matrix product, yet touches only the pdfs inside the beam.
"""

from typing import Any, NamedTuple

import numpy as np

from kikitori.base.arrays import Array
from kikitori.hmm.mixtures import Mixtures, PackedMixtures
from kikitori.kernels import simd
from kikitori.kernels.compiled import hot_kernel, inline_kernel, kernel
from kikitori.kernels.simd import LANES, aligned_rows

_CACHED_GAUSSIANS = 2000  # so many stay in the processor's cache from block to block, and more are fetched ahead
_BARRED = -1e5  # finite, so that a search with no other way goes on


class Scores(NamedTuple):
    """A cache with `ways` blocks for each pdf; block b goes to way b % ways. Read it with `log_likelihood`."""

    frames: int
    pdfs: int
    pairs: int  # 1 if two frames in a row share one score, else 0
    ways: int  # a power of two
    table: Array  # (ways * pdfs, LANES)
    held: Array  # (ways * pdfs,): the block in each row of the table
    blocks: Array  # (blocks * dimension, LANES): the features, transposed
    scratch: Array  # (largest mixture + 3, LANES)
    mixtures: PackedMixtures
    groups: Array = np.zeros(0, np.int32)  # of each pdf; this and the next are for `restricted`
    allowed: Array = np.zeros((0, 0), np.uint16)  # (blocks, groups): a bit for each lane


def member_scratch(mixtures: PackedMixtures) -> Array:
    return aligned_rows(mixtures.largest + 3)


def mixture_scores(mixtures: Mixtures, features: Array, ways: int = 1, in_pairs: bool = False) -> Scores:
    """One way is enough for a reader that goes through the frames in order.

    `in_pairs`, two frames get the score of their mean. That is half the work, for a search whose lattices are rescored.
    """
    frames, rows = len(features), ways * mixtures.pdf_count
    if in_pairs:
        features = (features[::2] + features[np.minimum(np.arange(1, frames + 1, 2), frames - 1)]) / 2
    blocks = aligned_rows(-(-len(features) // LANES) * features.shape[1])
    _transpose_blocks(np.ascontiguousarray(features, np.float32), blocks)
    held = np.full(rows, -1, np.int32)
    packed = mixtures.packed
    table, scratch = aligned_rows(rows), member_scratch(packed)
    return Scores(frames, mixtures.pdf_count, int(in_pairs), ways, table, held, blocks, scratch, packed)


def restricted(scores: Scores, groups: Array, allowed: Array) -> Scores:
    """Of mixtures. A pdf is all but impossible, and costs no work, unless `allowed` (frames, groups) has its group."""
    padded = np.pad(allowed, ((0, -len(allowed) % (LANES << scores.pairs)), (0, 0)))
    lanes = padded.reshape(-1, LANES, 1 << scores.pairs, allowed.shape[1]).any(axis=2)
    bits = (lanes << np.arange(LANES, dtype=np.uint16)[:, None]).sum(axis=1, dtype=np.uint16)
    return scores._replace(groups=groups.astype(np.int32), allowed=bits)


def table_scores(log_likelihoods: Array) -> Scores:
    """Scores of any kind of emission, given in full as (frames, pdfs)."""
    frames, pdfs = log_likelihoods.shape
    ways = 1 << (max(frames - 1, 0) // LANES).bit_length()
    table = aligned_rows(ways * pdfs)
    _transpose_blocks(np.ascontiguousarray(log_likelihoods, np.float32), table)
    unused = Mixtures.single(np.zeros((1, 1)), np.ones((1, 1))).packed
    return Scores(frames, pdfs, 0, ways, table, np.repeat(np.arange(ways, dtype=np.int32), pdfs), table, table, unused)


@inline_kernel
def log_likelihood(scores: Scores, pdf: int, frame: int) -> float:
    place = frame >> scores.pairs
    block = place >> 4  # LANES is 2**4
    row = np.uint64((block & (scores.ways - 1)) * scores.pdfs + pdf)
    if scores.held[row] != block:
        _fill(scores, pdf, block, row)
    return scores.table[row, np.uint64(place & (LANES - 1))]


def all_log_likelihoods(scores: Scores) -> Array:
    """(frames, pdfs)."""
    values = np.empty((scores.frames, scores.pdfs), np.float32)
    _read_all(scores, values)
    return values


@hot_kernel
def _read_all(scores: Scores, values: Array) -> None:
    for first in range(0, scores.frames, LANES):
        for pdf in range(scores.pdfs):
            for frame in range(first, min(first + LANES, scores.frames)):
                values[np.uint64(frame), np.uint64(pdf)] = log_likelihood(scores, pdf, frame)


@hot_kernel
def _fill(scores: Scores, pdf: int, block: int, row: Any) -> None:
    mixtures = scores.mixtures
    dimension = mixtures.whiteners.shape[1]
    first_row = block * dimension
    scores.held[row] = block
    allowed = scores.allowed[block, scores.groups[pdf]] if len(scores.groups) else (1 << LANES) - 1
    if not allowed:
        simd.store(scores.table, row, simd.splat(_BARRED))
        return
    if len(mixtures.whiteners) > _CACHED_GAUSSIANS:
        for member in range(mixtures.offsets[pdf], min(mixtures.offsets[pdf] + 4, mixtures.offsets[pdf + 1])):
            for k in range(0, 2 * dimension, LANES):
                simd.prefetch(mixtures.whiteners, 2 * dimension * mixtures.members[member] + k)
    best, total = score_members(mixtures, pdf, scores.blocks, first_row, scores.scratch)
    simd.store(scores.table, row, simd.multiply(simd.add(best, simd.log(total)), simd.splat(mixtures.scale)))
    if allowed != (1 << LANES) - 1:
        for lane in range(LANES):
            scores.table[row, lane] = scores.table[row, lane] if allowed >> lane & 1 else _BARRED


@inline_kernel
def _add_square(total: Any, x: Any, whiteners: Array, index: int) -> Any:
    whitened = simd.multiply_add(x, simd.load_splat(whiteners, index), simd.load_splat(whiteners, index + 1))
    return simd.multiply_add(whitened, whitened, total)


@hot_kernel
def score_members(mixtures: PackedMixtures, pdf: int, blocks: Array, first_row: int, scratch: Array) -> Any:
    """Score one pdf on the block in rows [first_row, first_row + dimension) of `blocks`.

    Returns the best member's log density and the sum of the members' densities relative to it, as vectors.
    Row i of `scratch` gets the relative density of member i.
    """
    whiteners, members = mixtures.whiteners, mixtures.members
    dimension = whiteners.shape[1]
    first, count = mixtures.offsets[pdf], mixtures.offsets[pdf + 1] - mixtures.offsets[pdf]
    zero = simd.splat(0.0)
    i = 0
    while i < count:
        a = 2 * dimension * members[first + i]
        if count - i >= 3:  # four independent sums hide the latency of a multiply-add
            b, c = 2 * dimension * members[first + i + 1], 2 * dimension * members[first + i + 2]
            d = 2 * dimension * members[first + min(i + 3, count - 1)]
            sum_a, sum_b, sum_c, sum_d = zero, zero, zero, zero
            last = first + count - 1
            next_a, next_b = members[min(first + i + 4, last)], members[min(first + i + 5, last)]
            next_c, next_d = members[min(first + i + 6, last)], members[min(first + i + 7, last)]
            for k in range(dimension):
                if not k & (LANES // 2 - 1):  # at each cache line; a large model waits for memory half of the time
                    simd.prefetch(whiteners, 2 * (dimension * next_a + k))
                    simd.prefetch(whiteners, 2 * (dimension * next_b + k))
                    simd.prefetch(whiteners, 2 * (dimension * next_c + k))
                    simd.prefetch(whiteners, 2 * (dimension * next_d + k))
                x = simd.load(blocks, first_row + k)
                sum_a = _add_square(sum_a, x, whiteners, a + 2 * k)
                sum_b = _add_square(sum_b, x, whiteners, b + 2 * k)
                sum_c = _add_square(sum_c, x, whiteners, c + 2 * k)
                sum_d = _add_square(sum_d, x, whiteners, d + 2 * k)
            simd.store(scratch, i + 2, sum_c)
            simd.store(scratch, i + 3, sum_d)
        else:
            b = 2 * dimension * members[first + min(i + 1, count - 1)]
            sum_a, sum_b = zero, zero
            for k in range(dimension):
                x = simd.load(blocks, first_row + k)
                sum_a = _add_square(sum_a, x, whiteners, a + 2 * k)
                sum_b = _add_square(sum_b, x, whiteners, b + 2 * k)
        simd.store(scratch, i, sum_a)
        simd.store(scratch, i + 1, sum_b)
        i += 4

    best = simd.splat(-3e38)
    for i in range(count):
        density = simd.subtract(simd.load_splat(mixtures.constants, first + i), simd.load(scratch, i))
        simd.store(scratch, i, density)
        best = simd.maximum(density, best)
    total = zero
    for i in range(count):
        relative = simd.exp(simd.subtract(simd.load(scratch, i), best))
        simd.store(scratch, i, relative)
        total = simd.add(total, relative)
    return best, total


@kernel
def _transpose_blocks(values: Array, blocks: Array) -> None:
    """(frames, n) to (blocks * n, LANES). The last frame fills up the last block."""
    frames, width = values.shape
    for block in range(-(-frames // LANES)):
        for lane in range(LANES):
            row = values[min(block * LANES + lane, frames - 1)]
            for k in range(width):
                blocks[np.uint64(block * width + k), lane] = row[k]
