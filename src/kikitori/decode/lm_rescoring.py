"""Exchanging the language model in a lattice for another, of any order."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from kikitori.decode.lattice import FIRST_SPELLED, Lattice, typed_lattice
from kikitori.lang.arpa import START, STOP, Ngram, NgramModel
from kikitori.lang.lexicon import NO_WORD, UNKNOWN_WORD, UNKNOWN_WORD_ID

Histories = tuple[Ngram, Ngram]  # in the old model and in the new


class LmRescorer:
    """The old model's exact cost is taken out. Where the graph found a cheaper way by backing off, that gain stays."""

    def __init__(self, old: NgramModel, new: NgramModel, words: Sequence[str]) -> None:
        self._old, self._new, self._words = old, new, words
        self._step = functools.lru_cache(maxsize=1 << 20)(self._compute_step)

    def rescore(self, lattice: Lattice) -> Lattice:
        """Each node is split into one for each pair of histories that reaches it."""
        start = (self._old.next_history((), START), self._new.next_history((), START))
        copies: list[dict[Histories, int]] = [{} for _ in lattice.times]
        copies[0][start] = 0
        nodes = [(0, start)]
        rows = []
        words = np.where(lattice.words >= FIRST_SPELLED, UNKNOWN_WORD_ID, lattice.words)
        columns = (lattice.sources.tolist(), lattice.targets.tolist(), words.tolist())
        for link, (source, target, word) in enumerate(zip(*columns, strict=True)):
            for histories, copy in copies[source].items():
                change, following = (0.0, histories) if word == NO_WORD else self._step(histories, self._words[word])
                if (reached := copies[target].setdefault(following, len(nodes))) == len(nodes):
                    nodes.append((target, following))
                rows.append((reached, copy, link, change))
        table = np.array(sorted(rows)).reshape(-1, 4)
        split = lattice.with_links(table[:, 2].astype(int))
        originals = [node for node, _ in nodes]
        endings = [self._step(histories, STOP)[0] if np.isfinite(lattice.finals[n]) else 0.0 for n, histories in nodes]
        return typed_lattice(
            split._replace(
                times=lattice.times[originals],
                finals=lattice.finals[originals] + endings,
                sources=table[:, 1],
                targets=table[:, 0],
                graph_costs=split.graph_costs + table[:, 3],
            )
        )

    def _compute_step(self, histories: Histories, word: str) -> tuple[float, Histories]:
        old, new = histories
        known = word if (word,) in self._new.orders[0] else UNKNOWN_WORD
        change = self._old.log10_probability(old, word) - self._new.log10_probability(new, known)
        return change * math.log(10), (self._old.next_history(old, word), self._new.next_history(new, known))
