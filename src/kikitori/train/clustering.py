"""Growing decision trees greedily, to a number of leaves or until the description length stops falling."""

import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kikitori.arrays import Array, offsets_of
from kikitori.compiled import hot_kernel, kernel
from kikitori.hmm.tree import CENTRE, LEAF, PDF_CLASS, Tree
from kikitori.options import TreeOptions
from kikitori.train.contexts import ContextStats
from kikitori.train.questions import Question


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
    penalty * dimension * log(occupancy of the root): the MDL criterion (Shinoda and Watanabe, 2000).
    """
    packed = _QuestionArrays(
        np.array([question.column for question in questions], np.int64),
        offsets_of([len(question.values) for question in questions]),
        np.array([value for question in questions for value in sorted(question.values)], np.int64),
    )
    values = int(max(packed.values.max(initial=0) + 1, stats.contexts.max(), len(roots) - 1, 3)) + 1
    count = int(roots.max()) + 1
    columns, yes, no = [LEAF] * count, [0] * count, [0] * count
    asked: dict[int, frozenset[int]] = {}
    candidates: list[tuple[float, int, int, Array, float]] = []

    def consider(node: int, rows: Array, threshold: float) -> None:
        gain, best = _best_split(stats.contexts, stats.moments, rows, packed, values, floor, options.min_occupancy)
        if best >= 0 and gain > threshold:
            heapq.heappush(candidates, (-gain, node, best, rows, threshold))

    def split(node: int, question: Question, rows: Array, threshold: float) -> None:
        columns[node], asked[node] = question
        yes[node], no[node] = len(columns), len(columns) + 1
        columns.extend((LEAF, LEAF))
        yes.extend((0, 0))
        no.extend((0, 0))
        holds = _holds(question, stats, rows)
        consider(yes[node], rows[holds], threshold)
        consider(no[node], rows[~holds], threshold)

    root_of_row = roots[stats.contexts[:, CENTRE], stats.contexts[:, PDF_CLASS]]
    for root in range(count):
        rows = np.flatnonzero(root_of_row == root)
        description = options.mdl_penalty * len(floor) * math.log(max(stats.moments[rows, 0].sum(), 1))
        threshold = 0.0 if options.leaves else description
        if first and 0 < _holds(first, stats, rows).sum() < len(rows):
            split(root, first, rows, threshold)
        else:
            consider(root, rows, threshold)

    while candidates and not 0 < options.leaves <= count + len(asked):
        _, node, best, rows, threshold = heapq.heappop(candidates)
        split(node, questions[best], rows, threshold)

    answers = np.zeros((len(columns), values), bool)
    for node, members in asked.items():
        answers[node, list(members)] = True
    return number_leaves(Tree(roots, np.array(columns), answers, np.array(yes), np.array(no)))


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
