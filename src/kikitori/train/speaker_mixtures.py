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
from kikitori.train.contexts import sum_groups
from kikitori.train.lbg import gaussian_classes
from kikitori.train.statistics import GaussianStats, split_moments

# The frames that the unadapted value counts as. They were compared on held-out speakers of LibriSpeech.
_CLASS_PRIOR, _STATE_PRIOR, _LEAF_PRIOR, _GAUSSIAN_PRIOR = 200, 50, 30, 12
_VARIANCE_PRIOR, _WEIGHT_PRIOR = 200, 15


class Regression(NamedTuple):
    """What the regression of one class needs that is the same for all speakers."""

    members: Array
    extended: Array  # (members, dimension + 1): the means, and a 1
    precisions: Array  # (members, 1): one for all dimensions, so that the rows of a map share one system of equations
    scatter: Array  # of `extended` in one frame of training

    @staticmethod
    def of(mixtures: Mixtures, members: Array) -> "Regression":
        extended = np.column_stack([mixtures.means[members], np.ones(len(members))])
        precisions = np.exp(-np.log(mixtures.variances[members]).mean(axis=1, keepdims=True))
        trained = mixtures.occupancies[members, None] + 1e-3
        return Regression(members, extended, precisions, extended.T @ (trained / trained.sum() * precisions * extended))

    def means(self, moments: Array, prior: float) -> Array:
        """The members' means under the affine map that suits the speaker's `moments` of all Gaussians.

        The map leans toward the identity as on `prior` frames spread as in training.
        """
        heard = np.flatnonzero(moments[self.members, 0])
        occupancies, sums, _ = split_moments(moments[self.members[heard]])
        weighted, old = (self.extended[heard] * self.precisions[heard]).T, self.extended[heard]
        scatter = weighted @ (occupancies * old) + prior * self.scatter
        change = np.linalg.lstsq(scatter, weighted @ (sums - occupancies * old[:, :-1]), rcond=1e-8)[0]
        return np.asarray(self.extended @ (np.eye(*change.shape) + change))


class Groups(NamedTuple):
    regressions: list[Regression]
    states: Array  # for each Gaussian, the state of a phone that it belongs to

    @staticmethod
    def of(model: Model, classes: int) -> "Groups":
        mixtures, states = model.mixtures, np.zeros(model.mixtures.size, np.int64)
        states[mixtures.members] = root_of_pdf(model.tree)[mixtures.pdf_of_member]
        class_of = gaussian_classes(mixtures, classes)
        return Groups([Regression.of(mixtures, np.flatnonzero(class_of == c)) for c in np.unique(class_of)], states)


def adapt_mixtures(mixtures: Mixtures, groups: Groups, stats: GaussianStats) -> Mixtures:
    """Besides the means, each state's variances are scaled, and the weights lean toward the speaker's own."""
    means = np.empty(mixtures.means.shape, np.float32)
    for regression in groups.regressions:
        means[regression.members] = regression.means(stats.moments, _CLASS_PRIOR)
    heard = np.flatnonzero(stats.moments[:, 0])
    occupancies, sums, squares = split_moments(stats.moments[heard])

    def leaning(totals: Array, group: Array, prior: float) -> Array:
        """For each group, the mean for a frame, counting `prior` more frames at zero."""
        count = int(group.max()) + 1
        frames = np.bincount(group[heard], occupancies[:, 0], count)[:, None]
        return np.asarray(sum_groups(totals, group[heard], count) / (frames + prior), np.float32)

    for group, prior in ((groups.states, _STATE_PRIOR), (mixtures.leaves, _LEAF_PRIOR)):
        means += leaning(sums - occupancies * means[heard], group, prior)[group]
    centres = means[heard]
    excess = (squares - centres * (2 * sums - occupancies * centres)) / mixtures.variances[heard] - occupancies
    variances = mixtures.variances * (1 + leaning(excess, groups.states, _VARIANCE_PRIOR))[groups.states]
    means[heard] = (sums + _GAUSSIAN_PRIOR * centres) / (occupancies + _GAUSSIAN_PRIOR)
    adapted = dataclasses.replace(mixtures, means=means, variances=variances)
    return adapted.with_weights(stats.member_occupancies + _WEIGHT_PRIOR * mixtures.weights)
