"""The speech of a recording in frames of 30 ms, with its long pauses shortened."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from kikitori.aligner.bootstrap.thresholds import BOOTSTRAP, FRAME_SECONDS, STEP, coarse_frames
from kikitori.base.arrays import Array
from kikitori.features.activity import frames_in, is_silent, runs_of, speech_frames


class CoarseSpeech(NamedTuple):
    features: Array  # (coarse frames, dimension): each cepstrum and then its slope, the broadest first
    is_pause: Array  # (coarse frames,)
    frames: Array  # (coarse frames,): the first frame of each


def coarse_speech(mfcc: Array, mel_bins: int) -> CoarseSpeech | None:
    """None if there is too little speech."""
    speech = speech_frames(mfcc[:, 0] * 10 / math.log(10) / math.sqrt(mel_bins), FRAME_SECONDS)
    if speech.sum() * FRAME_SECONDS < BOOTSTRAP.least_speech or is_silent(mfcc, FRAME_SECONDS):
        return None
    shortest_pause, longest_pause = (frames_in(seconds, FRAME_SECONDS) for seconds in BOOTSTRAP.pause)
    middles = np.arange(STEP // 2, len(mfcc), STEP)
    middles = middles[maximum_filter1d(speech, longest_pause)[middles]]
    cepstra = uniform_filter1d(mfcc[:, : BOOTSTRAP.cepstra], STEP, axis=0)
    means = uniform_filter1d(cepstra[speech], frames_in(BOOTSTRAP.mean_window, FRAME_SECONDS), axis=0)
    deviations = (cepstra[speech] - means).std(axis=0) + 1e-3
    nearest = np.maximum(np.cumsum(speech)[middles] - 1, 0)
    slopes = cepstra[np.minimum(middles + 2, len(mfcc) - 1)] - cepstra[np.maximum(middles - 2, 0)]
    features = np.dstack([cepstra[middles] - means[nearest], slopes]) / deviations[:, None]
    is_pause = ~maximum_filter1d(speech, shortest_pause)[middles]
    return CoarseSpeech(features.reshape(len(middles), -1), is_pause, middles - STEP // 2)


def sentence_pauses(is_pause: Array) -> Array:
    """A coarse frame within each pause that is as long as those between sentences."""
    starts, ends = runs_of(is_pause).T
    length = coarse_frames(BOOTSTRAP.sentence_pause)
    return np.asarray(starts[ends - starts >= length] + length // 2)
