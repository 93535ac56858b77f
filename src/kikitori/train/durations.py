"""How often and how long each phone is heard in a training set."""

from collections.abc import Iterator, Sequence

import numpy as np

from kikitori.base.arrays import Array
from kikitori.hmm.labels import phone_spans
from kikitori.hmm.topology import Topology
from kikitori.lang.lexicon import SPOKEN_NOISE_ID
from kikitori.train.dataset import Shard

_LONGEST = 200  # frames


def count_durations(shard: Shard, topology: Topology, phone_count: int) -> Array:
    """A job. (phones, frames): how often each lasts so long."""
    counts = np.zeros((phone_count, _LONGEST + 1), np.int64)
    for batch in shard:
        labels = batch.labels()
        spans = phone_spans(topology, labels[labels >= 0])
        np.add.at(counts, (spans.phones, np.minimum(spans.lengths, _LONGEST)), 1)
    return counts


def duration_rows(counts: Array, phones: Sequence[str], shift: float) -> Iterator[dict[str, object]]:
    """The commonest first."""
    for phone in sorted(range(SPOKEN_NOISE_ID + 1, len(phones)), key=lambda phone: -counts[phone].sum()):
        passed = np.cumsum(counts[phone])
        times = 1000 * shift * np.searchsorted(passed, passed[-1] * np.array([0.5, 0.1, 0.9]))
        cells = [round(time) if passed[-1] else "" for time in times]
        yield {
            "phone": phones[phone],
            "count": passed[-1],
            **dict(zip(("median_ms", "short_ms", "long_ms"), cells, strict=True)),
        }
