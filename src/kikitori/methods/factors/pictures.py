"""What a model's trees ask about: a table of the questions, and a picture of one tree."""

from pathlib import Path

import numpy as np

from kikitori.hmm.factors import Factor
from kikitori.hmm.model import Model
from kikitori.hmm.tree import CONTEXT_COLUMNS, LEAF, PDF_CLASS, POSITION, Tree
from kikitori.io.files import write_lines
from kikitori.io.tree_picture import DrawnNode, tree_svg
from kikitori.io.tsv import write_tsv
from kikitori.lang.lexicon import SPOKEN_NOISE_ID

_COLUMN_NAMES = ("left 2", "left", "phone", "right", "right 2", "position")
_POSITION_NAMES = ("inside", "first", "last", "only")
_DEPTH_SHOWN = 4


def describe_trees(folder: Path, model: Model) -> None:
    """Write questions.tsv, and tree.svg for the tree of speech with the most factor questions, or else leaves."""
    tree, factors = model.tree, model.factors.factors if model.factors else []
    counts = np.bincount(tree.columns[tree.columns != LEAF], minlength=CONTEXT_COLUMNS + len(factors))
    kinds = [(name, "phonetic") for name in _COLUMN_NAMES]
    kinds += [(f.name, f"by {f.level}, {'model-labelled' if f.measured else 'given'}") for f in factors]
    rows = zip(kinds, np.delete(counts, PDF_CLASS), strict=True)
    write_tsv(
        folder / "questions.tsv", [{"about": name, "kind": kind, "questions": count} for (name, kind), count in rows]
    )

    def interest(place: tuple[int, ...]) -> tuple[int, int]:
        nodes = _below(tree, tree.roots[place])
        return int((tree.columns[nodes] >= CONTEXT_COLUMNS).sum()), len(nodes)

    speech = [place for place in np.ndindex(tree.roots.shape) if place[0] > SPOKEN_NOISE_ID and tree.roots[place]]
    phone, state = max(speech, key=interest, default=(0, 0))
    title = f"The tree of {model.phones[phone]}, state {state + 1}." + " Factor questions are orange." * bool(factors)
    write_lines(folder / "tree.svg", [tree_svg(_picture(model, factors, int(tree.roots[phone, state]), 0), title)])


def _below(tree: Tree, node: int) -> list[int]:
    nodes = [node]
    for inner in nodes:
        nodes += (tree.yes[inner], tree.no[inner]) if tree.columns[inner] != LEAF else ()
    return nodes


def _picture(model: Model, factors: list[Factor], node: int, depth: int) -> DrawnNode:
    tree, column = model.tree, model.tree.columns[node]
    if column == LEAF:
        return DrawnNode(f"leaf {tree.yes[node]}")
    if depth == _DEPTH_SHOWN:
        return DrawnNode(f"{(len(_below(tree, node)) + 1) // 2} leaves")
    codes = np.flatnonzero(tree.answers[node])
    if column < CONTEXT_COLUMNS:
        names = _POSITION_NAMES if column == POSITION else model.phones
        label = f"{_COLUMN_NAMES[column]}: {' '.join(names[code] for code in codes)}"
    else:
        factor = factors[column - CONTEXT_COLUMNS]
        values = [["unknown", *factor.values][code] for code in codes]
        label = (
            f"{factor.name} ≤ {values[-1]}" if factor.ordered and codes[-1] else f"{factor.name}: {' '.join(values)}"
        )
    children = tuple(_picture(model, factors, child, depth + 1) for child in (tree.yes[node], tree.no[node]))
    return DrawnNode(label, children, column >= CONTEXT_COLUMNS)
