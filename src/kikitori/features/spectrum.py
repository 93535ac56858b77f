"""Framing, power spectra and the mel filter bank."""

import functools
from collections.abc import Iterator

import numpy as np
import scipy.fft

from kikitori.base.arrays import Array
from kikitori.base.options import FeatureOptions
from kikitori.kernels.compiled import kernel
from kikitori.kernels.repeatable import product

PREEMPHASIS = 0.97
LOWEST_FREQUENCY = 20.0
LIFTER = 22.0
ENERGY_FLOOR = float(np.finfo(np.float32).eps)  # keeps digital silence finite
_FRAMES_AT_ONCE = 256  # small enough to stay in the processor's cache


def frame_sizes(options: FeatureOptions) -> tuple[int, int, int]:
    """Window length, shift and FFT size, in samples."""
    length = int(options.sample_rate * options.frame_length_ms / 1000)
    return length, int(options.sample_rate * options.frame_shift_ms / 1000), 1 << (length - 1).bit_length()


def frame_count(samples: int, options: FeatureOptions) -> int:
    length, shift, _ = frame_sizes(options)
    return max(0, (samples - length) // shift + 1)


def frame_seconds(options: FeatureOptions) -> float:
    return frame_sizes(options)[1] / options.sample_rate


@functools.cache
def window(options: FeatureOptions) -> Array:
    length = frame_sizes(options)[0]
    shapes = {"povey": np.hanning(length) ** 0.85, "hamming": np.hamming(length), "blackman": np.blackman(length)}
    return shapes[options.window].astype(np.float32)


def to_mel(hertz: Array | float) -> Array:
    return np.asarray(1127.0 * np.log1p(np.asarray(hertz) / 700.0))


def mel_points(options: FeatureOptions) -> Array:
    """The lower edge, the centre of each filter, and the upper edge, in mel."""
    return np.linspace(to_mel(LOWEST_FREQUENCY), to_mel(options.sample_rate / 2), options.mel_bins + 2)


@functools.cache
def mel_filters(options: FeatureOptions) -> Array:
    """Triangles in the mel domain: (FFT bins, mel bins)."""
    bins = to_mel(np.fft.rfftfreq(frame_sizes(options)[2], 1 / options.sample_rate))
    points = mel_points(options)
    distance = np.abs(bins[:, None] - points[1:-1]) / (points[1] - points[0])
    return np.asarray(np.maximum(1 - distance, 0), np.float32)


def lifter(cepstra: int) -> Array:
    return 1 + LIFTER / 2 * np.sin(np.pi * np.arange(cepstra) / LIFTER)


def _frame_blocks(samples: Array, options: FeatureOptions, at_once: int = _FRAMES_AT_ONCE) -> Iterator[Array]:
    """Blocks of (frames, FFT size), so that memory does not grow with the recording. Each overwrites the last."""
    _, shift, size = frame_sizes(options)
    count = frame_count(len(samples), options)
    frames = np.zeros((min(count, at_once), size), np.float32)
    for first in range(0, count, at_once):
        block = frames[: count - first]
        _cut_frames(samples[first * shift :], shift, window(options), block)
        yield block


def power_spectra(samples: Array, options: FeatureOptions) -> Iterator[Array]:
    """Blocks of (frames, FFT bins)."""
    return (_squared_magnitude(scipy.fft.rfft(block)) for block in _frame_blocks(samples, options))


def autocorrelations(samples: Array, options: FeatureOptions, lags: int) -> Iterator[Array]:
    """Blocks of (frames, lags)."""
    for block in _frame_blocks(samples, options, 4 * _FRAMES_AT_ONCE):
        frames = block.astype(np.float64)
        yield np.column_stack([np.vecdot(frames[:, lag:], frames[:, : frames.shape[1] - lag]) for lag in range(lags)])


def mel_energies(samples: Array, options: FeatureOptions) -> Array:
    """(frames, mel bins) of power."""
    blocks = [product(block, mel_filters(options)) for block in power_spectra(samples, options)]
    return np.maximum(np.concatenate([np.zeros((0, options.mel_bins), np.float32), *blocks]), ENERGY_FLOOR)


@kernel
def _cut_frames(samples: Array, shift: int, taper: Array, frames: Array) -> None:
    """Fill the start of each row of `frames` (frames, FFT size): remove the mean, pre-emphasise, taper."""
    length = len(taper)
    emphasis = np.float32(PREEMPHASIS)
    for t in range(len(frames)):
        piece = samples[t * shift : t * shift + length]
        row = frames[t]
        row[:8] = 0  # eight running sums, which the compiler can keep in one vector
        for i in range(length // 8):
            for lane in range(8):
                row[lane] += piece[8 * i + lane]
        total = np.float32(0)
        for i in range(8):
            total += row[i]
        for i in range(length // 8 * 8, length):
            total += piece[i]
        offset = np.float32(total / length * (1 - PREEMPHASIS))
        row[0] = (piece[0] - emphasis * piece[0] - offset) * taper[0]
        current, weights, rest = piece[1:], taper[1:], row[1:]
        for i in range(length - 1):
            rest[i] = (current[i] - emphasis * piece[i] - offset) * weights[i]


@kernel
def _squared_magnitude(spectra: Array) -> Array:
    power = np.empty(spectra.shape, np.float32)
    for t in range(spectra.shape[0]):
        for k in range(spectra.shape[1]):
            power[t, k] = spectra[t, k].real ** 2 + spectra[t, k].imag ** 2
    return power


def first_edge(options: FeatureOptions) -> float:
    """The time at which frame 0 starts, since a frame stands for the middle of its window."""
    return (options.frame_length_ms / 1000 - frame_seconds(options)) / 2
