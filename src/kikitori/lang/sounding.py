"""A lexicon for the model `any`, made from the words of one corpus, in which the audio chooses what letters stand for.

Each phone of this lexicon is a copy of one of the model's sounds that also knows how it was written. So an alignment
can be labelled with the user's own symbols, and counting its phones counts the values that each unit had.
"""

import dataclasses
import functools
import heapq
import math
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array
from kikitori.lang.ipa import read_ipa
from kikitori.lang.lexicon import SILENCE, SPOKEN_NOISE, Lexicon, Pronunciation
from kikitori.lang.likely_sounds import LikelySounds

_APART = "+"  # the value of a pair of letters that is no unit
_OTHER_VALUES = 0.3  # the weight of any value but a unit's first, before the audio is heard
_PRIOR_TOKENS = 2.0  # that those weights count as
_KEPT_SHARE = 0.25  # of the count of a unit's commonest value; two sounds that are alike share the tokens by chance
_MOST_PRONUNCIATIONS = 24
_NONSENSE_WORDS = 200
_ANY_SOUND = "ə"  # for a phone of the user's whose name tells nothing
_PAUSE = 0.3  # the chance of one after a word

Choice = tuple[str, str]  # a row of the table, and one of its values


class _Piece(NamedTuple):
    """A unit as it is said in one word."""

    written: str
    sounds: tuple[str, ...]
    choices: tuple[Choice, ...]


class _Phone(NamedTuple):
    sound: str
    label: str  # empty for the later sounds of a unit, which go on with its interval
    choices: tuple[Choice, ...]


