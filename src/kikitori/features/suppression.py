"""Making noisy and clean mel energies more alike, before they become cepstra.

A Wiener-like gain takes the steady noise out of each band. A floor under the band's loud frames then hides what is left
of it, and equally the quiet detail that only clean recordings have.
"""

import numpy as np
import scipy.ndimage

from kikitori.base.arrays import Array

_SMOOTHING = 5  # frames for the energies, and bands for the gain
_NOISE_PERCENTILE, _NOISE_BIAS = 10, 1.5
_LOWEST_GAIN = 0.05
_LOUD_PERCENTILE, _FLOOR = 95, 0.003  # 25 dB down


def suppress_noise(energies: Array) -> Array:
    """For the (frames, mel bins) of one utterance, or of about two minutes of a longer recording."""
    if len(energies) < _SMOOTHING:
        return energies
    smooth = np.maximum(
        scipy.ndimage.uniform_filter1d(energies.astype(np.float64), _SMOOTHING, 0, mode="nearest"), 1e-9
    )
    gains = np.maximum(1 - _NOISE_BIAS * np.percentile(smooth, _NOISE_PERCENTILE, axis=0) / smooth, _LOWEST_GAIN)
    cleaned = energies * scipy.ndimage.uniform_filter1d(gains, _SMOOTHING, 1, mode="nearest") ** 2
    return np.asarray(cleaned + _FLOOR * np.percentile(cleaned, _LOUD_PERCENTILE, axis=0), np.float32)


def rough_snr(samples: Array, rate: int) -> float:
    """In dB: the mean power over that of the quietest tenth of the stretches of 50 ms."""
    size = rate // 20
    powers = samples[: len(samples) // size * size].reshape(-1, size).var(axis=1) + 1e-3
    return float(10 * np.log10(powers.mean() / np.percentile(powers, _NOISE_PERCENTILE))) if len(powers) else np.inf
