"""The HMM of each phone: any number of emitting states, with any transitions between them.

A frame of an alignment is labelled `transition * POSITIONS + position`: the transition that entered the frame's
state, and the phone's place in its word. Labels do not depend on the tree, so every model can use every alignment.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array, offsets_of, ranges, rows_of
from kikitori.lang.lexicon import POSITIONS, SPOKEN_NOISE_ID

OUTSIDE = -1  # the source of a transition that enters a phone, and the target of one that leaves it
_PROBABILITY_FLOOR = 0.01
_MIN_COUNT = 5.0


class PhoneHmm(NamedTuple):
    pdf_classes: Sequence[int]  # one for each state; states of the same class are tied
    transitions: Sequence[tuple[int, int, float]]  # source, target, probability


class Topology(NamedTuple):
    """States are numbered across all phones."""

    state_offsets: Array  # phone -> states
    pdf_classes: Array
    transition_offsets: Array  # phone -> transitions
    sources: Array
    targets: Array
    probabilities: Array


def left_to_right(states: int, loop: float = 0.7) -> PhoneHmm:
    transitions = [(OUTSIDE, 0, 1.0)]
    for state in range(states):
        transitions += [(state, state, loop), (state, state + 1 if state + 1 < states else OUTSIDE, 1 - loop)]
    return PhoneHmm(range(states), transitions)


def pause_hmm() -> PhoneHmm:
    """Three inner states in any order, since a pause can hold breaths, clicks and hum in any order."""
    inner = (1, 2, 3)
    transitions = [(OUTSIDE, 0, 1.0), *((0, target, 0.25) for target in (0, *inner))]
    transitions += [(source, target, 0.25) for source in inner for target in (*inner, 4)]
    return PhoneHmm(range(5), [*transitions, (4, 4, 0.7), (4, OUTSIDE, 0.3)])


def standard_topology(phones: int, states: int) -> Topology:
    return make_topology([pause_hmm() if p <= SPOKEN_NOISE_ID else left_to_right(states) for p in range(phones)])


def ctc_topology(phones: int) -> Topology:
    """A phone has class 0 for two frames or more, and then perhaps the blank, class 1. A pause is all blank."""
    pause = PhoneHmm([1], [(OUTSIDE, 0, 1.0), (0, 0, 0.5), (0, OUTSIDE, 0.5)])
    onward = [(1, target, 1 / 3) for target in (1, 2, OUTSIDE)]
    phone = PhoneHmm([0, 0, 1], [(OUTSIDE, 0, 1.0), (0, 1, 1.0), *onward, (2, 2, 0.5), (2, OUTSIDE, 0.5)])
    return make_topology([pause, *[phone] * (phones - 1)])


def make_topology(hmms: Sequence[PhoneHmm]) -> Topology:
    state_offsets = offsets_of([len(hmm.pdf_classes) for hmm in hmms])
    transition_offsets = offsets_of([len(hmm.transitions) for hmm in hmms])
    table = np.array([transition for hmm in hmms for transition in hmm.transitions])
    local = table[:, :2].astype(np.int64)
    sources, targets = np.where(local == OUTSIDE, OUTSIDE, local + state_offsets[rows_of(transition_offsets), None]).T
    classes = np.array([pdf_class for hmm in hmms for pdf_class in hmm.pdf_classes], np.int64)
    return Topology(state_offsets, classes, transition_offsets, sources.copy(), targets.copy(), table[:, 2].copy())


def phone_of_label(topology: Topology) -> Array:
    return np.repeat(rows_of(topology.transition_offsets), POSITIONS)


def label_starts_phone(topology: Topology) -> Array:
    return np.repeat(topology.sources == OUTSIDE, POSITIONS)


def same_states(a: Topology, b: Topology) -> bool:
    """Whatever their probabilities: a label then means the same in both."""
    return all(map(np.array_equal, a[:-1], b[:-1]))


def reestimate_transitions(topology: Topology, counts: Array) -> Topology:
    """`counts` has the occupancy of each transition into a state. What entered a state and did not go on, left."""
    states = len(topology.pdf_classes)
    leaves = topology.targets == OUTSIDE
    # The entries of phone p compete as if they came from a state of their own, numbered states + p.
    origins = np.where(topology.sources == OUTSIDE, states + rows_of(topology.transition_offsets), topology.sources)
    entered = np.bincount(topology.targets[~leaves], counts[~leaves], states)
    went_on = np.bincount(origins[~leaves], counts[~leaves], states)
    counts = counts.copy()
    counts[leaves] = np.maximum(entered - went_on[:states], 0)[origins[leaves]]
    totals = np.bincount(origins, counts)[origins]
    floored = np.maximum(counts / np.maximum(totals, _MIN_COUNT), _PROBABILITY_FLOOR)
    estimates = floored / np.bincount(origins, floored)[origins]
    return topology._replace(probabilities=np.where(totals >= _MIN_COUNT, estimates, topology.probabilities))


def select_phones(topology: Topology, phones: Array) -> Topology:
    """A topology whose phone i is a copy of phones[i]."""
    states, transitions = np.diff(topology.state_offsets)[phones], np.diff(topology.transition_offsets)[phones]
    state_offsets = offsets_of(states)
    old = ranges(topology.transition_offsets[phones], transitions)
    shifts = np.repeat(state_offsets[:-1] - topology.state_offsets[phones], transitions)
    sources, targets = (
        np.where(ends[old] == OUTSIDE, OUTSIDE, ends[old] + shifts) for ends in (topology.sources, topology.targets)
    )
    classes = topology.pdf_classes[ranges(topology.state_offsets[phones], states)]
    return Topology(state_offsets, classes, offsets_of(transitions), sources, targets, topology.probabilities[old])
