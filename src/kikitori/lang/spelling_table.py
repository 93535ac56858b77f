"""The table of --spelling: the units of a spelling, such as mb or aa, and how each may sound."""

import logging
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from kikitori.base.errors import KikitoriError, examples, raise_if_any
from kikitori.base.options import DataOptions
from kikitori.io.text import Row, fields_of, read_rows
from kikitori.lang.ipa import read_ipa
from kikitori.lang.writing import SpellingTable, Writing

log = logging.getLogger(__name__)

SILENT = "∅"
_ALSO_SILENT = ("-", "0", "NULL")
_UNIT_HEADINGS = ("grapheme", "graphemes", "letter", "letters", "unit", "units", "spelling", "orthography")
_VALUE_HEADING = re.compile("sound|ipa|value|phone|pronunciation|mapping")
_MOST_TITLE_ROWS = 10
_COMMENT = re.compile('"?#|```')
_CELLS = re.compile(r"[\t,;|]")


def read_spelling_table(path: Path, lower: Callable[[str], str] = str.lower, encoding: str = "") -> SpellingTable:
    """A line has a unit, and then each of its values in IPA, if any is known. A silent unit has the value ""."""
    table: dict[str, tuple[str, ...]] = {}
    written: dict[str, set[str]] = {}
    problems = []
    for row, (unit, *values) in _entries([row for row in read_rows(path, encoding) if not _COMMENT.match(row.text)]):
        if not (unit or values):
            continue
        values = ["" if value in (SILENT, *_ALSO_SILENT) else value for value in values]
        if not unit:
            problems.append(f"{row.where}: the first column is empty. Write there the letters that sound so.")
        elif wrong := [value for value in values if value and not read_ipa(value)]:
            remedy = f"Write its sounds in IPA, or {SILENT} if it has none."
            problems.append(f"{row.where}: {wrong[0]}, the value of {unit}, is not IPA. {remedy}")
        elif unit := lower(Writing().visible(spelled := unit)):
            table[unit] = tuple(dict.fromkeys([*table.get(unit, ()), *values]))
            written.setdefault(unit, set()).add(spelled)
    raise_if_any(problems)
    if not table:
        raise KikitoriError(f"{path} has no units. Write one on each line, and after a tab its sounds in IPA.")
    if merged := [" ".join(sorted(forms)) for unit, forms in written.items() if len(forms) > 1 < len(table[unit])]:
        log.warning(
            "%s: case is ignored, so these are each one unit with all their values: %s.", path, examples(merged)
        )
    return tuple(table.items())


def _entries(rows: Sequence[Row]) -> Iterator[tuple[Row, list[str]]]:
    """The unit and the values of each row. Under a header, a column that is not named as values is a note."""
    cells = [[" ".join(fields_of(cell)).strip('" ') for cell in _CELLS.split(row.text)] for row in rows]
    named = [[cell.lower() for cell in line] for line in cells[:_MOST_TITLE_ROWS]]
    top = next((number for number, line in enumerate(named) if set(line) & set(_UNIT_HEADINGS)), -1)
    header = named[top] if top >= 0 else [_UNIT_HEADINGS[0]]
    first = next(column for column, name in enumerate(header) if name in _UNIT_HEADINGS)
    notes = {column for column, name in enumerate(header) if name and not _VALUE_HEADING.match(name)}
    for row, line in zip(rows[top + 1 :], cells[top + 1 :], strict=True):
        unit, _, value = "".join(line[first : first + 1]).partition(" ")  # a space means nothing within a value
        others = (cell for column, cell in enumerate(line) if column not in notes)
        yield row, [unit, *filter(None, (cell.strip("/[] ") for cell in (value, *others)))]


def spelling_lines(table: Mapping[str, Sequence[str]]) -> Iterator[str]:
    """As --spelling reads them."""
    yield "letters\tsounds"
    for unit in sorted(table):
        yield "\t".join([Writing.word_of([unit]), *(value or SILENT for value in table[unit])])


def user_writing(options: DataOptions, stored: Writing = Writing()) -> Writing:  # noqa: B008
    """The language, the letters and the spelling of `options`; or of `stored`, for each that they lack."""
    writing = Writing(options.language or stored.language, options.letters or stored.letters, stored.spelling)
    if not options.spelling:
        return writing
    return replace(writing, spelling=read_spelling_table(Path(options.spelling), writing.lower, options.encoding))
