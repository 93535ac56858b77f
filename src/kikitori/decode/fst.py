"""Moving transducers between arrays and kaldifst, through OpenFst's binary "vector" format.

kaldifst's own interface goes one arc at a time, which is too slow for millions of them. After the header, each state
has its final cost, the number of its arcs in 64 bits, and those arcs.
"""

import struct
from typing import Any, NamedTuple

import kaldifst
import numpy as np

from kikitori.base.arrays import Array, offsets_of
from kikitori.base.errors import KikitoriError
from kikitori.io.scratch import scratch_folder
from kikitori.kernels.compiled import kernel

FST_ARC = np.dtype([("input", "<i4"), ("output", "<i4"), ("cost", "<f4"), ("target", "<i4")])
_STATE = np.dtype([("final", "<f4"), ("arcs", "<i8")])
_STATE_WORDS, _ARC_WORDS = _STATE.itemsize // 4, FST_ARC.itemsize // 4
# Magic number, type names, version, flags, properties, start, states, arcs.
_HEADER = struct.Struct("<ii6si8siiQqqq")
_MAGIC, _VERSION, _EXPANDED_AND_MUTABLE = 2125659606, 2, 3


class Transducer(NamedTuple):
    """Label 0 is epsilon."""

    sources: Array
    arcs: Array
    finals: Array
    start: int


def to_arrays(fst: Any) -> Transducer:
    with scratch_folder() as folder:
        path = folder / "fst"
        if not fst.write(str(path)):
            raise KikitoriError(f"{folder}: a graph could not be written. Make room there, or set TMPDIR.")
        words = np.fromfile(path, "<i4", offset=_HEADER.size)
    counts = _arc_counts(words, fst.num_states)
    of_states = _state_mask(counts)
    sources = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    return Transducer(sources, words[~of_states].view(FST_ARC), words[of_states].view(_STATE)["final"], fst.start)


def to_kaldifst(transducer: Transducer, sort_by: str = "input") -> Any:
    sources, arcs, finals, start = transducer
    states = np.empty(len(finals), _STATE)
    states["final"], states["arcs"] = finals, np.bincount(sources, minlength=len(finals))
    of_states = _state_mask(states["arcs"])
    words = np.empty(len(of_states), "<i4")
    words[of_states], words[~of_states] = states.view("<i4"), arcs[np.lexsort((arcs[sort_by], sources))].view("<i4")
    kinds = (6, b"vector", 8, b"standard")
    header = _HEADER.pack(_MAGIC, *kinds, _VERSION, 0, _EXPANDED_AND_MUTABLE, start, len(finals), len(arcs))
    with scratch_folder() as folder:
        path = folder / "fst"
        path.write_bytes(header + words.tobytes())
        return kaldifst.StdVectorFst.read(str(path))


def _state_mask(arc_counts: Array) -> Array:
    """Which of the file's 32-bit words belong to a state, and not to an arc."""
    starts = offsets_of(_STATE_WORDS + _ARC_WORDS * arc_counts)
    mask = np.zeros(starts[-1], bool)
    mask[starts[:-1, None] + np.arange(_STATE_WORDS)] = True
    return mask


@kernel
def _arc_counts(words: Array, states: int) -> Array:
    counts, place = np.empty(states, np.int64), 0
    for state in range(states):
        counts[state] = words[place + 1]
        place += _STATE_WORDS + _ARC_WORDS * counts[state]
    return counts
