"""Adapting the means to one speaker by linear regression in classes of Gaussians (Leggetter and Woodland, 1995)."""

import dataclasses

import numpy as np

from kikitori.arrays import Array
from kikitori.hmm.mixtures import Mixtures
from kikitori.train.lbg import train_codebook
from kikitori.train.statistics import split_moments


def regression_classes(mixtures: Mixtures, count: int) -> Array:
    """The class of each Gaussian, by the nearness of the means."""
    weights = mixtures.occupancies + 1e-3
    whitened = mixtures.means / np.sqrt(weights @ mixtures.variances / weights.sum())
    return train_codebook(whitened, "squared", count, weights).codebook.nearest(whitened)[0][:, 0]


def adapt_means(mixtures: Mixtures, classes: Array, moments: Array, prior: float) -> Mixtures:
    """Each class gets an affine map of its means, from the speaker's `moments` for each Gaussian.

    A map leans toward the identity as on `prior` frames spread as in training, so little speech changes little.
    """
    occupancies, sums, _ = split_moments(moments)
    means = mixtures.means.copy()
    for members in (np.flatnonzero(classes == own) for own in np.unique(classes[occupancies[:, 0] > 0])):
        old, trained = mixtures.means[members].astype(np.float64), mixtures.occupancies[members, None] + 1e-3
        extended = np.column_stack([old, np.ones(len(members))])
        # One precision for all dimensions of a Gaussian, so that all the rows of a map share one system of equations.
        precisions = np.exp(-np.log(mixtures.variances[members]).mean(axis=1, keepdims=True))
        weights = (occupancies[members] + prior * trained / trained.sum()) * precisions
        residuals = (sums[members] - occupancies[members] * old) * precisions
        shift = np.linalg.lstsq(extended.T @ (weights * extended), extended.T @ residuals, rcond=1e-8)[0]
        means[members] = old + extended @ shift
    return dataclasses.replace(mixtures, means=means)
