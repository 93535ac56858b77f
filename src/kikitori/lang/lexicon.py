"""Pronunciation lexicons, as they are stored and in the array form that graphs are built from."""

import functools
import itertools
import math
import operator
import re
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kikitori.arrays import Array, offsets_of, rows_of
from kikitori.errors import KikitoriError
from kikitori.io.files import write_lines
from kikitori.io.store import read_json, write_json
from kikitori.io.text import fields_of, read_lines
from kikitori.lang.writing import TONE_LETTERS, Writing

SILENCE, SPOKEN_NOISE = "SIL", "SPN"
SILENCE_ID, SPOKEN_NOISE_ID = 0, 1
UNKNOWN_WORD = "<unk>"
NO_WORD, UNKNOWN_WORD_ID = 0, 1
RESERVED_WORDS = frozenset({"<eps>", "<s>", "</s>"})

# A phone's place in its word. A phone token is phone * POSITIONS + position; bit 0 starts a word and bit 1 ends it.
INTERNAL, BEGIN, END, SINGLE = range(4)
POSITIONS = 4
SILENCE_TOKEN = SILENCE_ID * POSITIONS + SINGLE


class Pronunciation(NamedTuple):
    word: str
    phones: tuple[str, ...]
    probability: float  # relative to the word's likeliest pronunciation
    silence_after: float  # the probability of a pause after it


class LexiconArrays(NamedTuple):
    word_offsets: Array  # word -> pronunciations
    token_offsets: Array  # pronunciation -> tokens
    tokens: Array
    probabilities: Array
    silence_after: Array
    initial_silence: float


@dataclass(frozen=True, eq=False)
class Lexicon:
    phones: tuple[str, ...]  # SILENCE and SPOKEN_NOISE first
    pronunciations: tuple[Pronunciation, ...]  # UNKNOWN_WORD first, then grouped by word
    initial_silence: float
    writing: Writing = field(default_factory=Writing)
    open_vocabulary: bool = False  # only with letters as phones: are other words written as they are heard?

    @functools.cached_property
    def from_letters(self) -> bool:
        """Whether letters serve as its phones. Version 1 has lexicons with a final sigma, and without tone letters."""

        def letters(text: str) -> str:
            return "".join(self.writing.letters_of(re.sub(f"[{TONE_LETTERS}]", "", text)))

        return all(
            SPOKEN_NOISE in entry.phones
            or (letters("".join(entry.phones)) == letters(entry.word) and len(letters(entry.word)) == len(entry.phones))
            for entry in self.pronunciations
        )

    def in_order(self) -> "Lexicon":
        """With its words numbered as they will be once it is saved and loaded."""
        entries = sorted(self.pronunciations, key=lambda entry: "" if entry.word == UNKNOWN_WORD else entry.word)
        return replace(self, pronunciations=tuple(entries))

    def with_entries(self, entries: Iterable[Pronunciation]) -> "Lexicon":
        """Further pronunciations, in its phones. New words come last, so that the others keep their numbers."""
        if not (entries := list(entries)):
            return self
        merged = {(entry.word, entry.phones): entry for entry in (*self.pronunciations, *entries)}
        ordered = sorted(merged.values(), key=lambda entry: (self.word_ids.get(entry.word, math.inf), entry.word))
        return replace(self, pronunciations=tuple(ordered))

    @functools.cached_property
    def words(self) -> list[str]:
        return ["<eps>", *dict.fromkeys(entry.word for entry in self.pronunciations)]

    @functools.cached_property
    def word_ids(self) -> dict[str, int]:
        return {word: index for index, word in enumerate(self.words) if index}

    @functools.cached_property
    def pause_words(self) -> frozenset[str]:
        """Words such as !SIL. Optional silence stands for them, so they are neither decoded nor scored."""
        return frozenset(entry.word for entry in self.pronunciations if entry.phones == (SILENCE,))

    @property
    def vocabulary(self) -> list[str]:
        """The words that a hypothesis can hold."""
        return [word for word in self.words[UNKNOWN_WORD_ID + 1 :] if word not in self.pause_words]

    def encode(self, words: Iterable[str]) -> Array:
        return np.array([self.word_ids.get(word, UNKNOWN_WORD_ID) for word in words], np.int32)

    @functools.cached_property
    def arrays(self) -> LexiconArrays:
        words, phones, probabilities, silence_after = (
            list(map(operator.itemgetter(column), self.pronunciations)) for column in range(4)
        )
        first_tokens = {phone: POSITIONS * index for index, phone in enumerate(self.phones)}
        token_offsets = offsets_of(list(map(len, phones)))
        tokens = np.fromiter(map(first_tokens.__getitem__, itertools.chain.from_iterable(phones)), np.int32)
        tokens[token_offsets[:-1]] += BEGIN
        tokens[token_offsets[1:] - 1] += END
        return LexiconArrays(
            offsets_of(np.bincount(self.encode(words))),
            token_offsets,
            tokens,
            np.array(probabilities),
            np.array(silence_after),
            self.initial_silence,
        )

    def spell(self, words: Sequence[str]) -> list[str] | None:
        """The phones of each word's likeliest pronunciation. None if a word is unknown."""
        if not all(map(self.phones_of, words)):
            return None
        return [phone for word in words for phone in self.phones_of(word)[0] if phone not in (SILENCE, SPOKEN_NOISE)]

    def phones_of(self, word: str) -> list[tuple[str, ...]]:
        """Each pronunciation, the likeliest first."""
        return self._by_word.get(word, [])

    @functools.cached_property
    def _by_word(self) -> dict[str, list[tuple[str, ...]]]:
        found: dict[str, list[tuple[str, ...]]] = {}
        for entry in sorted(self.pronunciations[1:], key=lambda entry: -entry.probability):
            found.setdefault(entry.word, []).append(entry.phones)
        return found

    def phones_per_word(self) -> Array:
        """By word id, the length of the shortest pronunciation."""
        shortest = np.full(len(self.words), np.iinfo(np.int32).max)
        np.minimum.at(shortest, rows_of(self.arrays.word_offsets), np.diff(self.arrays.token_offsets))
        return shortest


