"""What a network learns from: each utterance's rows and phones, perturbed anew in every epoch."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array
from kikitori.base.options import FeatureOptions
from kikitori.features.encoders.stream import ROW_SECONDS
from kikitori.features.spectrum import frame_seconds
from kikitori.hmm.labels import phone_spans
from kikitori.hmm.topology import Topology
from kikitori.lang.lexicon import BEGIN, SILENCE_ID
from kikitori.train.dataset import Batch, Item

_STEP_SECONDS = 0.03  # of the network; at 20 ms it is no better, and takes half as long again
_MARGIN_SECONDS = 0.3  # of the pauses at the ends, which are mostly cut off, since they teach little
_UNCUT_SHARE = 0.25
_STRETCH = 0.1
_MASKS_PER_ROW, _LONGEST_MASK = 0.05, 5


class Example(NamedTuple):
    rows: Array  # (rows, static features + the encoder's width)
    outputs: Array  # for each phone but pauses: 2p, or 2p + 1 if phone p starts a word
    masked: Array  # by row


def frames_per_row(options: FeatureOptions) -> int:
    return max(1, round(_STEP_SECONDS / frame_seconds(options)))


def examples(
    items: Sequence[Item], options: FeatureOptions, topology: Topology, random: np.random.Generator
) -> Iterator[Example]:
    """Of aligned items. An alignment only says which phones were spoken, and where the speech starts and ends."""
    batch, shift = Batch(0, tuple(items)), frame_seconds(options)
    step, margin = frames_per_row(options), _MARGIN_SECONDS / shift
    alignments = np.split(batch.labels(), batch.offsets[1:-1])
    for labels, static, encoded in zip(alignments, batch.normalised(options), batch.encoded(), strict=True):
        spans = phone_spans(topology, labels)
        spoken = np.flatnonzero(spans.phones != SILENCE_ID)
        first, end = 0.0, float(len(labels))
        if len(spoken) and random.random() > _UNCUT_SHARE:
            first = max(spans.starts[spoken[0]] - margin, first)
            end = min(spans.starts[spoken[-1]] + spans.lengths[spoken[-1]] + margin, end)
        stretch = 1 + random.uniform(-_STRETCH, _STRETCH)
        frames = np.arange(min(first + step * random.random(), end - 1), end, step * stretch)
        nearest = np.minimum(np.rint(frames * shift / ROW_SECONDS).astype(int), len(encoded) - 1)
        masked = np.zeros(len(frames), bool)
        for start in random.integers(len(frames), size=random.poisson(_MASKS_PER_ROW * len(frames))):
            masked[start : start + random.integers(1, _LONGEST_MASK + 1)] = True
        outputs = 2 * spans.phones[spoken] + (labels[spans.starts[spoken]] & BEGIN > 0)
        yield Example(np.hstack([static[frames.astype(int)], encoded[nearest]]), outputs, masked)
