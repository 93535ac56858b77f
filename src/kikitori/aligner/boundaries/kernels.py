"""The loops of `edges`. Half k, which is row halves[k] of a table, runs from edges[k] to edges[k + 1]."""

import math

import numpy as np

from kikitori.base.arrays import Array
from kikitori.kernels.compiled import inline_kernel, kernel

_NEGLIGIBLE = -12.0  # a log ratio of probabilities; most places of an edge are far less likely than the best


@inline_kernel
def _log_add(a: float, b: float) -> float:
    low, high = min(a, b), max(a, b)
    return high + math.log(1 + math.exp(low - high)) if low > high + _NEGLIGIBLE else high


@kernel
def add_moments(features: Array, halves: Array, edges: Array, reach: int, moments: Array) -> None:
    """Only frames within `reach` of an edge count: the middle of a long pause may hold any noise."""
    dimension = features.shape[1]
    for k in range(len(halves)):
        for t in range(edges[k], edges[k + 1]):
            if halves[k] >= 0 and (t < edges[k] + reach or t >= edges[k + 1] - reach):
                row = moments[halves[k]]
                row[0] += 1
                for d in range(dimension):
                    value = np.float64(features[t, d])
                    row[1 + d] += value
                    row[1 + dimension + d] += value * value


@kernel
def edge_scores(
    features: Array, weights: Array, biases: Array, halves: Array, edges: Array, spreads: Array, reach: int
) -> Array:
    """(edges, 2 * reach + 1): the change in log probability if an edge moves by -reach ... reach frames.

    Moving an edge hands frames from one half to the next, and these changes add up whatever the other edges do.
    """
    scores = np.full((len(edges), 2 * reach + 1), -np.inf)
    scores[:, reach] = 0
    contrast = np.empty(features.shape[1])
    for k in range(1, len(edges) - 1):
        if spreads[k] == 0:
            continue
        left, right = halves[k - 1], halves[k]
        for d in range(len(contrast)):
            contrast[d] = weights[left, d] - weights[right, d]
        for step in (-1, 1):
            total = 0.0
            for distance in range(1, min(reach, edges[k] if step < 0 else len(features) - edges[k]) + 1):
                frame = features[edges[k] - distance if step < 0 else edges[k] + distance - 1]
                ratio = biases[left] - biases[right]
                for d in range(len(contrast)):
                    ratio += contrast[d] * frame[d]
                total += step * ratio - 1 / spreads[k]
                scores[k, reach + step * distance] = total
    return scores


@kernel
def edge_posteriors(scores: Array, edges: Array) -> tuple[Array, Array]:
    """The mean and the variance of each edge, by forward-backward, with at least a frame from each to the next."""
    count, width = scores.shape
    forward = scores.copy()
    for k in range(1, count):
        gap = edges[k] - edges[k - 1]
        taken, total = 0, -np.inf
        for j in range(width):
            while taken < min(j + gap, width):
                total, taken = _log_add(total, forward[k - 1, taken]), taken + 1
            forward[k, j] += total
    means, variances = np.empty(count), np.empty(count)
    backward = np.zeros(width)
    later = np.empty(width)
    for k in range(count - 1, -1, -1):
        best, mass, moment, square = -np.inf, 0.0, 0.0, 0.0
        for j in range(width):
            best = max(best, forward[k, j] + backward[j])
        for j in range(width):
            ratio = forward[k, j] + backward[j] - best
            share = math.exp(ratio) if ratio > _NEGLIGIBLE else 0.0
            mass += share
            moment += share * (j - width // 2)
            square += share * (j - width // 2) ** 2
            later[j] = backward[j] + scores[k, j]
        means[k] = edges[k] + moment / mass
        variances[k] = max(square / mass - (moment / mass) ** 2, 0.0)
        gap = edges[k] - edges[max(k - 1, 0)]
        taken, total = width - 1, -np.inf
        for i in range(width - 1, -1, -1):
            while taken >= max(i - gap + 1, 0):
                total, taken = _log_add(total, later[taken]), taken - 1
            backward[i] = total
    return means, variances
