"""What the letters of an unknown language are likely to stand for.

IPA is taken as it is. Other Latin letters get the values of latin.tsv. Any other script is first romanised by uroman
(Hermjakob, May and Knight, 2018).
"""

import functools
import itertools
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path

from kikitori.lang.ipa import arpabet_to_ipa, read_ipa
from kikitori.lang.segments import VOWEL_LETTERS, join_units, without_tone
from kikitori.lang.spelling_table import read_spelling_table
from kikitori.lang.writing import Writing

Values = tuple[str, ...]  # in IPA, the likeliest first; "" is silent

_ONLY_IN_IPA = re.compile("[ːˑˈˌʰʲˠˤ˞\u0361\u035c\u032a\u0329\u0325\u032f˥-˩ɡɾɹʁχʃʒʂʐɕʑʈɳɟɪʌɑɐɒɯɤɜɦɸɭʎɬɮʀɴ]")
_IPA_SHARE = 0.1  # of the words have such a sign; an alphabet may borrow one or two, but seldom for common sounds
_LATIN_SHARE = 0.5  # of the letters; then a Greek one among them is borrowed
_FEWEST_VOWELS = 0.3  # share of the romanised letters; a script with fewer does not write its short vowels
_ROMANISED_PAIRS = ("ch", "dh", "dz", "gh", "kh", "ng", "ph", "sh", "th", "ts", "zh")
_MOST_VALUES = 4


class LikelySounds:
    """For one corpus. `table` starts with the units that words are to be cut into, and grows on demand."""

    def __init__(self, words: Sequence[str], writing: Writing) -> None:
        self._writing = writing
        self._is_ipa = sum(bool(_ONLY_IN_IPA.search(word)) for word in words) >= _IPA_SHARE * len(words)
        self._is_arpabet = all(map(arpabet_to_ipa, words)) and any(word[1:] for word in words)
        letters = [c for word in words for c in word if unicodedata.category(c) in ("Ll", "Lu", "Lo")]
        self._is_latin = sum(map(_is_latin, letters)) >= _LATIN_SHARE * len(letters)
        self.table = {unit: values or self._guess(unit) for unit, values in writing.units.items()}
        self.table = self._romanised([word for word in words if not self._is_covered(word)]) | self.table
        # The pairs of letters that may be one sound. A user's table has all that are.
        self.doubtful = set() if self._is_ipa or writing.units else {unit for unit in _latin() if unit[1:]}
        self.table |= {unit: _latin()[unit] for unit in self.doubtful}
        self._longest = max(map(len, self.table), default=1)

    def units_of(self, word: str) -> list[str]:
        return join_units(self._writing.segments_of(word), self.table, self._longest)

    def key_of(self, unit: str) -> str:
        """The unit's row of `table`, which all its tones share. The row has no values if nothing is known."""
        key = unit if unit in self.table or unit in _latin() else without_tone(unit) or unit
        if key not in self.table:
            self.table[key] = self._guess(key)
        return key

    def of_phone(self, phone: str) -> Values:
        """For a phone of a lexicon. The `words` must have been all its phones."""
        if self._is_arpabet:
            return (arpabet_to_ipa(phone),)
        return self.table[self.key_of(self._writing.lower(phone))]

    def _is_covered(self, word: str) -> bool:
        units = self._writing.letters_of(word)
        return all(without_tone(unit) in self.table or unit in self.table or self._read(unit) for unit in units)

    def _guess(self, unit: str) -> Values:
        segments = self._writing.segments_of(unit)
        if len(segments) == 1 and (values := self._read(unit)):
            return values
        if len(segments) > 1 and all(map(self._read, segments)):
            return (unit,) if self._is_ipa and read_ipa(unit) else _latin_values(segments, _latin())
        return _latin_values(latin) if (latin := _romanise(unit)) else ()

    def _read(self, segment: str) -> Values:
        """Empty if it needs romanising. A digit is taken for a tone, and a colon for length."""
        if not any(unicodedata.category(c)[0] in "LM" or c == "'" for c in segment):
            return ("",)
        segment = segment.rstrip("0123456789")
        if self._is_ipa and read_ipa(segment):
            return ("y", "j") if segment == "y" else (segment,)
        is_readable = self._is_latin or any(map(_is_latin, segment)) or segment in "'ʼʻ"
        return _latin_letter(segment) if is_readable else ()

    def _romanised(self, words: Sequence[str]) -> dict[str, Values]:
        """The parts that the romaniser makes of the words, each with all that it makes of that part."""
        found: dict[str, Counter[str]] = defaultdict(Counter)
        for word in words:
            for written, latin in _romaniser()(word):
                if (unit := "".join(self._writing.segments_of(written))) and not self._read(unit):
                    found[without_tone(unit) or unit][latin] += 1
        text = "".join(latin * count for counts in found.values() for latin, count in counts.items())
        lacks_vowels = sum(c in VOWEL_LETTERS for c in text) < _FEWEST_VOWELS * len(text) and not self._is_latin
        table = {}
        for unit, counts in found.items():
            ranked = itertools.zip_longest(*(_latin_values(text) for text, _ in counts.most_common()))
            values = [value for rank in ranked for value in rank if value is not None]
            if lacks_vowels and values and values[0] and values[0][-1] not in VOWEL_LETTERS:
                values.insert(1, values[0] + "ə")
            table[unit] = tuple(dict.fromkeys(values))[:_MOST_VALUES]
        return table


