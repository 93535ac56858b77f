"""CSV and TSV files as spreadsheets save them."""

import csv
import unicodedata
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from kikitori.errors import KikitoriError
from kikitori.io.text import read_lines

_DELIMITERS = "\t;,|"
_MAX_TITLE_ROWS = 20


class SheetRow(NamedTuple):
    where: str
    cells: dict[str, str]  # by column; an empty cell is left out


def read_sheet(path: Path, key_columns: Collection[str], encoding: str = "") -> list[SheetRow]:
    """The header is the first row that names a key column and another. It also shows the delimiter.

    Columns are named in lower case, with _ for spaces.
    """
    lines = [unicodedata.normalize("NFC", line) for line in read_lines(path, encoding)]
    try:
        for number, line in enumerate(lines[:_MAX_TITLE_ROWS]):
            for delimiter in _DELIMITERS:
                header = ["_".join(cell.lower().split()) for cell in next(csv.reader([line], delimiter=delimiter), [])]
                if set(header) & set(key_columns) and len(set(header) - {""}) > 1:
                    return _read_body(path, lines, number, delimiter, header)
    except csv.Error as error:
        raise KikitoriError(
            f"{path}: this is not a valid CSV file ({error}). Save it again from a spreadsheet."
        ) from None
    raise KikitoriError(f"{path}: no header row with a column named {' or '.join(key_columns)}. Add one.")


def _read_body(path: Path, lines: list[str], first: int, delimiter: str, header: list[str]) -> list[SheetRow]:
    if repeated := [name for name in header if name and header.count(name) > 1]:
        raise KikitoriError(f"{path}:{first + 1}: two columns are named {repeated[0]}. Rename one.")
    reader = csv.reader((f"{line}\n" for line in lines[first + 1 :]), delimiter=delimiter, skipinitialspace=True)
    rows = []
    for cells in reader:
        where, cells = f"{path}:{first + 1 + reader.line_num}", [" ".join(cell.split()) for cell in cells]
        if any(cells[len(header) :]):
            raise KikitoriError(f"{where}: more cells than columns. Quote any cell that has a '{delimiter}' in it.")
        if any(cells):
            rows.append(
                SheetRow(where, {name: cell for name, cell in zip(header, cells, strict=False) if name and cell})
            )
    return rows
