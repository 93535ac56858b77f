"""A token with several readings as one word with several pronunciations, so that the audio can choose among them."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple, TypeVar

from kikitori.lang.lexicon import SILENCE, SPOKEN_NOISE, Lexicon, Pronunciation
from kikitori.lang.normaliser import likeliest_combinations

Item = TypeVar("Item")
Readings = tuple[tuple[str, ...], ...]

_VARIANTS = 6  # of the pronunciations of one reading
_UNUSUAL = 0.5  # the weight of any reading but the first


class _Way(NamedTuple):
    reading: int
    lengths: tuple[int, ...]  # the phones of each of its words, but for pauses
    weight: float


class Compounds:
    """`lexicon` is the given one, with a word for each of the `slots` that has more than one reading.

    Between the words of a reading stands a pause, which the aligner may leave out.
    """

    def __init__(self, lexicon: Lexicon, slots: Iterable[Readings]) -> None:
        self._ways: dict[Readings, list[_Way]] = {}
        entries = []
        for slot in sorted({slot for slot in slots if len(slot) > 1}):
            ways: dict[tuple[str, ...], _Way] = {}
            for number, reading in enumerate(slot):
                choices = [lexicon.phones_of(word) or [(SPOKEN_NOISE,)] for word in reading]
                for parts in likeliest_combinations([[(way,) for way in choice] for choice in choices])[:_VARIANTS]:
                    phones = tuple(phone for part in parts for phone in (SILENCE, *part))[1:] or (SILENCE,)
                    lengths = tuple(len(part) - part.count(SILENCE) for part in parts)
                    ways.setdefault(phones, _Way(number, lengths, _UNUSUAL if number else 1))
            self._ways[slot] = list(ways.values())
            entries += [Pronunciation(repr(slot), phones, way.weight, 0.3) for phones, way in ways.items()]
        self.lexicon = lexicon.with_entries(entries)

    def ids(self, slot: Readings) -> list[int]:
        return list(self.lexicon.encode([repr(slot)] if len(slot) > 1 else slot[0]).tolist())

    def by_slot(self, slots: Iterable[Readings], words: Iterable[Item]) -> list[list[Item]]:
        """From something for each of the slots' `ids` in turn, what belongs to each slot."""
        remaining = iter(words)
        return [list(itertools.islice(remaining, 1 if len(slot) > 1 else len(slot[0]))) for slot in slots]

    def reading(self, slot: Readings, pronunciation: int) -> tuple[str, ...]:
        return slot[self._ways[slot][pronunciation].reading if len(slot) > 1 else 0]

    def layout(self, slot: Readings, pronunciation: int) -> tuple[int, tuple[int, ...]]:
        """For a slot with several readings: which one that is, and how many of the phones each of its words has."""
        return self._ways[slot][pronunciation][:2]
