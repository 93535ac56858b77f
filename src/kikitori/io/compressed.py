"""Kaldi's compressed matrices.

CM2 and CM3 quantise the whole matrix linearly. CM gives each column four percentiles, and each number a byte.
"""

import os
import struct
from typing import BinaryIO

import numpy as np

from kikitori.base.arrays import Array

_KNOTS = (0, 64, 192, 255)  # the bytes that stand for a column's least number, its quartiles and its greatest
_STEPS = 65535  # of the whole matrix's range, in which those four are given
_WEIGHTS = np.array([np.interp(np.arange(256), _KNOTS, one) for one in np.eye(4)])  # (4, 256)
_NUMBERS_AT_ONCE = 1 << 20


def require_bytes(file: BinaryIO, item_size: int, rows: int, columns: int = 1) -> None:
    """A damaged size must not become a huge allocation."""
    if min(rows, columns) < 0 or item_size * rows * columns > os.fstat(file.fileno()).st_size - file.tell():
        raise ValueError


def read_compressed(file: BinaryIO) -> Array:
    """Raises a ValueError or struct.error if it is damaged."""
    file.read(4)
    form = file.read(1)
    if form != b" " and (form not in (b"2", b"3") or file.read(1) != b" "):
        raise ValueError
    minimum, span, rows, columns = struct.unpack("<ffii", file.read(16))
    require_bytes(file, 1, rows, columns)

    def codes(dtype: str, *shape: int) -> Array:
        return np.frombuffer(file.read(np.dtype(dtype).itemsize * shape[0] * shape[1]), dtype).reshape(shape)

    if form != b" ":
        dtype, steps = ("<u2", _STEPS) if form == b"2" else ("u1", 255)
        return np.asarray(minimum + span / steps * codes(dtype, rows, columns), np.float32)
    require_bytes(file, 8, columns)
    values = ((minimum + span / _STEPS * codes("<u2", columns, 4)) @ _WEIGHTS).astype(np.float32)
    by_column = codes("u1", columns, rows)
    matrix = np.empty((rows, columns), np.float32)
    step, firsts = _NUMBERS_AT_ONCE // max(columns, 1) + 1, 256 * np.arange(columns)
    for start in range(0, rows, step):
        matrix[start : start + step] = values.take(by_column[:, start : start + step].T + firsts)
    return matrix


def write_compressed(file: BinaryIO, matrix: Array) -> None:
    """As CM. The matrix must have a row."""
    rows, columns = matrix.shape
    minimum = float(np.float32(matrix.min()))
    span = float(np.float32(max(float(matrix.max()) - minimum, 1e-6)))
    knots, codes = np.empty((columns, 4), "<u2"), np.empty((columns, rows), "u1")
    step = _NUMBERS_AT_ONCE // rows + 1
    for start in range(0, columns, step):
        block = (np.array(matrix[:, start : start + step].T, np.float32, order="C") - minimum) * (_STEPS / span)
        quartiles = np.rint(np.sort(block)[:, [0, rows // 4, 3 * rows // 4, rows - 1]]).clip(0, _STEPS)
        pieces = (
            np.clip(
                (block - quartiles[:, i, None]) / np.maximum(quartiles[:, i + 1, None] - quartiles[:, i, None], 1e-3),
                0,
                1,
            )
            * width
            for i, width in enumerate(np.diff(_KNOTS).tolist())
        )
        knots[start : start + step], codes[start : start + step] = quartiles, np.rint(sum(pieces))
    file.write(b"\0BCM " + struct.pack("<ffii", minimum, span, rows, columns) + knots.tobytes())
    file.write(codes.data)
