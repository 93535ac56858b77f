"""Confusion networks of phones: for each moment of an utterance, the phones that may have been said, with posteriors.

Paths are drawn from the lattices of all the models, spelled in phones, and aligned as ROVER aligns words. Unlike the
best paths of a long utterance, which differ in one place, drawn ones differ wherever the lattice is in doubt.
"""

import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array, offsets_of
from kikitori.decode.lattice import Lattice, Weights, lattice_path, read_lattices
from kikitori.decode.spellings import WordNames
from kikitori.hmm import dag
from kikitori.lang.lexicon import NO_WORD, SPOKEN_NOISE_ID, UNKNOWN_WORD_ID, Lexicon
from kikitori.methods.ensemble.network import NULL, align_hypotheses
from kikitori.train.dataset import Shard

# The two phones that are no speech lend their columns.
NOTHING, WORD_EDGE = 0, 1
_PATHS = 40  # from each lattice
_FLATTENING = 0.6  # of the costs: a search gains from alternatives that a transcript would not want


class PhoneNetwork(NamedTuple):
    posteriors: Array  # (slots, phones)
    times: Array  # (slots, 2): start and end


class Decoded(NamedTuple):
    """The lattices of one model."""

    folder: Path
    weights: Weights
    phone_of_pdf: Array
    votes: float


def phone_networks(shard: Shard, decodes: Sequence[Decoded], lexicon: Lexicon) -> dict[str, PhoneNetwork]:
    """A job. Times are in frames."""
    networks = {}
    for batch in shard:
        archives = [lattice_path(decoded.folder, batch.number) for decoded in decodes]
        systems = [(read_lattices(archive), WordNames(lexicon.words, archive)) for archive in archives]
        for item in batch.items:
            paths, votes = [], []
            for decoded, (lattices, names) in zip(decodes, systems, strict=True):
                if lattice := lattices.get(item.key):
                    drawn, counts = draw_paths(lattice, _FLATTENING * lattice.costs(decoded.weights), _PATHS)
                    spelled = {
                        link: _phones(lattice, link, names, lexicon, decoded) for link in set(np.concatenate(drawn))
                    }
                    paths += [np.concatenate([[(WORD_EDGE, 0, 0)], *map(spelled.__getitem__, path)]) for path in drawn]
                    votes += list(decoded.votes * counts)
            if paths:
                networks[item.key] = _aligned(paths, np.array(votes) / sum(votes), len(lexicon.phones))
    return networks


def draw_paths(lattice: Lattice, costs: Array, count: int) -> tuple[list[Array], Array]:
    """Distinct paths, as links, and how often each was drawn. The same lattice gives the same ones."""
    random = np.random.default_rng(zlib.crc32(lattice.times.tobytes()))
    forward = dag.forward_costs(lattice.sources, lattice.targets, costs, len(lattice.times))
    with np.errstate(invalid="ignore"):
        shares = np.nan_to_num(np.exp(forward[lattice.targets] - forward[lattice.sources] - costs))
    totals = np.append(0, np.cumsum(shares))
    entering = np.searchsorted(lattice.targets, np.arange(len(lattice.times) + 1))
    ending = np.exp((forward + lattice.finals).min() - forward - lattice.finals)
    nodes, steps = random.choice(len(ending), count, p=ending / ending.sum()), []
    while nodes.any():
        first, end = entering[nodes], entering[nodes + 1]
        drawn = totals[first] + random.random(count) * (totals[end] - totals[first])
        steps.append(np.where(nodes > 0, np.minimum(np.searchsorted(totals, drawn, "right"), end) - 1, -1))
        nodes = np.where(nodes > 0, lattice.sources[steps[-1]], 0)
    paths, counts = np.unique(np.array(steps[::-1] or [nodes - 1]).T, axis=0, return_counts=True)
    return [path[path >= 0] for path in paths], counts


def _phones(lattice: Lattice, link: int, names: WordNames, lexicon: Lexicon, decoded: Decoded) -> Array:
    """Rows of phone, start and end, and then one for the word's edge. The phones share the word's time equally."""
    word = int(lattice.words[link])
    if word == NO_WORD:
        return np.zeros((0, 3))
    if word == UNKNOWN_WORD_ID:  # it has no spelling, but its frames say what was heard
        heard = decoded.phone_of_pdf[lattice.run_pdfs[slice(*offsets_of(lattice.run_counts)[link : link + 2])]]
        phones = heard[np.diff(heard, prepend=-1) != 0].tolist()
    else:
        way = next(iter(lexicon.phones_of(names[word])), None) or lexicon.writing.letters_of(names[word])
        phones = [lexicon.phones.index(phone) for phone in way if phone in lexicon.phones]
    phones = [phone for phone in phones if phone > SPOKEN_NOISE_ID]
    times = np.linspace(lattice.times[lattice.sources[link]], lattice.times[lattice.targets[link]], len(phones) + 1)
    return np.column_stack([[*phones, WORD_EDGE], times, np.append(times[1:], times[-1])])


def _aligned(paths: Sequence[Array], shares: Array, phone_count: int) -> PhoneNetwork:
    network = align_hypotheses([[str(int(phone)) for phone in path[:, 0]] for path in paths], shares)
    posteriors = np.zeros((network.size, phone_count), np.float32)
    columns = [NOTHING if word == NULL else int(name) for word, name in enumerate(network.vocabulary)]
    posteriors[:, columns] = np.maximum(network.votes(shares), 0)
    rows = np.concatenate(paths)
    trust = shares[network.rows] * np.where(rows[:, 0] == WORD_EDGE, 1e-6, 1)
    sums = [np.bincount(network.slots, trust * values, network.size) for values in (1, rows[:, 1], rows[:, 2])]
    return PhoneNetwork(posteriors, np.column_stack(sums[1:]) / sums[0][:, None])
