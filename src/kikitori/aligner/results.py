"""What the aligner takes besides words, and what it returns. Times are in frames, and ranges leave out their end."""

from typing import NamedTuple

from kikitori.base.arrays import Array
from kikitori.io.problems import Problem


class Hints(NamedTuple):
    """Positions in a transcript. Position i lies before word i, and there is one after the last word."""

    breaks: tuple[int, ...] = ()  # between lines or sentences, where a fault is likelier to start or end
    tags: tuple[int, ...] = ()  # of [laughter] and the like: other sound is expected, and a little is not reported
    pins: tuple[tuple[int, int, int], ...] = ()  # that the user has set: a word, 0 or 1 for its start or end, a frame


class Phone(NamedTuple):
    phone: int
    first: int
    frames: int


class Word(NamedTuple):
    pronunciation: int  # from 0, among those of the word in the lexicon
    phones: tuple[Phone, ...]
    confidence: float  # the chance that the word is right and in its place

    @property
    def first(self) -> int:
        return self.phones[0].first

    @property
    def end(self) -> int:
        return self.phones[-1].first + self.phones[-1].frames


class AlignedUtterance(NamedTuple):
    words: tuple[Word | None, ...]  # None if it was not spoken
    problems: tuple[Problem, ...]  # in order of time, with seconds from the first frame
    labels: Array  # as in ali.scp; -1 where a frame belongs to no word and no ordinary pause
