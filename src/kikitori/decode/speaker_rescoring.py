"""Rescoring each speaker's lattices with mixtures that are adapted to that speaker.

A model that is adapted to an utterance's own lattice learns its errors. So a speaker's utterances are dealt into folds,
and each fold is rescored with what the others have taught. That allows far more parameters than a transform has.
"""

import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from kikitori.decode.acoustics import rescore_acoustics, state_posteriors
from kikitori.decode.lattice import Weights, lattice_path, read_lattices, write_lattices
from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.model import Model
from kikitori.train.dataset import Batch, Item, Shard
from kikitori.train.speaker_mixtures import Groups, SpeakerStats, adapt_mixtures
from kikitori.train.statistics import GaussianStats

_FOLDS = 6  # each costs one adapted model for each speaker
_MIN_FRAMES = 1000  # of a speaker; less changes too little to be worth the time


def rescore_adapted(
    shard: Shard, batches: Sequence[Batch], model: Model, classes: int, weights: Weights, source: Path, folder: Path
) -> None:
    """`batches` are those of the whole set, since a speaker's utterances may reach beyond the shard."""
    lattices_of = functools.lru_cache(2)(lambda number: read_lattices(lattice_path(source, number)))
    groups = functools.cache(lambda: Groups.of(model, classes))
    folds = functools.cache(lambda: [GaussianStats.zeros(model.mixtures) for _ in range(_FOLDS)])
    batches_of: dict[str, dict[int, Batch]] = defaultdict(dict)
    items_of: dict[str, list[Item]] = defaultdict(list)
    for batch in batches:
        for item in batch.items:
            batches_of[item.speaker][batch.number] = batch
            items_of[item.speaker].append(item)
    fold_of = {item.key: place % _FOLDS for items in items_of.values() for place, item in enumerate(items)}

    @functools.lru_cache(1)
    def mixtures_of(speaker: str) -> list[Mixtures]:
        """For each fold."""
        count = min(_FOLDS, len(items_of[speaker]))
        if count == 1 or sum(item.frames for item in items_of[speaker]) < _MIN_FRAMES:
            return [model.mixtures] * count
        stats = folds()[:count]
        for number, batch in batches_of[speaker].items():
            for item, _, features in batch.utterances(model.front_end):
                if item.speaker == speaker and (lattice := lattices_of(number).get(item.key)):
                    posteriors = state_posteriors(lattice, lattice.posteriors(weights))
                    stats[fold_of[item.key]].observe(model.mixtures, features, posteriors)
        return [adapt_mixtures(model.mixtures, groups(), others) for others in _without_each(stats)]

    for batch in shard:
        lattices = lattices_of(batch.number)
        rescored = {
            item.key: rescore_acoustics(lattices[item.key], mixtures_of(item.speaker)[fold_of[item.key]], features)
            for item, _, features in batch.utterances(model.front_end)
            if item.key in lattices
        }
        write_lattices(lattice_path(folder, batch.number), rescored)


def _without_each(folds: Sequence[GaussianStats]) -> Iterator[SpeakerStats]:
    """For each fold, the sum of the others; statistics add exactly. The folds are left empty for the next speaker."""
    rows = [np.flatnonzero(fold.moments[:, 0]) for fold in folds]
    heard, occupancies = np.unique(np.concatenate(rows)), np.sum([fold.member_occupancies for fold in folds], axis=0)
    total = np.zeros((len(heard), folds[0].moments.shape[1]))
    for fold, own in zip(folds, rows, strict=True):
        total[np.searchsorted(heard, own)] += fold.moments[own]
    for fold, own in zip(folds, rows, strict=True):
        others = SpeakerStats(heard, total.copy(), occupancies - fold.member_occupancies)
        others.moments[np.searchsorted(heard, own)] -= fold.moments[own]
        fold.moments[own], fold.member_occupancies[:] = 0, 0
        yield others
