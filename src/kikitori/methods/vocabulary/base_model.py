"""The three-stream semi-continuous model of the context-free units."""

from pathlib import Path

import numpy as np

from kikitori.base.errors import KikitoriError
from kikitori.base.options import Schedule, UnitOptions
from kikitori.features.frontend import FrontEnd, delta_projection, without_encoder
from kikitori.hmm.align import divide_evenly
from kikitori.hmm.labels import phone_spans, word_spans
from kikitori.hmm.model import Model
from kikitori.hmm.streams import Streams
from kikitori.hmm.topology import Topology, standard_topology
from kikitori.hmm.tree import monophone_tree, pdf_count
from kikitori.io.ark import Location, read_at, write_ark
from kikitori.lang.lexicon import LexiconArrays
from kikitori.methods.codebooks.systems import gaussian_codebooks
from kikitori.train.dataset import Dataset, Shard
from kikitori.train.trainer import Trainer

_CEPSTRA = 10


def stream_front_end(data: Dataset) -> tuple[FrontEnd, list[int]]:
    """The derivative of c0, the cepstrum and its derivative; and the width of each of those streams."""
    size = data.static_dimension
    order, rows = min(_CEPSTRA, size - 1), delta_projection(size, 1)
    chosen = np.r_[size, 1 : order + 1, size + 1 : size + order + 1]
    return FrontEnd(without_encoder(data.options), 2, rows[chosen]), [1, order, order]


def train_base_model(
    trainer: Trainer, data: Dataset, aligned_by: Topology, options: UnitOptions
) -> tuple[Model, Dataset]:
    """The trainer's lexicon is in units. The alignments of `data` are of another model, and give the words' times."""
    front_end, widths = stream_front_end(data)
    if len(options.codebook_sizes) != len(widths):
        raise KikitoriError("units.codebook_sizes needs three sizes: for power, cepstrum and cepstral derivative.")
    phones = trainer.lexicon.phones
    topology = standard_topology(len(phones), trainer.options.states)
    tree = monophone_tree(topology, np.arange(len(phones)))
    streams = Streams.uniform(
        gaussian_codebooks(trainer, data, front_end, widths, options.codebook_sizes),
        pdf_count(tree),
        options.neighbours,
    )
    shared = {"old": aligned_by, "new": topology, "lexicon": trainer.lexicon.arrays, "folder": trainer.work / "flat"}
    parts = data.map(trainer.jobs, trainer.log("flat"), _divide_words, **shared)
    data = data.with_alignments({key: place for part in parts for key, place in part.items()})
    return trainer.train(Model(phones, front_end, topology, tree, streams), data, Schedule(options.passes, 1, 0, 1))


def _divide_words(
    shard: Shard, old: Topology, new: Topology, lexicon: LexiconArrays, folder: Path
) -> dict[str, Location]:
    """Each word's frames are shared out evenly among its units. Pauses have the same labels in every topology."""
    locations: dict[str, Location] = {}
    for batch in shard:
        items, divided = [item for item in batch.items if item.alignment], {}
        for item, labels in zip(items, read_at((i.alignment for i in items if i.alignment), "integers"), strict=True):
            spans = phone_spans(old, labels)
            for word, (first, last) in zip(item.words, word_spans(spans), strict=True):
                start = spans.starts[first]
                end = spans.starts[last] + spans.lengths[last]
                entry = lexicon.word_offsets[word]
                of_word = divide_evenly(
                    new, lexicon.tokens[lexicon.token_offsets[entry] : lexicon.token_offsets[entry + 1]], end - start
                )
                if of_word is None:
                    break
                labels[start:end] = of_word
            else:
                divided[item.key] = labels
        locations |= write_ark(folder / f"ali.{batch.number}.ark", divided.items())
    return locations
