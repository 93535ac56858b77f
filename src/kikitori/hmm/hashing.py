"""An open-addressing hash table for kernels, in plain arrays."""

import numpy as np

from kikitori.base.arrays import Array
from kikitori.kernels.compiled import inline_kernel, kernel

EMPTY = -1


@kernel
def new_table(capacity: int) -> Array:
    """Rows of (first key, second key, value), for at most `capacity` entries."""
    size = 16
    while size < 1.3 * capacity:
        size *= 2
    return np.full((size, 3), EMPTY, np.int64)


@inline_kernel
def mix(value: int) -> int:
    """Spread the bits of a 64-bit integer (the finaliser of SplitMix64)."""
    bits = np.uint64(value)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(bits ^ (bits >> np.uint64(31)))  # type: ignore[return-value]


@inline_kernel
def set_default(table: Array, first: int, second: int, value: int) -> int:
    """The value stored under the key (first, second), which is `value` if the key is new."""
    mask = len(table) - 1
    row = mix(mix(first) + second) & mask
    while table[row, 2] != EMPTY:
        if table[row, 0] == first and table[row, 1] == second:
            return table[row, 2]
        row = (row + 1) & mask
    table[row, 0], table[row, 1], table[row, 2] = first, second, value
    return value