class Sounding:
    """`base` is the model's lexicon, and `given` has the user's own pronunciations, in any phones.

    Phones are only ever added, so an alignment keeps its meaning after `choose`.
    """

    def __init__(self, base: Lexicon, words: Collection[str], given: Sequence[Pronunciation] = ()) -> None:
        self._base = base
        self._given = [entry for entry in given if entry.word in words]
        self._words = sorted(set(words) - base.word_ids.keys() - {entry.word for entry in given})
        self._letters = LikelySounds(self._words, base.writing)
        phones = sorted({phone for entry in given for phone in entry.phones} - {SILENCE, SPOKEN_NOISE})
        self._given_phones = LikelySounds(phones, base.writing)
        self._weights: dict[str, dict[str, float]] = {}  # by row of the table, of each value that is still in use
        self._phones: dict[_Phone, str] = {}  # the names of those beyond the model's
        self._rows: set[str] = set()  # of the table, that the words use
        self.lexicon = self._make_lexicon()

    @property
    def sources(self) -> list[int]:
        """For each phone of the lexicon, the model's phone."""
        numbers = {phone: number for number, phone in enumerate(self._base.phones)}
        return [*numbers.values(), *(numbers[phone.sound] for phone in self._phones)]

    @property
    def labels(self) -> list[str]:
        """For each phone of the lexicon, as it was written; or empty where it belongs to the one before it."""
        return [*self._base.phones, *(phone.label for phone in self._phones)]

    @property
    def table(self) -> dict[str, list[str]]:
        """The values that are in use, the commonest first."""
        rows = {row: weights for row, weights in self._weights.items() if row in self._rows}
        ranked = {row: sorted(weights, key=lambda value: -weights[value]) for row, weights in rows.items()}
        return {row: [value for value in values if value != _APART] for row, values in ranked.items()}

    def choose(self, counts: Array) -> None:
        """Keep the values that the corpus bears out. `counts` says how often an alignment had each phone."""
        heard: Counter[Choice] = Counter()
        for phone, count in zip(self._phones, counts[len(self._base.phones) :].tolist(), strict=False):
            heard.update(dict.fromkeys(phone.choices, count))
        for row, weights in self._weights.items():
            scores = {value: heard[row, value] + _PRIOR_TOKENS * weight for value, weight in weights.items()}
            best = max(scores.values(), default=1)
            least = 0 if self._base.writing.units.get(row) else _KEPT_SHARE * best
            self._weights[row] = {value: score / best for value, score in scores.items() if score >= least}
            if self._weights[row].pop(_APART, 0) == 1:
                del self._letters.table[row]
        self.lexicon = self._make_lexicon()

    def _make_lexicon(self) -> Lexicon:
        self._rows.clear()
        ways_of_unit, ways_of_phone = functools.cache(self._ways_of_unit), functools.cache(self._ways_of_phone)
        entries = _nonsense_words()
        for word in self._words:
            is_spelled = any(map(str.isalpha, word)) or word in self._base.writing.units
            units = self._letters.units_of(word) if is_spelled else []
            units[-1:] = [unit.replace("σ", "ς") if word.endswith("ς") else unit for unit in units[-1:]]
            entries += self._entries(Pronunciation(word, (), 1.0, _PAUSE), map(ways_of_unit, units))
        for entry in self._given:
            entries += self._entries(entry, map(ways_of_phone, entry.phones))
        phones = (*self._base.phones, *self._phones.values())
        return dataclasses.replace(self._base, phones=phones, spelled=True).with_entries(entries)

    def _ways_of_unit(self, unit: str) -> Mapping[tuple[_Piece, ...], float]:
        row = self._letters.key_of(unit.replace("ς", "σ"))
        self._rows.add(row)
        values = [*self._letters.table[row], *[_APART] * (row in self._letters.doubtful)]
        ways: dict[tuple[_Piece, ...], float] = {}
        for value, weight in self._weights.setdefault(row, _first_weights(values)).items():
            if value != _APART:
                ways[_Piece(unicodedata.normalize("NFC", unit), read_ipa(value) or (), ((row, value),)),] = weight
            else:
                segments = self._base.writing.segments_of(unit)
                first, *rest = (next(iter(self._ways_of_unit(segment)))[0]._replace(choices=()) for segment in segments)
                ways[first._replace(choices=((row, value),)), *rest] = 1.0
        return ways

    def _ways_of_phone(self, phone: str) -> Mapping[tuple[_Piece, ...], float]:
        if phone in (SILENCE, SPOKEN_NOISE):
            return {(_Piece(phone, (phone,), ()),): 1.0}
        weights = _first_weights([value for value in self._given_phones.of_phone(phone) if value] or [_ANY_SOUND])
        return {(_Piece(phone, read_ipa(value) or (), ()),): weight for value, weight in weights.items()}

    def _entries(
        self, entry: Pronunciation, units: Iterable[Mapping[tuple[_Piece, ...], float]]
    ) -> list[Pronunciation]:
        """The likeliest ways to say the units in a row. There is none if the sound of one is unknown."""
        best: list[tuple[float, tuple[_Piece, ...]]] = [(entry.probability, ())]
        for ways in units:
            longer = [(chance * weight, pieces + more) for chance, pieces in best for more, weight in ways.items()]
            best = heapq.nlargest(_MOST_PRONUNCIATIONS, longer, key=lambda way: way[0])
        named = [(self._named(pieces), max(chance, math.ulp(1))) for chance, pieces in best]
        return [entry._replace(phones=phones, probability=chance) for phones, chance in named if phones]

    def _named(self, pieces: Sequence[_Piece]) -> tuple[str, ...]:
        """A silent unit is written with the one before it, or at the start of a word with the one after."""
        joined: list[_Piece] = []
        for piece in pieces:
            if joined and not (piece.sounds and joined[-1].sounds):
                piece = _Piece(*(before + after for before, after in zip(joined.pop(), piece, strict=True)))  # type: ignore[operator]
            joined.append(piece)
        phones = [
            _Phone(sound, "", ()) if place else _Phone(sound, piece.written, piece.choices)
            for piece in joined
            for place, sound in enumerate(piece.sounds)
        ]
        return tuple(self._name(phone) for phone in phones)

    def _name(self, phone: _Phone) -> str:
        if phone.sound in (SILENCE, SPOKEN_NOISE):
            return phone.sound
        return self._phones.setdefault(phone, f"{phone.sound}#{len(self._phones)}")


def _first_weights(values: Sequence[str]) -> dict[str, float]:
    return {value: _OTHER_VALUES if rank and value != _APART else 1.0 for rank, value in enumerate(values)}


def _nonsense_words() -> list[Pronunciation]:
    """The aligner compares a transcript with random words of the lexicon, of which a short call would have too few."""
    random = np.random.default_rng(0)
    syllables = [(consonant, vowel) for consonant in "ptkbdɡmnŋsʃfhlrjw" for vowel in "aaeiouə"]
    words = [random.permutation(syllables)[: random.integers(1, 4)].ravel().tolist() for _ in range(_NONSENSE_WORDS)]
    return [Pronunciation(f"<nonsense {number}>", tuple(word), 1.0, _PAUSE) for number, word in enumerate(words)]
