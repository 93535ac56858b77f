"""The features of a data directory, written as Kaldi archives."""

import contextlib
import dataclasses
import itertools
import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from kikitori.base.arrays import Array
from kikitori.base.errors import KikitoriError, examples
from kikitori.base.options import FeatureOptions
from kikitori.features.analysis import analyse
from kikitori.features.encoders.files import settle_encoder
from kikitori.features.normalise import cmvn_stats
from kikitori.features.suppression import rough_snr
from kikitori.io.ark import Location, ark_writer, write_ark, write_scp
from kikitori.io.audio import Clip, UnusableAudio, read_blocks
from kikitori.io.datadir import Utterance, check_losses, read_data_dir
from kikitori.io.files import listed, remove
from kikitori.io.store import read_options, write_json
from kikitori.io.text import read_numbers, read_rows, write_table
from kikitori.jobs.runner import InlineJobs, Jobs
from kikitori.jobs.sharding import make_batches, split_evenly

log = logging.getLogger(__name__)

_NOISY_SNR, _SNR_UTTERANCES, _SNR_JOBS = 18, 100, 4
_HIGHEST_AUTOMATIC_RATE = 16000  # speech has little above 8 kHz that helps to recognise it


@dataclass
class _Extracted:
    locations: dict[str, Location] = field(default_factory=dict)
    encoded: dict[str, Location] = field(default_factory=dict)
    frames: dict[str, int] = field(default_factory=dict)
    stats: dict[str, Array] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)


def settle_options(options: FeatureOptions, train: Path, jobs: Jobs | None = None) -> FeatureOptions:
    """Decide what is left to the training set. A rate of 0 is its median rate, at most 16 kHz."""
    rates = sorted(read_numbers(train / "utt2sample_rate").values())
    rate = options.sample_rate or min(int(rates[len(rates) // 2]), _HIGHEST_AUTOMATIC_RATE)
    if rate < 2000:
        raise KikitoriError(f"A sample rate of {rate} Hz is too low for speech. Set features.sample_rate in Hz.")
    if options.frame_shift_ms > options.frame_length_ms:
        raise KikitoriError("features.frame_shift_ms is longer than features.frame_length_ms. Lower it.")
    if options.cepstra > options.mel_bins:
        raise KikitoriError("features.cepstra is larger than features.mel_bins. Lower it.")
    options = settle_encoder(dataclasses.replace(options, sample_rate=rate))
    if options.pitch == "auto":
        tones = train.parent / "lang" / "tones.txt"
        if tonal := [row.text for row in read_rows(tones)] if tones.exists() else []:
            log.info("Some phones seem to differ in tone (%s), so the features have pitch.", examples(tonal))
        options = dataclasses.replace(options, pitch="on" if tonal else "off")
    if options.suppress_noise != "auto":
        return options
    if options.kind in ("mfcc", "plp") and (snr := _median_snr(train, rate, jobs or InlineJobs())) < _NOISY_SNR:
        log.info("The training audio is noisy (median SNR about %.0f dB), so noise is suppressed.", snr)
        return dataclasses.replace(options, suppress_noise="on")
    return dataclasses.replace(options, suppress_noise="off")


def _median_snr(folder: Path, rate: int, jobs: Jobs) -> float:
    utterances = read_data_dir(folder).utterances
    clips = [utterances[i].clip for i in np.random.default_rng(0).permutation(len(utterances))[:_SNR_UTTERANCES]]
    shares = split_evenly(clips, [1] * len(clips), min(jobs.count, _SNR_JOBS))
    parts = jobs.map(folder / "log" / "snr", _snrs, [{"clips": own, "rate": rate} for own in shares])
    return float(np.median([snr for part in parts for snr in part] or [np.inf]))


def _snrs(clips: Sequence[Clip], rate: int) -> list[float]:
    snrs = []
    for clip in clips:
        with contextlib.suppress(UnusableAudio):
            snrs.append(rough_snr(next(read_blocks(clip, rate)), rate))
    return snrs


def read_feature_options(folder: Path) -> FeatureOptions:
    return read_options(folder / "features.json", "features", FeatureOptions)


def extract_set(folder: Path, options: FeatureOptions, jobs: Jobs) -> int:
    """Write feats.scp, cmvn.scp, utt2num_frames, features.json, feats/ and any encoded.scp. Returns the frames."""
    data = read_data_dir(folder)
    if narrow := [key for key, rate in read_numbers(folder / "utt2sample_rate").items() if rate < options.sample_rate]:
        log.warning(
            "%s: less bandwidth than the model's %d Hz in %s. Expect more errors there, or lower features.sample_rate.",
            *(folder.name, options.sample_rate, listed(narrow, folder / "narrowband")),
        )
    seconds = read_numbers(folder / "utt2dur")
    utterances = sorted(data.utterances, key=lambda u: (u.clip.recording, u.clip.start))
    batches = list(enumerate(make_batches(utterances, [seconds.get(u.key, 1.0) for u in utterances]), 1))
    shards = split_evenly(batches, [sum(seconds.get(u.key, 1.0) for u in batch) for _, batch in batches], jobs.count)
    for stale in ("feats.scp", "encoded.scp", "feats"):
        remove(folder / stale)
    tasks = [{"batches": shard, "options": options, "folder": folder.absolute() / "feats"} for shard in shards]
    parts = jobs.map(folder / "log" / "features", _extract, tasks)

    skipped = {key: reason for part in parts for key, reason in part.skipped.items()}
    write_table(folder / "feats" / "skipped", skipped)
    if skipped:
        check_losses(folder / "feats" / "skipped", {**data.skipped, **skipped}, len(data.transcripts))
    stats: dict[str, Array] = {}
    for key, own in itertools.chain.from_iterable(part.stats.items() for part in parts):
        unit = key if options.normalise == "utterance" else data.speakers[key]
        stats[unit] = stats.get(unit, 0) + own
    write_scp(folder / "cmvn.scp", write_ark(folder / "feats" / "cmvn.ark", sorted(stats.items())))
    frames = {key: count for part in parts for key, count in part.frames.items()}
    write_table(folder / "utt2num_frames", frames)
    write_json(folder / "features.json", "features", dataclasses.asdict(options))
    if options.encoder:
        write_scp(folder / "encoded.scp", {key: place for part in parts for key, place in part.encoded.items()})
    write_scp(folder / "feats.scp", {key: place for part in parts for key, place in part.locations.items()})
    return sum(frames.values())


def _extract(batches: Sequence[tuple[int, Sequence[Utterance]]], options: FeatureOptions, folder: Path) -> _Extracted:
    result = _Extracted()
    for number, batch in batches:
        with ark_writer(folder / f"feats.{number}.ark") as archive:
            for utterance in batch:
                key = utterance.key
                try:
                    static, encoded = analyse(read_blocks(utterance.clip, options.sample_rate), options, key)
                except UnusableAudio as error:
                    result.skipped[key] = str(error)
                    continue
                if len(static) == 0:
                    result.skipped[key] = "shorter than one frame"
                    continue
                result.frames[key], result.stats[key] = len(static), cmvn_stats(static, options)
                result.locations[key] = archive.add(key, static)
                if encoded is not None:
                    result.encoded[key] = archive.add(f"{key}.encoded", encoded, compress=True)
    return result
