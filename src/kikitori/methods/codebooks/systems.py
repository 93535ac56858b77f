"""Systems of the recipe on speaker-independent codebooks: semi-continuous, or discrete with hard or fuzzy codes."""

import itertools
from collections.abc import Sequence

import numpy as np

from kikitori.base.arrays import Array
from kikitori.base.errors import KikitoriError
from kikitori.base.options import CodebookOptions, Schedule
from kikitori.decode.systems import CODEBOOK_SYSTEMS
from kikitori.features.frontend import FrontEnd
from kikitori.hmm.codebook import Codebook
from kikitori.hmm.model import Model
from kikitori.hmm.streams import Streams
from kikitori.methods.codebooks.discrete import FUZZY_NEIGHBOURS
from kikitori.methods.codebooks.training import pooled_codewords, train_codebook
from kikitori.train.contexts import sum_groups
from kikitori.train.dataset import Batch, Dataset
from kikitori.train.lbg import Quantiser
from kikitori.train.statistics import mean_and_variance
from kikitori.train.trainer import Trainer

_FRAMES_PER_SPEAKER = 60_000  # more would not move a codebook
_CODEBOOK_MINUTES, _PASSES = 20, 4


def train_codebook_system(trainer: Trainer, kind: str, source: Model, data: Dataset, options: CodebookOptions) -> Model:
    """With the tree of `source`, and its features cut into streams. `data` is aligned."""
    if kind not in CODEBOOK_SYSTEMS:
        raise KikitoriError(f"{kind} is no system on codebooks. Choose from: {', '.join(CODEBOOK_SYSTEMS)}.")
    front_end, data = source.front_end, data.with_factors({})
    widths = [len(rows) for rows in np.array_split(front_end.projection, options.streams) if len(rows)]
    sample = data.spread_sample(_CODEBOOK_MINUTES)
    codebooks = gaussian_codebooks(trainer, sample, front_end, widths, [options.size] * len(widths))
    if kind != "semicontinuous":
        codebooks = tuple(Codebook("squared", codebook.centres) for codebook in codebooks)
    neighbours = min(1 if kind == "discrete" else FUZZY_NEIGHBOURS, *(len(codebook.centres) for codebook in codebooks))
    streams = Streams.uniform(codebooks, source.emissions.pdf_count, neighbours)
    passes = 1 if kind == "discrete" else _PASSES  # hard codes are counted, not estimated
    model = Model(source.phones, front_end, source.topology, source.tree, streams)
    return trainer.train(model, data, Schedule(passes, passes, 0, 1))[0]


def gaussian_codebooks(
    trainer: Trainer, data: Dataset, front_end: FrontEnd, widths: Sequence[int], sizes: Sequence[int]
) -> tuple[Codebook, ...]:
    """By two-stage weighted LBG. Training starts each density with the mean variance within a cell."""
    sample = data.subset(data.items[:: max(1, len(data.items) // 500)])
    scales = np.maximum(np.concatenate([batch.features(front_end) for batch in sample.batches]).std(axis=0), 1e-6)
    shared = {"front_end": front_end, "scales": scales, "widths": widths, "sizes": sizes}
    speakers = [tuple(items) for _, items in itertools.groupby(data.items, lambda item: item.speaker)]
    strides = [-(-sum(item.frames for item in items) // _FRAMES_PER_SPEAKER) for items in speakers]
    tasks = [{"batch": Batch(0, items[::stride]), **shared} for items, stride in zip(speakers, strides, strict=True)]
    found = trainer.jobs.map(trainer.log("codebooks"), _speaker_codebooks, tasks)
    codebooks = []
    for quantisers, stream_vectors, size in zip(
        zip(*found, strict=True), np.split(scales, np.cumsum(widths)), sizes, strict=False
    ):
        vectors, weights = pooled_codewords(quantisers, weighted=True)
        final = train_codebook(vectors, "squared", size, weights)
        cells = final.codebook.nearest(vectors)[0][:, 0]
        moments = sum_groups(
            weights[:, None] * np.column_stack([np.ones(len(vectors)), vectors, vectors**2]), cells, size
        )
        within = np.mean([quantiser.distortions[-1] for quantiser in quantisers]) / len(stream_vectors) + 1e-4
        means, variances = mean_and_variance(moments[moments[:, 0] > 0])
        codebooks.append(Codebook("gaussian", means * stream_vectors, (variances + within) * stream_vectors**2))
    return tuple(codebooks)


def _speaker_codebooks(
    batch: Batch, front_end: FrontEnd, scales: Array, widths: Sequence[int], sizes: Sequence[int]
) -> list[Quantiser]:
    streams = np.split(batch.features(front_end) / scales, np.cumsum(widths)[:-1], axis=1)
    return [train_codebook(vectors, "squared", size) for vectors, size in zip(streams, sizes, strict=True)]
