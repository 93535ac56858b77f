"""The times of all phones of an aligned dataset, and the shapes of phones that a model's folder may hold."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from kikitori.aligner.boundaries.edges import PhoneSegments, Shapes, estimate_shapes, half_moments, refine_edges
from kikitori.aligner.results import AlignedUtterance
from kikitori.base.arrays import Array, offsets_of
from kikitori.base.errors import KikitoriError
from kikitori.base.options import FeatureOptions
from kikitori.hmm.labels import phone_spans
from kikitori.hmm.model import Model
from kikitori.io.ark import Location, read_at
from kikitori.io.store import read_arrays, write_arrays
from kikitori.jobs.runner import Jobs
from kikitori.lang.lexicon import SILENCE_ID
from kikitori.lang.tones import phone_families
from kikitori.train.dataset import Dataset
from kikitori.train.statistics import on_grid

_Items = Sequence[tuple[str, Location, PhoneSegments]]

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
    families, edges = phone_families(model.phones), {}
    if phones := {key: _phones_of(own, families) for key, own in alignments.items() if any(own.words)}:
        shards = _shards(data, phones, jobs)
        shapes = estimate_shapes(_moments(shards, model, jobs, logs), stored)
        tasks = [{"items": items, "shapes": shapes, "options": data.options} for items in shards]
        edges = {key: own for part in jobs.map(logs / "boundaries", _refine, tasks) for key, own in part.items()}
    found = {}
    for key, alignment in alignments.items():
        offsets = offsets_of([len(word.phones) if word else 0 for word in alignment.words])
        found[key] = np.split(edges.get(key, np.zeros((0, 2))), offsets[1:])[:-1]
    return found


def learn_shapes(data: Dataset, model: Model, jobs: Jobs, logs: Path) -> Shapes:
    """From the alignments that a training set has."""
    places = data.alignments
    labels = zip(places, read_at(places.values(), "integers"), strict=True)
    phones = {key: phones_of_labels(own, model) for key, own in labels}
    return estimate_shapes(_moments(_shards(data, phones, jobs), model, jobs, logs))


def phones_of_labels(labels: Array, model: Model) -> PhoneSegments:
    starts, lengths, ids, _ = phone_spans(model.topology, labels)
    spoken = ids != SILENCE_ID
    return PhoneSegments(
        phone_families(model.phones)[ids[spoken]], starts[spoken], lengths[spoken], np.zeros((0, 2), int)
    )


def save_shapes(folder: Path, shapes: Shapes) -> None:
    write_arrays(folder / SHAPES_FILE, "phone shapes", shapes._asdict())


def load_shapes(folder: Path, model: Model) -> Shapes | None:
    """None if the folder has none."""
    if not (path := folder / SHAPES_FILE).exists():
        return None
    arrays, width = read_arrays(path, "phone shapes"), 2 * model.front_end.options.cepstra
    if (
        {name: own.shape for name, own in arrays.items()}
        != {"means": (2 * len(model.phones), width), "variances": (width,)}
        or not all(own.dtype == np.float64 and np.isfinite(own).all() for own in arrays.values())
        or arrays["variances"].min() <= 0
    ):
        raise KikitoriError(f"{path} is damaged, or belongs to another model. Copy it again, or remove it.")
    return Shapes(**arrays)


def _phones_of(alignment: AlignedUtterance, families: Array) -> PhoneSegments:
    rows = [(own.phone, own.first, own.frames) for word in alignment.words if word for own in word.phones]
    ids, starts, lengths = np.array(rows, np.int64).reshape(-1, 3).T
    gaps = np.flatnonzero(np.diff(alignment.labels < 0, prepend=False, append=False))
    return PhoneSegments(families[ids], starts, lengths, gaps.reshape(-1, 2))


def _shards(data: Dataset, phones: Mapping[str, PhoneSegments], jobs: Jobs) -> list[_Items]:
    shards = data.select(phones).shards(jobs.count)
    return [[(i.key, i.features, phones[i.key]) for batch in shard for i in batch.items] for shard in shards]


def _moments(shards: list[_Items], model: Model, jobs: Jobs, logs: Path) -> Array:
    tasks = [{"items": items, "count": len(model.phones), "options": model.front_end.options} for items in shards]
    return np.asarray(sum(jobs.map(logs / "shapes", _accumulate, tasks)))


def _read(items: _Items) -> Iterator[tuple[str, PhoneSegments, Array]]:
    for (key, _, phones), static in zip(items, read_at(place for _, place, _ in items), strict=True):
        yield key, phones, static


def _accumulate(items: _Items, count: int, options: FeatureOptions) -> Array:
    return np.asarray(sum(on_grid(half_moments(phones, static, count, options)) for _, phones, static in _read(items)))


def _refine(items: _Items, shapes: Shapes, options: FeatureOptions) -> dict[str, Array]:
    return {key: refine_edges(phones, static, shapes, options) for key, phones, static in _read(items)}
