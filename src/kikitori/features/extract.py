"""From utterances to stored features and their CMVN statistics.

`extract_features` is the one way there: for stage 2, `align`, `transcribe` and the cutting of long recordings.
`extract_set` adds the tables of a Kaldi data directory.
"""

import dataclasses
import itertools
import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from kikitori.base.arrays import Array
from kikitori.base.errors import examples
from kikitori.base.options import FeatureOptions
from kikitori.features.activity import find_pauses
from kikitori.features.analysis import Analysis, analyse
from kikitori.features.encoders.files import encoder_folder
from kikitori.features.encoders.stream import ROW_SECONDS
from kikitori.features.normalise import cmvn_stats, cmvn_unit
from kikitori.features.spectrum import frame_seconds
from kikitori.io.ark import ArkWriter, Location, ark_writer, write_ark, write_scp
from kikitori.io.audio import UnusableAudio, probe, read_blocks
from kikitori.io.datadir import Utterance, check_losses, read_data_dir
from kikitori.io.files import listed, remove
from kikitori.io.store import read_options, write_json
from kikitori.io.text import read_numbers, write_table
from kikitori.jobs.runner import Jobs
from kikitori.jobs.sharding import make_batches, split_evenly

log = logging.getLogger(__name__)

_PIECE_SECONDS = (10, 30)  # where long utterances are cut, the pieces have such lengths


class StoredPiece(NamedTuple):
    """The features of an utterance, or of a part of one that was cut."""

    key: str  # the utterance's, unless this is a later part
    utterance: str
    speaker: str
    first: int  # frame, in the utterance
    frames: int
    features: Location
    encoded: Location | None


@dataclass(frozen=True)
class Extraction:
    options: FeatureOptions
    pieces: list[StoredPiece]
    cmvn: dict[str, Location]  # by `cmvn_unit`
    durations: dict[str, float]  # in seconds; this and the rest are by utterance
    rates: dict[str, int]  # of the recording, before resampling
    skipped: dict[str, str]  # with the reason

    def warn_of_bandwidth(self, listing: Path | None = None) -> None:
        """Many ids go into the file `listing`, if there is one."""
        if narrow := sorted(key for key, rate in self.rates.items() if rate < self.options.sample_rate):
            log.warning(
                "Some audio has less bandwidth than the model's %d Hz: %s. Expect more errors there%s.",
                self.options.sample_rate,
                listed(narrow, listing) if listing else examples(narrow),
                ", or lower features.sample_rate" if listing else "",
            )


class _Extracted(NamedTuple):
    """What a job reports of one utterance."""

    duration: float
    rate: int
    pieces: list[tuple[StoredPiece, Array]]  # each with its `cmvn_stats`


def extract_features(
    utterances: Sequence[Utterance],
    seconds: Mapping[str, float],
    options: FeatureOptions,
    jobs: Jobs,
    folder: Path,
    cut_long: bool = False,
    dither_by_id: bool = True,
) -> Extraction:
    """Write the archives into `folder`/feats, and the logs into `folder`/log.

    `seconds` only shares out the work, and may be rough. With `cut_long`, utterances over 30 s are cut at pauses.
    Unless `dither_by_id`, all get the same dither, so that no result depends on what a file is called.
    """
    if options.encoder:
        encoder_folder(options)  # fetched once, and not by every job
    archives = folder.absolute() / "feats"
    ordered = sorted(utterances, key=lambda utterance: (utterance.clip.recording, utterance.clip.start, utterance.key))
    batches = make_batches(ordered, [seconds.get(utterance.key, 1.0) for utterance in ordered])
    lengths = [sum(seconds.get(utterance.key, 1.0) for utterance in batch) for batch in batches]
    shared = {"options": options, "folder": archives, "cut_long": cut_long, "dither_by_id": dither_by_id}
    tasks = [{"batches": shard, **shared} for shard in split_evenly(list(enumerate(batches, 1)), lengths, jobs.count)]
    parts = jobs.map(folder / "log" / "features", _extract, tasks)
    results = {key: result for part in parts for key, result in part.items()}

    found = {key: result for key, result in results.items() if isinstance(result, _Extracted)}
    pieces = []
    totals: dict[str, Array] = {}
    for result in found.values():
        for piece, stats in result.pieces:
            unit = cmvn_unit(piece.key, piece.speaker, options)
            totals[unit] = totals.get(unit, 0) + stats
            pieces.append(piece)
    return Extraction(
        options,
        pieces,
        cmvn=write_ark(archives / "cmvn.ark", sorted(totals.items())),
        durations={key: result.duration for key, result in found.items()},
        rates={key: result.rate for key, result in found.items()},
        skipped={key: result for key, result in results.items() if isinstance(result, str)},
    )


