"""Pronunciation lexicons, as they are stored and in the array form that graphs are built from."""

import functools
import itertools
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kikitori.base.arrays import Array, offsets_of, rows_of
from kikitori.base.errors import KikitoriError
from kikitori.io.files import write_lines
from kikitori.io.store import read_json, write_json
from kikitori.io.text import read_lines
from kikitori.lang.entries import Entries, parse_entries
from kikitori.lang.entries import Pronunciation as Pronunciation
from kikitori.lang.segments import TONE_LETTERS
from kikitori.lang.truncation import landmarks_of, refuse_if_cut
from kikitori.lang.writing import Writing

SILENCE, SPOKEN_NOISE = "SIL", "SPN"
SILENCE_ID, SPOKEN_NOISE_ID = 0, 1
UNKNOWN_WORD = "<unk>"
NO_WORD, UNKNOWN_WORD_ID = 0, 1
RESERVED_WORDS = frozenset({"<eps>", "<s>", "</s>"})
_FLAGS = ("open_vocabulary", "spelled", "any_language")

# A phone's place in its word. A phone token is phone * POSITIONS + position; bit 0 starts a word and bit 1 ends it.
INTERNAL, BEGIN, END, SINGLE = range(4)
POSITIONS = 4
SILENCE_TOKEN = SILENCE_ID * POSITIONS + SINGLE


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
    pronunciations: Sequence[Pronunciation]  # UNKNOWN_WORD first, then grouped by word
    initial_silence: float
    writing: Writing = field(default_factory=Writing)
    open_vocabulary: bool = False  # only with letters as phones: are other words written as they are heard?
    spelled: bool = False  # letters serve as its phones, though some entries are the user's own and do not show it
    any_language: bool = False  # it has no words, and its phones are all the sounds of IPA

    @functools.cached_property
    def from_letters(self) -> bool:
        """Whether letters serve as its phones.

        Stored lexicons may have a final sigma, lack tone letters, or have a letter's marks as phones of their own.
        """

        def letters(text: str) -> list[str]:
            return self.writing.segments_of(re.sub(f"[{TONE_LETTERS}]", "", text))

        return (
            self.spelled
            or self.any_language
            or (
                all(len(self.writing.letters_of(phone)) <= 1 for phone in self.phones[SPOKEN_NOISE_ID + 1 :])
                and all(
                    SPOKEN_NOISE in entry.phones or letters("".join(entry.phones)) == letters(entry.word)
                    for entry in self.pronunciations
                )
            )
        )

    def in_order(self) -> "Lexicon":
        """With its words numbered as they will be once it is saved and loaded."""
        keys = ["" if word == UNKNOWN_WORD else word for word in self._entries.words]
        if keys == sorted(keys):
            return self
        return replace(self, pronunciations=self._entries.reordered(sorted(range(len(keys)), key=keys.__getitem__)))

    def with_entries(self, entries: Iterable[Pronunciation]) -> "Lexicon":
        """Further pronunciations, in its phones. New words come last, so that the others keep their numbers."""
        if not (entries := list(entries)):
            return self
        all_new = self.word_ids.keys().isdisjoint(entry.word for entry in entries)
        merged = {(entry.word, entry.phones): entry for entry in (*(() if all_new else self.pronunciations), *entries)}
        ordered = sorted(merged.values(), key=lambda entry: (self.word_ids.get(entry.word, math.inf), entry.word))
        return replace(self, pronunciations=self._entries.followed_by(ordered) if all_new else tuple(ordered))

    @functools.cached_property
    def _entries(self) -> Entries:
        return Entries.of(self.pronunciations, self.phones)

    @functools.cached_property
    def words(self) -> list[str]:
        return ["<eps>", *dict.fromkeys(self._entries.words)]

    @functools.cached_property
    def word_ids(self) -> dict[str, int]:
        return dict(zip(self.words[1:], itertools.count(1)))

    @functools.cached_property
    def pause_words(self) -> frozenset[str]:
        """Words such as !SIL. Optional silence stands for them, so they are neither decoded nor scored."""
        entries = self._entries
        single = np.flatnonzero(np.diff(entries.offsets) == 1)
        return frozenset(entries.words[row] for row in single[entries.phones[entries.offsets[single]] == SILENCE_ID])

    @property
    def vocabulary(self) -> list[str]:
        """The words that a hypothesis can hold."""
        return [word for word in self.words[UNKNOWN_WORD_ID + 1 :] if word not in self.pause_words]

    def encode(self, words: Iterable[str]) -> Array:
        return np.array([self.word_ids.get(word, UNKNOWN_WORD_ID) for word in words], np.int32)

    @functools.cached_property
    def arrays(self) -> LexiconArrays:
        entries = self._entries
        tokens = POSITIONS * entries.phones
        tokens[entries.offsets[:-1]] += BEGIN
        tokens[entries.offsets[1:] - 1] += END
        word_offsets = offsets_of(np.bincount(self._word_of_entry))
        return LexiconArrays(
            word_offsets, entries.offsets, tokens, entries.probabilities, entries.silence_after, self.initial_silence
        )

    @functools.cached_property
    def _word_of_entry(self) -> Array:
        return np.fromiter(map(self.word_ids.__getitem__, self._entries.words), np.int32)

    def spell(self, words: Sequence[str]) -> list[str] | None:
        """The phones of each word's likeliest pronunciation. None if a word is unknown."""
        if not all(map(self.phones_of, words)):
            return None
        return [phone for word in words for phone in self.phones_of(word)[0] if phone not in (SILENCE, SPOKEN_NOISE)]

    def phones_of(self, word: str) -> list[tuple[str, ...]]:
        """Each pronunciation, the likeliest first."""
        if word not in self._found:
            number, offsets = self.word_ids.get(word, NO_WORD), self.arrays.word_offsets
            rows = self._by_word[offsets[number] : offsets[number + 1]].tolist()
            self._found[word] = [self._entries[row].phones for row in rows if row]
        return self._found[word]

    @functools.cached_property
    def _by_word(self) -> Array:
        return np.lexsort((-self._entries.probabilities, self._word_of_entry))

    @functools.cached_property
    def _found(self) -> dict[str, list[tuple[str, ...]]]:
        return {}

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
    header |= {flag: True for flag in _FLAGS if getattr(lexicon, flag)}
    write_json(folder / "lexicon.json", "lexicon", header | {"landmarks": landmarks_of(lexicon.pronunciations)})


