"""One item as a pass sees it, and the searches through it, with costs in proportion to its scores."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from kikitori.aligner.anchors import word_band
from kikitori.aligner.filler import Background, score_blocks
from kikitori.aligner.results import Hints
from kikitori.aligner.search import Costs, Frames, Path, best_path
from kikitori.base.arrays import Array
from kikitori.features.activity import frames_in, is_silent, modulated_frames, modulation
from kikitori.features.spectrum import frame_seconds
from kikitori.hmm.expand import HmmSet
from kikitori.hmm.model import Emissions, Model
from kikitori.hmm.topology import phone_of_label
from kikitori.lang.lexicon import POSITIONS, SPOKEN_NOISE_ID, LexiconArrays

# Costs and beams, in units of what one spread of the scores comes to in 10 ms.
_OPENING, _SKIPPING, _BEAM, _GAP_MARGIN, _FORCING_BEAMS = 6.0, 3.0, 8.0, 1.5, (15, 80)
_AT_BREAK, _AT_TAG = 0.5, 0.1  # shares of the costs
_NEVER = 1e9

# Levels above chance.
UNKNOWN_LEAD, _CLEAR_LEAD = (
    0.15,
    0.35,
)  # the words of speech that is hard for the model reach these, and of clear speech
_LEAST_FILLER, _FILLER_SHARE = 0.05, 0.35  # the share is of the speaker's lead
_ABOVE_PAUSE = 0.3  # of the way to the best pdf
_CHANGING, _CHANGING_PERCENTILE = 0.15, 20  # in speech, no pdf holds this for long
_NOISE_BONUS, _UNKNOWN_HANDICAP, _FORCING_HANDICAP = 0.1, 0.02, 0.1


class Levels(NamedTuple):
    chance: float  # of a wrong transcript, with this model
    lead: float  # of the speaker's words over that

    @property
    def filler(self) -> float:
        return self.chance + max(_LEAST_FILLER, _FILLER_SHARE * self.lead)

    @property
    def caution(self) -> float:
        """A factor for the costs: the less the words stand out from chance, the less a bad fit means."""
        return max(1, _CLEAR_LEAD / max(self.lead, UNKNOWN_LEAD))


@dataclass(frozen=True, eq=False)
class ScoredUtterance:
    model: Model
    hmms: HmmSet
    emissions: Emissions
    lexicon: LexiconArrays
    decoy_words: Array
    words: Array
    hints: Hints
    static: Array
    features: Array
    background: Background
    levels: Levels

    @property
    def shift(self) -> float:
        return frame_seconds(self.model.front_end.options)

    @cached_property
    def modulation(self) -> Array:
        return modulation(self.static[:, 0], self.shift)

    @cached_property
    def speech(self) -> Array:
        """The frames of speech, whatever it says, and of its short pauses."""
        steadiness, moving = self.background.steadiness, modulated_frames(self.modulation, self.shift)
        # On a channel that is strange to the model one pdf may lead throughout, so the least steady part always counts.
        limit = max(self.levels.chance + _CHANGING, np.percentile(steadiness[moving], _CHANGING_PERCENTILE))
        return np.asarray(maximum_filter1d(steadiness <= limit, frames_in(1.0, self.shift)) & moving)

    @cached_property
    def silent(self) -> bool:
        return is_silent(self.static, self.shift)

    @cached_property
    def telling(self) -> Array:
        """The frames that tell a right word from a wrong one."""
        return np.asarray(self.speech & self.background.sounding)

    def leads(self, path: Path, first: int = 0) -> Array:
        """How far above chance the telling frames lie, but for gaps and unknown words. The path starts at `first`."""
        end, phones = first + len(path.labels), phone_of_label(self.model.topology)[path.labels]
        counted = self.telling[first:end] & (path.labels >= 0) & (phones != SPOKEN_NOISE_ID)
        return np.asarray(self.background.between(first, end).level(path.heard)[counted] - self.levels.chance)

    def sizes(self, words: Array) -> Array:
        """In phones, by the first pronunciations."""
        entries = self.lexicon.word_offsets[words]
        return np.asarray(self.lexicon.token_offsets[entries + 1] - self.lexicon.token_offsets[entries])

    def is_unknown(self, index: int) -> bool:
        first = self.lexicon.token_offsets[self.lexicon.word_offsets[self.words[index]]]
        return bool(self.lexicon.tokens[first] // POSITIONS == SPOKEN_NOISE_ID)

    def decoy(self, phones: float, random: np.random.Generator) -> Array:
        """Words at random, with about so many phones."""
        words = random.choice(self.decoy_words, int(phones) + 1)
        return words[: np.abs(np.cumsum(self.sizes(words)) - phones).argmin() + 1]

    def search(self) -> Path:
        shares = np.ones((2, len(self.words) + 1))
        shares[:, [0, -1, *self.hints.breaks, *self.hints.tags]] = _AT_BREAK
        shares[0, list(self.hints.tags)] = _AT_TAG
        unit = self._unit
        opening, skipping = (unit * self.levels.caution * cost for cost in (_OPENING, _SKIPPING))
        costs = Costs(
            opening * shares[0], skipping * shares[1], unit * _BEAM, opening + 2 * skipping + unit * _GAP_MARGIN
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
        """All the words on these frames, of which gaps may take some. None if they cannot fit."""
        never = np.full(len(words) + 1, _NEVER)
        opening = np.full(len(never), self._unit * self.levels.caution * _OPENING)
        # Even wrong words must beat a gap, and keep pace with the speech, or no path in the beam would reach the end.
        background, telling = self.background.between(first, end), self.telling[first:end]
        filler = np.where(
            telling, background.at_level(self.levels.chance - _FORCING_HANDICAP), self._fillers[0][first:end]
        )
        due, slack = np.cumsum(telling + 1e-3) / np.sum(telling + 1e-3) * len(words), 6 + len(words) / 5
        band = (np.clip(due + way * slack, 0, len(words)).astype(np.int32) for way in (-1, 1))
        frames = Frames(filler, self._fillers[1][first:end], *band)
        for beam in self._unit * np.array(_FORCING_BEAMS):
            blocks = score_blocks(self.emissions, self.features[first:end])
            path = best_path(self.hmms, self.lexicon, words, blocks, frames, Costs(opening, never, beam, beam))
            if len(path.spoken) == len(words):
                return path
        return None

    @cached_property
    def _unit(self) -> float:
        spread, sounding = self.background.spread, self.background.sounding
        return float(np.median(spread[sounding] if sounding.any() else spread)) * 0.01 / self.shift

    @cached_property
    def _fillers(self) -> tuple[Array, Array]:
        """For gaps, which no word can beat on what is plainly noise; and for unknown words, which take no pause."""
        background, level = self.background, self.levels.filler
        filler, sounding = background.filler(level), background.sounding
        # A broad model of silence would else pass for a filler, and speech for a pause.
        above = background.pause + _ABOVE_PAUSE * (background.best - background.pause)
        filler = np.where(self.telling, np.maximum(filler, above), filler)
        unknown = np.where(sounding, filler, background.at_level(level)) - _UNKNOWN_HANDICAP * background.spread
        dull = (background.steadiness > self.levels.chance + _LEAST_FILLER) & ~modulated_frames(
            self.modulation, self.shift
        )
        noise = minimum_filter1d(dull, frames_in(0.5, self.shift)) & sounding
        return np.where(noise, np.maximum(filler, background.best + _NOISE_BONUS * background.spread), filler), unknown
