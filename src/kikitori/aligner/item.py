"""Aligning one item: the search, with costs in proportion to the scores, and second thoughts on what it left out."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from kikitori.aligner.activity import frames_in, lively, modulation
from kikitori.aligner.anchors import word_band
from kikitori.aligner.filler import Background, score_blocks
from kikitori.aligner.results import Hints
from kikitori.aligner.search import Costs, Frames, Path, best_path
from kikitori.arrays import Array
from kikitori.features.spectrum import frame_seconds
from kikitori.hmm.expand import HmmSet
from kikitori.hmm.model import Emissions, Model
from kikitori.hmm.topology import phone_of_label
from kikitori.lang.lexicon import SPOKEN_NOISE_ID, LexiconArrays

# Costs, in units of the spread of the scores on a frame of 10 ms.
OPENING, SKIPPING, BEAM = 6.0, 3.0, 8.0
AT_BREAK, AT_TAG = 0.5, 0.1  # shares of those costs
MARGIN = 0.05  # the least by which the filler's level lies above chance
SHARE = 0.35  # of the way from chance to the speaker's usual level
CLEAR_LEAD, MOST_CAUTION = 0.35, 2.5
CHANGING = 0.15
NOISE_BONUS, UNKNOWN_HANDICAP = 0.1, 0.02
_NEVER = 1e9


class Levels(NamedTuple):
    chance: float  # of a wrong transcript, with this model
    lead: float = 0.15  # of the speaker's words over chance; until it is known, that of hard speech

    @property
    def filler(self) -> float:
        return self.chance + max(MARGIN, SHARE * self.lead)

    @property
    def caution(self) -> float:
        """A factor for the costs: the less the words stand out from chance, the less a bad fit means."""
        return max(1, CLEAR_LEAD / max(self.lead, CLEAR_LEAD / MOST_CAUTION))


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
    def speech(self) -> Array:
        """The frames of speech, whatever it says, and of its short pauses."""
        changing = self.background.steadiness < self.levels.chance + CHANGING
        return np.asarray(maximum_filter1d(changing, frames_in(1.0, self.shift)) & lively(self.modulation, self.shift))

    @cached_property
    def telling(self) -> Array:
        """The frames that tell a right word from a wrong one."""
        return np.asarray(self.speech & self.background.sounding)

    def leads(self, path: Path, first: int = 0) -> Array:
        """How far above chance the telling frames lie, but for gaps and unknown words. The path starts at `first`."""
        end, phones = first + len(path.labels), phone_of_label(self.model.topology)[path.labels]
        counted = self.telling[first:end] & (path.labels >= 0) & (phones != SPOKEN_NOISE_ID)
        return np.asarray(self.background.between(first, end).level(path.heard)[counted] - self.levels.chance)

    @cached_property
    def _unit(self) -> float:
        spread, sounding = self.background.spread, self.background.sounding
        return float(np.median(spread[sounding] if sounding.any() else spread)) * 0.01 / self.shift

    @cached_property
    def _fillers(self) -> tuple[Array, Array]:
        """For gaps, and for unknown words."""
        background, level = self.background, self.levels.filler
        filler = background.filler(level)
        dull = (background.steadiness > self.levels.chance + MARGIN) & ~lively(self.modulation, self.shift)
        noise = minimum_filter1d(dull, frames_in(0.5, self.shift)) & background.sounding
        unknown = (
            np.where(background.sounding, filler, background.at_level(level)) - UNKNOWN_HANDICAP * background.spread
        )
        return np.where(noise, np.maximum(filler, background.best + NOISE_BONUS * background.spread), filler), unknown

    def search(self) -> Path:
        shares = np.ones((2, len(self.words) + 1))
        shares[:, [0, -1, *self.hints.breaks, *self.hints.tags]] = AT_BREAK
        shares[0, list(self.hints.tags)] = AT_TAG
        opening, skipping = (self._unit * self.levels.caution * cost for cost in (OPENING, SKIPPING))
        costs = Costs(
            opening * shares[0], skipping * shares[1], self._unit * BEAM, opening + 2 * skipping + self._unit * 3
        )
        band = word_band(
            self.model,
            self.emissions,
            self.lexicon,
            self.words,
            self.features,
            self.background,
            self.speech,
            self.shift,
        )
        blocks = score_blocks(self.emissions, self.features)
        return best_path(self.hmms, self.lexicon, self.words, blocks, Frames(*self._fillers, *band), costs)

    def force(self, words: Array, first: int, end: int) -> Path | None:
        """All the words on these frames, with no gap. None if they cannot fit."""
        never = np.full(len(words) + 1, _NEVER)
        band = np.zeros(end - first, np.int32), np.full(end - first, len(words), np.int32)
        frames = Frames(*(own[first:end] for own in self._fillers), *band)
        blocks = score_blocks(self.emissions, self.features[first:end])
        path = best_path(
            self.hmms, self.lexicon, words, blocks, frames, Costs(never, never, 5 * BEAM * self._unit, 0.0)
        )
        return None if (path.labels < 0).any() else path
