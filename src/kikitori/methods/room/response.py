"""An impulse response, and what it does to each mel band from frame to frame (eq. 9)."""

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from kikitori.augment.signals import from_direct_path
from kikitori.base.arrays import Array
from kikitori.base.errors import KikitoriError
from kikitori.base.options import FeatureOptions
from kikitori.features.spectrum import PREEMPHASIS, frame_sizes, mel_filters, window
from kikitori.io.audio import Clip, read_clip

_NEGLIGIBLE = 1e-5  # of the energy is left in the tail that is cut off


def read_response(clip: Clip, rate: int) -> Array:
    """At `rate`, from the direct path on."""
    samples = read_clip(clip, rate)
    if not samples.any():
        raise KikitoriError(f"{clip.source} is silent. Give the room's impulse response.")
    return from_direct_path(samples)


def band_gains(response: Array, options: FeatureOptions) -> Array:
    """(frames of delay, mel bins) of power. Frame 0 is centred on the direct path, and the frames of a band sum to its
    gain in energy.
    """
    length, shift, size = frame_sizes(options)
    remaining = np.cumsum(response[::-1].astype(np.float64) ** 2)[::-1]
    kept = response[: np.count_nonzero(remaining > _NEGLIGIBLE * remaining[0])]
    frames = sliding_window_view(np.pad(kept, length // 2 + 1), length)[1::shift] * window(options)
    filters = mel_filters(options)
    bands = np.abs(scipy.fft.rfft(frames, size)) ** 2 @ filters / np.maximum(filters.sum(axis=0), 1e-10)
    return np.asarray(bands * shift / (window(options) ** 2).sum() + 1e-20, np.float64)


def at_equal_power(gains: Array, spectrum: Array, options: FeatureOptions) -> Array:
    """Scaled so that speech with this mean mel spectrum keeps its power, since a response's own level means nothing."""
    filters = mel_filters(options)
    emphasis = np.abs(1 - PREEMPHASIS * np.exp(-1j * np.linspace(0, np.pi, len(filters)))) ** 2 @ filters
    power = spectrum * filters.sum(axis=0) / np.maximum(emphasis, 1e-10)
    return np.asarray(gains * power.sum() / (power @ gains.sum(axis=0)))
