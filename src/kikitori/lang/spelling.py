"""Matching the words of transcripts and language models to a lexicon's spelling."""

import unicodedata
from collections.abc import Iterable

from kikitori.lang.lexicon import RESERVED_WORDS, UNKNOWN_WORD, Lexicon

_BRACKETS = {"<": ">", "[": "]", "{": "}"}


class Spelling:
    """A word that the lexicon lacks is tried without case, then without the punctuation around it.

    A match counts only if it is the one word of the lexicon that fits.
    """

    def __init__(self, words: Iterable[str]) -> None:
        self._exact = set(words)
        self._folded: dict[str, str | None] = {}
        for word in self._exact:
            folded = _fold(word)
            self._folded[folded] = None if folded in self._folded else word

    def match_case(self, word: str) -> str | None:
        return word if word in self._exact else self._folded.get(_fold(word))

    def match(self, word: str) -> str:
        """The lexicon's word; "" for mere punctuation; the word as it came if nothing fits."""
        if found := self.match_case(word):
            return found
        if is_tag(word):
            return UNKNOWN_WORD if word.lower() == UNKNOWN_WORD else word
        marks = "".join({c for c in word if unicodedata.category(c).startswith("P")})
        if not word.strip(marks):
            return ""
        outer = marks.replace("'", "").replace("’", "")
        for candidate in (word.strip(outer.replace(".", "")), word.strip(outer), word.strip(marks)):
            if found := self.match_case(candidate):
                return found
        return word

    def spoken(self, word: str, lexicon: Lexicon) -> str:
        """As `match`, but also "" for the marks of sentences and pauses."""
        match = "" if word in RESERVED_WORDS else self.match(word)
        return "" if match in lexicon.pause_words else match


def is_tag(word: str) -> bool:
    """A tag such as [noise] is not the word "noise"."""
    return _BRACKETS.get(word[0]) == word[-1]


def _fold(word: str) -> str:
    return word.casefold().replace("’", "'")
