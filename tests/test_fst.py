"""Transducers between arrays and kaldifst, against its own interface."""

import kaldifst
import numpy as np
import pytest

from kikitori.base.errors import KikitoriError
from kikitori.decode.fst import FST_ARC, Transducer, to_arrays, to_kaldifst


def random_transducer(seed):
    random = np.random.default_rng(seed)
    states, count = random.integers(1, 9), random.choice([0, 1, 5, 30])
    arcs = np.empty(count, FST_ARC)
    arcs["input"], arcs["output"] = random.integers(0, 4, (2, count))
    arcs["cost"], arcs["target"] = random.integers(-8, 8, count) / 4, random.integers(0, states, count)
    finals = random.choice([np.inf, 0, 1.5], states)
    return Transducer(random.integers(0, states, count), arcs, finals, int(random.integers(states)))


def arcs_of(transducer, state):
    return transducer.arcs[transducer.sources == state].tolist()


@pytest.mark.parametrize("side", ["input", "output"])
@pytest.mark.parametrize("seed", range(12))
def test_kaldifst_sees_the_arcs_sorted_on_one_side(seed, side):
    ours = random_transducer(seed)
    theirs = to_kaldifst(ours, side)
    assert (theirs.start, theirs.num_states) == (ours.start, len(ours.finals))
    for state, final in enumerate(ours.finals):
        seen = [(a.ilabel, a.olabel, a.weight.value, a.nextstate) for a in kaldifst.ArcIterator(theirs, state)]
        assert seen == sorted(arcs_of(ours, state), key=lambda arc: arc[side == "output"])
        assert theirs.final(state).value == final


@pytest.mark.parametrize("seed", range(12))
def test_a_transducer_built_arc_by_arc_is_read_whole(seed):
    ours, theirs = random_transducer(seed), kaldifst.StdVectorFst()
    for final in ours.finals:
        theirs.set_final(theirs.add_state(), float(final))
    for source, arc in zip(ours.sources.tolist(), ours.arcs.tolist(), strict=True):
        theirs.add_arc(source, kaldifst.StdArc(*arc))
    theirs.start = ours.start
    read = to_arrays(theirs)
    assert (read.start, read.finals.tolist()) == (ours.start, ours.finals.tolist())
    assert all(arcs_of(read, state) == arcs_of(ours, state) for state in range(len(ours.finals)))


def test_a_full_disk_is_an_error(monkeypatch):
    fst, write = to_kaldifst(random_transducer(0)), kaldifst.StdVectorFst.write
    monkeypatch.setattr(kaldifst.StdVectorFst, "write", lambda self, _: write(self, "/dev/full"))
    with pytest.raises(KikitoriError, match="could not be written"):
        to_arrays(fst)
