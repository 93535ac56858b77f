"""Finding the speech in a recording without a model, and describing it coarsely."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, percentile_filter, uniform_filter1d

from kikitori.base.arrays import Array

STEP = 3  # frames of 10 ms in a coarse frame
_CEPSTRA = 13
_LEAST_MODULATION = 1.0  # dB; steady noise has less
_SPEECH_LEVEL = 0.38  # of the way from the quiet frames nearby to the loud ones
_WIDEST_RANGE = 40  # dB; what lies further below speech is digital silence, and says nothing of the background
_NEARBY = 2000  # frames of speech, over which levels and means are taken: a recording may have several voices
_SHORTEST_PAUSE, _LONGEST_PAUSE = 9, 25  # frames; longer pauses are shortened, so that they take no text


class Sketch(NamedTuple):
    features: Array  # (coarse frames, dimension): each cepstrum and then its slope, the broadest first
    quiet: Array  # (coarse frames,) bool
    frames: Array  # (coarse frames,): the first frame of each


def find_speech(decibels: Array) -> Array:
    """A mask of the frames that are loud, in a second whose level rises and falls as syllables do."""
    level = uniform_filter1d(decibels.astype(np.float64), 3)
    modulation = uniform_filter1d(np.abs(uniform_filter1d(level, 5) - uniform_filter1d(level, 31)), 101)
    lively = modulation[modulation > _LEAST_MODULATION]
    speech = np.zeros(len(level), bool)
    if len(lively):
        active = np.flatnonzero(modulation > 0.4 * np.median(lively))
        sample = active[::10]
        low, high = (percentile_filter(level[sample], percent, min(_NEARBY // 10, len(sample))) for percent in (5, 95))
        threshold = high - (1 - _SPEECH_LEVEL) * np.minimum(high - low, _WIDEST_RANGE)
        speech[active] = level[active] > np.interp(active, sample, threshold)
    return speech


def sketch(static: Array, speech: Array) -> Sketch:
    """`speech` must not be empty."""
    cepstra = uniform_filter1d(static[:, :_CEPSTRA], STEP, axis=0)
    middles = np.arange(STEP // 2, len(static), STEP)
    middles = middles[maximum_filter1d(speech, _LONGEST_PAUSE)[middles]]
    spoken = cepstra[speech]
    means = uniform_filter1d(spoken, _NEARBY, axis=0)
    nearest = np.maximum(np.cumsum(speech)[middles] - 1, 0)
    slopes = cepstra[np.minimum(middles + 2, len(static) - 1)] - cepstra[np.maximum(middles - 2, 0)]
    features = np.dstack([cepstra[middles] - means[nearest], slopes]) / ((spoken - means).std(axis=0)[:, None] + 1e-3)
    return Sketch(
        features.reshape(len(middles), -1), ~maximum_filter1d(speech, _SHORTEST_PAUSE)[middles], middles - STEP // 2
    )
