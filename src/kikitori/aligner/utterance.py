"""An utterance with its model and its filler, and the two searches through it: a free one, and a forced one.

Its masks of frames nest. `_is_modulated` is the detector's, and needs no model. `_speech_with_pauses` drops from that
what stays in one pdf, as music does. `is_speech` drops the pauses too, and `clear_speech` any faint speech.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from kikitori.aligner.anchors import anchored_band, diagonal_band
from kikitori.aligner.filler import STEADY_SECONDS, FillerModel, score_blocks
from kikitori.aligner.results import Hints
from kikitori.aligner.search import BestPath, Costs, best_path
from kikitori.aligner.thresholds import AlignerThresholds
from kikitori.base.arrays import Array
from kikitori.features.activity import frames_in, is_silent, modulated_frames, modulation
from kikitori.hmm.expand import HmmSet
from kikitori.hmm.model import Model
from kikitori.hmm.topology import phone_of_label
from kikitori.lang.lexicon import POSITIONS, SPOKEN_NOISE_ID, LexiconArrays

_NEVER = 1e9  # a cost
_LEAST_STEADY = 20  # percent of the modulated frames are speech, even if one pdf leads throughout on a strange channel


@dataclass(frozen=True, eq=False)
class ScoredUtterance:
    model: Model  # with the emissions for these features, adapted or not
    hmms: HmmSet
    lexicon: LexiconArrays
    decoy_words: Array  # to draw random words from
    thresholds: AlignerThresholds
    words: Array
    hints: Hints
    static: Array  # the cepstra, as they are stored
    features: Array
    shift: float  # seconds from frame to frame
    filler: FillerModel
    speaker_ratio: float  # the mean ratio of this speaker's aligned words

    @cached_property
    def modulation(self) -> Array:
        return modulation(self.static[:, 0], self.shift)

    @cached_property
    def is_silent(self) -> bool:
        return is_silent(self.static, self.shift)

    @cached_property
    def is_speech(self) -> Array:
        """The frames that tell a right word from a wrong one."""
        return np.asarray(self._speech_with_pauses & self.filler.is_sound)

    def clear_speech(self, path: BestPath) -> Array:
        """The frames of speech that is about as deeply modulated as the aligned words, whatever it says."""
        depth = np.median(self.modulation[path.words >= 0]) if len(path.aligned_words) else 0
        return np.asarray(self.is_speech & (self.modulation > self.thresholds.speech_modulation * depth))

    def ratios(self, path: BestPath) -> Array:
        """Of the path's frames of speech, but for gaps and unknown words."""
        known = (path.labels >= 0) & (phone_of_label(self.model.topology)[path.labels] != SPOKEN_NOISE_ID)
        return self.filler.ratios(path.log_likelihoods, path.frames)[self.is_speech[path.frames] & known]

    def phone_counts(self, words: Array) -> Array:
        """By the first pronunciations."""
        entries = self.lexicon.word_offsets[words]
        return np.asarray(self.lexicon.token_offsets[entries + 1] - self.lexicon.token_offsets[entries])

    def is_unknown(self, index: int) -> bool:
        first = self.lexicon.token_offsets[self.lexicon.word_offsets[self.words[index]]]
        return bool(self.lexicon.tokens[first] // POSITIONS == SPOKEN_NOISE_ID)

    def search(self) -> BestPath:
        """The best path through the whole transcript, with gaps wherever they pay."""
        limits = self.thresholds
        shares = np.ones(len(self.words) + 1)
        shares[[0, -1, *self.hints.breaks, *self.hints.tags]] = limits.break_share
        skipping = self._penalty(limits.skip_cost) * shares
        shares[list(self.hints.tags)] = limits.tag_share
        opening = self._penalty(limits.gap_cost) * shares
        # A path that leaves a gap has paid for it, and must not be pruned for that.
        gap_beam = self._penalty(limits.gap_cost + 2 * limits.skip_cost) + 1.5 * self._cost_unit
        costs = Costs(*self._filler_scores, opening, skipping, self._cost_unit * limits.beam, gap_beam)
        speech = self._speech_with_pauses
        band = anchored_band(self.model, self.lexicon, self.words, self.features, self.filler, speech, self.shift)
        blocks = score_blocks(self.model.emissions, self.features)
        return best_path(self.hmms, self.lexicon, self.words, blocks, band, costs)

    def force(self, words: Array, frames: slice) -> BestPath | None:
        """All of the words on these frames, of which gaps may take some. None if they cannot fit."""
        skipping = np.full(len(words) + 1, _NEVER)
        opening = np.full(len(words) + 1, self._penalty(self.thresholds.gap_cost))
        filler, unknown = (scores[frames] for scores in self._filler_scores)
        filler = np.where(self.is_speech[frames], self._forcing_filler[frames], filler)
        band = diagonal_band(self.is_speech[frames], len(words))
        for beam in self._cost_unit * np.array(self.thresholds.forcing_beams):
            blocks = score_blocks(self.model.emissions, self.features[frames])
            costs = Costs(filler, unknown, opening, skipping, beam, beam)
            path = best_path(self.hmms, self.lexicon, words, blocks, band, costs)
            if len(path.aligned_words) == len(words):
                return path._replace(first=frames.start)
        return None

    def force_decoy(self, phones: float, frames: slice, random: np.random.Generator) -> BestPath | None:
        """`force` for random words with about so many phones."""
        words = random.choice(self.decoy_words, int(phones) + 1)
        return self.force(words[: np.abs(np.cumsum(self.phone_counts(words)) - phones).argmin() + 1], frames)

    @cached_property
    def _is_modulated(self) -> Array:
        return modulated_frames(self.modulation, self.shift)

    @cached_property
    def _speech_with_pauses(self) -> Array:
        steadiness = self.filler.steadiness
        limit = max(self.thresholds.steady_ratio, np.percentile(steadiness[self._is_modulated], _LEAST_STEADY))
        changing = maximum_filter1d(steadiness <= limit, frames_in(2 * STEADY_SECONDS, self.shift))
        return np.asarray(changing & self._is_modulated)

    @cached_property
    def _cost_unit(self) -> float:
        """The log-likelihood that a ratio of 1 comes to in 10 ms."""
        spread, is_sound = self.filler.spread, self.filler.is_sound
        return float(np.median(spread[is_sound] if is_sound.any() else spread)) * 0.01 / self.shift

    def _penalty(self, cost: float) -> float:
        caution = self.thresholds.clear_ratio / max(self.speaker_ratio, self.thresholds.hard_ratio)
        return cost * self._cost_unit * max(1, caution)

    @cached_property
    def _forcing_filler(self) -> Array:
        return self.filler.at_ratio(-self.thresholds.forcing_handicap)

    @cached_property
    def _filler_scores(self) -> tuple[Array, Array]:
        """The log-likelihood of each frame in a gap; and in an unknown word, which takes no pause or noise."""
        filler, limits = self.filler, self.thresholds
        ratio = max(limits.least_filler_ratio, limits.filler_share * self.speaker_ratio)
        gap = filler.at_least(ratio)
        # On speech a gap must beat a pause, or untranscribed speech would pass for one.
        above_pause = filler.pause + limits.filler_above_pause * (filler.best - filler.pause)
        gap = np.where(self.is_speech, np.maximum(gap, above_pause), gap)
        unknown = np.where(filler.is_sound, gap, filler.at_ratio(ratio)) - limits.unknown_handicap * filler.spread
        # On lasting noise it must beat any word.
        is_steady_and_flat = (filler.steadiness > limits.least_filler_ratio) & ~self._is_modulated
        is_noise = minimum_filter1d(is_steady_and_flat, frames_in(STEADY_SECONDS, self.shift)) & filler.is_sound
        return np.where(is_noise, np.maximum(gap, filler.best + limits.noise_bonus * filler.spread), gap), unknown
