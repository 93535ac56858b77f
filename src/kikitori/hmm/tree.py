"""Decision trees, which map a phone in context and a pdf class to a pdf.

A context is a row with the columns below. It stops at a pause: a neighbour beyond silence, or beyond the end of the
utterance, counts as silence.
"""

from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array, rows_of
from kikitori.hmm.topology import Topology
from kikitori.kernels.compiled import inline_kernel, kernel

LEFT_2, LEFT, CENTRE, RIGHT, RIGHT_2, POSITION, PDF_CLASS = range(7)
CONTEXT_COLUMNS = 7
LEAF = -1


class Tree(NamedTuple):
    """Node n asks whether answers[n, context[columns[n]]] holds. At a leaf, yes[n] is the pdf."""

    roots: Array  # (phones, pdf classes)
    columns: Array
    answers: Array  # (nodes, values) bool
    yes: Array
    no: Array


def context_width(tree: Tree) -> int:
    """1, 3 or 5: the phones that the tree looks at."""
    asked = tree.columns[(tree.columns >= LEFT_2) & (tree.columns <= RIGHT_2)]
    return 1 + 2 * int(np.abs(asked - CENTRE).max(initial=0))


def pdf_count(tree: Tree) -> int:
    return int(tree.yes[tree.columns == LEAF].max()) + 1


def root_of_pdf(tree: Tree) -> Array:
    """The node at the top of each pdf's tree. Children must come after their parents."""
    roots = np.arange(len(tree.columns))
    for node in np.flatnonzero(tree.columns != LEAF):
        roots[tree.yes[node]] = roots[tree.no[node]] = roots[node]
    result = np.zeros(pdf_count(tree), np.int64)
    result[tree.yes[tree.columns == LEAF]] = roots[tree.columns == LEAF]
    return result


def phone_of_pdf(tree: Tree) -> Array:
    """Where a family of phones shares a tree, the first of them."""
    phones = np.zeros(len(tree.columns), np.int64)
    for phone in reversed(range(len(tree.roots))):  # the classes that a phone lacks point to silence, phone 0
        phones[tree.roots[phone]] = phone
    return np.asarray(phones[root_of_pdf(tree)])


def monophone_tree(topology: Topology, families: Array) -> Tree:
    """One pdf for each pdf class of each family of phones."""
    phones = rows_of(topology.state_offsets)
    classes = int(topology.pdf_classes.max()) + 1
    distinct, nodes = np.unique(families[phones] * classes + topology.pdf_classes, return_inverse=True)
    roots = np.zeros((len(families), classes), np.int64)
    roots[phones, topology.pdf_classes] = nodes
    pdfs = np.arange(len(distinct))
    return Tree(roots, np.full(len(pdfs), LEAF), np.zeros((len(pdfs), 1), bool), pdfs, pdfs)


@inline_kernel
def find_pdf(tree: Tree, context: Array) -> int:
    node = tree.roots[context[CENTRE], context[PDF_CLASS]]
    while tree.columns[node] != LEAF:
        node = tree.yes[node] if tree.answers[node, context[tree.columns[node]]] else tree.no[node]
    return tree.yes[node]


@kernel
def find_pdfs(tree: Tree, contexts: Array) -> Array:
    """The pdf of each row of `contexts`."""
    pdfs = np.empty(len(contexts), np.int32)
    for i in range(len(contexts)):
        pdfs[i] = find_pdf(tree, contexts[i])
    return pdfs
