"""A set of utterances as jobs see it: where each one's features, alignment and transform lie, in batches."""

import dataclasses
import functools
import itertools
import pickle
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from kikitori.base.arrays import Array, offsets_of
from kikitori.base.errors import KikitoriError
from kikitori.base.options import FeatureOptions
from kikitori.features.extract import Extraction, read_feature_options
from kikitori.features.frontend import FrontEnd, apply_affine, without_encoder
from kikitori.features.normalise import cmvn_unit, normalise
from kikitori.features.spectrum import frame_seconds
from kikitori.io.ark import Location, read_at, read_scp
from kikitori.io.text import read_numbers, read_table, read_transcripts
from kikitori.jobs.runner import Jobs
from kikitori.jobs.sharding import make_batches, split_evenly
from kikitori.lang.lexicon import Lexicon
from kikitori.train.keeping import digest_of, kept, versions

Result = TypeVar("Result")


class Item(NamedTuple):
    key: str
    speaker: str
    frames: int
    words: tuple[int, ...]
    features: Location
    cmvn: Location
    alignment: Location | None = None
    transform: Location | None = None
    factors: Location | None = None
    encoded: Location | None = None
    weight: float = 1.0  # of its frames in training


@dataclass(frozen=True)
class Batch:
    number: int
    items: tuple[Item, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled_batch, (self.number, self._pickled)

    @functools.cached_property
    def _pickled(self) -> bytes:
        """Every pass sends the batch to a job, and pickle is slow with named tuples.

        This saves 16 ms in each step over five hours of speech, which is 2.5% of the baseline.
        """
        rows = [tuple(tuple(field) if type(field) is Location else field for field in item) for item in self.items]
        return pickle.dumps(rows, pickle.HIGHEST_PROTOCOL)

    @functools.cached_property
    def offsets(self) -> Array:
        """Of each utterance's frames in the batch's arrays."""
        return offsets_of([item.frames for item in self.items])

    def features(self, front_end: FrontEnd, adapted: bool = True) -> Array:
        """(frames, dimension), through each speaker's transform if there is one. Do not write to it."""
        placed = dict.fromkeys(item.transform for item in self.items if item.transform and adapted)
        transforms = dict(zip(placed, read_at(placed), strict=True))
        recipe = digest_of([front_end.projection, front_end.reduction, *transforms.values()])
        sources = tuple((item.features, item.cmvn) for item in self.items)

        def make() -> Array:
            if not transforms:
                return front_end.apply_to_each(self.inputs(front_end))
            features, end = self.features(front_end, adapted=False).copy(), 0
            for place, items in itertools.groupby(self.items, lambda item: item.transform):
                start, end = end, end + sum(item.frames for item in items)
                if place:
                    features[start:end] = apply_affine(features[start:end], transforms[place])
            return features

        name = (without_encoder(front_end.options), bool(transforms), sources)
        return kept.get(name, (recipe, versions([self.items[0].features.path])), make)

    def utterances(self, front_end: FrontEnd) -> Iterator[tuple[Item, int, Array]]:
        """Each item, the place of its first frame in the batch, and its features."""
        features = self.features(front_end)
        for item, start in zip(self.items, self.offsets.tolist(), strict=False):
            yield item, start, features[start : start + item.frames]

    def frame_weights(self) -> Array:
        return np.repeat([item.weight for item in self.items], [item.frames for item in self.items])

    def factor_codes(self) -> Array:
        """(frames, factors), with no columns if the set has no factors."""
        if not self.items[0].factors:
            return np.zeros((self.offsets[-1], 0), np.int32)
        return np.concatenate(list(read_at(item.factors for item in self.items if item.factors))).astype(np.int32)

    def inputs(self, front_end: FrontEnd) -> Iterable[Array]:
        """What the front end splices, for each utterance."""
        normalised = self.normalised(front_end.options)
        return normalised if front_end.reduction is None else map(front_end.joined, normalised, self.encoded())

    def encoded(self) -> Iterable[Array]:
        if not all(item.encoded for item in self.items):
            raise KikitoriError(
                f"{self.items[0].features.path}: the model needs an encoder's features, and these are without. "
                "Run again from stage 2."
            )
        return read_at(item.encoded for item in self.items if item.encoded)

    def normalised(self, options: FeatureOptions) -> Iterable[Array]:
        units = dict.fromkeys(item.cmvn for item in self.items)
        stats = dict(zip(units, read_at(units), strict=True))
        for item, static in zip(self.items, read_at(item.features for item in self.items), strict=True):
            if len(static) != item.frames or not np.isfinite(static).all():
                raise KikitoriError(
                    f"{item.features.path}: the features of {item.key} are not {item.frames} frames of finite numbers, "
                    "as utt2num_frames promises. Run stage 2 again."
                )
            yield normalise(static.astype(np.float32, copy=False), stats[item.cmvn], options)

    def labels(self) -> Array:
        """The alignments end to end; -1 on the frames of an utterance that has none."""
        labels = np.full(self.offsets[-1], -1, np.int32)
        aligned = [(item, start) for item, start in zip(self.items, self.offsets, strict=False) if item.alignment]
        stored = read_at((item.alignment for item, _ in aligned if item.alignment), "integers")
        for (item, start), alignment in zip(aligned, stored, strict=True):
            if len(alignment) != item.frames:
                raise KikitoriError(
                    f"The alignment of {item.key} has {len(alignment)} frames and its features have {item.frames}. "
                    "Run again from stage 3."
                )
            labels[start : start + item.frames] = alignment
        return labels


@functools.lru_cache(256)
def _unpickled_batch(number: int, pickled: bytes) -> Batch:
    rows = pickle.loads(pickled)
    items = (Item._make((*row[:4], *(place and Location(*place) for place in row[4:-1]), row[-1])) for row in rows)
    return Batch(number, tuple(items))


@dataclass(frozen=True)
class Dataset:
    options: FeatureOptions
    batches: tuple[Batch, ...]

    @property
    def items(self) -> list[Item]:
        return [item for batch in self.batches for item in batch.items]

    @property
    def frames(self) -> int:
        return sum(item.frames for item in self.items)

    @property
    def hours(self) -> float:
        return self.frames * frame_seconds(self.options) / 3600

    @property
    def static_dimension(self) -> int:
        return int(next(read_at([self.items[0].features])).shape[1])

    @property
    def alignments(self) -> dict[str, Location]:
        return {item.key: item.alignment for item in self.items if item.alignment}

    @property
    def transforms(self) -> dict[str, Location]:
        return {item.speaker: item.transform for item in self.items if item.transform}

    def subset(self, items: Iterable[Item]) -> "Dataset":
        return batched(self.options, items)

    def select(self, keys: Container[str]) -> "Dataset":
        """Unlike `subset`, this keeps the numbers of the batches, under which their lattices are stored."""
        batches = (Batch(b.number, tuple(item for item in b.items if item.key in keys)) for b in self.batches)
        return dataclasses.replace(self, batches=tuple(batch for batch in batches if batch.items))

    def shortest(self, minutes: float) -> "Dataset":
        """About so many minutes of the shortest utterances, where a flat start goes least wrong."""
        items = sorted(self.items, key=lambda item: item.frames)
        elapsed = np.cumsum([item.frames for item in items]) * frame_seconds(self.options)
        return self.subset(items[: np.searchsorted(elapsed, 60 * minutes) + 1])

    def spread_sample(self, minutes: float) -> "Dataset":
        """About so many minutes, taken evenly across the speakers."""
        items = self.items
        quota = np.cumsum([0] + [1] * len(items)) * min(1.0, minutes / 60 / self.hours)
        return self.subset(item for item, taken in zip(items, np.diff(np.ceil(quota)), strict=True) if taken)

    def of_each_speaker(self, seconds: float) -> "Dataset":
        """At least so much of each speaker, or all that there is, taken evenly. The batches keep their numbers."""
        keys, spoken = set(), defaultdict[str, list[Item]](list)
        for item in self.items:
            spoken[item.speaker].append(item)
        for items in spoken.values():
            share = seconds / frame_seconds(self.options) / sum(item.frames for item in items)
            passed = 0
            taken = 0
            for item in items:
                passed += item.frames
                if taken < share * passed:
                    keys.add(item.key)
                    taken += item.frames
        return self.select(keys)

    def with_alignments(self, locations: Mapping[str, Location]) -> "Dataset":
        return self._changed(lambda item: item._replace(alignment=locations.get(item.key)))

    def with_transforms(self, locations: Mapping[str, Location]) -> "Dataset":
        return self._changed(lambda item: item._replace(transform=locations.get(item.speaker)))

    def with_factors(self, locations: Mapping[str, Location]) -> "Dataset":
        if locations and (missing := [item.key for item in self.items if item.key not in locations]):
            raise KikitoriError(f"factors.scp has no line for {missing[0]}. Run again from stage 4.")
        return self._changed(lambda item: item._replace(factors=locations.get(item.key)))

    def emphasising(self, keys: Container[str], factor: float) -> "Dataset":
        """These utterances count so many times as much as the others, and all together as much as before."""
        mean = sum(item.frames * (factor if item.key in keys else 1) for item in self.items) / self.frames
        return self._changed(lambda item: item._replace(weight=(factor if item.key in keys else 1) / mean))

    def with_words(self, transcripts: Mapping[str, Sequence[str]], lexicon: Lexicon) -> "Dataset":
        """The utterances that `transcripts` lacks keep theirs."""
        ids = {key: tuple(lexicon.encode(words).tolist()) for key, words in transcripts.items()}
        return self._changed(lambda item: item._replace(words=ids.get(item.key, item.words)))

    def in_lexicon(self, old: Lexicon, new: Lexicon) -> "Dataset":
        """With the words numbered as in `new`."""
        ids = new.encode(old.words).tolist()
        return self._changed(lambda item: item._replace(words=tuple(ids[word] for word in item.words)))

    def shards(self, count: int) -> list[list[Batch]]:
        return split_evenly(self.batches, [sum(item.frames for item in batch.items) for batch in self.batches], count)

    def map(self, jobs: Jobs, log: Path, function: Callable[..., Result], **shared: Any) -> list[Result]:
        """Run `function(shard, **shared)` as one job for each shard."""
        return jobs.map(log, function, [{"shard": shard, **shared} for shard in self.shards(jobs.count)])

    def total(self, jobs: Jobs, log: Path, function: Callable[..., Result], **shared: Any) -> Result:
        """The sum of what `map` would return."""
        return jobs.total(log, function, [{"shard": shard, **shared} for shard in self.shards(jobs.count)])

    def _changed(self, change: Callable[[Item], Item]) -> "Dataset":
        return dataclasses.replace(
            self, batches=tuple(Batch(b.number, tuple(map(change, b.items))) for b in self.batches)
        )


Shard = Sequence[Batch]


def dataset_of(extraction: Extraction) -> Dataset:
    """Of features that have just been extracted. The items have no words."""
    items = []
    for piece in extraction.pieces:
        stats = extraction.cmvn[cmvn_unit(piece.key, piece.speaker, extraction.options)]
        items.append(Item(piece.key, piece.speaker, piece.frames, (), piece.features, stats, encoded=piece.encoded))
    return batched(extraction.options, items)


def load_dataset(folder: Path, lexicon: Lexicon | None = None) -> Dataset:
    """Of a data directory after stage 2. Without a lexicon, as for a test set, the transcripts are not read."""
    options = read_feature_options(folder)
    features, cmvn = read_scp(folder / "feats.scp"), read_scp(folder / "cmvn.scp")
    frames = read_numbers(folder / "utt2num_frames")
    speakers = read_table(folder / "utt2spk")
    encoded = read_scp(folder / "encoded.scp") if options.encoder else {}
    transcripts = read_transcripts(folder / "text") if lexicon else {}
    items = []
    for key, location in features.items():
        try:
            speaker = speakers[key].fields[-1]
            words = tuple(lexicon.encode(transcripts[key]).tolist()) if lexicon else ()
            stats = cmvn[cmvn_unit(key, speaker, options)]
            items.append(Item(key, speaker, int(frames[key]), words, location, stats, encoded=encoded.get(key)))
        except KeyError:
            raise KikitoriError(
                f"{folder}: {key} is in feats.scp, but not in all of text, utt2spk, utt2num_frames and cmvn.scp. "
                "Run stage 2 again."
            ) from None
    if not items:
        raise KikitoriError(f"{folder / 'feats.scp'} is empty. Run stage 2 again.")
    return batched(options, items)


def batched(options: FeatureOptions, items: Iterable[Item]) -> Dataset:
    ordered = sorted(items, key=lambda item: (item.speaker, item.key))
    groups = make_batches(ordered, [item.frames * frame_seconds(options) for item in ordered])
    return Dataset(options, tuple(Batch(number, tuple(group)) for number, group in enumerate(groups, 1)))
