"""Pitch and spectral tilt, as measures of a voice."""

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from kikitori.base.arrays import Array
from kikitori.features.activity import loud_level

VOICE_RATE = 8000  # the rate that these functions expect
WINDOW, _SHIFT = 400, 160
_LOWEST_PITCH, _HIGHEST_PITCH = 60, 450
_APERIODICITY = 0.2
LONGEST_LAG, SHORTEST_LAG = VOICE_RATE // _LOWEST_PITCH, VOICE_RATE // _HIGHEST_PITCH


def aperiodicities(frames: Array) -> Array:
    """YIN's normalised differences (de Cheveigné and Kawahara, 2002) of (frames, WINDOW), for lags from 1 on."""
    span = WINDOW - LONGEST_LAG
    spectra = scipy.fft.rfft(frames, 512)
    products = scipy.fft.irfft(spectra * scipy.fft.rfft(frames[:, :span], 512).conj())[:, 1 : LONGEST_LAG + 1]
    squares = np.cumsum(frames**2, axis=1)
    differences = squares[:, span - 1 : span] + squares[:, span:] - squares[:, :LONGEST_LAG] - 2 * products
    return np.asarray(differences * np.arange(1, LONGEST_LAG + 1) / np.maximum(np.cumsum(differences, axis=1), 1e-10))


def voiced_measures(samples: Array) -> Array:
    """(voiced frames, 2): pitch in Hz, by YIN, and tilt in dB.

    Tilt is the energy from 1 to 4 kHz over that from 50 Hz to 1 kHz.
    """
    if len(samples) < WINDOW:
        return np.zeros((0, 2))
    frames = sliding_window_view(samples - samples.mean(), WINDOW)[::_SHIFT].astype(np.float64)
    energies = frames.var(axis=1)
    frames = frames[energies > 0.01 * loud_level(energies)]
    normalised = aperiodicities(frames)
    dips = (normalised[:, :-1] < _APERIODICITY) & (normalised[:, :-1] <= normalised[:, 1:])
    dips[:, : SHORTEST_LAG - 1] = False
    voiced = dips.any(axis=1)
    power = np.abs(scipy.fft.rfft(frames[voiced] * np.hanning(WINDOW), 512)) ** 2 + 1e-10
    tilt = 10 * np.log10(power[:, 64:].sum(axis=1) / power[:, 3:64].sum(axis=1))
    return np.column_stack([VOICE_RATE / (dips[voiced].argmax(axis=1) + 1), tilt])
