"""How a language is written: its case, which marks are letters, and which characters are not there to be read."""

import functools
import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from kikitori.base.errors import KikitoriError
from kikitori.lang.segments import TONE_LETTERS, join_units, split_segments, with_tone_digits

SpellingTable = tuple[tuple[str, tuple[str, ...]], ...]  # each unit with its values in IPA; "" is silent

# Thai and Lao, Tibetan and Myanmar, Khmer, kana, and Chinese characters.
UNSPACED = "[\u0e00-\u0eff\u0f00-\u109f\u1780-\u17ff\u3005\u3040-\u30ff\u3400-\u9fff\uf900-\ufaff\U00020000-\U0003134f]"
_APOSTROPHES = str.maketrans(dict.fromkeys("’‘‛`´′＇", "'") | dict.fromkeys("‐‑", "-"))
_APOSTROPHE_LETTERS = str.maketrans(dict.fromkeys("ʼʻʹꞌ", "'"))  # letters of many alphabets, and typed for ' in others
_JOINERS = "\u200c\u200d"
_NO_JOINING = ("LATIN", "CYRILLIC", "GREEK")
_DOTLESS_I = ("tr", "tur", "az", "aze", "azj", "crh", "gag", "tt", "tat")
_IPA_MARKS = TONE_LETTERS + "˞˔˕ꜛꜜ"
_HANGUL = range(0xAC00, 0xD7A4)


@dataclass(frozen=True)
class Writing:
    language: str = ""  # a code such as en or pt-BR
    letters: str = ""  # marks that are letters in this spelling
    spelling: SpellingTable = ()

    def __post_init__(self) -> None:
        if self.language and not re.fullmatch(r"[A-Za-z]{2,3}([-_][A-Za-z0-9]{2,8})*", self.language):
            raise KikitoriError(f"--language {self.language}: give a code of two or three letters, as in en or pt-BR.")

    @functools.cached_property
    def base_language(self) -> str:
        return without_region(self.language)

    @functools.cached_property
    def units(self) -> dict[str, tuple[str, ...]]:
        """The table of the spelling, by units in the form that `letters_of` gives."""
        return {"".join(self.segments_of(self.visible(unit))): values for unit, values in self.spelling}

    @functools.cached_property
    def marks(self) -> str:
        """Whatever must count as a letter, though it may not be one by Unicode."""
        declared = self.letters + "".join(unit for unit, _ in self.spelling)
        return declared.translate(_APOSTROPHES).replace(" ", "")

    def is_letter(self, character: str) -> bool:
        return unicodedata.category(character)[0] in "LMN" or character in _IPA_MARKS or character in self.marks

    def visible(self, token: str) -> str:
        """In NFC, with one kind of apostrophe and hyphen, and nothing invisible but a joiner that a script needs."""
        if token.isascii() and "`" not in token:
            return token
        kept = ""
        for c in unicodedata.normalize("NFC", token):
            joins = c in _JOINERS and kept[-1:] and unicodedata.category(kept[-1])[0] in "LM"
            if unicodedata.category(c) != "Cf" or (
                joins and not unicodedata.name(kept[-1], "").startswith(_NO_JOINING)
            ):
                kept += c
        kept = unicodedata.normalize("NFC", kept).translate(_APOSTROPHES)
        return kept.translate(_APOSTROPHE_LETTERS) if self.is_letter("'") else kept

    def lower(self, word: str) -> str:
        if self.base_language in _DOTLESS_I:
            word = word.replace("I", "ı")
        return unicodedata.normalize("NFC", word.replace("İ", "i").lower())

    def upper(self, word: str) -> str:
        return (word.replace("i", "İ") if self.base_language in _DOTLESS_I else word).upper()

    def folded(self, word: str) -> str:
        """What two spellings of one word have in common. This also equates ß with ss, and the two small sigmas."""
        if self._folds_by_case_alone(word):
            return word.lower()
        key = self.lower(self.visible(word)).casefold().translate(_APOSTROPHE_LETTERS)
        return "".join(c for c in key if c not in _JOINERS)

    def all_folded(self, words: Collection[str]) -> list[str]:
        return list(map(str.lower if self._folds_by_case_alone("".join(words)) else self.folded, words))

    def _folds_by_case_alone(self, text: str) -> bool:
        return text.isascii() and "`" not in text and not ("I" in text and self.base_language in _DOTLESS_I)

    def stripped(self, word: str, keep: str = "") -> str:
        """Without the punctuation around it."""
        kept = [i for i, c in enumerate(word) if c in keep or self.is_letter(c)]
        end = kept[-1] + 1 if kept else 0
        return word[kept[0] : end + (word[end : end + 1] == _JOINERS[1])] if kept else ""  # Malayalam ends words so

    def plain(self, token: str) -> str:
        return self.lower(self.stripped(self.visible(token)))

    def segments_of(self, word: str) -> list[str]:
        """A Hangul syllable is taken apart."""
        apart = "".join(unicodedata.normalize("NFD", c) if ord(c) in _HANGUL else c for c in word)
        letters = "".join(filter(self.is_letter, apart)).replace("ς", "σ")
        segments = list(letters) if letters.isascii() else split_segments(letters)
        return segments if letters.isalpha() else with_tone_digits(segments, self.marks)

    def letters_of(self, word: str) -> tuple[str, ...]:
        """Its segments, of which the spelling may join some into one unit."""
        segments = self.segments_of(word)
        return tuple(join_units(segments, self.units, max(map(len, self.units))) if self.units else segments)

    @staticmethod
    def word_of(letters: Sequence[str]) -> str:
        """The way back, but for marks that are no letters."""
        return re.sub("(?<=.)σ$", "ς", unicodedata.normalize("NFC", "".join(letters)))


def is_unspaced(text: str) -> bool:
    """Is it mostly in a script that puts no spaces between words?"""
    return not text.isascii() and 2 * len(re.findall(UNSPACED, text)) > sum(map(str.isalpha, text))


def without_region(language: str) -> str:
    """As pt for pt-BR."""
    return re.split("[-_]", language.lower())[0]
