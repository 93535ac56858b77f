"""N-best lists: `utterance cost word word ...` on each line, where the cost is a negative log-probability."""

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from kikitori.io.text import parse_number, read_rows


class Entry(NamedTuple):
    cost: float
    words: list[str]


def read_nbest(path: Path, encoding: str = "") -> dict[str, list[Entry]]:
    lists = defaultdict(list)
    for row in read_rows(path, encoding):
        if len(row.fields) < 2 or (cost := parse_number(row.fields[1])) is None:
            raise row.error("expected 'utterance cost word word ...'. For CTM files, choose another --method.")
        lists[row.fields[0]].append(Entry(cost, row.fields[2:]))
    return dict(lists)


def read_cost_parts(path: Path) -> dict[str, list[tuple[float, float]]]:
    """`utterance graph-cost acoustic-cost`, line for line with a list of ours."""
    parts = defaultdict(list)
    for row in read_rows(path):
        graph, acoustic = map(parse_number, [*row.fields, "", ""][1:3])
        if graph is None or acoustic is None:
            raise row.error("expected an utterance and two costs. Run stage 10 again.")
        parts[row.fields[0]].append((graph, acoustic))
    return dict(parts)
