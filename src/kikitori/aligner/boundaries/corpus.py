"""The times of all phones of an aligned dataset, and the shapes of phones that a model's folder may hold."""

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kikitori.aligner.boundaries.edges import (
    Edges,
    PhoneSegments,
    Shapes,
    estimate_shapes,
    half_moments,
    refine_edges,
    shapes_by_class,
)
from kikitori.aligner.boundaries.loudness import lag_of_falls
from kikitori.aligner.results import AlignedUtterance
from kikitori.base.arrays import Array
from kikitori.base.errors import KikitoriError
from kikitori.base.options import FeatureOptions
from kikitori.features.activity import runs_of
from kikitori.features.cepstra import decibels
from kikitori.features.spectrum import frame_seconds
from kikitori.hmm.labels import phone_spans
from kikitori.hmm.model import Model
from kikitori.hmm.topology import Topology
from kikitori.io.ark import read_at
from kikitori.io.store import read_arrays, write_arrays
from kikitori.jobs.runner import Jobs
from kikitori.lang.ipa import is_stop
from kikitori.lang.lexicon import SILENCE_ID
from kikitori.lang.tones import phone_families
from kikitori.train.dataset import Dataset, Item, Shard
from kikitori.train.statistics import on_grid

SHAPES_FILE = "boundaries.npz"


class PhoneKinds(NamedTuple):
    """What refining must know of each phone of a lexicon."""

    families: Array  # those of a family share their shapes
    is_stop: Array  # as far as its name tells

    @staticmethod
    def of(phones: Sequence[str]) -> "PhoneKinds":
        return PhoneKinds(phone_families(phones), np.array([is_stop(phone) for phone in phones]))

    def segments(self, ids: Array, starts: Array, lengths: Array, gaps: Array) -> PhoneSegments:
        return PhoneSegments(self.families[ids], starts, lengths, self.is_stop[ids], gaps)


def time_phones(
    data: Dataset,
    alignments: Mapping[str, AlignedUtterance],
    kinds: PhoneKinds,
    stored: Shapes | None,
    jobs: Jobs,
    logs: Path,
) -> dict[str, Edges]:
    """For each alignment, the edges of the phones of its words, in order.

    The shapes are learnt from `data`, so any model gains; `stored` ones help where there are only a few sentences.
    """
    phones = {key: _segments(alignment, kinds) for key, alignment in alignments.items() if any(alignment.words)}
    edges = dict.fromkeys(alignments, Edges(np.zeros((0, 2)), np.zeros(0)))
    if phones:
        tasks = _tasks(data, phones, jobs)
        moments = _moments(tasks, len(stored.means) // 2 if stored else len(kinds.families), jobs, logs)
        shared = {"shapes": estimate_shapes(moments, stored), "lags": speaker_lags(data.select(phones), jobs, logs)}
        for part in jobs.map(logs / "boundaries", _refine, [task | shared for task in tasks]):
            edges |= part
    return edges


def speaker_lags(data: Dataset, jobs: Jobs, logs: Path) -> dict[str, float]:
    found = defaultdict(list)
    for speaker, lag in itertools.chain(*data.map(jobs, logs / "lags", _lags, options=data.options)):
        found[speaker].append(lag)
    return {speaker: float(np.median(lags)) for speaker, lags in found.items()}


def _lags(shard: Shard, options: FeatureOptions) -> list[tuple[str, float]]:
    items = [item for batch in shard for item in batch.items]
    pairs = zip(items, read_at(item.features for item in items), strict=True)
    return [(item.speaker, lag_of_falls(decibels(static, options), frame_seconds(options))) for item, static in pairs]


def learn_shapes(data: Dataset, model: Model, jobs: Jobs, logs: Path, classes: Sequence[frozenset[int]] = ()) -> Shapes:
    """From the alignments that a training set has. A rare phone leans on the others of its natural `classes`."""
    alignments = zip(data.alignments, read_at(data.alignments.values(), "integers"), strict=True)
    kinds = PhoneKinds.of(model.phones)
    phones = {key: phones_of_labels(labels, model.topology, kinds) for key, labels in alignments}
    moments = _moments(_tasks(data, phones, jobs), len(model.phones), jobs, logs)
    return estimate_shapes(moments, shapes_by_class(moments, classes) if classes else None)


def phones_of_labels(labels: Array, topology: Topology, kinds: PhoneKinds) -> PhoneSegments:
    starts, lengths, ids, _ = phone_spans(topology, labels)
    spoken = ids != SILENCE_ID
    return kinds.segments(ids[spoken], starts[spoken], lengths[spoken], np.zeros((0, 2), int))


def save_shapes(folder: Path, shapes: Shapes) -> None:
    write_arrays(folder / SHAPES_FILE, "phone shapes", shapes._asdict())


def load_shapes(folder: Path, model: Model) -> Shapes | None:
    """None if the folder has none."""
    if not (path := folder / SHAPES_FILE).exists():
        return None
    arrays = read_arrays(path, "phone shapes")
    width = 2 * model.front_end.options.cepstra
    if (
        {name: array.shape for name, array in arrays.items()}
        != {"means": (2 * len(model.phones), width), "variances": (width,)}
        or not all(array.dtype == np.float64 and np.isfinite(array).all() for array in arrays.values())
        or arrays["variances"].min() <= 0
    ):
        raise KikitoriError(f"{path} is damaged, or belongs to another model. Copy it again, or remove it.")
    return Shapes(**arrays)


def _segments(alignment: AlignedUtterance, kinds: PhoneKinds) -> PhoneSegments:
    ids, starts, lengths = np.array([phone[:3] for word in alignment.words if word for phone in word.phones]).T
    return kinds.segments(ids, starts, lengths, runs_of(alignment.labels < 0))


def _tasks(data: Dataset, phones: Mapping[str, PhoneSegments], jobs: Jobs) -> list[dict[str, Any]]:
    """Each job is sent only the phones of its shard."""
    shards = [[item for batch in shard for item in batch.items] for shard in data.select(phones).shards(jobs.count)]
    return [
        {"items": items, "phones": [phones[item.key] for item in items], "options": data.options} for items in shards
    ]


def _moments(tasks: list[dict[str, Any]], phone_count: int, jobs: Jobs, logs: Path) -> Array:
    parts = jobs.map(logs / "shapes", _accumulate, [task | {"count": phone_count} for task in tasks])
    return np.asarray(np.sum(parts, axis=0))


def _accumulate(items: list[Item], phones: list[PhoneSegments], options: FeatureOptions, count: int) -> Array:
    pairs = zip(phones, read_at(item.features for item in items), strict=True)
    return np.asarray(sum(on_grid(half_moments(segments, static, count, options)) for segments, static in pairs))


def _refine(
    items: list[Item], phones: list[PhoneSegments], options: FeatureOptions, shapes: Shapes, lags: dict[str, float]
) -> dict[str, Edges]:
    rows = zip(items, phones, read_at(item.features for item in items), strict=True)
    return {
        item.key: refine_edges(segments, static, shapes, lags[item.speaker], options) for item, segments, static in rows
    }
