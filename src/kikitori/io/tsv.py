"""Tables for spreadsheets and programs."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from kikitori.io.files import write_lines
from kikitori.io.text import parse_number, read_lines

_MISSING_VALUES = {"NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "None", "<NA>", "#NA", "#N/A"}


def write_tsv(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    columns = list(dict.fromkeys(column for row in rows for column in row))
    cells = [columns or ["empty"], *([str(row.get(column, "")) for column in columns] for row in rows)]
    write_lines(path, map(tsv_line, cells))


def tsv_line(cells: Sequence[str]) -> str:
    return "\t".join(map(_as_text, cells))


def read_tsv(path: Path) -> list[dict[str, str]]:
    """What `write_tsv` wrote."""
    header, *rows = (line.split("\t") for line in read_lines(path) if line)
    return [dict(zip(header, row, strict=True)) for row in rows]


def as_cell(text: str) -> str:
    """For a table that is written with quoting. R and pandas would take a word such as null for a missing value."""
    text = " ".join(text.split())
    return f"'{text}" if text in _MISSING_VALUES else text if text[:1] == '"' else _as_text(text)


def _as_text(cell: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    cell = " ".join(cell.split())
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@", '"')) and parse_number(cell) is None else cell
