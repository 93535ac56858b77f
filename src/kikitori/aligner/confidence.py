"""The chance that a word is right and in its place, and that an edge of a phone is."""

import numpy as np
from scipy.special import expit

from kikitori.base.arrays import Array

_CHANGE_SECONDS = (-0.025, -0.015, 0.015, 0.025)  # from an edge to the frames that are compared
_BROAD_CEPSTRA = 8
_LONG_PHONE_SECONDS = 0.15
_LARGEST_RATIO = 0.6


def word_confidences(ratios: Array, seconds: Array, unknown: Array, offsets: Array, speaker_ratio: float) -> Array:
    """From each phone's mean ratio, its duration, and whether it is spoken noise.

    Word i has the phones from offsets[i] on. The weights are a logistic regression, fitted to transcripts in which 2%
    of the words were substituted, 2% inserted and 2% dropped: LibriSpeech as it is and in a room, AN4 and
    speechocean762.
    """
    starts, counts = offsets[:-1], np.diff(offsets)
    ratios = np.clip(ratios, -_LARGEST_RATIO, _LARGEST_RATIO)
    speaker_ratio = min(speaker_ratio, _LARGEST_RATIO)  # a model of little speech fits that very speech far better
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
    return np.asarray(expit(log_odds))


def edge_confidences(edges: Array, spreads: Array, moves: Array, halved: Array, cepstra: Array, shift: float) -> Array:
    """The chance that each edge is within 50 ms of where a phonetician would put it.

    `spreads` are the deviations of the edges' posteriors, and `moves` how far refining took them, all in frames.
    `halved` marks those between two phones of a kind. `cepstra` are whitened. Above all, an edge is sure where the
    sound changes. The weights are a logistic regression, fitted to half of VoxAngeles.
    """
    offsets = np.round(np.array(_CHANGE_SECONDS) / shift - 0.5).astype(int)
    frames = np.clip(np.round(edges).astype(int)[..., None] + offsets, 0, len(cepstra) - 1)
    before, after = np.split(cepstra[frames, :_BROAD_CEPSTRA], 2, axis=-2)
    change = np.linalg.norm((after - before).mean(axis=-2), axis=-1)
    log_odds = (
        1.16
        + 2.06 * np.log(change + 0.5)
        - 0.87 * np.log1p(100 * shift * np.abs(moves))
        - 1.34 * np.log(100 * shift * spreads + 0.3)
        + 3.17 * halved
    )
    return np.asarray(expit(log_odds))
