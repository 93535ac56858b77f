"""Adapting mixtures to one speaker, from coarse to fine.

First comes linear regression of the means in a few classes (MLLR; Leggetter and Woodland, 1995). What that leaves is
taken up by a shift for each state of a phone, then for each leaf of its tree, and then for each Gaussian. Every step
leans on the one before it, so each goes only as far as the speech that it has.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array
from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.model import Model
from kikitori.hmm.tree import root_of_pdf
from kikitori.kernels.compiled import hot_kernel
from kikitori.train.lbg import gaussian_classes
from kikitori.train.statistics import GaussianStats

# The frames that the unadapted value counts as. They were compared on held-out speakers of LibriSpeech.
_CLASS_PRIOR, _STATE_PRIOR, _LEAF_PRIOR, _GAUSSIAN_PRIOR = 200, 50, 30, 12
_VARIANCE_PRIOR, _WEIGHT_PRIOR = 200, 15


class SpeakerStats(NamedTuple):
    """`GaussianStats` with rows only for the Gaussians that were heard, which are few of a large model's."""

    heard: Array
    moments: Array
    member_occupancies: Array

    @staticmethod
    def of(stats: GaussianStats) -> "SpeakerStats":
        heard = np.flatnonzero(stats.moments[:, 0])
        return SpeakerStats(heard, stats.moments[heard], stats.member_occupancies)


class Regression(NamedTuple):
    """What the regression of one class needs that is the same for all speakers."""

    members: Array
    extended: Array  # (members, dimension + 1): the means, and a 1
    precisions: Array  # (members, 1): one for all dimensions, so that the rows of a map share one system of equations
    scatter: Array  # of `extended` in one frame of training

    @staticmethod
    def of(mixtures: Mixtures, members: Array) -> "Regression":
        extended = np.column_stack([mixtures.means[members], np.ones(len(members))]).astype(np.float32)
        precisions = np.exp(-np.log(mixtures.variances[members]).mean(axis=1, keepdims=True, dtype=np.float64))
        trained = mixtures.occupancies[members, None] + 1e-3
        return Regression(members, extended, precisions, extended.T @ (trained / trained.sum() * precisions * extended))

    def means(self, stats: SpeakerStats, prior: float) -> Array:
        """The members' means under the affine map that suits the speaker.

        The map leans toward the identity as on `prior` frames spread as in training.
        """
        _, ours, rows = np.intersect1d(self.members, stats.heard, assume_unique=True, return_indices=True)
        old = self.extended[ours]
        counted = stats.moments[rows, : old.shape[1]]  # the occupancy and the sums
        weighted, expected = (old * self.precisions[ours]).T, counted[:, :1] * old
        scatter = weighted @ expected + prior * self.scatter
        change = np.linalg.lstsq(scatter, weighted @ (counted[:, 1:] - expected[:, :-1]), rcond=1e-8)[0]
        return np.asarray(self.extended @ (np.eye(*change.shape) + change).astype(np.float32))


class Groups(NamedTuple):
    regressions: list[Regression]
    states: Array  # for each Gaussian, the state of a phone that it belongs to

    @staticmethod
    def of(model: Model, classes: int) -> "Groups":
        mixtures, states = model.mixtures, np.zeros(model.mixtures.size, np.int64)
        states[mixtures.members] = root_of_pdf(model.tree)[mixtures.pdf_of_member]
        class_of = gaussian_classes(mixtures, classes)
        return Groups([Regression.of(mixtures, np.flatnonzero(class_of == c)) for c in np.unique(class_of)], states)


def adapt_mixtures(mixtures: Mixtures, groups: Groups, stats: SpeakerStats) -> Mixtures:
    """Besides the means, each state's variances are scaled, and the weights lean toward the speaker's own."""
    means, variances = np.empty(mixtures.means.shape, np.float32), mixtures.variances.astype(np.float32)
    for regression in groups.regressions:
        means[regression.members] = regression.means(stats, _CLASS_PRIOR)
    for group, prior in ((groups.states, _STATE_PRIOR), (mixtures.leaves.astype(np.int64), _LEAF_PRIOR)):
        _shift(means, stats, group, _new_totals(group, prior, mixtures.dimension))
    _scale(variances, means, stats, groups.states, _new_totals(groups.states, _VARIANCE_PRIOR, mixtures.dimension))
    _lean(means, stats, float(_GAUSSIAN_PRIOR))
    adapted = dataclasses.replace(mixtures, means=means, variances=variances)
    return adapted.with_weights(stats.member_occupancies + _WEIGHT_PRIOR * mixtures.weights)


def _new_totals(group: Array, prior: float, dimension: int) -> Array:
    """A row for each group: a sum for each dimension, and last the frames, of which `prior` have the value 0."""
    totals = np.zeros((group.max() + 1, dimension + 1))
    totals[:, -1] = prior
    return totals


@hot_kernel
def _shift(means: Array, stats: SpeakerStats, group: Array, totals: Array) -> None:
    """Move each group of means by what its frames are off by."""
    dimension = means.shape[1]
    for row in range(len(stats.heard)):
        moments, mean, total = stats.moments[row], means[stats.heard[row]], totals[group[stats.heard[row]]]
        frames, sums = moments[0], moments[1:]
        total[dimension] += frames
        for k in range(dimension):
            total[k] += sums[k] - frames * mean[k]
    for gaussian in range(len(means)):
        mean, total = means[gaussian], totals[group[gaussian]]
        share = 1 / total[dimension]
        for k in range(dimension):
            mean[k] += share * total[k]


@hot_kernel
def _scale(variances: Array, means: Array, stats: SpeakerStats, group: Array, totals: Array) -> None:
    """Scale each group of variances by how far its frames lie from the means."""
    dimension = means.shape[1]
    for row in range(len(stats.heard)):
        gaussian, moments = stats.heard[row], stats.moments[row]
        mean, variance, total = means[gaussian], variances[gaussian], totals[group[gaussian]]
        frames, sums, squares = moments[0], moments[1:], moments[1 + dimension :]
        total[dimension] += frames
        for k in range(dimension):
            total[k] += (squares[k] - mean[k] * (2 * sums[k] - frames * mean[k])) / variance[k] - frames
    for gaussian in range(len(means)):
        variance, total = variances[gaussian], totals[group[gaussian]]
        share = 1 / total[dimension]
        for k in range(dimension):
            variance[k] *= 1 + share * total[k]


@hot_kernel
def _lean(means: Array, stats: SpeakerStats, prior: float) -> None:
    for row in range(len(stats.heard)):
        mean, share, sums = means[stats.heard[row]], 1 / (stats.moments[row, 0] + prior), stats.moments[row, 1:]
        for k in range(len(mean)):
            mean[k] = share * (sums[k] + prior * mean[k])
