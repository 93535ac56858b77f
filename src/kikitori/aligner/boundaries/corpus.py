"""The times of all phones of an aligned dataset, and the shapes of phones that a model's folder may hold."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kikitori.aligner.boundaries.edges import PhoneSegments, Shapes, estimate_shapes, half_moments, refine_edges
from kikitori.aligner.results import AlignedUtterance
from kikitori.base.arrays import Array
from kikitori.base.errors import KikitoriError
from kikitori.base.options import FeatureOptions
from kikitori.features.activity import runs_of
from kikitori.hmm.labels import phone_spans
from kikitori.hmm.model import Model
from kikitori.io.ark import read_at
from kikitori.io.store import read_arrays, write_arrays
from kikitori.jobs.runner import Jobs
from kikitori.lang.lexicon import SILENCE_ID
from kikitori.lang.tones import phone_families
from kikitori.train.dataset import Dataset, Item
from kikitori.train.statistics import on_grid

SHAPES_FILE = "boundaries.npz"


def time_phones(
    data: Dataset,
    alignments: Mapping[str, AlignedUtterance],
    model: Model,
    stored: Shapes | None,
    jobs: Jobs,
    logs: Path,
) -> dict[str, list[Array]]:
    """For each word of each alignment, (phones, 2): start and end, in seconds of the item's audio.

    A word that was not spoken has no rows. The shapes are learnt from `data`, so any model gains; `stored` ones help
    where there are only a few sentences.
    """
    families = phone_families(model.phones)
    phones = {key: _segments(alignment, families) for key, alignment in alignments.items() if any(alignment.words)}
    edges = dict.fromkeys(alignments, np.zeros((0, 2)))
    if phones:
        tasks = _tasks(data, phones, jobs)
        shapes = _estimate(tasks, model, jobs, logs, stored)
        for part in jobs.map(logs / "boundaries", _refine, [task | {"shapes": shapes} for task in tasks]):
            edges |= part
    return {key: _by_word(edges[key], alignment) for key, alignment in alignments.items()}


def _by_word(edges: Array, alignment: AlignedUtterance) -> list[Array]:
    phone_counts = [len(word.phones) if word else 0 for word in alignment.words]
    return np.split(edges, np.cumsum(phone_counts, dtype=int))[:-1]


def learn_shapes(data: Dataset, model: Model, jobs: Jobs, logs: Path) -> Shapes:
    """From the alignments that a training set has."""
    alignments = zip(data.alignments, read_at(data.alignments.values(), "integers"), strict=True)
    phones = {key: phones_of_labels(labels, model) for key, labels in alignments}
    return _estimate(_tasks(data, phones, jobs), model, jobs, logs, None)


def phones_of_labels(labels: Array, model: Model) -> PhoneSegments:
    starts, lengths, ids, _ = phone_spans(model.topology, labels)
    spoken = ids != SILENCE_ID
    families = phone_families(model.phones)
    return PhoneSegments(families[ids[spoken]], starts[spoken], lengths[spoken], np.zeros((0, 2), int))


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


def _segments(alignment: AlignedUtterance, families: Array) -> PhoneSegments:
    ids, starts, lengths = np.array([phone[:3] for word in alignment.words if word for phone in word.phones]).T
    return PhoneSegments(families[ids], starts, lengths, runs_of(alignment.labels < 0))


def _tasks(data: Dataset, phones: Mapping[str, PhoneSegments], jobs: Jobs) -> list[dict[str, Any]]:
    """Each job is sent only the phones of its shard."""
    shards = [[item for batch in shard for item in batch.items] for shard in data.select(phones).shards(jobs.count)]
    return [
        {"items": items, "phones": [phones[item.key] for item in items], "options": data.options} for items in shards
    ]


def _estimate(tasks: list[dict[str, Any]], model: Model, jobs: Jobs, logs: Path, prior: Shapes | None) -> Shapes:
    moments = jobs.map(logs / "shapes", _accumulate, [task | {"count": len(model.phones)} for task in tasks])
    return estimate_shapes(np.sum(moments, axis=0), prior)


def _accumulate(items: list[Item], phones: list[PhoneSegments], options: FeatureOptions, count: int) -> Array:
    pairs = zip(phones, read_at(item.features for item in items), strict=True)
    return np.asarray(sum(on_grid(half_moments(segments, static, count, options)) for segments, static in pairs))


def _refine(
    items: list[Item], phones: list[PhoneSegments], options: FeatureOptions, shapes: Shapes
) -> dict[str, Array]:
    rows = zip(items, phones, read_at(item.features for item in items), strict=True)
    return {item.key: refine_edges(segments, static, shapes, options) for item, segments, static in rows}
