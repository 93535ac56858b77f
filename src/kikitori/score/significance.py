"""Bootstrap intervals and paired tests of error rates, resampling utterances or speakers (Bisani and Ney, 2004)."""

import numpy as np

from kikitori.base.arrays import Array

_REPLICATES = 2000


def resampled_rates(errors: Array, words: Array) -> Array:
    """(replicates, systems) in percent, from `errors` (utterances, systems). All systems get the same samples."""
    random = np.random.default_rng(0)
    table = np.column_stack([errors, words]).astype(np.float64)
    draws = (
        np.bincount(random.integers(len(words), size=len(words)), minlength=len(words)) for _ in range(_REPLICATES)
    )
    sums = np.array([draw @ table for draw in draws])
    return np.asarray(100 * sums[:, :-1] / np.maximum(sums[:, -1:], 1))


def interval(rates: Array) -> tuple[float, float]:
    """The central 95% of one system's replicates."""
    low, high = np.percentile(rates, (2.5, 97.5))
    return float(low), float(high)


def poisson_interval(errors: int, words: int) -> tuple[float, float]:
    """The 95% score interval of a rate in percent, if errors were independent. It has a width even with no error."""
    half_z = 1.96 / 2
    root = (errors + half_z**2) ** 0.5
    return 100 * (root - half_z) ** 2 / max(words, 1), 100 * (root + half_z) ** 2 / max(words, 1)


def paired_p_value(first: Array, second: Array) -> float:
    """Two-sided: twice the share of replicates on the rarer side of no difference."""
    rarer = min(np.count_nonzero(first <= second), np.count_nonzero(first >= second))
    return min(1.0, 2 * (int(rarer) + 1) / (len(first) + 1))
