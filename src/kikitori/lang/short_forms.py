"""Further ways to say a token that is short for something: an abbreviation, a Roman numeral or an acronym."""

import functools
import re

from kikitori.lang import numbers
from kikitori.lang.spoken import languages, spoken_in

_ROMAN = re.compile(r"(?=.)M{0,2}(CM|CD|D?C{0,3})(XC|XL|L?X{0,3})(IX|IV|V?I{0,3})")
_ROMAN_DIGITS = {"I": 1, "V": 5, "X": 10, "L": 50, "C": 100, "D": 500, "M": 1000}
_LONGEST_ACRONYM = 6


def may_be_expanded(core: str) -> bool:
    """In some language. `core` is a token without the punctuation around it."""
    return core in _all_abbreviations() or bool(_ROMAN.fullmatch(core))


def expansions(core: str, language: str) -> list[str]:
    spoken = spoken_in(language)
    found = [form for short, forms in spoken.abbreviations.items() if core in _spellings(short) for form in forms]
    if _ROMAN.fullmatch(core) and numbers.has_numbers(language):
        values = [_ROMAN_DIGITS[digit] for digit in core]
        value = sum(-v if v < following else v for v, following in zip(values, [*values[1:], 0], strict=True))
        ordinals = numbers.ordinals(value, language)
        found += numbers.spoken_forms(str(value), language)[:1]
        found += [form.format(ordinal) for form in (*spoken.after_names, "{}") for ordinal in ordinals[:4]]
    return found


def acronym_letters(core: str) -> list[str]:
    """As of BBC, U.S.A, e.g or PhD; the last keeps the s of a plural. None if it is no acronym."""
    if re.fullmatch(r"([^\W\d_]\.)+[^\W\d_]", core):
        return core.split(".")
    stem = re.sub("'?s$", "", core)
    if not (stem.isalpha() and len(stem) <= _LONGEST_ACRONYM and sum(map(str.isupper, stem)) >= max(2, len(stem) - 1)):
        return []
    return [*stem[:-1], stem[-1] + "'s" * (stem != core)]


def _spellings(short: str) -> set[str]:
    """It may lack its full stop, or open a sentence."""
    short = short.removesuffix(".")
    return {short, short[0].upper() + short[1:]}


@functools.cache
def _all_abbreviations() -> set[str]:
    return {form for spoken in languages().values() for short in spoken.abbreviations for form in _spellings(short)}
