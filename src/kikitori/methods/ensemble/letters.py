"""N-best ROVER over characters. Where words are spelled as they are heard, two systems seldom agree on a whole word."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from kikitori.base.arrays import Array
from kikitori.io.ctm import TimedWord
from kikitori.io.nbest import Entry
from kikitori.lang.segments import split_segments
from kikitori.methods.ensemble.rover import NbestVote

_SPACE = " "
_segments = functools.lru_cache(1 << 12)(split_segments)  # the entries of a list have mostly the same words


class LetterVote:
    """As `NbestVote`. A word's confidence is that of its least sure letter."""

    def __init__(
        self, lists: Sequence[Sequence[Entry]], weights: Array, scale: float, timed: Sequence[Sequence[TimedWord]] = ()
    ) -> None:
        self.entries = [entry for nbest in lists for entry in nbest]
        spelled = [[entry._replace(words=_letters(entry.words)) for entry in nbest] for nbest in lists]
        self._vote = NbestVote(spelled, weights, scale, [_timed_letters(words) for words in timed])

    def words(self, costs: Array) -> list[str]:
        return "".join(self._vote.words(costs)).split()

    def timed_words(self) -> list[TimedWord]:
        runs = itertools.groupby(self._vote.timed_words(), lambda letter: letter.word == _SPACE)
        return [_joined(list(letters)) for is_space, letters in runs if not is_space]


def _letters(words: Sequence[str]) -> list[str]:
    return [letter for word in words for letter in (_SPACE, *_segments(word))][1:]


def _timed_letters(words: Sequence[TimedWord]) -> list[TimedWord]:
    """The letters of a word share its time equally."""
    timed = []
    for word in words:
        letters = _segments(word.word)
        starts, each = np.linspace(word.start, word.start + word.duration, len(letters), endpoint=False, retstep=True)
        timed.append(word._replace(word=_SPACE, duration=0.0))
        timed += [TimedWord(letter, start, each, 1.0) for letter, start in zip(letters, starts.tolist(), strict=True)]
    return timed[1:]


def _joined(letters: Sequence[TimedWord]) -> TimedWord:
    start, end = letters[0].start, letters[-1].start + letters[-1].duration
    text = "".join(letter.word for letter in letters)
    return TimedWord(text, start, end - start, min(letter.confidence for letter in letters))
