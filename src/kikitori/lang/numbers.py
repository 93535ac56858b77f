"""The ways in which numbers and symbols are spoken. The words for numbers are the Unicode CLDR's."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any

from kikitori.lang.writing import without_region

SYMBOLS = "&%+=@$€£"
# For each of SYMBOLS in turn, its spoken forms.
_SPOKEN = {
    "en": "and; percent, per cent; plus; equals; at; dollars, dollar; euros, euro; pounds, pound",
    "de": "und; prozent; plus; gleich; at; dollar; euro; pfund",
    "es": "y; por ciento; más; igual; arroba; dólares, dólar; euros, euro; libras, libra",
    "fr": "et; pour cent; plus; égale; arobase; dollars, dollar; euros, euro; livres, livre",
    "it": "e; per cento; più; uguale; chiocciola; dollari, dollaro; euro; sterline, sterlina",
    "nl": "en; procent; plus; is; apenstaartje; dollar; euro; pond",
    "pl": "i; procent; plus; równa się; małpa; dolarów, dolary, dolar; euro; funtów, funty, funt",
    "pt": "e; por cento; mais; igual; arroba; dólares, dólar; euros, euro; libras, libra",
    "ru": "и; процентов, процента, процент; плюс; равно; собака; долларов, доллара, доллар; евро; фунтов, фунта, фунт",
    "sv": "och; procent; plus; är; snabel-a; dollar; euro; pund",
    "tr": "ve; yüzde; artı; eşittir; et; dolar; avro, euro; sterlin",
}
_POINTS = {"en": "point", "de": "komma", "es": "coma", "fr": "virgule", "it": "virgola", "nl": "komma"}
_POINTS |= {"pl": "przecinek", "pt": "vírgula", "ru": "запятая", "sv": "komma", "tr": "virgül"}
_ORDINAL_ENDINGS = r"st|nd|rd|th|ers?|res?|ère|è?me|e|ste|de|te[nrms]?|\.?[ºª°]|o|a|:[ae]|-[а-я]{1,3}"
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
    for language in dict.fromkeys([*_SPOKEN, *sorted(RbnfEngine.get_supported_languages())]):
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


def symbol_forms(symbol: str, language: str) -> list[str]:
    spoken = _SPOKEN.get(without_region(language))
    return spoken.split("; ")[SYMBOLS.index(symbol)].split(", ") if spoken else []


def spoken_forms(text: str, language: str, full_stop: bool = False) -> list[str]:
    """Of a number with any sign, currency or ending, the usual first; none if `text` is something else.

    A `full_stop` after it marks an ordinal in many languages.
    """
    pattern = rf"([%$€£]?)({NUMBER})(?:({_ORDINAL_ENDINGS})|('?s)|([%$€£]))?"
    if not (match := re.fullmatch(pattern, text, re.IGNORECASE)) or not has_numbers(language):
        return []
    before, digits, ordinal, plural, after = match.groups()
    base = without_region(language)
    if ordinal:
        forms = _spell(language, int(digits), "ordinal") if digits.isdecimal() and len(digits) <= _MAX_DIGITS else []
    else:
        forms = list(_quantities(digits, language, base))
    if plural:
        decade = _spell(language, int(digits), "year") if base == "en" and re.fullmatch(r"\d{1,4}", digits) else []
        forms = [re.sub("y$", "ie", form) + "s" for form in decade]
    if full_stop and base != "en" and digits.isdecimal() and len(digits) < 4:
        forms = forms[:4] + _spell(language, int(digits), "ordinal")
    if symbol := before or after:
        units = symbol_forms(symbol, language)
        units = units[::-1] if digits == "1" and symbol != "%" else units
        leads = symbol == "%" and base == "tr"
        forms = [f"{unit} {form}" if leads else f"{form} {unit}" for form in forms[:4] for unit in units]
        if symbol != "%" and (price := re.fullmatch(r"(\d{1,9})[.,](\d\d)", digits)) and units:
            whole, cents = (" ".join(_spell(language, int(part), "cardinal")[:1]) for part in price.groups())
            prices = [f"{whole} {units[0]} {cents}", f"{whole} {cents}"] if int(price[2]) else [f"{whole} {units[0]}"]
            forms = [*prices, *[f"{whole} {units[0]} and {cents} cents"] * (base == "en"), *forms]
    return list(dict.fromkeys(forms))[:_MAX_FORMS]


def _quantities(digits: str, language: str, base: str) -> Iterator[str]:
    def usual(number: str) -> str:
        return (
            " ".join(_spell(language, int(number), "cardinal")[:1])
            if len(number) <= _MAX_DIGITS
            else one_by_one(number)
        )

    def one_by_one(number: str, zero: str = "") -> str:
        return " ".join((not int(digit) and zero) or usual(digit) for digit in number)

    zeros = ("", "oh") if base == "en" else ("",)
    if re.fullmatch(r"[^0]\d{0,2}(,\d{3})+" if base == "en" else r"[^0]\d{0,2}([.,]\d{3})+", digits):
        yield from _whole(re.sub("[.,]", "", digits), language, base, year=False)
    if digits.isdecimal():
        if int(digits[0]) or len(digits) == 1:
            yield from _whole(digits, language, base, year=len(digits) == 4)
        if len(digits) > 1 or not int(digits):
            yield from (one_by_one(digits, zero) for zero in zeros)
    elif (decimal := re.fullmatch(r"([\d.,]+)[.,](\d+)", digits)) and not (
        base == "en" and re.search(r",\d{3}$", digits)
    ):
        whole, point = usual(re.sub("[.,]", "", decimal[1])), _POINTS.get(base, "")
        yield from (f"{whole} {point} {one_by_one(decimal[2], zero)}" for zero in zeros)
        yield from (f"{whole} {point} {usual(decimal[2])}", f"{whole} {usual(decimal[2])}")
    elif base == "en" and (clock := re.fullmatch(r"(\d\d?):0(\d)", digits)):
        hour = usual(clock[1])
        yield from [f"{hour} oh {usual(clock[2])}"] if int(clock[2]) else [f"{hour} o'clock", hour]
    elif re.search("[:/]", digits):
        if base == "en" and (fraction := re.fullmatch(r"(\d)/([2-9])", digits)):
            part = {2: "half", 4: "quarter"}.get(int(fraction[2])) or _spell(language, int(fraction[2]), "ordinal")[0]
            yield from [f"one {part}", f"a {part}"] if int(fraction[1]) == 1 else [f"{usual(fraction[1])} {part}s"]
        yield " ".join(map(usual, re.split("[.,:/]", digits)))


def _whole(digits: str, language: str, base: str, year: bool) -> Iterator[str]:
    if len(digits) > _MAX_DIGITS:
        return
    forms = _spell(language, number := int(digits), "cardinal")
    years = _spell(language, number, "year") if year else []
    yield from [*years, *forms[:6]] if 1100 <= number < 2000 else [*forms[:6], *years]
    if base == "en":
        yield from (f"a {form[4:]}" for form in forms if form.startswith("one "))
        if 100 < number < 1000 and number % 100 >= 10:
            yield " ".join(_spell(language, part, "cardinal")[0] for part in divmod(number, 100))