def load_lexicon(folder: Path) -> Lexicon:
    """Read what `save_lexicon` wrote. lexicon.txt may have been edited since, but not cut short."""
    header = read_json(folder / "lexicon.json", "lexicon")
    phones, pause, landmarks = map(header.get, ("phones", "initial_silence", "landmarks"))
    if not (
        isinstance(phones, list)
        and all(isinstance(phone, str) for phone in phones)
        and isinstance(pause, float)
        and 0 < pause < 1
        and all(isinstance(header.get(key, ""), str) for key in ("language", "letters"))
        and _is_spelling_table(header.get("spelling", []))
        and isinstance(landmarks, dict | None)
        and all(key.isdecimal() and int(key) for key in landmarks or ())
    ):
        raise KikitoriError(f"{folder / 'lexicon.json'} is damaged. Copy it again, or run the stage that writes it.")
    path = folder / "lexicon.txt"
    lines = read_lines(path)
    refuse_if_cut(path, lines, landmarks)
    entries = parse_entries(path, lines, tuple(phones))
    if UNKNOWN_WORD not in entries.words:  # the first word would take its number
        raise KikitoriError(
            f"{path} lacks its first line, '{UNKNOWN_WORD} 1 0.5 {SPOKEN_NOISE}'. Copy it again, or add that."
        )
    spelling = tuple((unit, tuple(values)) for unit, values in header.get("spelling", []))
    writing = Writing(header.get("language", ""), header.get("letters", ""), spelling)
    return Lexicon(tuple(phones), entries, pause, writing, *(bool(header.get(flag)) for flag in _FLAGS)).in_order()


def _is_spelling_table(rows: Any) -> bool:
    try:
        return all(isinstance(text, str) for unit, values in rows for text in (unit, *values))
    except (TypeError, ValueError):
        return False
