"""Reading phones, contexts and pdfs from the labels of an alignment."""

from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array
from kikitori.hmm.topology import OUTSIDE, Topology, label_starts_phone, phone_of_label
from kikitori.hmm.tree import CENTRE, CONTEXT_COLUMNS, PDF_CLASS, POSITION
from kikitori.kernels.compiled import inline_kernel, kernel
from kikitori.lang.lexicon import BEGIN, END, POSITIONS, SILENCE_ID, SINGLE


class PhoneSpans(NamedTuple):
    starts: Array  # frames
    lengths: Array
    phones: Array
    positions: Array


def phone_spans(topology: Topology, labels: Array) -> PhoneSpans:
    starts = np.flatnonzero(label_starts_phone(topology)[labels])
    first = labels[starts]
    return PhoneSpans(starts, np.diff(starts, append=len(labels)), phone_of_label(topology)[first], first % POSITIONS)


def word_spans(spans: PhoneSpans) -> list[tuple[int, int]]:
    """The first and the last of the phones of each word. Pauses are no words."""
    speech = (spans.phones != SILENCE_ID) | (spans.positions != SINGLE)
    firsts, lasts = (np.flatnonzero(speech & (spans.positions & edge > 0)).tolist() for edge in (BEGIN, END))
    return list(zip(firsts, lasts, strict=True))


@inline_kernel
def write_context(topology: Topology, phones: Array, current: int, label: int, row: Array) -> None:
    """Of a frame in phones[current]. On each side `phones` must have two more, or a pause."""
    row[CENTRE] = phones[current]
    for step in (-1, 1):
        for distance in (1, 2):
            paused = row[CENTRE + step * (distance - 1)] == SILENCE_ID
            row[CENTRE + step * distance] = SILENCE_ID if paused else phones[current + step * distance]
    row[POSITION], row[PDF_CLASS] = label % POSITIONS, topology.pdf_classes[topology.targets[label // POSITIONS]]


@kernel
def state_contexts(topology: Topology, labels: Array, offsets: Array) -> tuple[Array, Array]:
    """For utterances laid end to end at `offsets`: the context of each stay in a state, and its length in frames."""
    phone_of = np.empty(len(topology.sources), np.int32)
    for p in range(len(topology.transition_offsets) - 1):
        phone_of[topology.transition_offsets[p] : topology.transition_offsets[p + 1]] = p
    contexts = np.empty((len(labels), CONTEXT_COLUMNS), np.int32)
    lengths, phones = np.empty(len(labels), np.int64), np.empty(len(labels) + 2, np.int32)
    stays = 0
    for u in range(len(offsets) - 1):
        phones[0], count = SILENCE_ID, 1
        for t in range(offsets[u], offsets[u + 1]):
            if topology.sources[labels[t] // POSITIONS] == OUTSIDE:
                phones[count] = phone_of[labels[t] // POSITIONS]
                count += 1
        phones[count], current = SILENCE_ID, 0
        for t in range(offsets[u], offsets[u + 1]):
            transition = labels[t] // POSITIONS
            if topology.sources[transition] == topology.targets[transition] and stays:
                lengths[stays - 1] += 1
                continue
            current += topology.sources[transition] == OUTSIDE
            write_context(topology, phones, current, labels[t], contexts[stays])
            lengths[stays] = 1
            stays += 1
    return contexts[:stays], lengths[:stays]


def warped(topology: Topology, labels: Array, edges: Array) -> Array:
    """The same states, stretched so that the phones lie at `edges`, (phones, 2) in frames. Pauses may vanish."""
    spans = phone_spans(topology, labels)
    spoken = np.flatnonzero(spans.phones != SILENCE_ID)
    bounds = np.append(spans.starts, len(labels)).astype(np.float64)
    bounds[spoken], bounds[spoken + 1] = edges.T
    transitions = labels // POSITIONS
    entries = np.flatnonzero(topology.sources[transitions] != topology.targets[transitions])
    entries = entries[np.repeat(np.diff(bounds) > 0, spans.lengths)[entries]]
    starts = np.round(np.interp(entries, np.append(spans.starts, len(labels)), bounds)).astype(np.int64)
    order = np.arange(len(entries))  # each stay in a state needs a frame
    starts = order + np.minimum(np.maximum.accumulate(starts - order), len(labels) - len(entries))
    loops = np.zeros(len(topology.pdf_classes), np.int64)
    looping = np.flatnonzero(topology.sources == topology.targets)
    loops[topology.sources[looping]] = looping
    staying = loops[topology.targets[transitions[entries]]] * POSITIONS + labels[entries] % POSITIONS
    result = np.repeat(staying, np.diff(starts, append=len(labels))).astype(np.int32)
    result[starts] = labels[entries]
    return result
