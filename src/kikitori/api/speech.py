"""Turning audio into a dataset for one model, without a data directory."""

import itertools
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array
from kikitori.base.errors import examples
from kikitori.base.options import FeatureOptions
from kikitori.features.analysis import Analysis, analyse
from kikitori.features.encoders.files import encoder_folder
from kikitori.features.encoders.stream import ROW_SECONDS
from kikitori.features.normalise import cmvn_stats
from kikitori.features.spectrum import first_edge, frame_seconds
from kikitori.io.ark import Location, ark_writer, write_ark
from kikitori.io.audio import Clip, UnusableAudio, probe, read_blocks, resample
from kikitori.jobs.runner import Jobs
from kikitori.jobs.sharding import split_evenly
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


class _Stored(NamedTuple):
    first: int  # frame
    frames: int
    features: Location
    encoded: Location | None
    moments: Array  # for normalising


class _Found(NamedTuple):
    duration: float
    rate: int
    pieces: list[_Stored]


def prepare(speech: Sequence[Speech], options: FeatureOptions, cut: bool, jobs: Jobs, folder: Path) -> Prepared:
    """The items have no words yet. Ids are the users' and may hold anything, so items are keyed by numbers."""
    if options.encoder:
        encoder_folder(options)  # fetched once, and not by every job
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
    rows: list[tuple[str, str, _Stored, str]] = []
    stats: dict[str, Array] = {}
    for own, result in found:
        for piece in result.pieces:
            key = f"{len(rows):08d}"
            unit = key if options.normalise == "utterance" else speakers[own.speaker]
            stats[unit] = stats.get(unit, 0) + piece.moments
            rows.append((key, speakers[own.speaker], piece, unit))
            pieces[key] = Piece(own.key, piece.first * shift + first_edge(options))
    cmvn = write_ark(folder / "cmvn.ark", stats.items())
    data = batched(
        options,
        [
            Item(key, speaker, own.frames, (), own.features, cmvn[unit], encoded=own.encoded)
            for key, speaker, own, unit in rows
        ],
    )
    failures = {own.key: result for own, result in zip(speech, results, strict=True) if isinstance(result, str)}
    return Prepared(data, pieces, {own.key: result.duration for own, result in found}, failures)


def _extract(
    shard: Sequence[tuple[int, Speech]], options: FeatureOptions, cut: bool, folder: Path
) -> list[_Found | str]:
    results: list[_Found | str] = []
    for number, speech in shard:
        try:
            duration, rate, blocks = open_audio(speech.audio, options.sample_rate)
            analysis = analyse(blocks, options)
        except UnusableAudio as error:
            results.append(str(error))
            continue
        if not len(analysis.static):
            results.append(f"{speech.key} is shorter than one frame")
            continue
        cuts = find_pauses(analysis.static[:, 0], frame_seconds(options)) if cut else []
        results.append(_Found(duration, rate, list(_store(analysis, cuts, options, folder / f"feats.{number}.ark"))))
    return results


def _store(analysis: Analysis, cuts: Sequence[int], options: FeatureOptions, path: Path) -> Iterator[_Stored]:
    (static, encoded), step = analysis, 1.0 if analysis.encoded is None else ROW_SECONDS / frame_seconds(options)
    firsts = [0, *(round(round(frame / step) * step) for frame in cuts)]  # a piece starts on one of the encoder's rows
    with ark_writer(path) as archive:
        for first, end in itertools.pairwise([*firsts, len(static)]):
            part, rows = static[first:end], slice(round(first / step), round(end / step) + 1)
            place = None if encoded is None else archive.add(f"{first}.encoded", encoded[rows], compress=True)
            yield _Stored(first, len(part), archive.add(str(first), part), place, cmvn_stats(part, options))


def open_audio(audio: Clip | Samples, rate: int) -> tuple[float, int, Iterator[Array]]:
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
