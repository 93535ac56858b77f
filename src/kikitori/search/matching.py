"""Matching a string of phones against phone networks, by an edit distance whose costs are negative log posteriors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from kikitori.base.arrays import Array
from kikitori.search.networks import NOTHING, WORD_EDGE


@dataclass(frozen=True)
class MatchWeights:
    """The chances of errors that all the lattices share. They were chosen on held-out sentences of two languages."""

    confusion: float = 0.3  # of another phone, shared out as the networks themselves confuse them
    insertion: float = 0.02  # of a phone in the network that was not said
    deletion: float = 0.02  # of a phone that the network lacks
    edge: float = 0.15  # of a word's edge that it lacks, or has in vain
    # A logistic regression for the confidence, on 1, the cost, the log of the number of phones, and the cost of each.
    calibration: tuple[float, float, float, float] = (0.06, -0.28, 1.26, -2.11)


WEIGHTS = MatchWeights()
_NEVER = 1e3  # a cost


class Match(NamedTuple):
    first: int  # slots
    last: int
    cost: float
    confidence: float


class Matcher:
    """`posteriors` are (slots, phones), of many networks end to end. No match passes a slot that is all zeros."""

    def __init__(self, posteriors: sparse.csr_array) -> None:
        self._posteriors = posteriors
        together = (posteriors.T @ posteriors).toarray()
        together[:, [NOTHING, WORD_EDGE]] = 0
        np.fill_diagonal(together, 0)
        together += 0.2 * (together.mean(axis=1, keepdims=True) + 1e-3)
        # For each phone that was heard, the chance of each that was said.
        self._said = np.eye(len(together)) + WEIGHTS.confusion * together / together.sum(axis=1, keepdims=True)
        self._said[[NOTHING, WORD_EDGE]] = np.eye(len(together))[[NOTHING, WORD_EDGE]]
        self._said[:, WORD_EDGE] = np.eye(len(together))[WORD_EDGE]
        passing = np.full(len(together), WEIGHTS.insertion)
        passing[[NOTHING, WORD_EDGE]] = 1, WEIGHTS.edge
        self._skipped = np.append(0, np.cumsum(self._costs(passing)))

    def matches(self, phones: Sequence[int], least_confidence: float) -> Iterator[Match]:
        """The best first, none overlapping a better one. `phones` has WORD_EDGE between words and at both ends."""
        costs, firsts, lasts = self._ends(phones)
        bias, per_cost, per_length, per_mean = WEIGHTS.calibration
        length = sum(phone != WORD_EDGE for phone in phones)
        confidences = expit(bias + per_length * np.log(length) + (per_cost + per_mean / length) * costs)
        ends = np.flatnonzero((confidences >= least_confidence) & (firsts <= lasts))
        taken = np.zeros(len(costs), bool)
        for end in ends[np.argsort(costs[ends], kind="stable")].tolist():
            if not taken[firsts[end] : lasts[end] + 1].any():
                taken[firsts[end] : lasts[end] + 1] = True
                yield Match(int(firsts[end]), int(lasts[end]), float(costs[end]), float(confidences[end]))

    def _ends(self, phones: Sequence[int]) -> tuple[Array, Array, Array]:
        """For the best match that ends before each slot: its cost, and the slots of its first and last phone."""
        places = np.arange(len(self._skipped))
        costs, firsts, lasts = np.zeros(len(places)), np.full(len(places), len(places)), np.full(len(places), -1)
        for phone in phones:
            matched = np.append(np.inf, costs[:-1] + self._costs(self._said[:, phone]))
            costs = costs - np.log(WEIGHTS.edge if phone == WORD_EDGE else WEIGHTS.deletion)
            takes = matched < costs
            costs = np.minimum(matched, costs)
            firsts, lasts = (np.where(takes, np.roll(slots, 1), slots) for slots in (firsts, lasts))
            if phone != WORD_EDGE:
                firsts, lasts = (
                    np.where(takes, np.minimum(firsts, places - 1), firsts),
                    np.where(takes, places - 1, lasts),
                )
            # Passing slots by adds a difference of running sums, so a running minimum finds where to come from.
            lowest = np.minimum.accumulate(costs - self._skipped)
            origins = np.maximum.accumulate(np.where(costs - self._skipped <= lowest, places, 0))
            costs, firsts, lasts = lowest + self._skipped, firsts[origins], lasts[origins]
        return costs, firsts, lasts

    def _costs(self, chances: Array) -> Array:
        """Of each slot, given a chance for each phone that may have been heard there."""
        with np.errstate(divide="ignore"):
            return np.asarray(np.clip(-np.log(self._posteriors @ chances), 0, _NEVER))
