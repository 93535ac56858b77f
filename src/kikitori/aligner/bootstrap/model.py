"""Baum-Welch on long stretches of speech, with a model that is small enough to start flat.

Each phone is one Gaussian over coarse frames, and all share a covariance. Paths keep to a band round the even layout
of the text over the time in which there is speech. Lengths are in coarse frames.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kikitori.aligner.bootstrap.chain import Band, Chain, Occupancy, make_chain, occupancy
from kikitori.aligner.bootstrap.coarse import CoarseSpeech, sentence_pauses
from kikitori.aligner.bootstrap.thresholds import BOOTSTRAP
from kikitori.base.arrays import Array
from kikitori.lang.lexicon import SILENCE_ID, SPOKEN_NOISE_ID, LexiconArrays


class TranscribedSpeech(NamedTuple):
    speech: CoarseSpeech
    chain: Chain
    reversed_chain: Chain  # of the words in reverse order, which shows how well a text fits by chance
    centres: Array  # (coarse frames,): the state that an even speaking rate would have reached

    @staticmethod
    def of(speech: CoarseSpeech, words: Array, lexicon: LexiconArrays) -> "TranscribedSpeech":
        spoken = np.cumsum(~speech.is_pause)
        pauses = int((np.diff(speech.is_pause.astype(int)) > 0).sum())
        chain, reversed_chain = (make_chain(lexicon, text, spoken[-1], pauses) for text in (words, words[::-1]))
        return TranscribedSpeech(speech, chain, reversed_chain, spoken * len(chain.phones) // max(spoken[-1], 1))

    def ends(self, reach: int) -> list["Excerpt"]:
        """Where it is known which text goes with the speech."""
        length = len(self.centres)
        if length <= 2 * reach:
            return [Excerpt(self, slice(0, length), True, True)]
        return [Excerpt(self, slice(0, reach), True, False), Excerpt(self, slice(length - reach, length), False, True)]


class Excerpt(NamedTuple):
    recording: TranscribedSpeech
    frames: slice
    starts_text: bool
    ends_text: bool

    @property
    def reversed_text(self) -> "Excerpt":
        return self._replace(recording=self.recording._replace(chain=self.recording.reversed_chain))


class LinearModel(NamedTuple):
    """Gaussians that share a covariance are a linear classifier."""

    weights: Array  # (dimension, phones); it may look at the first dimensions only
    biases: Array
    priors: Array

    @staticmethod
    def flat(phones: int) -> "LinearModel":
        priors = np.full(phones, 1 / phones, np.float32)
        return LinearModel(np.zeros((0, phones), np.float32), np.zeros(phones, np.float32), priors)

    def likelihoods(self, excerpt: Excerpt) -> Array:
        """(frames, phones), over that of the average phone. Silence is known by the detector of speech alone."""
        features, is_pause, _ = (array[excerpt.frames] for array in excerpt.recording.speech)
        logs = features[:, : len(self.weights)] @ self.weights + self.biases
        likelihoods = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -10))
        likelihoods /= (likelihoods @ self.priors)[:, None]
        likelihoods[:, SPOKEN_NOISE_ID] = 1
        likelihoods[is_pause] *= BOOTSTRAP.phone_in_pause
        likelihoods[:, SILENCE_ID] = np.where(is_pause, 1, BOOTSTRAP.silence_in_speech)
        return np.asarray(likelihoods)


def forward_backward(excerpt: Excerpt, model: LinearModel) -> Occupancy:
    speech, chain, _, centres = excerpt.recording
    centres = centres[excerpt.frames]
    states = len(chain.phones)
    width = min(states, int(np.clip(2 * len(centres) // 3, *BOOTSTRAP.band)))
    before = np.full(width, 1 / width, np.float32)
    after = np.ones(width, np.float32)
    if excerpt.ends_text:
        centres = centres + states - centres[-1]
        after[:-2] = BOOTSTRAP.jump_in_pause
    if excerpt.starts_text:
        centres = centres - centres[0]
        before = np.eye(1, width, dtype=np.float32)[0]
    jumps = np.full(len(centres), BOOTSTRAP.jump, np.float32)
    jumps[sentence_pauses(speech.is_pause[excerpt.frames])] = BOOTSTRAP.jump_in_pause
    band = Band(np.clip(centres - width // 2, 0, states - width), before, after, jumps)
    return occupancy(chain, band, model.likelihoods(excerpt))


def likelihood_ratio(excerpt: Excerpt, model: LinearModel, found: Occupancy) -> float:
    """Per frame and logarithmic: of the text, whose occupancy was `found`, against its words in reverse."""
    return (found.log_likelihood - forward_backward(excerpt.reversed_text, model).log_likelihood) / len(found.states)


def reestimate(
    excerpts: Sequence[Excerpt], model: LinearModel, spread: float, dimension: int | None = None
) -> tuple[LinearModel, float]:
    """One pass of Baum-Welch. Also returns the log-likelihood of a frame under the old model.

    The new one sees the first `dimension` features, and its phones' log-likelihoods differ by about `spread`.
    """
    dimension = excerpts[0].recording.speech.features[:, :dimension].shape[1]
    occupancies = np.full(len(model.priors), 1e-6)
    sums = np.zeros((len(model.priors), dimension))
    scatter = np.zeros((dimension, dimension))
    log_likelihood = frames = 0.0
    for excerpt in excerpts:
        found = forward_backward(excerpt, model)
        features = excerpt.recording.speech.features[excerpt.frames, :dimension].astype(np.float64)
        posteriors = found.phones.astype(np.float64)
        posteriors[:, SILENCE_ID] = 0
        occupancies += posteriors.sum(axis=0)
        sums += posteriors.T @ features
        scatter += (features * posteriors.sum(axis=1, keepdims=True)).T @ features
        log_likelihood += found.log_likelihood
        frames += len(features)
    priors = occupancies / occupancies.sum()
    means = sums / (occupancies[:, None] + BOOTSTRAP.prior_frames)
    within = scatter / occupancies.sum() - means.T @ (priors[:, None] * means) + BOOTSTRAP.ridge * np.eye(dimension)
    weights = np.linalg.solve(within, means.T)
    between = priors @ ((means - priors @ means) * (weights.T - weights @ priors)).sum(axis=1)
    weights *= spread / np.sqrt(between + 1e-12)
    biases = -0.5 * (means.T * weights).sum(axis=0)
    return LinearModel(*(part.astype(np.float32) for part in (weights, biases, priors))), log_likelihood / frames
