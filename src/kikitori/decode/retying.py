"""Carrying a lattice over to a model with another tree, which then needs no search.

The words, phones and state boundaries stay. A phone at a word's edge may have several neighbours in the lattice, which
the first tree did not tell apart. It takes those on the best path through its word.
"""

from pathlib import Path

import numpy as np

from kikitori.base.arrays import Array, offsets_of
from kikitori.decode.lattice import Lattice, Weights, lattice_path, read_lattices, write_lattices
from kikitori.hmm.labels import write_context
from kikitori.hmm.model import Model
from kikitori.hmm.topology import Topology, label_starts_phone, phone_of_label
from kikitori.hmm.tree import CONTEXT_COLUMNS, Tree, find_pdf
from kikitori.kernels.compiled import kernel
from kikitori.lang.lexicon import SILENCE_ID
from kikitori.train.dataset import Shard


def retie_shard(shard: Shard, model: Model, weights: Weights, source: Path, folder: Path) -> None:
    for batch in shard:
        lattices = read_lattices(lattice_path(source, batch.number))
        write_lattices(
            lattice_path(folder, batch.number),
            {key: retied(lattice, model.topology, model.tree, weights) for key, lattice in lattices.items()},
        )


def retied(lattice: Lattice, topology: Topology, tree: Tree, weights: Weights) -> Lattice:
    """With the pdfs of `tree`. The acoustic costs are still those of the first model."""
    begun = np.where(label_starts_phone(topology), phone_of_label(topology), -1)[lattice.run_labels]
    offsets, costs = offsets_of(lattice.run_counts), lattice.costs(weights)
    before, after = (_neighbours(lattice, costs, offsets, begun, step) for step in (1, -1))
    return lattice._replace(run_pdfs=_find_pdfs(lattice, topology, tree, offsets, begun, before, after))


@kernel
def _neighbours(lattice: Lattice, costs: Array, offsets: Array, begun: Array, step: int) -> Array:
    """(nodes, 2): the nearest phone and the next on the best path into each node; with a `step` of -1, out of it."""
    phones = np.full((len(lattice.times), 2), SILENCE_ID)
    best = lattice.finals.copy()
    origins, ends = lattice.targets, lattice.sources
    if step > 0:
        best[:], origins, ends = np.inf, lattice.sources, lattice.targets
        best[0] = 0
    for i in range(len(costs)):
        link = i if step > 0 else len(costs) - 1 - i
        if best[origins[link]] + costs[link] < best[ends[link]]:
            best[ends[link]] = best[origins[link]] + costs[link]
            nearest, further = phones[origins[link], 0], phones[origins[link], 1]
            for phone in begun[offsets[link] : offsets[link + 1]][::step]:
                if phone >= 0:
                    nearest, further = phone, nearest
            phones[ends[link], 0], phones[ends[link], 1] = nearest, further
    return phones


@kernel
def _find_pdfs(
    lattice: Lattice, topology: Topology, tree: Tree, offsets: Array, begun: Array, before: Array, after: Array
) -> Array:
    pdfs, phones = np.empty(len(begun), np.int32), np.empty(len(begun) + 4, np.int32)
    context = np.empty(CONTEXT_COLUMNS, np.int32)
    for link in range(len(lattice.sources)):
        phones[0], phones[1], count = before[lattice.sources[link], 1], before[lattice.sources[link], 0], 2
        for run in range(offsets[link], offsets[link + 1]):
            phones[count] = begun[run]
            count += begun[run] >= 0
        phones[count], phones[count + 1], current = after[lattice.targets[link], 0], after[lattice.targets[link], 1], 1
        for run in range(offsets[link], offsets[link + 1]):
            current += begun[run] >= 0
            write_context(topology, phones, current, lattice.run_labels[run], context)
            pdfs[run] = find_pdf(tree, context)
    return pdfs
