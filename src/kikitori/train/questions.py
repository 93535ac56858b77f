"""The questions that a tree may ask: sets of phones, from a file or from clustering the phones themselves."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from kikitori.base.arrays import Array
from kikitori.hmm.model import Model
from kikitori.hmm.tree import CENTRE, LEFT, LEFT_2, PDF_CLASS, POSITION, RIGHT, RIGHT_2
from kikitori.jobs.runner import Jobs
from kikitori.lang.lexicon import BEGIN, END, INTERNAL, SINGLE
from kikitori.train.contexts import ContextStats, sum_groups
from kikitori.train.dataset import Dataset
from kikitori.train.statistics import mean_and_variance

_POSITION_SETS = ({INTERNAL}, {BEGIN}, {END}, {SINGLE}, {BEGIN, SINGLE}, {END, SINGLE})
_NEIGHBOURS, _RANDOM_SHARE = (LEFT_2, LEFT, RIGHT, RIGHT_2), 0.6


class Question(NamedTuple):
    column: int
    values: frozenset[int]


def phonetic_questions(phone_sets: Sequence[frozenset[int]], phones: int) -> list[Question]:
    """Nearer phones come first, and win ties. Every phone is also a set of its own."""
    sets = dict.fromkeys([*phone_sets, *(frozenset([phone]) for phone in range(phones))])
    questions = [Question(column, values) for column in (CENTRE, LEFT, RIGHT) for values in sets]
    questions += [Question(POSITION, frozenset(values)) for values in _POSITION_SETS]
    return questions + [Question(column, values) for column in (LEFT_2, RIGHT_2) for values in sets]


def random_questions(questions: Sequence[Question], seed: int) -> list[Question]:
    """For trees that differ and are about as good. Those about the phone itself stay, since they tell tones apart."""
    draws = np.random.default_rng(seed).random(len(questions))
    return [
        question
        for question, draw in zip(questions, draws, strict=True)
        if draw < _RANDOM_SHARE or question.column not in _NEIGHBOURS
    ]


def cluster_phones(stats: ContextStats, phones: int, floor: Array) -> list[frozenset[int]]:
    """The clusters of a bottom-up clustering by likelihood, once for each of the first, middle and last state.

    A neighbour colours a phone through its nearer end, so phones that end alike matter as well as those alike within.
    """
    centres, classes = stats.contexts[:, CENTRE], stats.contexts[:, PDF_CLASS]
    last = np.zeros(phones, int)
    np.maximum.at(last, centres, classes)
    sets = []
    for chosen in (last // 2, 0 * last, last):
        rows = classes == chosen[centres]
        sets += agglomerate(sum_groups(stats.moments[rows], centres[rows], phones), floor)
    return sets


def agglomerate(moments: Array, floor: Array) -> list[frozenset[int]]:
    """Every cluster of rows on the way from single rows to two halves."""

    def spread(rows: Array) -> Array:
        return np.asarray(rows[..., 0] * np.log(np.maximum(mean_and_variance(rows)[1], floor)).sum(axis=-1))

    seen = np.flatnonzero(moments[:, 0] > 0)
    # Equal weights, or the rare phones would all join their first common neighbour for next to nothing.
    clusters = {frozenset([int(phone)]): moments[phone] / moments[phone, 0] for phone in seen}
    losses: dict[tuple[frozenset[int], frozenset[int]], float] = {}

    def compare(pairs: list[tuple[frozenset[int], frozenset[int]]]) -> None:
        if pairs:
            a, b = (np.array([clusters[pair[side]] for pair in pairs]) for side in (0, 1))
            losses.update(zip(pairs, (spread(a + b) - spread(a) - spread(b)).tolist(), strict=True))

    compare(list(itertools.combinations(clusters, 2)))
    sets = []
    while len(clusters) > 2:
        a, b = min(losses, key=losses.__getitem__)
        losses = {pair: loss for pair, loss in losses.items() if a not in pair and b not in pair}
        clusters[a | b] = clusters.pop(a) + clusters.pop(b)
        compare([(other, a | b) for other in clusters if other != a | b])
        sets.append(a | b)
    return sets


class Labels:
    """What trees may ask about besides phones. This class has nothing; methods/factors has the one that does."""

    def questions(self, stats: ContextStats, floor: Array) -> list[Question]:
        return []

    @property
    def first_question(self) -> Question | None:
        """One that every tree must ask first."""
        return None

    def noted_in(self, model: Model) -> Model:
        """For a model with a new tree."""
        return model

    def counted_in(self, model: Model, data: Dataset, jobs: Jobs, log: Path) -> Model:
        """For a model that has been trained on the data."""
        return model

    def merged(self, model: Model, keep: Literal["none", "separate", "steady"] = "none") -> Model:
        """A model that needs no labels: or only those with models of their own, or that hold for whole utterances."""
        return model
