"""Features for tone: how voiced each frame is, its pitch, and the slope of that."""

import numpy as np
import soxr
from scipy.ndimage import correlate1d

from kikitori.base.arrays import Array
from kikitori.base.options import FeatureOptions
from kikitori.features.activity import loud_level
from kikitori.features.spectrum import first_edge, frame_seconds
from kikitori.features.voice import LONGEST_LAG, SHORTEST_LAG, VOICE_RATE, WINDOW, aperiodicities
from kikitori.kernels.compiled import kernel

_FRAMES_AT_ONCE = 6000
_JUMP_COST = 1.5  # of an octave between two frames, in aperiodicity
_LAG_COST = 0.05  # of each octave down, since a periodic sound fits every multiple of its period
_VOICED = 0.35  # the highest aperiodicity at which a frame's pitch is believed
_FAINT = 1e-4  # of the power of the loud frames; below it, what is periodic is hum
_USUAL_PITCH = 150.0  # for a recording with no voiced frame
_SLOPE = np.arange(-2, 3) / 10


class PitchStream:
    """Takes samples in blocks."""

    def __init__(self, options: FeatureOptions) -> None:
        self._options, self._converter = options, soxr.ResampleStream(options.sample_rate, VOICE_RATE, 1)
        self._blocks: list[Array] = []

    def add(self, block: Array, last: bool = False) -> None:
        self._blocks.append(self._converter.resample_chunk(block.astype(np.float32, copy=False), last=last))

    def finish(self, frames: int) -> Array:
        """(frames, 3), on about the cepstra's scale. Pitch is in semitones, and runs straight where unvoiced."""
        if not frames:
            return np.zeros((0, 3), np.float32)
        self.add(np.zeros(0), last=True)
        del self._converter  # importing torch keeps its callers' frames alive, and soxr reports what outlives Python
        shift = frame_seconds(self._options)
        pitch, aperiodicity = track_pitch(
            np.concatenate(self._blocks), first_edge(self._options) + shift * (np.arange(frames) + 0.5)
        )
        voiced = np.flatnonzero(aperiodicity < _VOICED)
        pitch = np.log2(pitch / _USUAL_PITCH)
        semitones = 12 * np.interp(np.arange(frames), voiced, pitch[voiced]) if len(voiced) else np.zeros(frames)
        slope = correlate1d(semitones, _SLOPE, mode="nearest").clip(-1, 1)
        return np.column_stack([10 * (1 - aperiodicity), semitones, 10 * slope]).astype(np.float32)


def track_pitch(samples: Array, times: Array) -> tuple[Array, Array]:
    """Pitch in Hz, and aperiodicity from 0 to 1, at these times of samples at VOICE_RATE."""
    # A lag compares the start of the window with what follows, so the sound that counts is early in it.
    firsts = np.rint(times * VOICE_RATE).astype(int) - (WINDOW - LONGEST_LAG + LONGEST_LAG // 3) // 2
    octaves, parts = np.log2(np.arange(SHORTEST_LAG, LONGEST_LAG)), []
    for block in np.split(firsts, range(_FRAMES_AT_ONCE, len(firsts), _FRAMES_AT_ONCE)):
        frames = samples[np.clip(block[:, None] + np.arange(WINDOW), 0, len(samples) - 1)].astype(np.float64)
        table = aperiodicities(frames - frames.mean(axis=1, keepdims=True))
        rows = np.arange(len(block))
        lags = SHORTEST_LAG + _smoothest(np.minimum(table[:, SHORTEST_LAG - 1 : -1], 1) + _LAG_COST * octaves, octaves)
        before, here, after = (table[rows, lags + step] for step in (-2, -1, 0))
        between = np.clip((before - after) / np.maximum(2 * (before - 2 * here + after), 1e-9), -0.5, 0.5)
        parts.append((VOICE_RATE / (lags + between), here.clip(0, 1), frames.var(axis=1)))
    pitch, aperiodicity, power = map(np.concatenate, zip(*parts, strict=True))
    return pitch, np.where(power > _FAINT * loud_level(power), aperiodicity, 1.0)


@kernel
def _smoothest(costs: Array, octaves: Array) -> Array:
    """The column of (frames, lags) `costs` in each frame that makes least their sum plus the jumps."""
    frames, lags = costs.shape
    totals, origins = np.zeros(lags), np.empty((frames, lags), np.int16)
    for t in range(frames):
        for k in range(lags):
            origins[t, k] = k
        for step in range(1, 2 * lags - 1):  # up and then down: the cost of a jump is the sum of its steps
            k, other = (step, step - 1) if step < lags else (2 * lags - 2 - step, 2 * lags - 1 - step)
            total = totals[other] + _JUMP_COST * (octaves[k] - octaves[other]) * (k - other)
            if total < totals[k]:
                totals[k], origins[t, k] = total, origins[t, other]
        for k in range(lags):
            totals[k] += costs[t, k]
    path = np.empty(frames, np.int64)
    path[-1] = np.argmin(totals)
    for t in range(frames - 1, 0, -1):
        path[t - 1] = origins[t, path[t]]
    return path
