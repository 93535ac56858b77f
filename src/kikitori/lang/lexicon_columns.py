"""Telling a lexicon's columns of numbers from phones that are numbers, such as X-SAMPA's 3, 4 and 9.

The columns are the probability of the pronunciation, that of a pause after it, and two corrections for a pause before
it. A line may have the first few of them, or none.
"""

import functools
import logging
import re
from collections.abc import Sequence
from pathlib import Path

from kikitori.base.errors import examples
from kikitori.io.text import Row, parse_number

log = logging.getLogger(__name__)

_MOST_COLUMNS = 4
_NUMBER = re.compile(r"[-+−]?(\d+([.,]\d*)?|\.\d+)([eE][-+]?\d\d?)?", re.ASCII)


@functools.lru_cache(maxsize=4096)
def is_number(field: str) -> bool:
    return bool(_NUMBER.fullmatch(field)) and parse_number(field) is not None


def _is_fraction(field: str) -> bool:
    """Written as no phone is."""
    return is_number(field) and not field.isdigit()


def _leading_numbers(row: Row) -> list[str]:
    end = 1
    while end < len(row.fields) and is_number(row.fields[end]):
        end += 1
    return row.fields[1:end]


def _is_probability(field: str) -> bool:
    return 0 <= (parse_number(field) or 0) <= 1


def _fields_set_apart(row: Row) -> int:
    """How many lie between the word and a last column of several phones, in a line with tabs."""
    start = 0
    for cell in row.text.split("\t"):
        if (end := start + len(cell.split())) >= len(row.fields):
            break
        start = end
    return start - 1 if len(row.fields) - start > 1 else 0


class Columns:
    """`declared` are phones for certain, and `width` is the number of columns that the file's name promises."""

    def __init__(self, rows: Sequence[Row], declared: set[str], width: int | None) -> None:
        self._declared, self._width = declared, width
        leads = [(row, _leading_numbers(row)) for row in rows]
        later = {phone for row, lead in leads for phone in row.fields[len(lead) + 1 :]}
        self._digits = {phone for phone in later | declared if phone.isdigit()}  # where no column can be
        self._numbered = sum(len(lead) == len(row.fields) - 1 for row, lead in leads) > len(rows) / 2
        self._widths = {len(lead) for _, lead in leads if lead and _is_fraction(lead[-1])}
        self._fractions = any(_is_fraction(field) for _, lead in leads for field in lead)
        weighted = sum(bool(lead) and len(row.fields) > 2 and _is_probability(lead[0]) for row, lead in leads)
        self._all_weighted = weighted == len(rows)
        self._weighted = self._all_weighted or (self._fractions and weighted > len(rows) / 2)
        self._as_phones: dict[str, int] = {}  # with the first line of each
        self._doubtful: list[str] = []

    def split(self, row: Row) -> tuple[list[float], list[str]]:
        """The line's numbers and its phones."""
        word, lead = row.fields[0], _leading_numbers(row)
        count = self._count(row, lead) if lead else 0
        numbers, phones = [parse_number(field) or 0.0 for field in lead[:count]], row.fields[count + 1 :]
        for number, name in zip(numbers, ("probability of", "probability of a pause after"), strict=False):
            if not 0 <= number <= 1:
                raise row.error(f"the {name} {word} is {number:g}. Give a number from 0 to 1.")
        for phone in filter(is_number, phones):
            if phone not in self._declared:
                if "." in phone or "," in phone:
                    raise row.error(f"{phone} is among the phones of {word}. Put at most four numbers before them.")
                self._as_phones.setdefault(phone, row.number)
        return numbers, phones

    def _count(self, row: Row, lead: list[str]) -> int:
        fields, width = row.fields[1:], self._width
        if width is not None and width <= len(lead) and (width == len(lead) or lead[width] in self._declared):
            return width
        most = min(len(lead), _MOST_COLUMNS)
        least = max((place + 1 for place in range(most) if _is_fraction(lead[place])), default=0)
        if max(least, 1) <= (apart := _fields_set_apart(row)) <= most:
            return apart
        count = max(least, int(self._weighted and _is_probability(lead[0])))
        if count < most == _MOST_COLUMNS < len(fields) and all(map(_is_probability, lead[:2])):
            if self._numbered or self._digits.issuperset(lead[count:most]):  # they could all be phones
                like_others = most in self._widths and not self._numbered
                all_four = count == 3 or (count not in self._widths and (count == 2 or like_others))
                if like_others:
                    self._doubtful.append(f"{row.fields[0]} (line {row.number})")
                return most if all_four else count
            return most
        if self._numbered:
            return count
        while count < min(most, len(fields) - 1) and self._is_column(lead[count], count):
            count += 1
        if count and not least and not self._all_weighted and (lead[0] in self._digits or not self._fractions):
            self._doubtful.append(f"{row.fields[0]} (line {row.number})")
        return count

    def _is_column(self, whole: str, place: int) -> bool:
        if whole in self._digits or (place < 2 and not _is_probability(whole)):
            return False
        if place == 0:
            return self._fractions or not self._digits
        return not self._digits or place + 1 in self._widths

    def report(self, path: Path) -> None:
        if self._doubtful:
            log.warning(
                "%s: the whole numbers after %s could be probabilities or phones. Write probabilities as in 1.0.",
                *(path, examples(self._doubtful)),
            )
        usual = {phone for phone in self._as_phones if self._numbered or (len(phone) == 1 and phone in self._digits)}
        if odd := [f"{phone} (line {line})" for phone, line in self._as_phones.items() if phone not in usual]:
            log.warning("%s: these numbers are taken as phones: %s. Remove any that is not.", path, examples(odd))
        if usual:
            log.info("%s: these numbers are taken as phones: %s.", path, examples(sorted(usual), 10))
