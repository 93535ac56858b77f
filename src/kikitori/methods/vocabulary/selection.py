"""Choosing, for each unit of a word, the longest context that the training vocabulary has too.

Words are strings here, with one character for each unit and one for each edge of the word. An edge is context too.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

EDGE = "\0"


class Unit(NamedTuple):
    """The unit text[left], in the context of the rest of `text`."""

    text: str
    left: int

    @property
    def right(self) -> int:
        return len(self.text) - 1 - self.left

    def within(self, reach: int) -> "Unit":
        """With at most so much context on either side."""
        return Unit(self.text[max(0, self.left - reach) : self.left + reach + 1], min(self.left, reach))


def as_text(units: Iterable[int]) -> str:
    return f"{EDGE}{''.join([chr(unit + 1) for unit in units])}{EDGE}"


class ContextIndex:
    """Where each stretch of units occurs in the training words."""

    def __init__(
        self, words: Sequence[str], first_positions: Sequence[int], samples: Sequence[float], reach: int
    ) -> None:
        """`samples` has the number of times that each word was spoken; `reach` is the longest context on a side."""
        self._reach = reach
        self._starts: dict[str, list[int]] = defaultdict(list)
        self._samples: dict[str, float] = defaultdict(float)
        for word, first, count in zip(words, first_positions, samples, strict=True):
            for start in range(len(word)):
                for end in range(start + 1, min(len(word), start + 2 * reach + 1) + 1):
                    stretch = word[start:end]
                    self._starts[stretch].append(first + start - 1)
                    self._samples[stretch] += count

    def positions(self, unit: Unit) -> list[int]:
        return [start + unit.left for start in self._starts.get(unit.text, ())]

    def samples(self, unit: Unit) -> float:
        return self._samples.get(unit.text, 0.0)

    def longest(self, word: str, place: int, min_samples: float, prefers_right: bool) -> Unit:
        """Of equally long contexts the most balanced wins, and then the one that is longer on the preferred side."""
        best, found = (0, 0, 0), Unit(word[place], 0)
        right = min(self._reach, len(word) - 1 - place)
        for left in range(min(self._reach, place) + 1):
            # More context on the left can only shorten what matches on the right.
            while right >= 0 and self._samples.get(word[place - left : place + right + 1], 0.0) < min_samples:
                right -= 1
            if right < 0:
                break
            if (rank := (left + right, -abs(left - right), right if prefers_right else left)) > best:
                best, found = rank, Unit(word[place - left : place + right + 1], left)
        return found
