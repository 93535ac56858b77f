"""Edit distance: the fewest insertions, deletions and substitutions that turn a reference into a hypothesis."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from rapidfuzz.distance import Levenshtein

from kikitori.base.arrays import Array
from kikitori.kernels.compiled import kernel
from kikitori.lang.writing import UNSPACED

CORRECT, SUBSTITUTION, DELETION, INSERTION = range(4)
MAX_CELLS = 200_000_000  # of a table of a byte each; enough for an utterance of 14,000 words
_CUT_CONTEXT = 10  # operations on each side of a cut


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
    """Beyond MAX_CELLS the errors are as few, but a tie between their kinds may go another way than in Kaldi."""
    too_large = len(reference) * len(hypothesis) > MAX_CELLS
    return (_operations_in_linear_memory if too_large else _operations)(*_numbered(reference, hypothesis))


def safest_cut(reference: Sequence[Hashable], hypothesis: Sequence[Hashable], places: Array) -> tuple[int, int]:
    """Where to cut a long comparison in two: on a path of least edit distance, amid as many correct words as can be.

    `places` are at least three positions in the reference, in order. Gives the index of one in their middle half, and
    the position in the hypothesis that goes with it.
    """
    operations = _operations_in_linear_memory(*_numbered(reference, hypothesis))
    said, heard, correct = (
        np.append(0, np.cumsum(advances))
        for advances in (operations != INSERTION, operations != DELETION, operations == CORRECT)
    )
    margin = max(len(places) // 4, 1)
    steps = np.searchsorted(said, places[margin:-margin])
    around = correct.take(steps + _CUT_CONTEXT, mode="clip") - correct.take(steps - _CUT_CONTEXT, mode="clip")
    best = int(around.argmax())
    return margin + best, int(heard[steps[best]])


def count_errors(operations: Array) -> ErrorCounts:
    correct, substituted, deleted, inserted = np.bincount(operations, minlength=4).tolist()
    return ErrorCounts(correct + substituted + deleted, inserted, deleted, substituted)


def character_errors(reference: Sequence[str], hypothesis: Sequence[str]) -> ErrorCounts:
    """The space between two words counts, in scripts that have one. rapidfuzz takes linear memory."""
    said, heard = (
        re.sub(f" (?={UNSPACED})|(?<={UNSPACED}) ", "", " ".join(words)) for words in (reference, hypothesis)
    )
    kinds = Counter(step.tag for step in Levenshtein.editops(said, heard))
    return ErrorCounts(len(said), kinds["insert"], kinds["delete"], kinds["replace"])


def aligned_pairs(reference: Sequence[str], hypothesis: Sequence[str], operations: Array) -> list[tuple[str, str]]:
    """With "" for the missing side of an insertion or a deletion."""
    said, heard = iter(reference), iter(hypothesis)
    return [("" if step == INSERTION else next(said), "" if step == DELETION else next(heard)) for step in operations]


def _numbered(*sides: Sequence[Hashable]) -> list[Array]:
    ids: dict[Hashable, int] = {}
    return [np.array([ids.setdefault(word, len(ids)) for word in words], np.int64) for words in sides]


def _operations_in_linear_memory(reference: Array, hypothesis: Array) -> Array:
    codes = {"equal": CORRECT, "replace": SUBSTITUTION, "delete": DELETION, "insert": INSERTION}
    runs = Levenshtein.opcodes(reference.tolist(), hypothesis.tolist())
    lengths = [max(run.src_end - run.src_start, run.dest_end - run.dest_start) for run in runs]
    return np.repeat(np.array([codes[run.tag] for run in runs], np.int8), lengths)


@kernel
def _operations(reference: Array, hypothesis: Array) -> Array:
    """All errors cost 1. Ties go to an insertion, then a deletion, which splits the errors as Kaldi's scores do."""
    moves = np.empty((len(reference) + 1, len(hypothesis) + 1), np.int8)
    moves[:, 0] = DELETION
    moves[0] = INSERTION
    costs = np.arange(len(hypothesis) + 1)
    for i in range(1, len(reference) + 1):
        diagonal = costs[0]
        costs[0] = i
        for j in range(1, len(hypothesis) + 1):
            differs = reference[i - 1] != hypothesis[j - 1]
            best, move = costs[j - 1] + 1, INSERTION
            if costs[j] + 1 < best:
                best, move = costs[j] + 1, DELETION
            if diagonal + differs < best:
                best, move = diagonal + differs, SUBSTITUTION if differs else CORRECT
            diagonal = costs[j]
            costs[j] = best
            moves[i, j] = move
    i, j = len(reference), len(hypothesis)
    operations = np.empty(i + j, np.int8)
    first = i + j
    while i or j:
        first -= 1
        operations[first] = moves[i, j]
        i, j = i - (operations[first] != INSERTION), j - (operations[first] != DELETION)
    return operations[first:]
