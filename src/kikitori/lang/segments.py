"""Cutting a word into segments: letters with the marks that belong to them, as in t͡ʃʰ, aː, ɛ̃́, ᵐb and ˈa."""

import re
import unicodedata
from collections.abc import Collection, Sequence

TONE_LETTERS = "˥˦˧˨˩" + "".join(map(chr, range(0xA700, 0xA717)))
STRESS_MARKS = "ˈˌ"
TIE_BARS = "\u0361\u035c"
VOWEL_LETTERS = "aeiouyɑɐɒæɶɛəǝɘɚɜɝɞɪɩɨɔɵʊʉɯʌɤøœʏαεηιουωаеиоуыэюяіє"

_TONE_ACCENTS = "\u0300\u0301\u0302\u0304\u030b\u030c\u030f\u1dc4-\u1dc9"
_TONE_DIGITS = frozenset("0123456")
_STEPS = "ꜛꜜ"  # of tone, written before the syllable
_NASAL_ONSETS = "ᵐᶬⁿᶯᶮᵑᶰ"
_EJECTIVE = "ʼ"
# The vowel signs of Indic and other scripts are not among these: they are sounds of their own.
_DIACRITICS = "\u0300-\u036f\u1ab0-\u1aff\u1dc0-\u1dff"
_MODIFIERS = f"ʰ-ʸˀˁːˑ˔˕˞ˠ-ˤ\u1d2c-\u1d61\u1d9b-\u1dbfⁿ¹²³⁴⁵{TONE_LETTERS}"
_NO_CONSONANT = f"{VOWEL_LETTERS}{_DIACRITICS}{_MODIFIERS}{_EJECTIVE}{STRESS_MARKS}"
_ONSET = f"[{_NASAL_ONSETS}](?=[^{_NO_CONSONANT}])"
_MARKS = f"(?:[{TIE_BARS}].|(?!{_ONSET})[{_DIACRITICS}{_MODIFIERS}])*"
# After a vowel, and at the start of a word, many alphabets write a glottal stop with the mark of an ejective.
_SEGMENT = re.compile(
    f"[{STRESS_MARKS}{_STEPS}]*(?:{_ONSET})?(?:[^{_NO_CONSONANT}]{_MARKS}{_EJECTIVE}{_MARKS}|.{_MARKS})", re.DOTALL
)


def split_segments(word: str) -> list[str]:
    """Each is in NFC. Stress and a nasal onset go with the letter after them, and other marks with the one before."""
    return [_composed(segment) for segment in _SEGMENT.findall(_decomposed(word))]


def with_tone_digits(segments: Sequence[str], letters: str) -> list[str]:
    """The digits of ma55 go with the letter before them, unless the spelling has them as `letters`."""
    joined: list[str] = []
    for segment in segments:
        if joined and not joined[-1][0].isdigit() and segment in _TONE_DIGITS and segment not in letters:
            joined[-1] += segment
        else:
            joined.append(segment)
    return joined


def without_tone(text: str) -> str:
    """Nor stress. An accent is a tone only on a vowel, since č and ń are consonants of their own."""
    decomposed = re.sub(f"[{TONE_LETTERS}{STRESS_MARKS}{_STEPS}¹²³⁴⁵]", "", _decomposed(text))
    vowels = f"[{VOWEL_LETTERS}][{_DIACRITICS}]+"
    plain = re.sub(vowels, lambda run: re.sub(f"[{_TONE_ACCENTS}]", "", run[0]), decomposed)
    return _composed(plain)


def join_units(segments: Sequence[str], units: Collection[str], longest: int) -> list[str]:
    """From the left, make the longest of the `units` that fits, in any tone. None has over `longest` segments."""
    joined, start = [], 0
    while start < len(segments):
        texts = ["".join(segments[start:end]) for end in range(min(start + longest, len(segments)), start, -1)]
        text = next((text for text in texts[:-1] if text in units or without_tone(text) in units), texts[-1])
        joined.append(text)
        start += len(texts) - texts.index(text)
    return joined


def _decomposed(text: str) -> str:
    """Only in the alphabets that have accents; a syllable of kana stays whole."""
    return re.sub("[\u00c0-\u04ff\u1e00-\u1fff]+", lambda run: unicodedata.normalize("NFD", run[0]), text)


def _composed(text: str) -> str:
    """The letters of a Hangul syllable stay apart."""
    return re.sub("[^\u1100-\u11ff]+", lambda run: unicodedata.normalize("NFC", run[0]), text)
