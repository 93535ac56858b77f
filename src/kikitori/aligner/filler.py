"""The filler: how well any sound fits a model, which is what the words of a transcript have to beat.

It is read off the ranks of a sample of pdfs on each frame, so it follows the model, the speaker and the noise. A level
is a log-likelihood above the frame's `reference`, in units of its `spread`.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from kikitori.base.arrays import Array, offsets_of, ranges
from kikitori.base.errors import KikitoriError
from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.model import Emissions, Model, scores_of
from kikitori.hmm.scores import Scores, all_log_likelihoods
from kikitori.hmm.tree import phone_of_pdf
from kikitori.lang.lexicon import SILENCE_ID, SPOKEN_NOISE_ID

_SAMPLE = 192  # pdfs of speech
_TOP = 12  # the reference is the mean of the best twelfth, which is about what a wrong transcript reaches
_STEADY_SECONDS = 0.5  # no sound of speech lasts so long
_PAUSE_HANDICAP = 0.5  # about what the transitions of a pause cost for each frame
_FRAMES_AT_ONCE = 4096


class Background(NamedTuple):
    """Each is (frames,)."""

    reference: Array
    spread: Array  # from the median pdf up to the reference, smoothed
    best: Array
    pause: Array  # the best pdf of silence
    held: Array  # the pdf that is best over the half second around the frame
    steadiness: Array  # the mean level of that pdf; high in pauses, noise and music

    def between(self, first: int, end: int) -> "Background":
        return Background(*(own[first:end] for own in self))

    def level(self, heard: Array) -> Array:
        return np.asarray((heard - self.reference) / self.spread)

    def at_level(self, level: float) -> Array:
        return np.asarray(self.reference + np.float32(level) * self.spread)

    def filler(self, level: float) -> Array:
        """Words could beat the level on a steady sound by staying in one state, so there the filler may stay too."""
        quiet = np.maximum(self.pause - _PAUSE_HANDICAP, np.where(self.steadiness > level, self.held, -np.inf))
        return np.asarray(np.maximum(self.at_level(level), quiet), np.float32)

    @property
    def sounding(self) -> Array:
        """The frames that are more like speech than like a pause."""
        return np.asarray(self.best > self.pause)


class Sample(NamedTuple):
    emissions: Emissions  # speech first, then silence
    speech: int


def sample_of(model: Model, emissions: Emissions) -> Sample:
    phones = phone_of_pdf(model.tree)
    speech = np.flatnonzero(phones > SPOKEN_NOISE_ID)
    if not len(speech) or SILENCE_ID not in phones:
        raise KikitoriError("The model has no states for speech, or none for pauses. Copy or train it again.")
    speech = speech[np.linspace(0, len(speech) - 1, min(len(speech), _SAMPLE)).astype(int)]
    return Sample(select_pdfs(emissions, np.append(speech, np.flatnonzero(phones == SILENCE_ID))), len(speech))


def select_pdfs(emissions: Emissions, pdfs: Array) -> Emissions:
    if not isinstance(emissions, Mixtures):
        return dataclasses.replace(emissions, weights=np.ascontiguousarray(emissions.weights[:, pdfs]))
    sizes = np.diff(emissions.offsets)[pdfs]
    rows = ranges(emissions.offsets[pdfs], sizes)
    used, members = np.unique(emissions.members[rows], return_inverse=True)
    means, variances, occupancies, leaves = (
        own[used] for own in (emissions.means, emissions.variances, emissions.occupancies, emissions.leaves)
    )
    return Mixtures(
        means, variances, offsets_of(sizes), members, emissions.weights[rows], occupancies, leaves, emissions.scale
    )


def score_blocks(emissions: Emissions, features: Array) -> Iterator[Scores]:
    for start in range(0, len(features), _FRAMES_AT_ONCE):
        yield scores_of(emissions, features[start : start + _FRAMES_AT_ONCE])


def background_of(sample: Sample, features: Array, shift: float, scale: float) -> Background:
    """`scale` is a factor for the spread."""
    width, parts = max(1, round(_STEADY_SECONDS / shift)), []
    for start in range(0, len(features), _FRAMES_AT_ONCE):
        before = min(start, width)
        block = features[start - before : start + _FRAMES_AT_ONCE + width]
        table = all_log_likelihoods(scores_of(sample.emissions, block))
        ranked = np.sort(table[:, : sample.speech], axis=1)
        reference = ranked[:, -max(1, sample.speech // _TOP) :].mean(axis=1)
        spread = scale * np.maximum(uniform_filter1d(reference - ranked[:, (sample.speech - 1) // 2], width), 1e-3)
        lasting = uniform_filter1d(table - reference[:, None], width, axis=0)
        held = np.arange(len(table)), lasting.argmax(axis=1)
        rows = (
            reference,
            spread,
            ranked[:, -1],
            table[:, sample.speech :].max(axis=1),
            table[held],
            lasting[held] / spread,
        )
        parts.append(np.array(rows, np.float32)[:, before : before + _FRAMES_AT_ONCE])
    return Background(*np.concatenate(parts, axis=1))
