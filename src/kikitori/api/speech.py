"""Turning audio into a dataset for one model, without a data directory."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kikitori.arrays import Array
from kikitori.errors import examples
from kikitori.features.cepstra import stream_features
from kikitori.features.normalise import cmvn_stats
from kikitori.features.spectrum import first_edge, frame_seconds
from kikitori.io.ark import Location, write_ark
from kikitori.io.audio import Clip, UnusableAudio, probe, read_blocks, resample
from kikitori.jobs.runner import Jobs
from kikitori.jobs.sharding import split_evenly
from kikitori.options import FeatureOptions
from kikitori.train.dataset import Dataset, Item, batched

log = logging.getLogger(__name__)

_PIECE_SECONDS = (10, 30)  # a longer recording is cut for decoding, into pieces of such lengths
_PAUSE_SECONDS = 0.3


class Samples(NamedTuple):
    values: Array  # mono, on the 16-bit scale
    rate: int


class Speech(NamedTuple):
    key: str
    speaker: str
    audio: Clip | Samples
    words: tuple[str, ...] = ()


class Piece(NamedTuple):
    key: str  # of the speech that it is a part of
    start: float  # of its first frame's share of the time, in seconds


class Prepared(NamedTuple):
    data: Dataset
    pieces: dict[str, Piece]  # by the key of each item
    durations: dict[str, float]
    failures: dict[str, str]


class _Found(NamedTuple):
    duration: float
    rate: int
    pieces: list[tuple[int, int, Location, Array]]  # first frame, frames, features, statistics for normalising


def prepare(speech: Sequence[Speech], options: FeatureOptions, cut: bool, jobs: Jobs, folder: Path) -> Prepared:
    """The items have no words yet. Ids are the users' and may hold anything, so items are keyed by numbers."""
    shards = split_evenly(list(enumerate(speech)), [1] * len(speech), jobs.count)
    tasks = [{"shard": shard, "options": options, "cut": cut, "folder": folder} for shard in shards]
    results = [own for part in jobs.map(folder / "log" / "features", _extract, tasks) for own in part]
    found = [(own, result) for own, result in zip(speech, results, strict=True) if isinstance(result, _Found)]
    if narrow := [own.key for own, result in found if result.rate < options.sample_rate]:
        log.warning(
            "Less bandwidth than the model's %d Hz, so expect more errors: %s.",
            options.sample_rate,
            examples(narrow),
        )
    speakers = {name: f"s{number}" for number, name in enumerate(dict.fromkeys(own.speaker for own in speech))}
    shift, pieces = frame_seconds(options), {}
    rows: list[tuple[str, str, int, Location, str]] = []
    stats: dict[str, Array] = {}
    for own, result in found:
        for first, frames, location, moments in result.pieces:
            key = f"{len(rows):08d}"
            unit = key if options.normalise == "utterance" else speakers[own.speaker]
            stats[unit] = stats.get(unit, 0) + moments
            rows.append((key, speakers[own.speaker], frames, location, unit))
            pieces[key] = Piece(own.key, first * shift + first_edge(options))
    cmvn = write_ark(folder / "cmvn.ark", stats.items())
    data = batched(
        options, [Item(key, speaker, frames, (), place, cmvn[unit]) for key, speaker, frames, place, unit in rows]
    )
    failures = {own.key: result for own, result in zip(speech, results, strict=True) if isinstance(result, str)}
    return Prepared(data, pieces, {own.key: result.duration for own, result in found}, failures)


def _extract(
    shard: Sequence[tuple[int, Speech]], options: FeatureOptions, cut: bool, folder: Path
) -> list[_Found | str]:
    results: list[_Found | str] = []
    for number, speech in shard:
        try:
            duration, rate, blocks = _open(speech.audio, options.sample_rate)
            static = np.ascontiguousarray(stream_features(blocks, options))
        except UnusableAudio as error:
            results.append(str(error))
            continue
        if not len(static):
            results.append(f"{speech.key} is shorter than one frame")
            continue
        firsts = [0, *(find_pauses(static[:, 0], frame_seconds(options)) if cut else ())]
        parts = np.split(static, firsts[1:])
        places = write_ark(folder / f"feats.{number}.ark", ((str(i), part) for i, part in enumerate(parts)))
        rows = zip(firsts, parts, places.values(), strict=True)
        results.append(_Found(duration, rate, [(t, len(part), at, cmvn_stats(part, options)) for t, part, at in rows]))
    return results


def _open(audio: Clip | Samples, rate: int) -> tuple[float, int, Iterator[Array]]:
    if isinstance(audio, Samples):
        return len(audio.values) / audio.rate, audio.rate, iter([resample(audio.values, audio.rate, rate)])
    info = probe(audio)
    return min(info.seconds, audio.end or info.seconds) - audio.start, info.rate, read_blocks(audio, rate)


def find_pauses(loudness: Array, shift: float) -> list[int]:
    """The frames at which to cut: each time, the middle of the quietest stretch that keeps the piece in bounds."""
    shortest, longest, width = (max(1, round(seconds / shift)) for seconds in (*_PIECE_SECONDS, _PAUSE_SECONDS))
    smooth, cuts = np.convolve(loudness, np.hanning(width + 2), "same"), [0]
    while len(loudness) - cuts[-1] > longest:
        start = cuts[-1] + shortest
        cuts.append(start + int(smooth[start : min(cuts[-1] + longest, len(loudness) - shortest)].argmin()))
    return cuts[1:]