def _extract(
    batches: Sequence[tuple[int, Sequence[Utterance]]],
    options: FeatureOptions,
    folder: Path,
    cut_long: bool,
    dither_by_id: bool,
) -> dict[str, _Extracted | str]:
    """A job. For an utterance that cannot be used, it gives the reason."""
    results: dict[str, _Extracted | str] = {}
    for number, batch in batches:
        with ark_writer(folder / f"feats.{number}.ark") as archive:
            for utterance in batch:
                key, clip = utterance.key, utterance.clip
                try:
                    info = probe(clip)
                    analysis = analyse(read_blocks(clip, options.sample_rate), options, key if dither_by_id else "")
                except UnusableAudio as error:
                    results[key] = str(error)
                    continue
                if len(analysis.static) == 0:
                    results[key] = f"{key} is shorter than one frame"
                    continue
                cuts = find_pauses(analysis.static[:, 0], frame_seconds(options), _PIECE_SECONDS) if cut_long else []
                duration = min(info.seconds, clip.end or info.seconds) - clip.start
                results[key] = _Extracted(
                    duration, info.rate, list(_store(utterance, analysis, cuts, options, archive))
                )
    return results


def _store(
    utterance: Utterance, analysis: Analysis, cuts: Sequence[int], options: FeatureOptions, archive: ArkWriter
) -> Iterator[tuple[StoredPiece, Array]]:
    static, encoded = analysis
    frames_per_row = 1.0 if encoded is None else ROW_SECONDS / frame_seconds(options)
    firsts = [round(round(frame / frames_per_row) * frames_per_row) for frame in cuts]  # on the encoder's rows
    for first, end in itertools.pairwise([0, *firsts, len(static)]):
        key = piece_key(utterance.key, first) if first else utterance.key
        place, encoded_place = archive.add(key, static[first:end]), None
        if encoded is not None:
            end_row = round(end / frames_per_row) + 1 if end < len(static) else len(encoded)
            rows = encoded[round(first / frames_per_row) : end_row]
            encoded_place = archive.add(f"{key}.encoded", rows, compress=True)
        piece = StoredPiece(key, utterance.key, utterance.speaker, first, end - first, place, encoded_place)
        yield piece, cmvn_stats(static[first:end], options)


def piece_key(key: str, first: int) -> str:
    """For the part of an utterance that starts at this frame. It is no user's id, since those hold no tab."""
    return f"{key}\t{first:09d}"


def extract_set(folder: Path, options: FeatureOptions, jobs: Jobs) -> int:
    """Write feats.scp, cmvn.scp, utt2num_frames, features.json, feats/ and any encoded.scp. Returns the frames."""
    data = read_data_dir(folder)
    for stale in ("feats.scp", "encoded.scp", "feats"):
        remove(folder / stale)
    extraction = extract_features(data.utterances, read_numbers(folder / "utt2dur"), options, jobs, folder)
    extraction.warn_of_bandwidth(folder / "narrowband")
    write_table(folder / "feats" / "skipped", extraction.skipped)
    if extraction.skipped:
        check_losses(folder / "feats" / "skipped", data.skipped | extraction.skipped, len(data.transcripts))
    pieces = extraction.pieces
    write_scp(folder / "cmvn.scp", extraction.cmvn)
    write_table(folder / "utt2num_frames", {piece.key: piece.frames for piece in pieces})
    write_json(folder / "features.json", "features", dataclasses.asdict(options))
    if options.encoder:
        write_scp(folder / "encoded.scp", {piece.key: piece.encoded for piece in pieces if piece.encoded})
    write_scp(folder / "feats.scp", {piece.key: piece.features for piece in pieces})
    return sum(piece.frames for piece in pieces)


def read_feature_options(folder: Path) -> FeatureOptions:
    return read_options(folder / "features.json", "features", FeatureOptions)
