"""Deciding the feature options that are left to the training set: the rate, pitch, the mean and noise suppression."""

import contextlib
import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kikitori.base.errors import KikitoriError, examples
from kikitori.base.options import FeatureOptions
from kikitori.features.encoders.files import settle_encoder
from kikitori.features.suppression import rough_snr
from kikitori.io.audio import Clip, UnusableAudio, read_blocks
from kikitori.io.datadir import read_data_dir
from kikitori.io.text import read_numbers, read_rows
from kikitori.jobs.runner import InlineJobs, Jobs
from kikitori.jobs.sharding import split_evenly

log = logging.getLogger(__name__)

_NOISY_SNR = 18  # dB; below it, noise is suppressed
_SNR_UTTERANCES = 100  # are measured
_SNR_JOBS = 4
_HIGHEST_AUTOMATIC_RATE = 16000  # speech has little above 8 kHz that helps to recognise it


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
    if options.normalise_frames == "auto":
        is_open = (train.parent / "lang" / "open_vocabulary").exists()
        options = dataclasses.replace(options, normalise_frames="speech" if is_open else "all")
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
    parts = jobs.map(folder / "log" / "snr", _snrs, [{"clips": share, "rate": rate} for share in shares])
    return float(np.median([snr for part in parts for snr in part] or [np.inf]))


def _snrs(clips: Sequence[Clip], rate: int) -> list[float]:
    snrs = []
    for clip in clips:
        with contextlib.suppress(UnusableAudio):
            snrs.append(rough_snr(next(read_blocks(clip, rate)), rate))
    return snrs
