"""Baum-Welch statistics kept apart for each position in each training word, so that any tying of them is a sum.

These are the paper's numerators. Each denominator is the sum of the numerators that compete.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse

from kikitori.base.arrays import Array, offsets_of, ranges
from kikitori.hmm.align import forward_backward, join_posteriors
from kikitori.hmm.model import Model
from kikitori.hmm.streams import Streams
from kikitori.hmm.topology import select_phones
from kikitori.io.store import read_arrays, write_arrays
from kikitori.lang.lexicon import POSITIONS, SPOKEN_NOISE_ID
from kikitori.train.accumulate import MIN_STATE_POSTERIOR
from kikitori.train.alignment import Aligner
from kikitori.train.dataset import Dataset, Shard
from kikitori.train.statistics import on_grid
from kikitori.train.stream_statistics import code_posteriors
from kikitori.train.trainer import Trainer

FIRST_POSITION = SPOKEN_NOISE_ID + 1  # silence and noise come first, each as one position for all its uses


@dataclass(frozen=True, eq=False)
class PositionStats:
    """Rows and entries follow the states and transitions of `select_phones(topology, units)`."""

    units: Array  # the context-free unit at each position
    word_offsets: Array  # pronunciation -> positions
    counts: scipy.sparse.csr_array  # (states, codewords)
    transitions: Array

    def __add__(self, other: "PositionStats") -> "PositionStats":
        return PositionStats(
            self.units, self.word_offsets, self.counts + other.counts, self.transitions + other.transitions
        )


def collect_positions(trainer: Trainer, model: Model, data: Dataset) -> PositionStats:
    """One forward-backward pass with a model in which every position is a unit of its own, tied to `model`'s."""
    lexicon = trainer.lexicon.arrays
    words = np.unique([word for item in data.items for word in item.words]).astype(np.int64)
    entries = ranges(lexicon.word_offsets[words], np.diff(lexicon.word_offsets)[words])
    lengths = np.diff(lexicon.token_offsets)[entries]
    places = ranges(lexicon.token_offsets[entries], lengths)
    tokens = lexicon.tokens.copy()
    units = np.concatenate([np.arange(FIRST_POSITION), tokens[places] // POSITIONS])
    tokens[places] = np.arange(FIRST_POSITION, len(units)) * POSITIONS + tokens[places] % POSITIONS
    untied = Model(
        (),
        model.front_end,
        select_phones(model.topology, units),
        model.tree._replace(roots=model.tree.roots[units]),
        model.emissions,
    )
    aligner = Aligner(lexicon._replace(tokens=tokens), trainer.options)
    shared = {"model": untied, "aligner": aligner, "units": units, "word_offsets": FIRST_POSITION + offsets_of(lengths)}
    return data.total(trainer.jobs, trainer.log("positions"), _accumulate, **shared)


def _accumulate(shard: Shard, model: Model, aligner: Aligner, units: Array, word_offsets: Array) -> PositionStats:
    streams, topology = model.emissions, model.topology
    assert isinstance(streams, Streams)
    shape = (len(topology.pdf_classes), streams.size)
    counts = scipy.sparse.csr_array(shape)
    transitions = np.zeros(len(topology.sources))
    for batch in shard:
        parts, states = [], [np.zeros(0, np.int64)]
        for _, start, trellis in aligner.trellises(model, batch):
            posteriors, labels, _ = forward_backward(trellis)
            np.add.at(transitions, labels // POSITIONS, on_grid(posteriors.weights))
            kept = posteriors.weights > MIN_STATE_POSTERIOR
            parts.append((start, posteriors.select(kept)))
            states.append(topology.targets[labels[kept] // POSITIONS])
        shares = code_posteriors(streams, batch.features(model.front_end), join_posteriors(parts))
        counts = counts + shares.counts(np.concatenate(states), shape)
    return PositionStats(units, word_offsets, counts, transitions)


def save_positions(folder: Path, stats: PositionStats) -> None:
    arrays = {"units": stats.units, "word_offsets": stats.word_offsets, "transitions": stats.transitions}
    sparse = {"counts": stats.counts.data, "codewords": stats.counts.indices, "offsets": stats.counts.indptr}
    write_arrays(
        folder / "positions.npz", "position statistics", arrays | sparse | {"shape": np.array(stats.counts.shape)}
    )


def load_positions(folder: Path) -> PositionStats:
    arrays = read_arrays(folder / "positions.npz", "position statistics")
    counts = scipy.sparse.csr_array((arrays["counts"], arrays["codewords"], arrays["offsets"]), tuple(arrays["shape"]))
    return PositionStats(arrays["units"], arrays["word_offsets"], counts, arrays["transitions"])
