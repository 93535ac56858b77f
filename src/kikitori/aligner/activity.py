"""Telling speech from other sound without a model, by how its loudness rises and falls with the syllables."""

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, minimum_filter1d, uniform_filter1d

from kikitori.base.arrays import Array

_SYLLABLE_SECONDS = (0.07, 0.35)
_WINDOW_SECONDS = 1.0
_LIVELY_SECONDS = 3.0
_LIVELY_SHARE = 0.35  # of the modulation of the liveliest stretch
_PAUSE_SECONDS = 3.0  # and half as much at either end
_SILENT_RATIO = 1.5  # stationary noise has 1, and speech about 5


def frames_in(seconds: float, shift: float) -> int:
    return max(1, round(seconds / shift))


def modulation(loudness: Array, shift: float) -> Array:
    """The depth around each frame, in the units of `loudness`. A median, so that a bang or an edit counts little."""
    fast, slow = (uniform_filter1d(loudness, frames_in(seconds, shift)) for seconds in _SYLLABLE_SECONDS)
    step = frames_in(_SYLLABLE_SECONDS[0] / 2, shift)
    depth = median_filter(np.abs(fast - slow)[::step], frames_in(_WINDOW_SECONDS, shift * step), mode="mirror")
    return np.repeat(depth, step)[: len(loudness)]


def with_pauses(speech: Array, shift: float) -> Array:
    """Add the ordinary pauses, which a model's training had in its cepstral means too, but nothing of longer ones."""
    width = 2 * frames_in(_PAUSE_SECONDS / 2, shift) + 1
    return np.asarray(minimum_filter1d(maximum_filter1d(speech, width), width))


def lively(depth: Array, shift: float) -> Array:
    """A first guess at the speech, from its `modulation`. Never empty."""
    return np.asarray(depth >= _LIVELY_SHARE * minimum_filter1d(depth, frames_in(_LIVELY_SECONDS, shift)).max())


def likely_speech(loudness: Array, shift: float) -> Array:
    """For a first cepstral mean that long noise does not spoil."""
    width = 2 * frames_in(_WINDOW_SECONDS / 4, shift) + 1
    lasting = minimum_filter1d(lively(modulation(loudness, shift), shift), width)
    return with_pauses(maximum_filter1d(lasting, width), shift)


def is_silent(static: Array, shift: float) -> bool:
    """Do frames a fifth of a second apart differ no more than neighbours, whose windows only just do not overlap?"""
    close, far = frames_in(0.03, shift), frames_in(0.2, shift)
    if len(static) < 2 * far:
        return False
    changes = [np.mean((static[lag:, :4] - static[:-lag, :4]) ** 2, axis=0) for lag in (close, far)]
    return bool((changes[1] <= _SILENT_RATIO * changes[0]).all())
