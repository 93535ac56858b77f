"""The factors of the training set, as stage 4 leaves them in exp/ali."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kikitori.arrays import Array
from kikitori.hmm.factors import Factor
from kikitori.hmm.tree import CONTEXT_COLUMNS
from kikitori.io.ark import Location, read_scp
from kikitori.io.store import read_json


@dataclass(frozen=True, eq=False)
class Labelling:
    factors: list[Factor]
    combinations: Array
    gender_dependent: bool  # then the first factor is the gender
    locations: dict[str, Location]  # of each utterance's (frames, factors) codes

    @property
    def separate_columns(self) -> list[int]:
        """The factors that every tree asks about first, and that stay apart until training has ended."""
        return [CONTEXT_COLUMNS] * self.gender_dependent


UNLABELLED = Labelling([], np.zeros((1, 0), int), False, {})


def load_labelling(folder: Path) -> Labelling:
    if not (folder / "factors.json").exists():
        return UNLABELLED
    header = read_json(folder / "factors.json", "factors")
    factors = [Factor(**fields) for fields in header["factors"]]
    return Labelling(
        factors, np.array(header["combinations"], int), header["gender_dependent"], read_scp(folder / "factors.scp")
    )
