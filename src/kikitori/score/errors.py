"""Edit distance between a reference and a hypothesis."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from rapidfuzz.distance import Levenshtein

from kikitori.base.arrays import Array
from kikitori.kernels.compiled import kernel

CORRECT, SUBSTITUTION, DELETION, INSERTION = range(4)


class ErrorCounts(NamedTuple):
    words: int = 0
    insertions: int = 0
    deletions: int = 0
    substitutions: int = 0

    @property
    def errors(self) -> int:
        return self.insertions + self.deletions + self.substitutions

    @property
    def rate(self) -> float:
        """In percent."""
        return 100 * self.errors / max(self.words, 1)

    def line(self, name: str = "WER") -> str:
        """As Kaldi writes it."""
        details = f"{self.insertions} ins, {self.deletions} del, {self.substitutions} sub"
        return f"%{name} {self.rate:.2f} [ {self.errors} / {self.words}, {details} ]"


def sum_counts(counts: Iterable[ErrorCounts]) -> ErrorCounts:
    return ErrorCounts(*map(sum, zip(ErrorCounts(), *counts, strict=True)))


def edit_operations(reference: Sequence[Hashable], hypothesis: Sequence[Hashable]) -> Array:
    ids: dict[Hashable, int] = {}
    encoded = (
        np.array([ids.setdefault(word, len(ids)) for word in words], np.int64) for words in (reference, hypothesis)
    )
    return _operations(*encoded)


def count_errors(operations: Array) -> ErrorCounts:
    correct, substituted, deleted, inserted = np.bincount(operations, minlength=4).tolist()
    return ErrorCounts(correct + substituted + deleted, inserted, deleted, substituted)


def character_errors(reference: Sequence[str], hypothesis: Sequence[str]) -> ErrorCounts:
    """The space between two words counts. An hour's text is too long for `edit_operations`, hence rapidfuzz."""
    said = " ".join(reference)
    kinds = Counter(step.tag for step in Levenshtein.editops(said, " ".join(hypothesis)))
    return ErrorCounts(len(said), kinds["insert"], kinds["delete"], kinds["replace"])


def aligned_pairs(reference: Sequence[str], hypothesis: Sequence[str], operations: Array) -> list[tuple[str, str]]:
    """With "" for the missing side of an insertion or a deletion."""
    said, heard = iter(reference), iter(hypothesis)
    return [("" if step == INSERTION else next(said), "" if step == DELETION else next(heard)) for step in operations]


@kernel
def _operations(reference: Array, hypothesis: Array) -> Array:
    """All errors cost 1. Ties go to an insertion, then a deletion, which splits the errors as Kaldi's scores do."""
    moves = np.empty((len(reference) + 1, len(hypothesis) + 1), np.int8)
    moves[:, 0], moves[0] = DELETION, INSERTION
    costs = np.arange(len(hypothesis) + 1)
    for i in range(1, len(reference) + 1):
        diagonal, costs[0] = costs[0], i
        for j in range(1, len(hypothesis) + 1):
            differs = reference[i - 1] != hypothesis[j - 1]
            best, move = costs[j - 1] + 1, INSERTION
            if costs[j] + 1 < best:
                best, move = costs[j] + 1, DELETION
            if diagonal + differs < best:
                best, move = diagonal + differs, SUBSTITUTION if differs else CORRECT
            diagonal, costs[j], moves[i, j] = costs[j], best, move
    i, j = len(reference), len(hypothesis)
    operations, first = np.empty(i + j, np.int8), i + j
    while i or j:
        first -= 1
        operations[first] = moves[i, j]
        i, j = i - (operations[first] != INSERTION), j - (operations[first] != DELETION)
    return operations[first:]
