"""A vector of 16 float32 lanes, and a wide one of 8 float64 lanes, for use inside kernels.

numba vectorises neither `exp` nor a loop that keeps several sums in registers. These intrinsics emit LLVM's
portable vector types, which it maps to AVX-512, AVX2, SSE or NEON. None of them checks bounds.
"""

import ctypes
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from kikitori.base.arrays import Array
from kikitori.kernels.compiled import hot_kernel

LANES = 16
WIDE_LANES = 8
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDE_LANES)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_LN2 = math.log(2)
_ROUNDER = 1.5 * 2**23  # adding it leaves a small float32's nearest integer in the low bits

_intrinsic: Callable[[Any], Any] = intrinsic  # callers pass values, where the definitions below take types


class VectorType(types.Type):
    def __init__(self, wide: bool) -> None:
        super().__init__(name="Float64x8" if wide else "Float32x16")
        self.wide = wide


_vector: Any = VectorType(False)
_wide: Any = VectorType(True)


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES if numba_type.wide else _FLOATS)


def aligned_rows(count: int) -> Array:
    """An uninitialised (count, LANES) array whose rows do not straddle cache lines."""
    raw = np.empty((count + 1) * LANES, np.float32)
    skip = -ctypes.addressof(ctypes.c_char.from_buffer(raw.data)) % (4 * LANES) // 4
    return raw[skip : skip + count * LANES].reshape(count, LANES)


def _element(context: Any, builder: Any, signature: Any, arguments: Any, stride: int) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    index = context.cast(builder, arguments[1], signature.args[1], types.int64)
    return builder.gep(data, [builder.mul(index, index.type(stride))])


def _broadcast(builder: Any, scalar: Any, kind: Any = _FLOATS) -> Any:
    first = builder.insert_element(kind(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), kind.count)([0] * kind.count))


def _loader(name: str, result: Any, stride: int) -> Any:
    """From element `stride * index` on, of a contiguous array taken as flat. A wide vector may come from float32."""

    def typed(typing: Any, values: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            wanted = context.get_value_type(result)
            stored = ir.VectorType(context.get_value_type(values.dtype), wanted.count)
            address = _element(context, builder, signature, arguments, stride)
            loaded = builder.load(builder.bitcast(address, stored.as_pointer()), align=4, typ=stored)
            return loaded if stored == wanted else builder.fpext(loaded, wanted)

        return result(values, index), emit

    typed.__name__ = typed.__qualname__ = name
    return intrinsic(typed)


def _storer(name: str, stride: int) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _element(context, builder, signature, arguments, stride)
        builder.store(arguments[2], builder.bitcast(address, arguments[2].type.as_pointer()), align=4)
        return context.get_dummy_value()

    def typed(typing: Any, values: Any, index: Any, value: Any) -> Any:
        return types.none(values, index, value), emit

    typed.__name__ = typed.__qualname__ = name
    return intrinsic(typed)


@_intrinsic
def splat_wide(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _broadcast(builder, arguments[0], _DOUBLES)

    return _wide(types.float64), emit


@_intrinsic
def lanes_above(typing: Any, a: Any, b: Any) -> Any:
    """Bit i is set if a > b in lane i."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.zext(builder.bitcast(builder.fcmp_ordered(">", *arguments), ir.IntType(LANES)), ir.IntType(64))

    return types.int64(a, b), emit


@_intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.true_bit)

    return types.uint64(types.int64), emit


@_intrinsic
def load_splat(typing: Any, values: Any, index: Any) -> Any:
    """Element `index` of a contiguous float32 array, taken as flat, in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _broadcast(builder, builder.load(_element(context, builder, signature, arguments, 1)))

    return _vector(values, index), emit


@_intrinsic
def splat(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _broadcast(builder, context.cast(builder, arguments[0], signature.args[0], types.float32))

    return _vector(value), emit


@_intrinsic
def prefetch(typing: Any, values: Any, index: Any) -> Any:
    """Start loading element `index` of a contiguous array into the cache."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(_element(context, builder, signature, arguments, 1), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        read, keep, data = map(cgutils.int32_t, (0, 3, 1))
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), [address, read, keep, data]
        )
        return context.get_dummy_value()

    return types.none(values, index), emit


@_intrinsic
def multiply_add(typing: Any, a: Any, b: Any, c: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS] * 3)
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.v16f32"), arguments)

    return _vector(a, b, c), emit


def _binary(name: str, build: Callable[[Any, Any, Any], Any]) -> Any:
    def typed(typing: Any, a: Any, b: Any) -> Any:
        return a(a, b), lambda context, builder, signature, arguments: build(builder, *arguments)

    typed.__name__ = typed.__qualname__ = name
    return intrinsic(typed)


def _bits(builder: Any, value: Any) -> Any:
    return builder.bitcast(value, _INTEGERS)


def _scale(builder: Any, value: Any, rounded: Any) -> Any:
    """value * 2**n, where `rounded` is n + _ROUNDER."""
    exponent = builder.shl(_bits(builder, rounded), _INTEGERS([23] * LANES))
    return builder.bitcast(builder.add(_bits(builder, value), exponent), _FLOATS)


def _octave(builder: Any, value: Any, base: Any) -> Any:
    """floor(log2(value / base))."""
    difference = builder.sub(_bits(builder, value), _bits(builder, base))
    return builder.sitofp(builder.ashr(difference, _INTEGERS([23] * LANES)), _FLOATS)


load = _loader("load", _vector, LANES)  # a row of an (n, LANES) array
load_at = _loader("load_at", _vector, 1)
load_wide = _loader("load_wide", _wide, 1)
store = _storer("store", LANES)
store_at = _storer("store_at", 1)
add = _binary("add", lambda builder, a, b: builder.fadd(a, b))
subtract = _binary("subtract", lambda builder, a, b: builder.fsub(a, b))
multiply = _binary("multiply", lambda builder, a, b: builder.fmul(a, b))
divide = _binary("divide", lambda builder, a, b: builder.fdiv(a, b))
maximum = _binary("maximum", lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_times_power_of_two = _binary("times_power_of_two", _scale)
_octave_above = _binary("octave_above", _octave)


@hot_kernel
def exp(x: Any) -> Any:
    """For x ≤ 0, to a relative error of 1e-5. Arguments below -60 count as -60, which avoids slow denormals."""
    x = maximum(x, splat(-60.0))
    rounded = multiply_add(x, splat(1 / _LN2), splat(_ROUNDER))
    r = multiply_add(subtract(rounded, splat(_ROUNDER)), splat(-_LN2), x)
    series = multiply_add(r, splat(1 / 120), splat(1 / 24))
    series = multiply_add(series, r, splat(1 / 6))
    series = multiply_add(series, r, splat(1 / 2))
    series = multiply_add(series, r, splat(1.0))
    return _times_power_of_two(multiply_add(series, r, splat(1.0)), rounded)


@hot_kernel
def log(x: Any) -> Any:
    """For normal positive x, by log m = 2 artanh((m - 1) / (m + 1)) on the mantissa in [√½, √2)."""
    octave = _octave_above(x, splat(0.5**0.5))
    mantissa = _times_power_of_two(x, subtract(splat(_ROUNDER), octave))
    s = divide(subtract(mantissa, splat(1.0)), add(mantissa, splat(1.0)))
    square = multiply(s, s)
    series = multiply_add(square, splat(2 / 7), splat(2 / 5))
    series = multiply_add(series, square, splat(2 / 3))
    series = multiply_add(series, square, splat(2.0))
    return multiply_add(octave, splat(_LN2), multiply(series, s))