def make_lexicon(entries: Iterable[Pronunciation], silence_probability: float) -> Lexicon:
    """Sort the entries, drop repeats, and add the unknown word and the two phones that are not speech.

    A language model may offer a word with a no-break space inside. No transcript can hold it, so it is dropped too.
    """
    unique = {(entry.word, entry.phones): entry for entry in entries if entry.word.split() == [entry.word]}
    unique.pop((UNKNOWN_WORD, (SPOKEN_NOISE,)), None)
    unknown = Pronunciation(UNKNOWN_WORD, (SPOKEN_NOISE,), 1.0, silence_probability)
    speech = sorted({phone for _, phones in unique for phone in phones} - {SILENCE, SPOKEN_NOISE})
    ordered = sorted(unique.values(), key=lambda entry: entry.word)
    return Lexicon((SILENCE, SPOKEN_NOISE, *speech), (unknown, *ordered), silence_probability)


def save_lexicon(folder: Path, lexicon: Lexicon) -> None:
    write_lines(
        folder / "lexicon.txt",
        (f"{e.word} {e.probability:.6g} {e.silence_after:.6g} {' '.join(e.phones)}" for e in lexicon.pronunciations),
    )
    writing = {key: value for key, value in asdict(lexicon.writing).items() if value}
    header = {"phones": lexicon.phones, "initial_silence": lexicon.initial_silence, **writing}
    header |= {"open_vocabulary": True} if lexicon.open_vocabulary else {}
    write_json(folder / "lexicon.json", "lexicon", header)


def load_lexicon(folder: Path) -> Lexicon:
    """Read what `save_lexicon` wrote."""
    header = read_json(folder / "lexicon.json", "lexicon")
    phones, pause = header.get("phones"), header.get("initial_silence")
    if not (
        isinstance(phones, list)
        and all(isinstance(p, str) for p in phones)
        and isinstance(pause, float)
        and 0 < pause < 1
        and all(isinstance(header.get(key, ""), str) for key in ("language", "letters"))
    ):
        raise KikitoriError(f"{folder / 'lexicon.json'} is damaged. Copy it again, or run the stage that writes it.")
    entries = _read_entries(folder / "lexicon.txt", phones)
    writing = Writing(header.get("language", ""), header.get("letters", ""))
    return Lexicon(tuple(phones), tuple(entries), pause, writing, bool(header.get("open_vocabulary"))).in_order()


def _read_entries(path: Path, phones: list[str]) -> list[Pronunciation]:
    """A large lexicon is most of the time that a short command takes, so what recurs is checked and stored once."""
    known = {phone: phone for phone in phones}.__getitem__

    @functools.cache
    def probabilities(own: str, of_silence: str) -> tuple[float, float]:
        if not (0 < float(own) <= 1 and 0 < float(of_silence) < 1):
            raise ValueError
        return float(own), float(of_silence)

    entries = []
    for number, line in enumerate(read_lines(path), 1):
        if fields := fields_of(line):
            try:
                known(fields[3])
                entry = (fields[0], tuple(map(known, fields[3:])), *probabilities(fields[1], fields[2]))
            except (ValueError, LookupError):
                raise KikitoriError(
                    f"{path}:{number}: expected 'word probability silence-probability phone ...'. "
                    "Edit the --lexicon instead."
                ) from None
            entries.append(tuple.__new__(Pronunciation, entry))
    return entries