def _is_latin(letter: str) -> bool:
    return unicodedata.name(letter, "").startswith("LATIN") or letter in "βθχ"


@functools.cache
def _latin() -> dict[str, Values]:
    return dict(read_spelling_table(Path(__file__).with_name("latin.tsv")))


def _latin_letter(segment: str) -> Values:
    """Marks that the table does not explain stay on each value."""
    text = unicodedata.normalize("NFD", segment)
    spans = sorted(itertools.combinations(range(len(text) + 1), 2), key=lambda span: span[0] - span[1])
    for start, end in spans if "\u0361" not in text else ():
        if values := _latin().get(unicodedata.normalize("NFC", text[start:end])):
            marked = (value and unicodedata.normalize("NFC", text[:start] + value + text[end:]) for value in values)
            return tuple(value for value in marked if not value or read_ipa(value))
    return (segment,) if read_ipa(segment) else ()


def _latin_values(segments: Sequence[str], pairs: Collection[str] = _ROMANISED_PAIRS) -> Values:
    """Of letters in a row, where a doubled one is long."""
    choices = []
    for unit, run in itertools.groupby(join_units(segments, pairs, 3)):
        values = _latin().get(unit) or _latin_letter(unit) or ("",)
        choices.append([value and value + "ː" for value in values] if len(list(run)) > 1 else list(values))
    ranked = sorted(itertools.islice(itertools.product(*map(enumerate, choices)), 256), key=_total_rank)
    return tuple(dict.fromkeys("".join(value for _, value in parts) for parts in ranked))[:_MOST_VALUES]


def _total_rank(parts: Iterable[tuple[int, str]]) -> int:
    return sum(rank for rank, _ in parts)


def _romanise(unit: str) -> str:
    return "".join(latin for _, latin in _romaniser()(unit))


@functools.cache
def _romaniser() -> Callable[[str], list[tuple[str, str]]]:
    """Gives the parts of a word, each with its Latin letters. It takes some seconds to load."""
    import uroman

    romaniser = uroman.Uroman()

    def parts(word: str) -> list[tuple[str, str]]:
        word = unicodedata.normalize("NFC", word)
        edges = romaniser.romanize_string(word, rom_format=uroman.RomFormat.EDGES)
        return [(word[edge.start : edge.end], re.sub("[^a-z']", "", edge.txt.lower())) for edge in edges]

    return parts
