"""Cepstral mean and variance normalisation."""

import numpy as np

from kikitori.base.arrays import Array
from kikitori.base.options import FeatureOptions

_SPEECH_LEVEL = 0.4  # of the way from an utterance's quiet frames to its loud ones


def speech_frames(static: Array) -> Array:
    """A mask of the frames whose c0 is well above the background. Never empty."""
    quiet, loud = np.percentile(static[:, 0], (5, 95))
    return np.asarray(static[:, 0] >= quiet + _SPEECH_LEVEL * (loud - quiet))


def cmvn_stats(static: Array, options: FeatureOptions) -> Array:
    """Kaldi's layout, which adds: [[sums, count], [sums of squares, 0]]."""
    frames = (static[speech_frames(static)] if options.normalise_frames == "speech" else static).astype(np.float64)
    return np.array([[*frames.sum(axis=0), len(frames)], [*(frames**2).sum(axis=0), 0]])


def normalise(static: Array, stats: Array, options: FeatureOptions) -> Array:
    if options.normalise == "none":
        return static
    mean, mean_square = stats[:, :-1] / stats[0, -1]
    centred = static - mean.astype(np.float32)
    if options.normalise_variance:
        centred /= np.sqrt(np.maximum(mean_square - mean**2, 1e-6)).astype(np.float32)
    return np.asarray(centred)
