"""Growing decision trees greedily, to a number of leaves or until the description length stops falling."""

import heapq
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array, offsets_of
from kikitori.base.errors import KikitoriError
from kikitori.base.options import TreeOptions
from kikitori.hmm.tree import CENTRE, CONTEXT_COLUMNS, LEAF, PDF_CLASS, Tree
from kikitori.kernels.compiled import hot_kernel, kernel
from kikitori.train.contexts import ContextStats
from kikitori.train.questions import Question
from kikitori.train.statistics import mean_and_variance

_LEAVES_AT_ONE_HOUR, _FRAMES_IN_AN_HOUR = 2500, 360_000


class _QuestionArrays(NamedTuple):
    """Questions about the same column must be consecutive."""

    columns: Array
    offsets: Array
    values: Array


def grow_tree(
    stats: ContextStats,
    roots: Array,
    questions: Sequence[Question],
    floor: Array,
    options: TreeOptions,
    first: Question | None = None,
) -> Tree:
    """`roots` (phones, pdf classes) numbers the trees from 0. Every tree asks `first`, if both answers have frames.

    With `options.leaves` at 0, a split is made if its gain in log-likelihood exceeds
    penalty * dimension * log(occupancy of the root): the MDL criterion (Shinoda and Watanabe, 2000). Then
    `most_leaves` is the limit.
    """
    packed = _QuestionArrays(
        np.array([question.column for question in questions], np.int64),
        offsets_of([len(question.values) for question in questions]),
        np.array([value for question in questions for value in sorted(question.values)], np.int64),
    )
    tree = _Growing(stats, roots, questions)
    candidates: list[tuple[float, int, int, Array, float]] = []

    def consider(node: int, rows: Array, threshold: float) -> None:
        gain, best = _best_split(stats.contexts, stats.moments, rows, packed, tree.values, floor, options.min_occupancy)
        if best >= 0 and gain > threshold:
            heapq.heappush(candidates, (-gain, node, best, rows, threshold))

    for occupancy, node, rows in tree.starts(first):
        description = options.mdl_penalty * len(floor) * math.log(max(occupancy, 1))
        consider(node, rows, 0.0 if options.leaves else description)
    limit = options.leaves or most_leaves(stats)
    while candidates and tree.leaves < limit:
        _, node, best, rows, threshold = heapq.heappop(candidates)
        for child, child_rows in tree.split(node, questions[best], rows):
            consider(child, child_rows, threshold)
    return tree.finished()


def most_leaves(stats: ContextStats) -> int:
    """The description length takes frames for independent, so on copies of the same speech it would never stop.

    On other speech it stops well below this. Factors may double the leaves, which are merged again afterwards.
    """
    hours, factors = stats.moments[:, 0].sum() / _FRAMES_IN_AN_HOUR, stats.contexts.shape[1] > CONTEXT_COLUMNS
    return round(_LEAVES_AT_ONE_HOUR * max(hours, 1) ** 0.25 * (1 + factors))


def grow_by_rule(
    stats: ContextStats,
    roots: Array,
    questions: Sequence[Question],
    rule: Callable[[Array, int], int | None],
    first: Question | None = None,
) -> Tree:
    """`rule(rows, depth)` gives the index of the question for a node with those rows of `stats`, or None for a leaf."""
    tree = _Growing(stats, roots, questions)
    waiting = [(node, rows, 0) for _, node, rows in tree.starts(first)]
    for node, rows, depth in waiting:
        if len(rows) > 1 and (chosen := rule(rows, depth)) is not None:
            if not 0 < _holds(questions[chosen], stats, rows).sum() < len(rows):
                raise KikitoriError("The rule chose a question that does not split its node. Return None for a leaf.")
            waiting += [
                (child, child_rows, depth + 1) for child, child_rows in tree.split(node, questions[chosen], rows)
            ]
    return tree.finished()


def split_gains(
    stats: ContextStats, rows: Array, questions: Sequence[Question], floor: Array, min_occupancy: float
) -> Array:
    """Each question's gain in log-likelihood for these rows; -inf where an answer would have too few frames."""
    moments, columns = stats.moments[rows], stats.contexts[rows].T
    table = np.zeros((len(questions), 1 + max(columns.max(), *(max(question.values) for question in questions))))
    for row, question in zip(table, questions, strict=True):
        row[list(question.values)] = 1
    yes = np.take_along_axis(table, columns[[question.column for question in questions]], axis=1) @ moments
    total = moments.sum(axis=0, keepdims=True)
    parent, *sides = (
        moments[:, 0] * np.log(np.maximum(mean_and_variance(moments)[1], floor)).sum(axis=1)
        for moments in (total, yes, total - yes)
    )
    allowed = np.minimum(yes[:, 0], total[0, 0] - yes[:, 0]) >= max(min_occupancy, 1)
    return np.where(allowed, 0.5 * (parent - sum(sides)), -np.inf)


