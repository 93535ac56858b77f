"""Arithmetic that gives the same bits on every CPU with fused multiply-add.

BLAS adds in an order that suits the CPU, and numpy has a float32 logarithm for each kind. Training amplifies a last
bit: it moves one boundary in an alignment, which changes a split of a tree, and so every Gaussian.
"""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from kikitori.base.arrays import Array
from kikitori.kernels import simd
from kikitori.kernels.compiled import hot_kernel
from kikitori.kernels.simd import LANES, aligned_rows

_KEPT_BITS = 16


def whole_lanes(count: int) -> int:
    return -(-count // LANES) * LANES


def product(left: Array, right: Array) -> Array:
    """The float32 matrix product, at about the speed of BLAS. `left` may be transposed, or have rows that overlap."""
    (rows, inner), columns = left.shape, right.shape[1]
    if len(right) != inner:
        raise ValueError(f"cannot multiply {left.shape} by {right.shape}")
    if not left.size or not columns:
        return np.zeros((rows, columns), np.float32)
    if left.dtype != np.float32 or min(left.strides) < 0 or not left.flags.aligned:
        left = left.astype(np.float32)
    width = whole_lanes(columns)
    if columns < width or right.dtype != np.float32 or not right.flags.carray:
        padded = aligned_rows(inner * width // LANES).reshape(inner, width)
        padded[:, :columns], padded[:, columns:] = right, 0
        right = padded
    down, across = (stride // 4 for stride in left.strides)
    flat = as_strided(left, ((rows - 1) * down + (inner - 1) * across + 1,), (4,), writeable=False)
    result = np.empty((rows, width), np.float32)
    _multiply(flat, down, across, right, result)
    return np.ascontiguousarray(result[:, :columns])


@hot_kernel
def _multiply(left: Array, down: int, across: int, right: Array, result: Array) -> None:
    """Six rows at a time, whose sums hide one another's latency and still fit the registers of AVX2."""
    last, vectors = len(result) - 1, result.shape[1] // LANES
    for vector in range(vectors):
        for a in range(0, last + 1, 6):
            b, c, d, e, f = min(a + 1, last), min(a + 2, last), min(a + 3, last), min(a + 4, last), min(a + 5, last)
            sum_a = sum_b = sum_c = sum_d = sum_e = sum_f = simd.splat(0.0)
            for k in range(len(right)):
                x, place = simd.load(right, k * vectors + vector), k * across
                sum_a = simd.multiply_add(simd.load_splat(left, a * down + place), x, sum_a)
                sum_b = simd.multiply_add(simd.load_splat(left, b * down + place), x, sum_b)
                sum_c = simd.multiply_add(simd.load_splat(left, c * down + place), x, sum_c)
                sum_d = simd.multiply_add(simd.load_splat(left, d * down + place), x, sum_d)
                sum_e = simd.multiply_add(simd.load_splat(left, e * down + place), x, sum_e)
                sum_f = simd.multiply_add(simd.load_splat(left, f * down + place), x, sum_f)
            simd.store(result, a * vectors + vector, sum_a)
            simd.store(result, b * vectors + vector, sum_b)
            simd.store(result, c * vectors + vector, sum_c)
            simd.store(result, d * vectors + vector, sum_d)
            simd.store(result, e * vectors + vector, sum_e)
            simd.store(result, f * vectors + vector, sum_f)


def logarithm(values: Array) -> Array:
    """Of positive numbers, as float32. What is not finite stays so."""
    padded = np.ones(whole_lanes(values.size), np.float32)
    padded[: values.size] = values.ravel()
    _take_logs(padded)
    return padded[: values.size].reshape(values.shape)


@hot_kernel
def _take_logs(values: Array) -> None:
    for row in range(len(values) // LANES):
        x = simd.load(values, row)
        simd.store(values, row, simd.add(simd.log(x), simd.subtract(x, x)))


def coarsened(matrix: Array) -> Array:
    """Each row to 16 bits of its largest entry. That hides the last bits of a float64 result of LAPACK."""
    _, exponents = np.frexp(np.abs(matrix).max(axis=1, keepdims=True))
    return np.asarray(np.ldexp(np.rint(np.ldexp(matrix, _KEPT_BITS - exponents)), exponents - _KEPT_BITS) + 0.0)
