"""Growing the decision trees: by description length, or by a script's own rule."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from kikitori.base.arrays import Array
from kikitori.driver.context import StageContext
from kikitori.features.frontend import FrontEnd
from kikitori.hmm.topology import Topology
from kikitori.hmm.tree import Tree
from kikitori.io.files import file_digest
from kikitori.io.store import read_json, write_json
from kikitori.lang.ipa import natural_classes
from kikitori.stage.handles import ModelHandle
from kikitori.train.clustering import grow_by_rule, split_gains
from kikitori.train.contexts import ContextStats
from kikitori.train.trainer import Trainer
from kikitori.train.update import variance_floor


@dataclass(frozen=True)
class Node:
    """A node of a growing tree, as a rule sees it."""

    frames: float
    depth: int  # 0 at a root
    gains: Array  # in log-likelihood, of each question; -inf if an answer has under tree.min_occupancy frames


class Contexts:
    """The statistics of each state in each context that the data has. The questions are phone sets and factors."""

    def __init__(
        self,
        context: StageContext,
        trainer: Trainer,
        stats: ContextStats,
        front_end: FrontEnd,
        topology: Topology,
        is_standard: bool,
    ) -> None:
        self._is_standard = is_standard  # the contexts are those of [tree]
        self._options, self._trainer = context.config.tree, trainer
        self._stats, self._front_end, self._topology = stats, front_end, topology
        classes = natural_classes(trainer.lexicon.phones) if self._options.by_features else []
        self._questions = trainer.questions(stats, [*classes, *context.phone_sets])

    def grow_tree(
        self, leaves: int | None = None, mdl_penalty: float | None = None, min_occupancy: float | None = None
    ) -> ModelHandle:
        """A model with one Gaussian in each leaf, the best split first. What is not given is as under [tree]."""
        given = {"leaves": leaves, "mdl_penalty": mdl_penalty, "min_occupancy": min_occupancy}
        options = dataclasses.replace(self._options, **{k: v for k, v in given.items() if v is not None})  # type: ignore[arg-type]
        tree = self._trainer.grow(self._stats, self._topology, self._questions, options, self._front_end.scale)
        return self._model(tree, self._is_standard and options == self._options)

    def grow_tree_by(self, rule: Callable[[Node], int | None]) -> ModelHandle:
        """The same, where `rule` gives for each node an index into its `gains`, or None to leave it a leaf."""
        stats, trainer = self._stats, self._trainer
        floor = variance_floor(stats.moments, trainer.options.variance_floor)

        def choose(rows: Array, depth: int) -> int | None:
            gains = split_gains(stats, rows, self._questions, floor, self._options.min_occupancy)
            return rule(Node(float(stats.moments[rows, 0].sum()), depth, gains))

        roots = trainer.roots(self._topology, self._options)
        return self._model(grow_by_rule(stats, roots, self._questions, choose, trainer.labelling.first_question), False)

    def _model(self, tree: Tree, is_standard: bool) -> ModelHandle:
        model = self._trainer.single_gaussians(self._front_end, self._topology, tree, self._stats)
        return ModelHandle(self._trainer.labelling.noted_in(model), is_standard)


def note_standard_tree(folder: Path) -> None:
    """By the model's digest, since another program may change it afterwards."""
    write_json(folder / "growth.json", "tree growth", {"standard": file_digest(folder / "model.npz")})


def is_standard_tree(folder: Path) -> bool:
    path = folder / "growth.json"
    return path.exists() and read_json(path, "tree growth")["standard"] == file_digest(folder / "model.npz")
