"""The chance that a word is right and in its place."""

import numpy as np
from scipy.special import expit

from kikitori.base.arrays import Array

_PHONE_WEIGHT = 6.0
_LONG_PHONE_SECONDS = 0.15
_LARGEST_RATIO = 0.6


def confidences(
    ratios: Array, seconds: Array, unknown: Array, offsets: Array, speaker_ratio: float
) -> tuple[Array, Array]:
    """Of the words and of the phones, from each phone's mean ratio, its duration, and whether it is spoken noise.

    Word i has the phones from offsets[i] on. The weights are a logistic regression, fitted to transcripts in which 2%
    of the words were substituted, 2% inserted and 2% dropped: LibriSpeech as it is and in a room, AN4 and
    speechocean762. A phone has its word's odds, moved by how it fits compared with the word.
    """
    starts, counts = offsets[:-1], np.diff(offsets)
    ratios = np.clip(ratios, -_LARGEST_RATIO, _LARGEST_RATIO)
    mean = np.add.reduceat(ratios, starts) / counts
    by_time = np.add.reduceat(ratios * seconds, starts) / np.add.reduceat(seconds, starts)
    neighbours = np.pad(by_time, 1, constant_values=speaker_ratio)
    log_odds = (
        3.3
        + 3.6 * mean
        + 4.45 * (mean - speaker_ratio / 2) * np.log(counts)  # more phones say the same more surely
        - 1.63 * np.add.reduceat(ratios < speaker_ratio / 3, starts, dtype=float) / counts
        + 1.97 * np.minimum(neighbours[:-2], neighbours[2:])
        + 3.09 * np.maximum(neighbours[:-2], neighbours[2:])
        - 8.03 * speaker_ratio
        + 0.35 * np.log(counts)
        - 1.41 * np.maximum(np.log(np.maximum.reduceat(seconds, starts) / _LONG_PHONE_SECONDS), 0)
        + 1.22 * np.maximum.reduceat(unknown, starts)
    )
    return expit(log_odds), expit(np.repeat(log_odds, counts) + _PHONE_WEIGHT * (ratios - np.repeat(mean, counts)))
