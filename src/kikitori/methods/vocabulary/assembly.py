"""The model for a recognition vocabulary, from sums of the stored statistics alone."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from kikitori.base.arrays import Array, offsets_of, ranges, rows_of
from kikitori.base.options import VocabularyOptions
from kikitori.hmm.model import Model
from kikitori.hmm.streams import Streams
from kikitori.hmm.topology import OUTSIDE, Topology, reestimate_transitions, select_phones
from kikitori.hmm.tree import monophone_tree
from kikitori.kernels.compiled import hot_kernel
from kikitori.lang.lexicon import Lexicon
from kikitori.methods.vocabulary.positions import FIRST_POSITION, PositionStats
from kikitori.methods.vocabulary.selection import ContextIndex, Unit, as_text
from kikitori.methods.vocabulary.units import closes_syllable, substitutes
from kikitori.train.stream_statistics import UNIFORM_SHARE

_REACH = {"none": 0, "neighbours": 1, "word": 10_000}


class VocabularyModel(NamedTuple):
    model: Model
    lexicon: Lexicon  # with the chosen units as its phones
    samples: list[int]  # for each unit of speech, the paper's count: its places in the training vocabulary


class UnitPool:
    """The stored statistics, as seen from a vocabulary whose context-free units are `names`."""

    def __init__(self, base: Model, stats: PositionStats, kind: str, names: Sequence[str], reach: int) -> None:
        self._base, self._stats, self._kind = base, stats, kind
        self.names = list(dict.fromkeys([*base.phones, *names]))
        self._untied = untied = select_phones(base.topology, stats.units)
        entering = untied.sources == OUTSIDE
        spoken = np.bincount(rows_of(untied.transition_offsets)[entering], stats.transitions[entering])
        firsts = stats.word_offsets[:-1][spoken[stats.word_offsets[:-1]] > 1e-3]
        ends = stats.word_offsets[np.searchsorted(stats.word_offsets, firsts) + 1]
        units = stats.units.tolist()
        words = [as_text(units[first:end]) for first, end in zip(firsts, ends, strict=True)]
        self.index = ContextIndex(words, firsts.tolist(), spoken[firsts].tolist(), reach)

    def topology(self, units: Sequence[Unit]) -> Topology:
        """Silence, noise and then the units, with the transitions of their context-free units."""
        return select_phones(
            self._base.topology, np.array([*range(FIRST_POSITION), *(self._alike(u)[0] for u in units)])
        )

    def sums(self, units: Sequence[Unit]) -> tuple[scipy.sparse.csr_array, Array]:
        """The counts of codewords and of transitions, for the states and transitions of `topology(units)`."""
        members = [[position] for position in range(FIRST_POSITION)]
        for unit in units:
            of_unit = self.index.positions(unit)
            members.append(
                of_unit or [p for like in self._alike(unit) for p in self.index.positions(Unit(chr(like + 1), 0))]
            )
        positions = np.array([position for positions in members for position in positions], np.int64)
        owners = rows_of(offsets_of([len(positions) for positions in members]))
        tied = self.topology(units)

        def selector(field: str) -> scipy.sparse.csr_array:
            into, out_of = getattr(tied, field), getattr(self._untied, field)
            sizes = np.diff(into)[owners]
            places = (ranges(into[owners], sizes), ranges(out_of[positions], sizes))
            return scipy.sparse.csr_array((np.ones(sizes.sum()), places), (into[-1], out_of[-1]))

        return selector("state_offsets") @ self._stats.counts, selector("transition_offsets") @ self._stats.transitions

    def _alike(self, unit: Unit) -> list[int]:
        """Its context-free unit, or those that stand in for one which training lacks."""
        free = unit.within(0)
        if self.index.samples(free):
            return [ord(free.text) - 1]
        return substitutes(self.names[ord(free.text) - 1], self._kind, self._base.phones)


def select_units(pool: UnitPool, words: Lexicon, kind: str, min_samples: int) -> tuple[list[Unit], Lexicon]:
    """`words` is in context-free units. The lexicon that is returned has silence, noise and the chosen units."""
    ids = {name: i for i, name in enumerate(pool.names)}
    closing = [closes_syllable(name, kind) for name in pool.names]
    spellings = ["#", *pool.names]
    chosen: dict[Unit, str] = {}
    entries = []
    for entry in words.pronunciations:
        numbers, phones = [ids[name] for name in entry.phones], list(entry.phones)
        text = as_text(numbers)
        for place, free in enumerate(numbers):
            if free >= FIRST_POSITION:
                unit = pool.index.longest(text, place + 1, min_samples - 0.5, closing[free])  # counts are soft
                if unit not in chosen:
                    parts = [spellings[ord(character)] for character in unit.text]
                    parts[unit.left] = f"({parts[unit.left]})"
                    chosen[unit] = ",".join(parts)
                phones[place] = chosen[unit]
        entries.append(entry._replace(phones=tuple(phones)))
    return list(chosen), Lexicon(
        (*pool.names[:FIRST_POSITION], *chosen.values()), tuple(entries), words.initial_silence
    )


def assemble_model(
    base: Model, stats: PositionStats, words: Lexicon, kind: str, options: VocabularyOptions
) -> VocabularyModel:
    """With smoothing, a unit leans on itself within one neighbour on each side, and that on its context-free unit."""
    streams, reach = base.emissions, _REACH[options.context]
    assert isinstance(streams, Streams)
    pool = UnitPool(base, stats, kind, words.phones, reach)
    units, lexicon = select_units(pool, words, kind, options.min_samples)
    weights = Streams.uniform(streams.codebooks, 1, 1).weights
    shorter = None
    shorter_offsets = None
    for limit in sorted({0, min(reach, 1), reach}) if options.smoothing else [reach]:
        level = {
            unit: i
            for i, unit in enumerate(
                units if limit == reach else dict.fromkeys(u.within(limit) for u in units), FIRST_POSITION
            )
        }
        topology = pool.topology(list(level))
        (counts, transitions) = pool.sums(list(level))
        parents = np.zeros(counts.shape[0], np.int64)
        if shorter is not None and shorter_offsets is not None:
            above = [*range(FIRST_POSITION), *(shorter[unit.within(min(limit - 1, 1))] for unit in level)]
            parents = ranges(shorter_offsets[above], np.diff(topology.state_offsets))
        weights = _weights(streams, counts, weights, parents, options.smoothing if shorter else 0.0)
        shorter, shorter_offsets = level, topology.state_offsets
    topology = reestimate_transitions(topology, transitions)
    tree = monophone_tree(topology, np.arange(len(lexicon.phones)))
    model = Model(lexicon.phones, base.front_end, topology, tree, dataclasses.replace(streams, weights=weights))
    return VocabularyModel(model, lexicon, [len(pool.index.positions(unit)) for unit in units])


def _weights(streams: Streams, counts: scipy.sparse.csr_array, priors: Array, parents: Array, strength: float) -> Array:
    """(codewords, states). Column parents[state] of `priors` counts as `strength` frames, or as all if it has none."""
    occupancies = np.asarray(counts.sum(axis=1)) / len(streams.codebooks)
    scales = 1 / (occupancies + strength + 1e-10)
    uniform = UNIFORM_SHARE * Streams.uniform(streams.codebooks, 1, 1).weights[:, 0]
    weights = np.empty((streams.size, len(parents)), np.float32)
    _blend(priors, parents, (1 - occupancies * scales).astype(np.float32), uniform, weights)
    entries = counts.tocoo()
    weights[entries.col, entries.row] += (1 - UNIFORM_SHARE) * entries.data * scales[entries.row]
    return weights


@hot_kernel
def _blend(priors: Array, parents: Array, shares: Array, uniform: Array, weights: Array) -> None:
    """The part of each weight that does not come from the state's own counts: its prior's, and the even share."""
    for codeword in range(len(weights)):
        prior, row, even = priors[codeword], weights[codeword], uniform[codeword]
        for state in range(len(row)):
            row[state] = shares[state] * prior[np.uint64(parents[state])] + (np.float32(1) - shares[state]) * even
