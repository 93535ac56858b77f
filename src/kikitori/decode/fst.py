"""Moving transducers between arrays and kaldifst, through OpenFst's binary "const" format.

kaldifst's own interface goes one arc at a time, which is too slow for millions of them.
"""

import struct
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import kaldifst
import numpy as np

from kikitori.arrays import Array, offsets_of

FST_ARC = np.dtype([("input", "<i4"), ("output", "<i4"), ("cost", "<f4"), ("target", "<i4")])
_STATE = np.dtype(
    [("final", "<f4"), ("first", "<u4"), ("arcs", "<u4"), ("in_epsilons", "<u4"), ("out_epsilons", "<u4")]
)
# Magic number, type names, version, flags, properties, start, states, arcs.
_HEADER = struct.Struct("<ii5si8siiQqqq")
_MAGIC, _VERSION, _EXPANDED = 2125659606, 2, 1


class Transducer(NamedTuple):
    """Label 0 is epsilon."""

    sources: Array
    arcs: Array
    finals: Array
    start: int


def to_arrays(fst: Any) -> Transducer:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "fst"
        kaldifst.StdConstFst(fst).write(str(path))
        data = path.read_bytes()
    *_, start, state_count, arc_count = _HEADER.unpack_from(data)
    states = np.frombuffer(data, _STATE, state_count, _HEADER.size)
    arcs = np.frombuffer(data, FST_ARC, arc_count, _HEADER.size + states.nbytes)
    return Transducer(np.repeat(np.arange(state_count, dtype=np.int32), states["arcs"]), arcs, states["final"], start)


def to_kaldifst(transducer: Transducer, sort_by: str = "input") -> Any:
    sources, arcs, finals, start = transducer
    states = np.zeros(len(finals), _STATE)
    states["final"], states["arcs"] = finals, np.bincount(sources, minlength=len(finals))
    states["first"] = offsets_of(states["arcs"])[:-1]
    for side, field in (("input", "in_epsilons"), ("output", "out_epsilons")):
        states[field] = np.bincount(sources[arcs[side] == 0], minlength=len(finals))
    header = _HEADER.pack(_MAGIC, 5, b"const", 8, b"standard", _VERSION, 0, _EXPANDED, start, len(finals), len(arcs))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "fst"
        path.write_bytes(header + states.tobytes() + arcs[np.lexsort((arcs[sort_by], sources))].tobytes())
        return kaldifst.StdVectorFst(kaldifst.StdConstFst.read(str(path)))