class _Growing:
    """A tree whose leaves are being split."""

    def __init__(self, stats: ContextStats, roots: Array, questions: Sequence[Question]) -> None:
        asked = max((max(question.values) for question in questions), default=0)
        self.values = int(max(asked + 1, stats.contexts.max(), len(roots) - 1, 3)) + 1
        self.leaves = int(roots.max()) + 1
        self._stats, self._roots = stats, roots
        self._nodes = [(LEAF, 0, 0)] * self.leaves  # column, yes, no
        self._asked: dict[int, frozenset[int]] = {}

    def starts(self, first: Question | None) -> Iterator[tuple[float, int, Array]]:
        """Each root, or its two children by `first`: the root's frames, the node, and its rows."""
        stats = self._stats
        root_of_row = self._roots[stats.contexts[:, CENTRE], stats.contexts[:, PDF_CLASS]]
        for root in range(int(self._roots.max()) + 1):
            rows = np.flatnonzero(root_of_row == root)
            parts = first and 0 < _holds(first, stats, rows).sum() < len(rows) and self.split(root, first, rows)
            yield from ((stats.moments[rows, 0].sum(), *part) for part in parts or [(root, rows)])

    def split(self, node: int, question: Question, rows: Array) -> list[tuple[int, Array]]:
        yes, holds = len(self._nodes), _holds(question, self._stats, rows)
        self._nodes[node], self._asked[node] = (question.column, yes, yes + 1), question.values
        self._nodes += [(LEAF, 0, 0)] * 2
        self.leaves += 1
        return [(yes, rows[holds]), (yes + 1, rows[~holds])]

    def finished(self) -> Tree:
        columns, yes, no = np.array(self._nodes).T.copy()
        answers = np.zeros((len(columns), self.values), bool)
        for node, members in self._asked.items():
            answers[node, list(members)] = True
        return number_leaves(Tree(self._roots, columns, answers, yes, no))


def _holds(question: Question, stats: ContextStats, rows: Array) -> Array:
    return np.isin(stats.contexts[rows, question.column], list(question.values), kind="table")


def number_leaves(tree: Tree) -> Tree:
    """Depth first, so that the pdfs of one phone, which a search needs together, lie together."""
    yes, count = tree.yes.copy(), 0
    stack = list(dict.fromkeys(tree.roots.ravel().tolist()))[::-1]
    while stack:
        node = stack.pop()
        if tree.columns[node] == LEAF:
            yes[node], count = count, count + 1
        else:
            stack += (tree.no[node], tree.yes[node])
    return tree._replace(yes=yes)


@hot_kernel
def weighted_log_det(moments: Array, floor: Array) -> float:
    """Occupancy times the log determinant of the floored variances, for one row of moments."""
    dimension, scale = len(floor), 1 / moments[0]
    total, product = 0.0, 1.0
    for k in range(dimension):
        product *= max(moments[1 + dimension + k] * scale - (moments[1 + k] * scale) ** 2, floor[k])
        if k % 16 == 15:  # a logarithm for each dimension would cost more than all the rest
            total, product = total + math.log(product), 1.0
    return moments[0] * (total + math.log(product))


@kernel
def _best_split(
    contexts: Array,
    moments: Array,
    rows: Array,
    questions: _QuestionArrays,
    values: int,
    floor: Array,
    min_occupancy: float,
) -> tuple[float, int]:
    """The gain in log-likelihood of the best question for these rows, and its index, or -1 if none is allowed."""
    width = moments.shape[1]
    by_value, total, yes, no = np.zeros((values, width)), np.zeros(width), np.zeros(width), np.zeros(width)
    for row in rows:
        _add_row(total, moments[row])
    if total[0] < 2 * min_occupancy:
        return 0.0, -1
    parent = weighted_log_det(total, floor)
    best_gain, best, varies = 0.0, -1, False
    for q in range(len(questions.columns)):
        column = questions.columns[q]
        if q == 0 or column != questions.columns[q - 1]:
            varies = False
            for row in rows:
                varies |= contexts[row, column] != contexts[rows[0], column]
            if varies:
                by_value[:] = 0
                for row in rows:
                    _add_row(by_value[contexts[row, column]], moments[row])
        if not varies:
            continue
        occupancy = 0.0
        for i in range(questions.offsets[q], questions.offsets[q + 1]):
            occupancy += by_value[questions.values[i], 0]
        if min(occupancy, total[0] - occupancy) < min_occupancy:
            continue
        yes[:] = 0
        for i in range(questions.offsets[q], questions.offsets[q + 1]):
            if by_value[questions.values[i], 0] > 0:
                _add_row(yes, by_value[questions.values[i]])
        for k in range(width):
            no[k] = total[k] - yes[k]
        gain = 0.5 * (parent - (weighted_log_det(yes, floor) + weighted_log_det(no, floor)))
        if gain > best_gain:
            best_gain, best = gain, q
    return best_gain, best


@hot_kernel
def _add_row(total: Array, row: Array) -> None:
    for k in range(len(total)):
        total[k] += row[k]
