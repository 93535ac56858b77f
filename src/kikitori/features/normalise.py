"""Cepstral mean and variance normalisation."""

import numpy as np

from kikitori.base.arrays import Array
from kikitori.base.options import FeatureOptions
from kikitori.features.activity import loud_frames


def cmvn_unit(key: str, speaker: str, options: FeatureOptions) -> str:
    """The id under which an utterance's statistics are summed."""
    return key if options.normalise == "utterance" else speaker


def cmvn_stats(static: Array, options: FeatureOptions) -> Array:
    """Kaldi's layout, which adds: [[sums, count], [sums of squares, 0]]."""
    frames = static[loud_frames(static[:, 0])] if options.normalise_frames == "speech" else static
    frames = frames.astype(np.float64)
    return np.array([[*frames.sum(axis=0), len(frames)], [*(frames**2).sum(axis=0), 0]])


def normalise(static: Array, stats: Array, options: FeatureOptions) -> Array:
    if options.normalise == "none":
        return static
    mean, mean_square = stats[:, :-1] / stats[0, -1]
    centred = static - mean.astype(np.float32)
    if options.normalise_variance:
        centred /= np.sqrt(np.maximum(mean_square - mean**2, 1e-6)).astype(np.float32)
    return np.asarray(centred)
