"""The ways in which numbers and symbols are spoken. The words for numbers are the Unicode CLDR's."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any

from kikitori.lang.spoken import Spoken, languages, spoken_in

SYMBOLS = "&%+=@$€£"
NUMBER = r"\d+(?:[.,:/]\d+)*"
_MAX_DIGITS = 15  # a longer number is read digit by digit
_MAX_FORMS = 12


@functools.cache
def _engine(language: str) -> Any:
    from unicode_rbnf import RbnfEngine

    known = {name.lower(): name for name in RbnfEngine.get_supported_languages()} | {"nb": "no"}
    code = language.lower().replace("-", "_")
    name = known.get(code) or known.get(code.partition("_")[0])
    return RbnfEngine.for_language(name) if name else None


def has_numbers(language: str) -> bool:
    return bool(language) and _engine(language) is not None


def guess_language(is_word: Callable[[str], bool], least: int) -> str:
    """That of which `is_word` knows the most numbers from two to ten, if it knows at least so many."""
    from unicode_rbnf import RbnfEngine

    best, found = least - 1, ""
    for language in dict.fromkeys([*languages(), *sorted(RbnfEngine.get_supported_languages())]):
        count = sum(any(map(is_word, _spell(language, number, "cardinal"))) for number in range(2, 11))
        best, found = max((best, found), (count, language), key=lambda pair: pair[0])
        if count >= 8:
            break
    return found


def _spell(language: str, number: int, purpose: str) -> list[str]:
    """Every gender and case, the usual form first. Soft hyphens show the parts of a compound."""
    from unicode_rbnf import FormatOptions, FormatPurpose

    engine, kind = _engine(language), FormatPurpose[purpose.upper()]
    names = [
        n
        for n, ruleset in engine.rulesets.items()
        if not ruleset.is_private and FormatPurpose.from_ruleset_name(n) == kind
    ]
    forms = []
    for name in sorted(names, key=lambda name: (name != "spellout-numbering", len(name))):
        with contextlib.suppress(Exception):  # the rules of some languages fail on some numbers, each in its own way
            forms.append(engine.format_number(number, kind, [name], options=FormatOptions.PRESERVE_SOFT_HYPENS).text)
    return [form for form in dict.fromkeys(forms) if form and not re.search(r"\d", form)]


def ordinals(number: int, language: str) -> list[str]:
    return _spell(language, number, "ordinal")


def symbol_forms(symbol: str, language: str) -> list[str]:
    return list(spoken_in(language).symbols.get(symbol, ()))


@functools.cache
def ordinal_endings() -> str:
    """A pattern for those of all languages, since many that spoken.toml lacks write them as a neighbour does."""
    endings = {ending for spoken in languages().values() for ending in spoken.ordinal_endings}
    return "|".join(map(re.escape, sorted(endings, key=lambda ending: (-len(ending), ending))))


def spoken_forms(text: str, language: str, full_stop: bool = False) -> list[str]:
    """Of a number with any sign, currency or ending, the usual first; none if `text` is something else.

    A `full_stop` after it marks an ordinal in many languages.
    """
    pattern = rf"([%$€£]?)({NUMBER})(?:({ordinal_endings()})|('?s)|([%$€£]))?"
    if not (match := re.fullmatch(pattern, text, re.IGNORECASE)) or not has_numbers(language):
        return []
    before, digits, ordinal, plural, after = match.groups()
    spoken = spoken_in(language)
    if ordinal:
        forms = ordinals(int(digits), language) if digits.isdecimal() and len(digits) <= _MAX_DIGITS else []
    elif plural:
        decade = _spell(language, int(digits), "year") if spoken.plural and re.fullmatch(r"\d{1,4}", digits) else []
        forms = [_plural(form, spoken) for form in decade]
    else:
        forms = list(_quantities(digits, language))
    if full_stop and spoken.full_stop_marks_ordinals and digits.isdecimal() and len(digits) < 4:
        forms = forms[:4] + ordinals(int(digits), language)
    if symbol := before or after:
        forms = _with_unit(forms[:4], symbol, digits, language)
    return list(dict.fromkeys(forms))[:_MAX_FORMS]


def _plural(form: str, spoken: Spoken) -> str:
    for pattern, replacement in spoken.plural:
        form = re.sub(pattern, replacement, form)
    return form


def _with_unit(forms: list[str], symbol: str, digits: str, language: str) -> list[str]:
    spoken, units = spoken_in(language), symbol_forms(symbol, language)
    units = units[::-1] if digits == "1" and symbol != "%" else units
    leads = symbol == "%" and spoken.percent_comes_first
    forms = [f"{unit} {form}" if leads else f"{form} {unit}" for form in forms for unit in units]
    if symbol != "%" and (price := re.fullmatch(r"(\d{1,9})[.,](\d\d)", digits)) and units:
        whole, cents = (_usual(part, language) for part in price.groups())
        prices = ["{whole} {unit} {cents}", "{whole} {cents}"] if int(price[2]) else ["{whole} {unit}"]
        return [form.format(whole=whole, unit=units[0], cents=cents) for form in (*prices, *spoken.prices)] + forms
    return forms


def _usual(digits: str, language: str) -> str:
    if len(digits) > _MAX_DIGITS:
        return _one_by_one(digits, language)[0]
    return " ".join(_spell(language, int(digits), "cardinal")[:1])


def _one_by_one(digits: str, language: str) -> list[str]:
    spoken = spoken_in(language)
    forms = [
        " ".join((not int(digit) and zero) or _usual(digit, language) for digit in digits)
        for zero in ("", *spoken.other_zeros)
    ]
    doubled = [re.sub(r"\b(\w+) \1\b", spoken.doubled.format(r"\1"), form) for form in forms if spoken.doubled]
    return list(dict.fromkeys([*forms, *doubled]))


def _quantities(digits: str, language: str) -> Iterator[str]:
    spoken = spoken_in(language)
    separators = ".,".replace(spoken.decimal_mark, "")
    is_grouped = re.fullmatch(rf"[^0]\d{{0,2}}([{separators}]\d{{3}})+", digits)
    if is_grouped:
        yield from _whole(re.sub("[.,]", "", digits), language, year=False)
    if digits.isdecimal():
        if int(digits[0]) or len(digits) == 1:
            yield from _whole(digits, language, year=len(digits) == 4)
        if len(digits) > 1 or not int(digits):
            yield from _one_by_one(digits, language)
    elif (decimal := re.fullmatch(r"([\d.,]+)[.,](\d+)", digits)) and not (is_grouped and spoken.decimal_mark):
        whole, rest = _usual(re.sub("[.,]", "", decimal[1]), language), _usual(decimal[2], language)
        yield from (f"{whole} {spoken.point} {form}" for form in (*_one_by_one(decimal[2], language), rest))
        yield f"{whole} {rest}"
    elif spoken.full_hours and (clock := re.fullmatch(r"(\d\d?):0(\d)", digits)):
        hour, minute = (_usual(part, language) for part in clock.groups())
        forms = spoken.early_minutes if int(clock[2]) else spoken.full_hours
        yield from (form.format(hour=hour, minute=minute) for form in forms)
    elif re.search("[:/]", digits):
        if spoken.fractions and (fraction := re.fullmatch(r"(\d)/([2-9])", digits)):
            count = _usual(fraction[1], language)
            part = spoken.fractions.get(fraction[2]) or ordinals(int(fraction[2]), language)[0]
            is_one = int(fraction[1]) == 1
            yield from (
                [f"{count} {part}", f"{spoken.for_one} {part}"] if is_one else [f"{count} {_plural(part, spoken)}"]
            )
        yield " ".join(_usual(part, language) for part in re.split("[.,:/]", digits))


def _whole(digits: str, language: str, year: bool) -> Iterator[str]:
    if len(digits) > _MAX_DIGITS:
        return
    spoken, one = spoken_in(language), f"{_usual('1', language)} "
    forms = _spell(language, number := int(digits), "cardinal")
    years = _spell(language, number, "year") if year else []
    yield from [*years, *forms[:6]] if 1100 <= number < 2000 else [*forms[:6], *years]
    if spoken.for_one:
        yield from (f"{spoken.for_one} {form.removeprefix(one)}" for form in forms if form.startswith(one))
    if spoken.hundreds_in_pairs and 100 < number < 1000 and number % 100 >= 10:
        yield " ".join(_usual(str(part), language) for part in divmod(number, 100))
