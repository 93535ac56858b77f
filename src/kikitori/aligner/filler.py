"""The filler model: how well any speech fits the acoustic model, which is what a transcript's words have to beat.

It stands in for a phone loop, and needs no search: as in an on-line garbage model, it is the mean of the best few of a
sample of pdfs on each frame. So it follows the model, the speaker and the noise. A frame's ratio is its log-likelihood
less that of random words, divided by the spread of the pdfs, which makes ratios comparable between models.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from kikitori.base.arrays import Array, offsets_of, ranges
from kikitori.base.errors import KikitoriError
from kikitori.features.activity import frames_in
from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.model import Emissions, Model, scores_of
from kikitori.hmm.scores import Scores, all_log_likelihoods
from kikitori.hmm.tree import phone_of_pdf
from kikitori.lang.lexicon import SILENCE_ID, SPOKEN_NOISE_ID

STEADY_SECONDS = 0.5  # no sound of speech lasts so long
_SAMPLED_PDFS = 192
_BEST_SHARE = 1 / 12  # of them; their mean is about what a wrong transcript reaches
_PAUSE_TRANSITIONS = 0.5  # about what they cost for each frame
_FRAMES_AT_ONCE = 4096


class Calibration(NamedTuple):
    """Makes random words have a ratio of 0 with this model and this data."""

    offset: float = 0.0  # from the mean of the best pdfs to random words, in spreads
    scale: float = 1.0  # of the spread


class FillerModel(NamedTuple):
    """Each is (frames,), and all but the spread and the steadiness are log-likelihoods."""

    chance: Array  # of random words
    spread: Array  # from the median pdf up to the mean of the best ones, smoothed
    best: Array  # of the best pdf of speech
    pause: Array  # of the best pdf of silence
    steady: Array  # of the pdf that is best over the half second around the frame
    steadiness: Array  # the mean ratio of that pdf; high in pauses, noise and music

    def ratios(self, log_likelihoods: Array, frames: slice = slice(None)) -> Array:
        return np.asarray((log_likelihoods - self.chance[frames]) / self.spread[frames])

    def at_ratio(self, ratio: float) -> Array:
        return np.asarray(self.chance + np.float32(ratio) * self.spread)

    def at_least(self, ratio: float) -> Array:
        """Words could beat the ratio on a pause or a steady sound by staying in one state, so the filler may too."""
        staying = np.maximum(self.pause - _PAUSE_TRANSITIONS, np.where(self.steadiness > ratio, self.steady, -np.inf))
        return np.asarray(np.maximum(self.at_ratio(ratio), staying), np.float32)

    @property
    def is_sound(self) -> Array:
        """The frames that are more like speech than like a pause."""
        return np.asarray(self.best > self.pause)


def sample_pdfs(model: Model, emissions: Emissions) -> tuple[Emissions, int]:
    """Some pdfs of speech followed by those of silence, and the number of the former."""
    phones = phone_of_pdf(model.tree)
    speech = np.flatnonzero(phones > SPOKEN_NOISE_ID)
    if not len(speech) or SILENCE_ID not in phones:
        raise KikitoriError("The model has no states for speech, or none for pauses. Copy or train it again.")
    speech = speech[np.linspace(0, len(speech) - 1, min(len(speech), _SAMPLED_PDFS)).astype(int)]
    return select_pdfs(emissions, np.append(speech, np.flatnonzero(phones == SILENCE_ID))), len(speech)


def select_pdfs(emissions: Emissions, pdfs: Array) -> Emissions:
    if not isinstance(emissions, Mixtures):
        return dataclasses.replace(emissions, weights=np.ascontiguousarray(emissions.weights[:, pdfs]))
    sizes = np.diff(emissions.offsets)[pdfs]
    rows = ranges(emissions.offsets[pdfs], sizes)
    used, members = np.unique(emissions.members[rows], return_inverse=True)
    gaussians = {name: getattr(emissions, name)[used] for name in ("means", "variances", "occupancies", "leaves")}
    weights = emissions.weights[rows]
    return dataclasses.replace(emissions, offsets=offsets_of(sizes), members=members, weights=weights, **gaussians)


def score_blocks(emissions: Emissions, features: Array) -> Iterator[Scores]:
    for start in range(0, len(features), _FRAMES_AT_ONCE):
        yield scores_of(emissions, features[start : start + _FRAMES_AT_ONCE])


def filler_model(
    sample: Emissions, speech_pdfs: int, features: Array, shift: float, calibration: Calibration
) -> FillerModel:
    """Score each frame with the sample of pdfs. The first two arguments are from `sample_pdfs`."""
    width = frames_in(STEADY_SECONDS, shift)
    blocks = []
    for start in range(0, len(features), _FRAMES_AT_ONCE):
        overlap = min(start, width)
        table = all_log_likelihoods(scores_of(sample, features[start - overlap : start + _FRAMES_AT_ONCE + width]))
        ranked = np.sort(table[:, :speech_pdfs], axis=1)
        top = ranked[:, -max(1, int(_BEST_SHARE * speech_pdfs)) :].mean(axis=1)
        spread = calibration.scale * np.maximum(uniform_filter1d(top - ranked[:, (speech_pdfs - 1) // 2], width), 1e-3)
        chance = top + calibration.offset * spread
        smoothed = uniform_filter1d(table - top[:, None], width, axis=0)
        steady = np.arange(len(table)), smoothed.argmax(axis=1)
        steadiness = smoothed[steady] / spread - calibration.offset
        columns = chance, spread, ranked[:, -1], table[:, speech_pdfs:].max(axis=1), table[steady], steadiness
        blocks.append(np.array(columns, np.float32)[:, overlap : overlap + _FRAMES_AT_ONCE])
    return FillerModel(*np.concatenate(blocks, axis=1))
