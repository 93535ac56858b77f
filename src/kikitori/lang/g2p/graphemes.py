"""The letters of a spelling, as the model sees them."""

import re
import unicodedata
from collections.abc import Container

MAX_LETTERS = 100  # anything longer is no word

_HANGUL = re.compile("[가-힣]+")
_APOSTROPHES = re.compile("[’‘]")
_ACCENTS = re.compile("[\u0300-\u036f]")  # and no other marks: those of Indic scripts, Thai and kana are sounds
_SPOKEN_PUNCTUATION = "#%&@§‰"


def letters_of(spelling: str) -> str:
    """One code point for each letter. Hangul syllables are taken apart, so that unseen ones can be read."""
    if spelling.isascii():
        return spelling.lower()
    composed = unicodedata.normalize("NFC", _APOSTROPHES.sub("'", spelling).casefold())
    return _HANGUL.sub(lambda syllables: unicodedata.normalize("NFD", syllables[0]), composed)


def known_letters(spelling: str, alphabet: Container[str]) -> str:
    """The spelling in this alphabet, or "" if that would lose a letter that may be spoken."""
    letters = ""
    for letter in letters_of(spelling):
        for part in letter if letter in alphabet else _plain(letter, alphabet):
            if part in alphabet:
                letters += part
            elif not _is_silent(part):
                return ""
    return letters


def is_ideograph(letter: str) -> bool:
    return unicodedata.name(letter, "").startswith("CJK")


def _plain(letter: str, alphabet: Container[str]) -> str:
    """Without its width or ligature, and with only as many accents as the alphabet has: ế may become ê or e."""
    parts = unicodedata.normalize("NFKD", letter).casefold()
    for size in range(len(parts), 0, -1):
        if (composed := unicodedata.normalize("NFC", parts[:size])) in alphabet:
            return composed + parts[size:]
    return parts


def _is_silent(letter: str) -> bool:
    kind = unicodedata.category(letter)
    return (kind[0] in "PZ" or kind == "Cf" or bool(_ACCENTS.match(letter))) and letter not in _SPOKEN_PUNCTUATION
