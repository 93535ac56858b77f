"""A token with several readings as one word with several pronunciations, so that the audio can choose among them."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

from kikitori.lang.lexicon import SILENCE, SPOKEN_NOISE, Lexicon, Pronunciation

Item = TypeVar("Item")
Readings = tuple[tuple[str, ...], ...]

_VARIANTS = 4  # of the pronunciations of one reading
_UNUSUAL, _PAUSED = 0.5, 0.1  # the weights of any reading but the first, and of a pause inside one


class Compounds:
    """`lexicon` is the given one, with a word for each of the `slots` that has more than one reading."""

    def __init__(self, lexicon: Lexicon, slots: Iterable[Readings]) -> None:
        self._readings: dict[Readings, list[tuple[str, ...]]] = {}
        entries = []
        for slot in sorted({slot for slot in slots if len(slot) > 1}):
            ways: dict[tuple[str, ...], tuple[tuple[str, ...], float]] = {}
            for number, reading in enumerate(slot):
                for phones, weight in _spoken(lexicon, reading):
                    ways.setdefault(phones, (reading, weight * (_UNUSUAL if number else 1)))
            self._readings[slot] = [reading for reading, _ in ways.values()]
            entries += [Pronunciation(repr(slot), phones, weight, 0.3) for phones, (_, weight) in ways.items()]
        self.lexicon = lexicon.with_entries(entries)

    def ids(self, slot: Readings) -> list[int]:
        return list(self.lexicon.encode([repr(slot)] if len(slot) > 1 else slot[0]).tolist())

    def by_slot(self, slots: Iterable[Readings], words: Iterable[Item]) -> list[list[Item]]:
        """From something for each of the slots' `ids` in turn, what belongs to each slot."""
        remaining = iter(words)
        return [list(itertools.islice(remaining, 1 if len(slot) > 1 else len(slot[0]))) for slot in slots]

    def reading(self, slot: Readings, pronunciation: int) -> tuple[str, ...]:
        return self._readings[slot][pronunciation] if len(slot) > 1 else slot[0]


def _spoken(lexicon: Lexicon, words: Sequence[str]) -> Iterator[tuple[tuple[str, ...], float]]:
    choices = [lexicon.phones_of(word) or [(SPOKEN_NOISE,)] for word in words]
    for parts in itertools.islice(itertools.product(*choices), _VARIANTS):
        yield tuple(itertools.chain(*parts)), 1.0
    for pause in range(1, len(words)):
        yield tuple(p for n, variants in enumerate(choices) for p in ((SILENCE,) * (n == pause) + variants[0])), _PAUSED
