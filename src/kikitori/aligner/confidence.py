"""The chance that a word is right and in its place."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from kikitori.base.arrays import Array

# A logistic regression on the columns of `word_evidence`, fitted to transcripts in which 2% of the words were
# substituted, 2% inserted and 2% dropped: LibriSpeech as it is and in a room, AN4 and speechocean762.
_WEIGHTS = np.array([3.3, 3.6, 4.45, -1.63, 1.97, 3.09, -8.03, 0.35, -1.41, 1.22])
_PHONE_WEIGHT = 6.0
_LONG_PHONE_SECONDS = 0.15
_LEVEL_RANGE = (-0.6, 0.6)


class Fit(NamedTuple):
    """Of the phones of the aligned words."""

    levels: Array  # the mean over the phone's frames, above the level of chance
    lengths: Array  # in seconds
    unknown: Array
    offsets: Array  # word -> phones


def word_evidence(fit: Fit, lead: float) -> Array:
    """(words, weights). `lead` is that of the speaker's words over chance."""
    starts, counts, levels = fit.offsets[:-1], np.diff(fit.offsets), np.clip(fit.levels, *_LEVEL_RANGE)
    mean = np.add.reduceat(levels, starts) / counts
    by_time = np.add.reduceat(levels * fit.lengths, starts) / np.add.reduceat(fit.lengths, starts)
    around = np.pad(by_time, 1, constant_values=lead)
    columns = (
        np.ones(len(starts)),
        mean,
        (mean - lead / 2) * np.log(counts),  # more phones say the same more surely
        np.add.reduceat(levels < lead / 3, starts, dtype=float) / counts,
        np.minimum(around[:-2], around[2:]),
        np.maximum(around[:-2], around[2:]),
        np.full(len(starts), lead),
        np.log(counts),
        np.maximum(np.log(np.maximum.reduceat(fit.lengths, starts) / _LONG_PHONE_SECONDS), 0),
        np.maximum.reduceat(fit.unknown, starts),
    )
    return np.column_stack(columns)


def confidences(fit: Fit, lead: float) -> tuple[Array, Array]:
    """Of the words, and of the phones: a phone has its word's odds, moved by how it fits compared with the word."""
    evidence = word_evidence(fit, lead)
    odds, counts = evidence @ _WEIGHTS, np.diff(fit.offsets)
    apart = np.clip(fit.levels, *_LEVEL_RANGE) - np.repeat(evidence[:, 1], counts)
    return expit(odds), expit(np.repeat(odds, counts) + _PHONE_WEIGHT * apart)
