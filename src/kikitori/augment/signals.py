"""Mixing, convolving, and making noises and rooms from nothing."""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from kikitori.base.arrays import Array

POWER_SHIFT_SECONDS = 0.01


def noise_at_snr(speech: Array, noise: Array, snr_db: float, random: np.random.Generator) -> Array:
    """A random stretch of the noise, looped if need be, scaled to the SNR over the whole utterance."""
    stretch = np.take(noise, random.integers(len(noise)) + np.arange(len(speech)), mode="wrap")
    stretch = stretch - stretch.mean()
    return np.asarray(stretch * (speech.std() / max(stretch.std(), 1e-10) * 10 ** (-snr_db / 20)), np.float32)


def from_direct_path(response: Array) -> Array:
    """Without the delay before the first strong arrival, so that convolution moves no phone boundary."""
    magnitude = np.abs(response)
    return response[np.argmax(magnitude >= 0.5 * magnitude.max()) :]


def reverberate(speech: Array, response: Array) -> Array:
    """Of the same length and power as the speech."""
    size = scipy.fft.next_fast_len(len(speech) + len(response), real=True)
    wet = scipy.fft.irfft(scipy.fft.rfft(speech, size) * scipy.fft.rfft(response, size), size)[: len(speech)]
    return np.asarray(wet * (speech.std() / max(wet.std(), 1e-10)), np.float32)


def reverberation_time(response: Array, rate: int) -> float:
    """T60 in seconds, from the slope of Schroeder's decay curve between -5 and -25 dB."""
    energy = np.cumsum(from_direct_path(response)[::-1].astype(np.float64) ** 2)[::-1]
    decay = 10 * np.log10(np.maximum(energy / energy[0], 1e-30))
    span = np.flatnonzero((decay <= -5) & (decay >= -25))
    if len(span) < 2 or decay[span[0]] == decay[span[-1]]:
        return 0.0
    return float(-60 / np.polyfit(span / rate, decay[span], 1)[0])


def short_time_power(samples: Array, rate: int) -> Array:
    """The mean power in each POWER_SHIFT_SECONDS, without any DC offset."""
    shift = round(rate * POWER_SHIFT_SECONDS)
    padded = np.pad(samples - samples.mean(), (0, -len(samples) % shift))
    return np.asarray((padded.reshape(-1, shift) ** 2).mean(axis=1))


def coloured_noise(length: int, rate: int, slope: float, random: np.random.Generator) -> Array:
    """Power falls as frequency ** -slope above 50 Hz: 0 is white, 1 pink, 2 brown."""
    gains = np.maximum(np.fft.rfftfreq(length, 1 / rate), 50) ** (-slope / 2)
    return np.asarray(scipy.fft.irfft(scipy.fft.rfft(random.normal(size=length)) * gains, length), np.float32)


def gusts(noise: Array, rate: int, random: np.random.Generator) -> Array:
    """The noise with a level that wanders by about 6 dB, twice a second."""
    levels = random.normal(0, 6, 2 * len(noise) // rate + 2)
    return np.asarray(noise * 10 ** (np.interp(np.arange(len(noise)) * 2 / rate, range(len(levels)), levels) / 20))


def babble(utterances: Sequence[Array], length: int, streams: int, random: np.random.Generator) -> Array:
    speech = np.concatenate([samples / max(samples.std(), 1e-10) for samples in utterances])
    starts = random.integers(len(speech), size=streams)
    return np.asarray(sum(np.take(speech, start + np.arange(length), mode="wrap") for start in starts))


def simulated_room(t60: float, rate: int, random: np.random.Generator, ratio_db: float | None = None) -> Array:
    """A direct path and exponentially decaying noise (Polack's model), with that ratio of their energies.

    Without one, the tail has the direct energy at T60 0.3 s.
    """
    time = np.arange(int(rate * t60)) / rate
    tail = random.normal(size=len(time)) * 10 ** (-3 * time / t60) * (time > 0.003)
    response = tail * np.sqrt((t60 / 0.3 if ratio_db is None else 10 ** (-ratio_db / 10)) / (tail**2).sum())
    response[0] = 1
    return np.asarray(response, np.float32)
