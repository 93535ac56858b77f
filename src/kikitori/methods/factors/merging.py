"""Merging the leaves of a factor tree into mixtures (Suzuki et al.), so that decoding needs no label.

A phonetic context follows its answers at phonetic questions and both branches at factor questions. The leaves that it
reaches form one mixture, weighted by their occupancy. Contexts that reach the same leaves share a pdf, and all pdfs
share the leaves' Gaussians.
"""

import dataclasses
from collections.abc import Collection

import numpy as np

from kikitori.base.arrays import offsets_of, ranges
from kikitori.base.errors import KikitoriError
from kikitori.hmm.factors import asked_factors
from kikitori.hmm.mixtures import Mixtures
from kikitori.hmm.model import Model
from kikitori.hmm.tree import CONTEXT_COLUMNS, LEAF, POSITION, Tree
from kikitori.lang.lexicon import POSITIONS

_MAX_NODES = 2_000_000


def merge_factors(model: Model, keep: Collection[int] = ()) -> Model:
    """Merge over every factor but those in the columns `keep`."""
    if not set(asked_factors(model.tree)) - set(keep):
        return model
    tree, groups = merged_tree(model.tree, keep)
    unadapted = model.unadapted and _unite(model.unadapted, groups)
    united = _unite(model.mixtures, groups)
    return dataclasses.replace(model, tree=tree, emissions=united, unadapted=unadapted, history=None)


def merged_tree(tree: Tree, keep: Collection[int] = ()) -> tuple[Tree, list[tuple[int, ...]]]:
    """A tree without the merged questions, and for each of its pdfs the old pdfs that it unites."""
    columns = tree.columns.tolist()
    yes = tree.yes.tolist()
    no = tree.no.tolist()
    masks = [int.from_bytes(np.packbits(row, bitorder="little").tobytes(), "little") for row in tree.answers]
    nodes: list[list[int]] = []  # column, old node with the question, yes, no
    pdfs: dict[tuple[int, ...], int] = {}

    def add_subtree(root: int, possible: dict[int, int]) -> int:
        """`possible` has, by column, the bit mask of the values that the answers so far leave open."""
        first = len(nodes)
        stack: list[tuple[list[int], int, list[int], tuple[int, ...], dict[int, int]]] = [
            ([0], 0, [root], (), possible)
        ]
        while stack:
            parent, side, frontier, leaves, possible = stack.pop()
            undecided = []
            while frontier:
                node = frontier.pop()
                column = columns[node]
                if column == LEAF:
                    leaves += (yes[node],)
                elif column >= CONTEXT_COLUMNS and column not in keep:
                    frontier += (yes[node], no[node])
                elif not possible[column] & ~masks[node]:
                    frontier.append(yes[node])
                elif not possible[column] & masks[node]:
                    frontier.append(no[node])
                else:
                    undecided.append(node)
            parent[side] = len(nodes)
            if not undecided:
                nodes.append([LEAF, root, pdfs.setdefault(tuple(sorted(leaves)), len(pdfs)), 0])
                continue
            node = min(undecided)  # the split that was made first gained most
            nodes.append([columns[node], node, 0, 0])
            for side, mask in ((3, ~masks[node]), (2, masks[node])):
                narrowed = possible | {columns[node]: possible[columns[node]] & mask}
                stack.append((nodes[-1], side, list(undecided), leaves, narrowed))
            if len(nodes) > _MAX_NODES:
                raise KikitoriError("Merging gives too many mixtures. Use fewer factors, or a lower tree.context.")
        return first

    possible = dict.fromkeys(range(CONTEXT_COLUMNS), (1 << len(tree.roots)) - 1) | {POSITION: (1 << POSITIONS) - 1}
    possible |= dict.fromkeys(keep, (1 << tree.answers.shape[1]) - 1)
    starts = {root: add_subtree(root, possible) for root in dict.fromkeys(tree.roots.ravel().tolist())}
    new_columns, sources, new_yes, new_no = np.array(nodes).T.copy()
    return Tree(np.vectorize(starts.get)(tree.roots), new_columns, tree.answers[sources], new_yes, new_no), list(pdfs)


def _unite(mixtures: Mixtures, groups: list[tuple[int, ...]]) -> Mixtures:
    parts = np.concatenate(groups)
    sizes = np.diff(mixtures.offsets)[parts]
    members = mixtures.members[ranges(mixtures.offsets[parts], sizes)]
    offsets = offsets_of(sizes)[offsets_of([len(group) for group in groups])]
    united = dataclasses.replace(mixtures, offsets=offsets, members=members)
    return united.with_weights(mixtures.occupancies[members] + 1e-3)
