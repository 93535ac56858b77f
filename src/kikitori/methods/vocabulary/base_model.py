"""The three-stream semi-continuous model of the context-free units."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kikitori.arrays import Array
from kikitori.errors import KikitoriError
from kikitori.features.frontend import FrontEnd, delta_projection, without_encoder
from kikitori.hmm.align import divide_evenly
from kikitori.hmm.codebook import Codebook
from kikitori.hmm.labels import phone_spans, word_spans
from kikitori.hmm.model import Model
from kikitori.hmm.streams import Streams
from kikitori.hmm.topology import Topology, standard_topology
from kikitori.hmm.tree import monophone_tree, pdf_count
from kikitori.io.ark import Location, read_at, write_ark
from kikitori.lang.lexicon import LexiconArrays
from kikitori.methods.codebooks.training import pooled_codewords, train_codebook
from kikitori.options import Schedule, UnitOptions
from kikitori.train.contexts import sum_groups
from kikitori.train.dataset import Batch, Dataset, Shard
from kikitori.train.lbg import Quantiser
from kikitori.train.statistics import mean_and_variance
from kikitori.train.trainer import Trainer

_CEPSTRA = 10
_FRAMES_PER_SPEAKER = 60_000  # more would not move a codebook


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
        _gaussian_codebooks(trainer, data, front_end, widths, options), pdf_count(tree), options.neighbours
    )
    shared = {"old": aligned_by, "new": topology, "lexicon": trainer.lexicon.arrays, "folder": trainer.work / "flat"}
    parts = data.map(trainer.jobs, trainer.log("flat"), _divide_words, **shared)
    data = data.with_alignments({key: place for part in parts for key, place in part.items()})
    return trainer.train(Model(phones, front_end, topology, tree, streams), data, Schedule(options.passes, 1, 0, 1))


def _gaussian_codebooks(
    trainer: Trainer, data: Dataset, front_end: FrontEnd, widths: Sequence[int], options: UnitOptions
) -> tuple[Codebook, ...]:
    """By two-stage weighted LBG. Training starts each density with the mean variance within a cell."""
    sample = data.subset(data.items[:: max(1, len(data.items) // 500)])
    scales = np.maximum(np.concatenate([batch.features(front_end) for batch in sample.batches]).std(axis=0), 1e-6)
    shared = {"front_end": front_end, "scales": scales, "widths": widths, "sizes": options.codebook_sizes}
    speakers = [tuple(items) for _, items in itertools.groupby(data.items, lambda item: item.speaker)]
    strides = [-(-sum(item.frames for item in items) // _FRAMES_PER_SPEAKER) for items in speakers]
    tasks = [{"batch": Batch(0, items[::stride]), **shared} for items, stride in zip(speakers, strides, strict=True)]
    found = trainer.jobs.map(trainer.log("codebooks"), _speaker_codebooks, tasks)
    codebooks = []
    for quantisers, own, size in zip(
        zip(*found, strict=True), np.split(scales, np.cumsum(widths)), options.codebook_sizes, strict=False
    ):
        vectors, weights = pooled_codewords(quantisers, weighted=True)
        final = train_codebook(vectors, "squared", size, weights)
        cells = final.codebook.nearest(vectors)[0][:, 0]
        moments = sum_groups(
            weights[:, None] * np.column_stack([np.ones(len(vectors)), vectors, vectors**2]), cells, size
        )
        within = np.mean([quantiser.distortions[-1] for quantiser in quantisers]) / len(own) + 1e-4
        means, variances = mean_and_variance(moments[moments[:, 0] > 0])
        codebooks.append(Codebook("gaussian", means * own, (variances + within) * own**2))
    return tuple(codebooks)


def _speaker_codebooks(
    batch: Batch, front_end: FrontEnd, scales: Array, widths: Sequence[int], sizes: Sequence[int]
) -> list[Quantiser]:
    streams = np.split(batch.features(front_end) / scales, np.cumsum(widths)[:-1], axis=1)
    return [train_codebook(vectors, "squared", size) for vectors, size in zip(streams, sizes, strict=True)]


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
                start, end, entry = (
                    spans.starts[first],
                    spans.starts[last] + spans.lengths[last],
                    lexicon.word_offsets[word],
                )
                own = divide_evenly(
                    new, lexicon.tokens[lexicon.token_offsets[entry] : lexicon.token_offsets[entry + 1]], end - start
                )
                if own is None:
                    break
                labels[start:end] = own
            else:
                divided[item.key] = labels
        locations |= write_ark(folder / f"ali.{batch.number}.ark", divided.items())
    return locations
