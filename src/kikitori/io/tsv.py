"""Tables for spreadsheets and programs."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from kikitori.io.files import write_lines
from kikitori.io.text import parse_number


def write_tsv(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    columns = list(dict.fromkeys(column for row in rows for column in row))
    cells = [columns, *([str(row.get(column, "")) for column in columns] for row in rows)]
    write_lines(path, ("\t".join(map(_as_text, line)) for line in cells))


def _as_text(cell: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    cell = " ".join(cell.split())
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@", '"')) and parse_number(cell) is None else cell
