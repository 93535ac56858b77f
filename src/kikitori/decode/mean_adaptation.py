"""Rescoring each speaker's lattices with means that MLLR has adapted to those same lattices."""

import functools
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from kikitori.decode.acoustics import rescore_acoustics, state_posteriors
from kikitori.decode.lattice import Weights, lattice_path, read_lattices, write_lattices
from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.model import Model
from kikitori.train.dataset import Batch, Shard
from kikitori.train.mllr import adapt_means, regression_classes
from kikitori.train.statistics import GaussianStats

_PRIOR_FRAMES = 300  # for each class
_MIN_FRAMES = 1000  # with less speech, adapting would only confirm the errors


def rescore_adapted(
    shard: Shard, batches: Sequence[Batch], model: Model, classes: int, weights: Weights, source: Path, folder: Path
) -> None:
    """`batches` are those of the whole set, since a speaker's utterances may reach beyond the shard."""
    lattices_of = functools.lru_cache(2)(lambda number: read_lattices(lattice_path(source, number)))
    class_of_gaussian = functools.cache(lambda: regression_classes(model.mixtures, classes))
    batches_of: dict[str, dict[int, Batch]] = defaultdict(dict)
    frames: dict[str, int] = defaultdict(int)
    for batch in batches:
        for item in batch.items:
            batches_of[item.speaker][batch.number] = batch
            frames[item.speaker] += item.frames

    @functools.lru_cache(1)
    def mixtures_of(speaker: str) -> Mixtures:
        if frames[speaker] < _MIN_FRAMES:
            return model.mixtures
        stats = GaussianStats.zeros(model.mixtures)
        for number, batch in batches_of[speaker].items():
            for item, _, features in batch.utterances(model.front_end):
                if item.speaker == speaker and (lattice := lattices_of(number).get(item.key)):
                    stats.observe(model.mixtures, features, state_posteriors(lattice, lattice.posteriors(weights)))
        return adapt_means(model.mixtures, class_of_gaussian(), stats.moments, _PRIOR_FRAMES)

    for batch in shard:
        lattices = lattices_of(batch.number)
        rescored = {
            item.key: rescore_acoustics(lattices[item.key], mixtures_of(item.speaker), features)
            for item, _, features in batch.utterances(model.front_end)
            if item.key in lattices
        }
        write_lattices(lattice_path(folder, batch.number), rescored)
