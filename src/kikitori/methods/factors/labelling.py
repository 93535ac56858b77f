"""The factors of the training set, as stage 4 leaves them in exp/ali, and what they add to training."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from kikitori.base.arrays import Array
from kikitori.hmm.factors import UNKNOWN, Factor, FactorInfo
from kikitori.hmm.model import Model
from kikitori.hmm.tree import CONTEXT_COLUMNS, LEAF, Tree, pdf_count
from kikitori.io.ark import Location, read_scp
from kikitori.io.store import read_json
from kikitori.jobs.runner import Jobs
from kikitori.methods.factors.merging import merge_factors
from kikitori.train.alignment import AlignedFrames
from kikitori.train.contexts import ContextStats, sum_groups
from kikitori.train.dataset import Dataset, Shard
from kikitori.train.questions import Labels, Question, agglomerate
from kikitori.train.statistics import member_posteriors


@dataclass(frozen=True, eq=False)
class Labelling(Labels):
    factors: list[Factor]
    combinations: Array
    gender_dependent: bool  # then the first factor is the gender
    locations: dict[str, Location]  # of each utterance's (frames, factors) codes

    @property
    def separate_columns(self) -> list[int]:
        """The factors that every tree asks about first, and that stay apart until training has ended."""
        return [CONTEXT_COLUMNS] * self.gender_dependent

    @property
    def first_question(self) -> Question | None:
        return Question(CONTEXT_COLUMNS, frozenset([1])) if self.gender_dependent else None

    def questions(self, stats: ContextStats, floor: Array) -> list[Question]:
        return factor_questions(self.factors, stats, floor)

    def noted_in(self, model: Model) -> Model:
        if not self.factors:
            return model
        allowed = allowed_codes(model.tree, len(self.factors))
        info = FactorInfo(self.factors, allowed, self.combinations, len(self.separate_columns))
        return dataclasses.replace(model, factors=info)

    def counted_in(self, model: Model, data: Dataset, jobs: Jobs, log: Path) -> Model:
        if not model.factors or not data.items[0].factors:
            return model
        counts = data.total(jobs, log, _count_codes, model=model, shape=model.factors.allowed.shape[1:])
        return dataclasses.replace(model, factors=dataclasses.replace(model.factors, counts=counts.astype(np.float32)))

    def merged(self, model: Model, keep: Literal["none", "separate", "steady"] = "none") -> Model:
        steady = model.factors.steady_columns if model.factors else []
        return merge_factors(model, {"none": [], "separate": self.separate_columns, "steady": steady}[keep])


UNLABELLED = Labelling([], np.zeros((1, 0), int), False, {})


def _count_codes(shard: Shard, model: Model, shape: tuple[int, int]) -> Array:
    """`FactorInfo.counts`, for so many factors and codes."""
    mixtures, (factors, codes) = model.mixtures, shape
    counts = np.zeros((mixtures.size, factors, codes))
    for batch in shard:
        posteriors = AlignedFrames.of(batch, model.topology).posteriors(model)
        shares = member_posteriors(mixtures, batch.features(model.front_end), posteriors)
        for factor, column in enumerate(batch.factor_codes().T):
            np.add.at(counts[:, factor], (mixtures.members[shares.members], column[shares.frames]), shares.weights)
    return counts


def load_labelling(folder: Path) -> Labelling:
    if not (folder / "factors.json").exists():
        return UNLABELLED
    header = read_json(folder / "factors.json", "factors")
    factors = [Factor(**fields) for fields in header["factors"]]
    return Labelling(
        factors, np.array(header["combinations"], int), header["gender_dependent"], read_scp(folder / "factors.scp")
    )


def factor_questions(factors: Sequence[Factor], stats: ContextStats, floor: Array) -> list[Question]:
    """An ordered factor is cut at each step. Categories are asked about alone, and in clusters of similar sound."""
    questions = []
    for column, factor in enumerate(factors, CONTEXT_COLUMNS):
        codes = range(1, len(factor.values) + 1)
        if factor.ordered:
            sets = [frozenset(codes[:step]) for step in codes[:-1]]
        else:
            sets = agglomerate(sum_groups(stats.moments, stats.contexts[:, column], len(codes) + 1), floor)
            sets += [frozenset([code]) for code in codes]
        questions += [Question(column, values) for values in (*sets, frozenset([UNKNOWN]))]
    return questions


def allowed_codes(tree: Tree, factors: int) -> Array:
    """`FactorInfo.allowed` for a tree whose children come after their parents."""
    masks = np.ones((len(tree.columns), factors, tree.answers.shape[1]), bool)
    for node in np.flatnonzero(tree.columns != LEAF):
        masks[tree.yes[node]] = masks[tree.no[node]] = masks[node]
        if (factor := tree.columns[node] - CONTEXT_COLUMNS) >= 0:
            masks[tree.yes[node], factor] &= tree.answers[node]
            masks[tree.no[node], factor] &= ~tree.answers[node]
    allowed = np.empty((pdf_count(tree), *masks.shape[1:]), bool)
    allowed[tree.yes[tree.columns == LEAF]] = masks[tree.columns == LEAF]
    return allowed
