"""Pronunciations for the words that a lexicon lacks: from their letters, from their parts, or by a guess."""

import functools
import logging
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from kikitori.base.errors import counted, examples
from kikitori.io.files import write_lines
from kikitori.lang.lexicon import Lexicon, Pronunciation
from kikitori.lang.segments import without_tone
from kikitori.lang.word_finder import WordFinder

if TYPE_CHECKING:
    from kikitori.lang.g2p import Pronouncer

log = logging.getLogger(__name__)

Phones = tuple[str, ...]

MIN_RELIABILITY = 0.6  # of the guessed phones are right; a lexicon of a few dozen words teaches less
_GUESSES, _MIN_PROBABILITY = 3, 0.02
_PAUSE = 0.2  # the chance of one after a new word


class Guesser:
    """The model for guesses is that in `folder`; if there is none, it is learnt from the lexicon when first needed."""

    def __init__(self, lexicon: Lexicon, folder: Path | None = None) -> None:
        self._lexicon = lexicon
        self._folder = folder
        self.guessed: dict[str, list[Pronunciation]] = {}  # so far; words spelled with letters are no guesses

    @functools.cached_property
    def pronouncer(self) -> "Pronouncer | None":
        from kikitori.lang.g2p import load_pronouncer, train_pronouncer

        writing, entries = self._lexicon.writing, self._lexicon.pronunciations
        stored = load_pronouncer(self._folder) if self._folder else None
        return stored or train_pronouncer(
            (writing.lower(writing.visible(entry.word)), entry.phones) for entry in entries
        )

    def entries(self, words: Iterable[str]) -> list[Pronunciation]:
        """For those of the words that the lexicon lacks, as far as anything can be said of them."""
        found = []
        for word in sorted(set(words) - self._lexicon.word_ids.keys()):
            if re.fullmatch(r"[<\[{].*[>\]}]", word):
                continue
            spelled = self._lexicon.from_letters
            ways = self._spelled(word) if spelled else list(self._with_clitic(word)) or self._guesses(word)
            found += (
                guessed := [Pronunciation(word, phones, chance, 0.5 if spelled else _PAUSE) for phones, chance in ways]
            )
            if guessed and not spelled:
                self.guessed[word] = guessed
        return found

    def _spelled(self, word: str) -> list[tuple[Phones, float]]:
        writing = self._lexicon.writing
        parts = [self._as_phones(letter) for letter in writing.letters_of(writing.lower(word))]
        return [(tuple(phone for part in parts for phone in part), 1.0)] if parts and all(parts) else []

    def _as_phones(self, unit: str) -> Phones:
        """A unit that training never had is taken in its parts, or in another tone, or without its marks."""
        known, writing = self._lexicon.phones, self._lexicon.writing
        if unit in known:
            return (unit,)
        plain = without_tone(unit)
        letters = [c for c in unicodedata.normalize("NFD", unit) if unicodedata.category(c) in ("Ll", "Lo")]
        tones = [[phone] for phone in known if without_tone(phone) == plain]
        ways = ([plain], *tones, list(unit), list(plain), writing.segments_of(unit), letters)
        return next((tuple(way) for way in ways if way and all(part in known for part in way)), ())

    def _guesses(self, word: str) -> list[tuple[Phones, float]]:
        model, known = self.pronouncer, set(self._lexicon.phones)
        if model is None or model.reliability < MIN_RELIABILITY:
            return []
        guesses = model.guess(self._lexicon.writing.lower(word), _GUESSES)
        return [
            (phones, chance) for phones, chance in guesses if chance >= _MIN_PROBABILITY and known.issuperset(phones)
        ]

    def _with_clitic(self, word: str) -> Iterator[tuple[Phones, float]]:
        """As in "criminal's" or "l'eau": a known word, and each sound that the lexicon gives the clitic elsewhere."""
        for stem, clitic in self._splits(word):
            sounds = self._clitics[clitic].most_common(_GUESSES)
            for phones in self._lexicon.phones_of(stem)[:2]:
                for sound, count in sounds:
                    yield phones + sound if clitic[0] == "'" else sound + phones, (count / sounds[0][1]) ** 0.5

    def _splits(self, word: str) -> Iterator[tuple[str, str]]:
        if "'" in word:
            first, last = word.index("'") + 1, word.rindex("'")
            for stem, clitic in ((word[:last], word[last:]), (word[first:], word[:first])):
                if len(stem) >= len(clitic) > 1 and (known := self._finder.match_case(stem)):
                    yield known, clitic.lower()

    @functools.cached_property
    def _clitics(self) -> dict[str, Counter[Phones]]:
        sounds: dict[str, Counter[Phones]] = defaultdict(Counter)
        for entry in self._lexicon.pronunciations:
            for stem, clitic in self._splits(entry.word):
                for phones in self._lexicon.phones_of(stem):
                    size = len(phones) if clitic[0] == "'" else len(entry.phones) - len(phones)
                    head, tail = entry.phones[:size], entry.phones[size:]
                    if head and tail and phones == (head if clitic[0] == "'" else tail):
                        sounds[clitic][tail if clitic[0] == "'" else head] += 1
        return sounds

    @functools.cached_property
    def _finder(self) -> WordFinder:
        return WordFinder(self._lexicon.vocabulary, self._lexicon.writing)


def lexicon_lines(entries: Iterable[Pronunciation]) -> Iterator[str]:
    """As --lexicon reads them."""
    return (f"{entry.word} {' '.join(entry.phones)}" for entry in entries)


def report_guesses(guesser: Guesser, listing: Path | None) -> None:
    if guesser.guessed:
        words, see = list(guesser.guessed), f"; see {listing}" if listing else ""
        log.info("Guessed the pronunciation of %s: %s%s.", counted(len(words), "word"), examples(words), see)
        if listing:
            write_lines(listing, lexicon_lines(entry for entries in guesser.guessed.values() for entry in entries))
