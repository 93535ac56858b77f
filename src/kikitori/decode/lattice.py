"""Word lattices, with graph and acoustic costs kept apart, and the state alignment of every link."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array, offsets_of, ranges
from kikitori.base.options import ScoreOptions
from kikitori.hmm import dag
from kikitori.io.store import read_arrays, write_arrays
from kikitori.lang.lexicon import NO_WORD, UNKNOWN_WORD_ID

FIRST_SPELLED = 1 << 30  # the numbers from here on are of words outside the lexicon; see spellings.py


class Weights(NamedTuple):
    """A path costs graph + acoustic / lm_weight + word_penalty * words."""

    lm_weight: float
    word_penalty: float = 0.0


class Lattice(NamedTuple):
    """Links are sorted by target, and nodes by time. A link is a word, or a pause if its word is 0."""

    times: Array  # of nodes, in frames
    finals: Array  # graph cost of ending at each node
    sources: Array
    targets: Array
    words: Array
    graph_costs: Array  # language model, pronunciation, silence and transitions
    acoustic_costs: Array  # negative log-likelihood, unscaled
    run_counts: Array  # of each link; a run is a stay in one state
    run_pdfs: Array
    run_lengths: Array
    run_labels: Array  # of each run's first frame; see topology.py

    def costs(self, weights: Weights) -> Array:
        scaled = self.acoustic_costs.astype(np.float64) / weights.lm_weight
        return np.asarray(self.graph_costs + scaled + weights.word_penalty * (self.words != NO_WORD))

    def best_links(self, weights: Weights) -> Array:
        return dag.best_path(self.sources, self.targets, self.costs(weights), self.finals)[0]

    def best_words(self, weights: Weights) -> Array:
        words = self.words[self.best_links(weights)]
        return np.asarray(words[words != NO_WORD])

    def posteriors(self, weights: Weights) -> Array:
        return dag.link_posteriors(self.sources, self.targets, self.costs(weights), self.finals)[0]

    def without_unknown(self, weights: Weights) -> "Lattice":
        """Each unknown word becomes a pause of the same cost."""
        unknown = self.words == UNKNOWN_WORD_ID
        graph_costs = self.graph_costs + np.float32(weights.word_penalty) * unknown
        return self._replace(words=np.where(unknown, NO_WORD, self.words), graph_costs=graph_costs)

    def with_links(self, links: Array) -> "Lattice":
        """These links, in this order, on the same nodes."""
        runs = ranges(offsets_of(self.run_counts)[links], self.run_counts[links])
        of_links = {name: getattr(self, name)[links] for name in _LINK_FIELDS}
        return self._replace(**of_links, **{name: getattr(self, name)[runs] for name in _RUN_FIELDS})


_LINK_FIELDS = ("sources", "targets", "words", "graph_costs", "acoustic_costs", "run_counts")
_RUN_FIELDS = ("run_pdfs", "run_lengths", "run_labels")
_TYPES = Lattice(*map(np.dtype, ("i4", "f8", "i4", "i4", "i4", "f4", "f4", "i4", "i4", "u2", "i4")))  # type: ignore[arg-type]


def typed_lattice(lattice: Lattice) -> Lattice:
    return Lattice(*(np.ascontiguousarray(array, dtype) for array, dtype in zip(lattice, _TYPES, strict=True)))


def write_lattices(path: Path, lattices: Mapping[str, Lattice]) -> None:
    """Each field is one array for all utterances, and `sizes` (utterances, fields) says how to cut them."""
    arrays = {
        name: np.concatenate([np.zeros(0, dtype), *(getattr(lattice, name) for lattice in lattices.values())])
        for name, dtype in _TYPES._asdict().items()
    }
    sizes = np.array([[len(array) for array in lattice] for lattice in lattices.values()], np.int64)
    write_arrays(
        path, "lattices", {"keys": np.array(list(lattices), str), "sizes": sizes.reshape(-1, len(_TYPES)), **arrays}
    )


def read_lattices(path: Path) -> dict[str, Lattice]:
    arrays = read_arrays(path, "lattices")
    if "run_labels" not in arrays:  # of the first two releases; only the lattices of a new search are retied
        arrays["run_labels"] = np.full_like(arrays["run_pdfs"], -1)
        arrays["sizes"] = np.column_stack([arrays["sizes"], arrays["sizes"][:, -1]])
    pieces = [np.split(arrays[name], np.cumsum(arrays["sizes"][:, i])) for i, name in enumerate(Lattice._fields)]
    return {str(key): Lattice(*fields) for key, *fields in zip(arrays["keys"], *pieces, strict=False)}


def lattice_path(folder: Path, batch: int) -> Path:
    return folder / f"lat.{batch}.npz"


def weight_grid(options: ScoreOptions) -> list[Weights]:
    return [Weights(weight, penalty) for weight in options.lm_weights for penalty in options.word_penalties]
