"""What a model keeps about its variation factors."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from kikitori.base.arrays import Array
from kikitori.hmm.tree import CENTRE, CONTEXT_COLUMNS, Tree

UNKNOWN = 0  # the code of a missing label


class Factor(NamedTuple):
    """Factor i is the column CONTEXT_COLUMNS + i of a context, where code c > 0 stands for values[c - 1]."""

    name: str
    level: Literal["speaker", "utterance", "phone"]
    ordered: bool
    values: list[str]
    measured: bool  # model-labelled, as opposed to given


@dataclass(frozen=True, eq=False)
class FactorInfo:
    factors: list[Factor]
    allowed: Array  # (leaves, factors, codes): may a frame with this code reach this leaf of the factor tree?
    combinations: Array  # (n, factors): the codes seen in training, commonest first; phone factors are UNKNOWN
    separate: int  # so many of the first factors have models of their own, between which decoding always chooses
    counts: Array | None = None  # (Gaussians, factors, codes): the training frames of each, once training has ended

    @property
    def steady_columns(self) -> list[int]:
        """Those of the factors that hold for a whole utterance."""
        return [CONTEXT_COLUMNS + i for i, factor in enumerate(self.factors) if factor.level != "phone"]


def asked_factors(tree: Tree) -> list[int]:
    """The columns of the factors that must be known to use the tree."""
    return np.unique(tree.columns[tree.columns >= CONTEXT_COLUMNS]).tolist()


def with_answers(tree: Tree, codes: Array) -> Tree:
    """The tree for frames with these codes, one for each factor: both ways out of a factor question agree."""
    nodes = np.flatnonzero(tree.columns >= CONTEXT_COLUMNS)
    columns = tree.columns.copy()
    yes = tree.yes.copy()
    no = tree.no.copy()
    holds = tree.answers[nodes, codes[columns[nodes] - CONTEXT_COLUMNS]]
    yes[nodes] = no[nodes] = np.where(holds, yes[nodes], no[nodes])
    columns[nodes] = CENTRE
    return tree._replace(columns=columns, yes=yes, no=no)
