"""Fitting the phones of an alignment around the boundaries that a user has moved."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from kikitori.base.arrays import Array, offsets_of, rows_of
from kikitori.hmm.labels import phone_spans, warped, word_spans
from kikitori.hmm.topology import Topology
from kikitori.io.corrections import Placed
from kikitori.lang.lexicon import SILENCE_ID


def pinned_edges(edges: Array, counts: Sequence[int], corrected: Mapping[int, Placed], shortest: float) -> Array:
    """`edges` are (phones, 2), and each word has `counts` of them. `corrected` is by word, on the same clock.

    Other edges move only as far as they must, to leave each phone the `shortest` time if there is that much.
    """
    offsets, times = offsets_of(counts), edges.astype(np.float64).ravel()
    pins: dict[int, float] = {}  # by the index into `times`
    for word, old in corrected.items():
        first, end = 2 * offsets[word : word + 2]
        pins |= {(first, end - 1)[side]: time for side, time in old.pins.items()}
        for number, phone in enumerate(old.phones if len(old.phones) == counts[word] else ()):
            pins |= {first + 2 * number + side: time for side, time in phone.pins.items()}
    words = rows_of(2 * offsets)
    for index, time in list(pins.items()):  # within a word, a phone ends where the next one starts
        other = index + (1 if index % 2 else -1)
        if 0 <= other < len(times) and words[other] == words[index] and times[other] == times[index]:
            pins.setdefault(other, time)
    before = (np.arange(len(times)) + 1) // 2  # whole phones
    stops = [(0, -np.inf), *sorted(pins.items()), (len(times) - 1, np.inf)]
    for (first, start), (last, end) in itertools.pairwise(stops):
        passed, total = before[first : last + 1] - before[first], before[last] - before[first]
        least = min(shortest, max(end - start, 0) / max(total, 1))
        times[first : last + 1] = np.clip(
            times[first : last + 1], start + least * passed, end - least * (total - passed)
        )
    times[list(pins)] = list(pins.values())
    return np.asarray(np.maximum.accumulate(times).reshape(-1, 2))


def pinned_labels(topology: Topology, labels: Array, corrected: Mapping[int, Placed]) -> Array:
    """For training, with times in frames. A pause is neither added nor moved to the other side of a word."""
    spans = phone_spans(topology, labels)
    spoken = spans.phones != SILENCE_ID
    counts = [int(spoken[first : last + 1].sum()) for first, last in word_spans(spans)]
    if not spoken.any() or not all(word < len(counts) and counts[word] for word in corrected):
        return labels
    old = np.column_stack([spans.starts, spans.starts + spans.lengths])[spoken]
    edges = np.clip(pinned_edges(old, counts, corrected, np.diff(topology.state_offsets)[-1]), 0, len(labels))
    touching = old[1:, 0] == old[:-1, 1]
    start_moved = touching & (edges[1:, 0] != old[1:, 0])
    edges[:-1, 1][start_moved] = edges[1:, 0][start_moved]
    edges[1:, 0][touching] = edges[:-1, 1][touching]
    at_an_end = np.isin(old, (0, len(labels)))
    return warped(topology, labels, np.where(at_an_end, old, edges))
