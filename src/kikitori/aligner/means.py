"""Cepstral means from the speech alone, where long noise, music or silence would spoil them."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array
from kikitori.base.options import FeatureOptions
from kikitori.features.activity import speech_stretches
from kikitori.features.normalise import cmvn_stats
from kikitori.features.spectrum import frame_seconds
from kikitori.io.ark import Location, read_at, write_ark
from kikitori.train.dataset import Batch, Dataset, Item, Shard

POOL = "pool of speakers"  # no id has a space
_SPOILING_SHARE = 0.05  # with fewer frames that are not speech, the mean stays as it was given


class SpeechStats(NamedTuple):
    moments: Array  # as from `cmvn_stats`
    frames: int


def speech_stats(static: Array, mask: Array, options: FeatureOptions) -> SpeechStats:
    moments = cmvn_stats(static[mask], options) if mask.any() else np.zeros((2, static.shape[1] + 1))
    return SpeechStats(moments, int(mask.sum()))


def guess_speech(shard: Shard, options: FeatureOptions) -> dict[str, SpeechStats]:
    items = [item for batch in shard for item in batch.items]
    shift = frame_seconds(options)
    statics = zip(items, read_at(item.features for item in items), strict=True)
    return {item.key: speech_stats(static, speech_stretches(static[:, 0], shift), options) for item, static in statics}


def pooled(data: Dataset, seconds: float) -> Dataset:
    """The speakers who have less than so many seconds become one. Each keeps its cepstral mean."""
    frames: Counter[str] = Counter()
    for item in data.items:
        frames[item.speaker] += item.frames
    few = {speaker for speaker, count in frames.items() if count * frame_seconds(data.options) < seconds}
    if len(few) < 2:
        return data
    return data.subset(item._replace(speaker=POOL) if item.speaker in few else item for item in data.items)


def leaning_on_pool(data: Dataset, frames: float, archive: Path) -> Dataset:
    """The mean of one word is mostly that of its sounds, so each mean of the pool leans on that of all its speech."""
    places = list(dict.fromkeys(item.cmvn for item in data.items if item.speaker == POOL))
    if not places:
        return data
    moments = np.array(list(read_at(places)))
    prior = frames * moments.sum(axis=0) / moments[:, 0, -1].sum()
    written = write_ark(archive, ((str(number), own + prior) for number, own in enumerate(moments)))
    moved = dict(zip(places, written.values(), strict=True))
    return _with_means(data, {item.key: moved.get(item.cmvn, item.cmvn) for item in data.items})


def renormalised(given: Dataset, data: Dataset, speech: Mapping[str, SpeechStats], archive: Path) -> Dataset:
    """`data` with the statistics that were `given`, or with those of its `speech` where there is much else."""
    units: dict[Location, list[Item]] = defaultdict(list)
    for item in given.items:
        units[item.cmvn].append(item)
    spoiled = {
        items[0].key: items
        for items in units.values()
        if 0 < sum(speech[item.key].frames for item in items) < (1 - _SPOILING_SHARE) * sum(i.frames for i in items)
    }
    sums = ((name, np.sum([speech[item.key].moments for item in items], axis=0)) for name, items in spoiled.items())
    written = write_ark(archive, sums)
    places = {item.key: item.cmvn for item in given.items}
    places |= {item.key: written[name] for name, items in spoiled.items() for item in items}
    return _with_means(data, places)


def _with_means(data: Dataset, places: Mapping[str, Location]) -> Dataset:
    batches = (Batch(b.number, tuple(item._replace(cmvn=places[item.key]) for item in b.items)) for b in data.batches)
    return Dataset(data.options, tuple(batches))
