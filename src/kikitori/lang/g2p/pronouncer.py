"""The model, and its guesses."""

import functools
from dataclasses import dataclass

import numpy as np

from kikitori.lang.g2p.graphemes import MAX_LETTERS, is_ideograph, known_letters
from kikitori.lang.g2p.ngrams import Trie
from kikitori.lang.g2p.search import best_sequences

Phones = tuple[str, ...]

_WIDTH = 32  # hypotheses; 100 are no better


@dataclass(frozen=True, eq=False)
class Pronouncer:
    """Token t + 1 of the trie is letters[t] read as sounds[t]. The letters are sorted, each with silence first.

    The trie reads words from the end, which in English makes half a point fewer word errors.
    """

    letters: str
    sounds: tuple[Phones, ...]
    trie: Trie
    reliability: float = 0.0  # from 0 to 1: the phone accuracy of best guesses for words that were held out

    def guess(self, word: str, count: int = 3) -> list[tuple[Phones, float]]:
        """Distinct pronunciations, best first, with probabilities relative to the best. Empty for unknown letters."""
        letters = known_letters(word, self._tokens)
        if not 0 < len(letters) <= MAX_LETTERS or count < 1:
            return []
        firsts, ends = np.array([self._tokens[letter] for letter in reversed(letters)]).T
        sequences, scores = best_sequences(self.trie, firsts, ends, max(_WIDTH, 4 * count))
        totals: dict[Phones, float] = {}
        for sequence, score in zip((sequences[:, ::-1] - 1).tolist(), scores.tolist(), strict=True):
            if phones := tuple([phone for graphone in sequence for phone in self.sounds[graphone]]):
                totals[phones] = totals.get(phones, 0.0) + score
        best = sorted(totals, key=lambda phones: -totals[phones])[:count]
        return [(phones, totals[phones] / totals[best[0]]) for phones in best]

    @functools.cached_property
    def _tokens(self) -> dict[str, tuple[int, int]]:
        """Each letter's first token, and the one after its last."""
        tokens: dict[str, tuple[int, int]] = {}
        for token, (letter, sound) in enumerate(zip(self.letters, self.sounds, strict=True), 1):
            if sound or not is_ideograph(letter):  # a Chinese character is silent only by an accident of alignment
                tokens[letter] = (tokens.get(letter, (token,))[0], token + 1)
        return tokens
