"""Baum-Welch on long stretches of speech, with a model that is small enough to start flat.

Each phone is one Gaussian over coarse frames, and all share a covariance. Paths keep to a band round the even layout
of the text over the time in which there is speech.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kikitori.aligner.bootstrap.chain import Band, Chain, Occupancy, make_chain, occupancy
from kikitori.aligner.bootstrap.speech import Sketch
from kikitori.base.arrays import Array
from kikitori.lang.lexicon import SILENCE_ID, SPOKEN_NOISE_ID, LexiconArrays

_WIDTH = 1200  # states in a band
_LEAP, _LEAP_IN_PAUSE = 1e-15, 1e-7  # cheap leaps would let any sound pick the text that suits it
_PHONE_IN_PAUSE, _GAP_IN_SPEECH = 0.1, 0.6  # likelihoods, where the average phone has 1 in speech
_SENTENCE_PAUSE = 5  # coarse frames
_PRIOR_FRAMES, _RIDGE = 5, 0.05  # hold up the means and the covariance, when there are only seconds of speech


class Take(NamedTuple):
    """A recording with its transcript."""

    sketch: Sketch
    chain: Chain
    backwards: Chain  # of the words in reverse order, as a control
    centres: Array  # (coarse frames,): the state that an even speaking rate would have reached


class Window(NamedTuple):
    """A stretch of a take. Its text is taken to begin with it if it `opens`, and to end with it if it `closes`."""

    take: Take
    start: int
    end: int
    opens: bool
    closes: bool

    @property
    def control(self) -> "Window":
        return self._replace(take=self.take._replace(chain=self.take.backwards))


class Phones(NamedTuple):
    """A linear classifier."""

    weights: Array  # (dimension, phones); it may look at the first dimensions only
    biases: Array
    priors: Array


def make_take(sketch: Sketch, words: Array, lexicon: LexiconArrays) -> Take:
    spoken = np.cumsum(~sketch.quiet)
    pauses = int((np.diff(sketch.quiet.astype(int)) > 0).sum())
    chain, backwards = (make_chain(lexicon, own, spoken[-1], pauses) for own in (words, words[::-1]))
    return Take(sketch, chain, backwards, spoken * len(chain.phones) // max(spoken[-1], 1))


def ends_of(takes: Sequence[Take], reach: int) -> list[Window]:
    windows = []
    for take in takes:
        length = len(take.centres)
        if length <= 2 * reach:
            windows.append(Window(take, 0, length, True, True))
        else:
            windows += [Window(take, 0, reach, True, False), Window(take, length - reach, length, False, True)]
    return windows


def sentence_pauses(quiet: Array) -> Array:
    """A frame within each pause that is as long as those between sentences."""
    edges = np.flatnonzero(np.diff(quiet, prepend=False, append=False)).reshape(-1, 2)
    return edges[np.diff(edges)[:, 0] >= _SENTENCE_PAUSE, 0] + _SENTENCE_PAUSE // 2


def likelihoods_of(window: Window, model: Phones | None, count: int) -> Array:
    sketch, frames = window.take.sketch, slice(window.start, window.end)
    quiet = sketch.quiet[frames]
    likelihoods = np.ones((len(quiet), count), np.float32)
    if model:
        logs = sketch.features[frames, : len(model.weights)] @ model.weights + model.biases
        likelihoods = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -10))
        likelihoods /= (likelihoods @ model.priors)[:, None]
        likelihoods[:, SPOKEN_NOISE_ID] = 1
    likelihoods[quiet] *= _PHONE_IN_PAUSE
    likelihoods[:, SILENCE_ID] = np.where(quiet, 1, _GAP_IN_SPEECH)
    return likelihoods


def expect(window: Window, model: Phones | None, count: int) -> Occupancy:
    take, start, end, opens, closes = window
    states = len(take.chain.phones)
    width = min(states, _WIDTH, max(120, 2 * (end - start) // 3))
    centres = take.centres[start:end]
    centres = centres - centres[0] if opens else centres + states - centres[-1] if closes else centres
    leaps = np.full(end - start, _LEAP, np.float32)
    leaps[sentence_pauses(take.sketch.quiet[start:end])] = _LEAP_IN_PAUSE
    before, after = np.full(width, 1 / width, np.float32), np.ones(width, np.float32)
    if opens:
        before[0], before[1:] = 1, 0
    if closes:
        after[:-2] = _LEAP_IN_PAUSE
    band = Band(np.clip(centres - width // 2, 0, states - width), before, after, leaps)
    return occupancy(take.chain, band, likelihoods_of(window, model, count))


def reestimate(
    windows: Sequence[Window], model: Phones | None, count: int, dimension: int, spread: float
) -> tuple[Phones, float]:
    """One pass of Baum-Welch. Also returns the log-likelihood of a frame under the old model.

    The new one is scaled so that the phones' log-likelihoods on a frame differ by about `spread`.
    """
    dimension = min(dimension, windows[0].take.sketch.features.shape[1])
    occupancies, sums, scatter = np.full(count, 1e-6), np.zeros((count, dimension)), np.zeros((dimension, dimension))
    log_likelihood = 0.0
    for window in windows:
        found = expect(window, model, count)
        features = window.take.sketch.features[window.start : window.end, :dimension].astype(np.float64)
        shares = found.phones.astype(np.float64)
        shares[:, SILENCE_ID] = 0
        occupancies += shares.sum(axis=0)
        sums += shares.T @ features
        scatter += (features * shares.sum(axis=1, keepdims=True)).T @ features
        log_likelihood += found.log_likelihood
    priors, means = occupancies / occupancies.sum(), sums / (occupancies[:, None] + _PRIOR_FRAMES)
    within = scatter / occupancies.sum() - means.T @ (priors[:, None] * means) + _RIDGE * np.eye(dimension)
    weights = np.linalg.solve(within, means.T)
    between = priors @ ((means - priors @ means) * (weights.T - weights @ priors)).sum(axis=1)
    scale = spread / np.sqrt(between + 1e-12)
    parts = (scale * weights, -0.5 * scale * (means.T * weights).sum(axis=0), priors)
    return Phones(*(part.astype(np.float32) for part in parts)), log_likelihood / sum(w.end - w.start for w in windows)
