"""Aligning one item: the search, with costs in proportion to the scores, and second thoughts on what it left out."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kikitori.aligner.activity import modulation
from kikitori.aligner.anchors import word_band
from kikitori.aligner.filler import Background, score_blocks
from kikitori.aligner.results import Hints
from kikitori.aligner.search import Costs, Frames, Path, best_path
from kikitori.arrays import Array
from kikitori.features.spectrum import frame_seconds
from kikitori.hmm.expand import HmmSet
from kikitori.hmm.model import Emissions, Model
from kikitori.lang.lexicon import LexiconArrays

# Costs, in units of the spread of the scores on a frame of 10 ms.
OPENING, SKIPPING, BEAM = 3.0, 1.5, 5.0
AT_BREAK, AT_TAG = 0.5, 0.1  # shares of those costs
MARGIN = 0.05  # the least by which the filler's level lies above chance
SHARE = 0.35  # of the way from chance to the speaker's usual level
_NEVER = 1e9


class Levels(NamedTuple):
    chance: float  # of a wrong transcript, with this model
    usual: float  # of the speaker's words

    @property
    def filler(self) -> float:
        return self.chance + max(MARGIN, SHARE * (self.usual - self.chance))


@dataclass(frozen=True, eq=False)
class Recording:
    """An item as one pass sees it."""

    model: Model
    hmms: HmmSet
    emissions: Emissions
    lexicon: LexiconArrays
    words: Array
    static: Array
    features: Array
    background: Background
    levels: Levels
    hints: Hints

    @property
    def shift(self) -> float:
        return frame_seconds(self.model.front_end.options)

    @cached_property
    def modulation(self) -> Array:
        return modulation(self.static[:, 0], self.shift)

    @cached_property
    def _unit(self) -> float:
        spread, sounding = self.background.spread, self.background.sounding
        return float(np.median(spread[sounding] if sounding.any() else spread)) * 0.01 / self.shift

    def search(self) -> Path:
        shares = np.ones((2, len(self.words) + 1))
        shares[:, [0, -1, *self.hints.breaks, *self.hints.tags]] = AT_BREAK
        shares[0, list(self.hints.tags)] = AT_TAG
        unit, background = self._unit, self.background
        costs = Costs(unit * OPENING * shares[0], unit * SKIPPING * shares[1], unit * (OPENING + 2 * SKIPPING + BEAM))
        band = word_band(self.model, self.emissions, self.lexicon, self.words, self.features, background, self.shift)
        frames = Frames(background.filler(self.levels.filler), background.at_level(self.levels.filler), *band)
        return best_path(
            self.hmms, self.lexicon, self.words, score_blocks(self.emissions, self.features), frames, costs
        )

    def force(self, words: Array, first: int, end: int) -> Path | None:
        """All the words on these frames, with no gap. None if they cannot fit."""
        never, background = np.full(len(words) + 1, _NEVER), self.background.between(first, end)
        band = np.zeros(end - first, np.int32), np.full(end - first, len(words), np.int32)
        frames = Frames(background.filler(self.levels.filler), background.at_level(self.levels.filler), *band)
        blocks = score_blocks(self.emissions, self.features[first:end])
        path = best_path(self.hmms, self.lexicon, words, blocks, frames, Costs(never, never, 10 * BEAM * self._unit))
        return None if (path.labels < 0).any() else path
