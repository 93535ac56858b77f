"""CSV and TSV files as spreadsheets save them."""

import csv
import unicodedata
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from kikitori.base.errors import KikitoriError
from kikitori.io.text import MAX_LINE_LENGTH, read_lines

_DELIMITERS = "\t;,|"
_MAX_TITLE_ROWS = 20


class NoHeader(KikitoriError):
    pass


class SheetRow(NamedTuple):
    where: str
    cells: dict[str, str]  # by column; an empty cell is left out


def column_name(text: str) -> str:
    return "_".join(text.lower().split())


def read_sheet(path: Path, key_columns: Collection[str], encoding: str = "") -> list[SheetRow]:
    """The header is the first row that names a key column and another. It also shows the delimiter.

    Columns are named in lower case, with _ for spaces.
    """
    lines = [unicodedata.normalize("NFC", line) for line in read_lines(path, encoding)]
    csv.field_size_limit(MAX_LINE_LENGTH)
    try:
        for number, line in enumerate(lines[:_MAX_TITLE_ROWS]):
            for delimiter in _DELIMITERS:
                header = [column_name(cell) for cell in next(csv.reader([line], delimiter=delimiter), [])]
                if set(header) & set(key_columns) and len(set(header) - {""}) > 1:
                    return _read_body(path, lines, number, delimiter, header)
    except csv.Error as error:
        raise KikitoriError(
            f"{path}: this is not a valid CSV file ({error}). Save it again from a spreadsheet."
        ) from None
    raise NoHeader(f"{path}: no header row with a column named {' or '.join(key_columns)}. Add one.")


def _read_body(path: Path, lines: list[str], first: int, delimiter: str, header: list[str]) -> list[SheetRow]:
    if repeated := [name for name in header if name and header.count(name) > 1]:
        raise KikitoriError(f"{path}:{first + 1}: two columns are named {repeated[0]}. Rename one.")
    rows = []
    for number, cells in _records(path, lines, first + 1, delimiter):
        where, cells = f"{path}:{number}", [" ".join(cell.split()) for cell in cells]
        if any(cells[len(header) :]):
            raise KikitoriError(f"{where}: more cells than columns. Quote any cell that has a '{delimiter}' in it.")
        if any(cells):
            rows.append(
                SheetRow(where, {name: cell for name, cell in zip(header, cells, strict=False) if name and cell})
            )
    return rows


def _records(path: Path, lines: list[str], skipped: int, delimiter: str) -> list[tuple[int, list[str]]]:
    """With their line numbers. Many programs write tabs and bars without quoting, and then a quote is mere text."""
    body = (f"{line.rstrip(' ')}\n" for line in lines[skipped:])
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True, strict=True)
    records, unquoted = [], delimiter in "\t|"
    try:
        for cells in reader:
            if unquoted and any("\n" in cell and delimiter in cell for cell in cells):
                raise csv.Error
            records.append((skipped + reader.line_num, cells))
    except csv.Error:
        if unquoted:
            return [(number, line.split(delimiter)) for number, line in enumerate(lines[skipped:], skipped + 1)]
        raise KikitoriError(
            f"{path}:{(records[-1][0] if records else skipped) + 1}: a cell opens with a quotation mark, and does not "
            'end with one. Quote the whole cell, and write a mark inside it as "".'
        ) from None
    return records
