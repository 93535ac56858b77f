"""From a user's utterances to a dataset for one model, in a scratch folder and without a data directory."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import soundfile

from kikitori.base.arrays import Array
from kikitori.base.options import FeatureOptions
from kikitori.features.extract import extract_features
from kikitori.features.spectrum import first_edge, frame_seconds
from kikitori.io.audio import FULL_SCALE, Clip
from kikitori.io.datadir import Utterance
from kikitori.jobs.runner import Jobs
from kikitori.train.dataset import Dataset, dataset_of

_UNKNOWN_SECONDS = 300  # a whole file may be long, so each is work enough for a job


class Origin(NamedTuple):
    """Where an item of the dataset comes from."""

    key: str  # of the utterance
    start: float  # seconds from the start of the utterance to that of the item's first frame


class Prepared(NamedTuple):
    data: Dataset
    origins: dict[str, Origin]  # by the key of each item
    durations: dict[str, float]  # by utterance
    failures: dict[str, str]  # by utterance, the reason


def prepare(
    utterances: Sequence[Utterance], options: FeatureOptions, jobs: Jobs, folder: Path, *, decoding: bool
) -> Prepared:
    """Extract the features into `folder`. The dataset's items have no words yet.

    For `decoding`, the features, statistics and batches are those that stage 10 has for the same set, except that
    utterances over 30 s are cut. For aligning nothing is cut, and renaming a file moves no boundary.

    A user's ids may hold anything, so items and speakers get numbers, which sort as the ids do.
    """
    seconds = {u.key: u.clip.end - u.clip.start if u.clip.end else _UNKNOWN_SECONDS for u in utterances}
    extraction = extract_features(utterances, seconds, options, jobs, folder, cut_long=decoding, dither_by_id=decoding)
    extraction.warn_of_bandwidth()
    data = dataset_of(extraction)
    keys = _numbered([item.key for item in data.items], "")
    speakers = _numbered([item.speaker for item in data.items], "s")
    data = data.subset(item._replace(key=keys[item.key], speaker=speakers[item.speaker]) for item in data.items)
    origins = {
        keys[piece.key]: Origin(piece.utterance, piece.first * frame_seconds(options) + first_edge(options))
        for piece in extraction.pieces
    }
    return Prepared(data, origins, extraction.durations, extraction.skipped)


def _numbered(names: Sequence[str], prefix: str) -> dict[str, str]:
    return {name: f"{prefix}{number:08d}" for number, name in enumerate(sorted(set(names)))}


def clip_of_samples(samples: Array, rate: int, path: Path) -> Clip:
    """Mono samples on the 16-bit scale, written to `path` without loss, so that they go the way of any recording."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        soundfile.write(file, samples / FULL_SCALE, rate, "FLOAT", format="W64")  # unlike WAV, it may pass 4 GB
    return Clip.of_file(path)
