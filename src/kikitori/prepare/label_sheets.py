"""Turning a spreadsheet of labels into tables by speaker, by utterance or by span of time."""

import logging
import math
import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

from kikitori.base.errors import KikitoriError, examples
from kikitori.io.datadir import is_label_table
from kikitori.io.sheet import SheetRow, read_sheet
from kikitori.io.text import parse_number

log = logging.getLogger(__name__)

_KEYS = {"utterance": "utt", "utt": "utt", "speaker": "spk", "spk": "spk"}


def read_label_sheet(path: Path, speakers: Mapping[str, str], encoding: str = "") -> dict[str, dict[str, str]]:
    """Tables named spk2COLUMN, utt2COLUMN or span2COLUMN, for the utterances in `speakers`.

    With a column `listener`, the cells are listening scores from -2 to 2, which are averaged and rounded. With the
    columns `start` and `end`, a row labels that span of an utterance, and so the phones in it.
    """
    rows = read_sheet(path, _KEYS, encoding)
    columns = {column for row in rows for column in row.cells}
    key = next((key for key in _KEYS if key in columns), "speaker")
    spans, scored = _KEYS[key] == "utt" and {"start", "end"} <= columns, "listener" in columns
    known = set(speakers if _KEYS[key] == "utt" else speakers.values())
    cells: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    first_seen: dict[tuple[str, str], str] = {}
    for row in rows:
        if key not in row.cells:
            raise KikitoriError(f"{row.where}: the row has no {key}. Fill it in, or delete the row.")
        who = row.cells[key]
        earlier = first_seen.setdefault((who, row.cells.get("listener", "")), row.where)
        if earlier != row.where and not spans:
            raise KikitoriError(f"{row.where}: {who} is also at {earlier}. Keep one row.")
        for column in row.cells.keys() - {*_KEYS, "listener", *(("start", "end") if spans else ())}:
            value = _checked_score(row, column) if scored else row.cells[column].replace(" ", "_")
            name = f"{'span' if spans else _KEYS[key]}2" + re.sub(r"\W+", "_", column)
            if who in known and is_label_table(name):
                cells[name][who].append(f"{_span(row)} {value}" if spans else value)
    if not cells:
        raise KikitoriError(f"{path}: no row labels a {key} of the training set, such as {examples(sorted(known), 3)}.")
    if strangers := sorted({who for who, _ in first_seen} - known):
        log.info("%s: ignoring the rows of %s, which the training set lacks.", path.name, examples(strangers, 3))
    combine = _rounded_mean if scored and not spans else " ".join
    return {name: {who: combine(values) for who, values in table.items()} for name, table in sorted(cells.items())}


def _checked_score(row: SheetRow, column: str) -> str:
    score = parse_number(row.cells[column])
    if score is None or not -2 <= score <= 2:
        raise KikitoriError(f"{row.where}: {column} is {row.cells[column]}. A listening score runs from -2 to 2.")
    return str(score)


def _span(row: SheetRow) -> str:
    start, end = (parse_number(row.cells.get(edge, "")) for edge in ("start", "end"))
    if start is None or end is None or not 0 <= start < end:
        raise KikitoriError(f"{row.where}: start and end must be seconds, with the start first. Correct them.")
    return f"{start} {end}"


def _rounded_mean(scores: list[str]) -> str:
    """Halves go away from zero, which treats both ends of a scale alike."""
    mean = sum(map(float, scores)) / len(scores)
    return str(int(math.copysign(math.floor(abs(mean) + 0.5), mean)))
