"""Praat's TextGrid files, in the long and the short text form.

Both forms are the same sequence of numbers and quoted texts; the long one has names between them. praatio is the peer
in the tests but not the reader: it gives no line numbers, takes no other encoding than UTF-8 and UTF-16, and renames
tiers that share a name, so that a copy would not be intact.
"""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kikitori.base.errors import KikitoriError
from kikitori.io.annotations.tiers import DECIMALS, Annotation, Interval, Tier, checked, labelled, laid_out
from kikitori.io.text import parse_number, read_lines

_TOKEN = re.compile(r'"(?:[^"]++|"")*+"|"|\[[\d ]*+\]|![^\n]*|[^\s"=\[!]+')
_NAME = re.compile(r"(?!nan$|inf$)[a-z\[!:]", re.IGNORECASE)  # or an index, or a comment
_SAVE_AGAIN = 'Open it in Praat, and choose "Save as text file".'
_SLACK = 0.001  # seconds by which two programs may disagree on the length of a recording


class _Grid(NamedTuple):
    start: float
    end: float
    tiers: list[tuple[Tier, float, float]]  # with their empty intervals, and their own start and end


class _Values:
    """The values of a file, one after the other. `where` is the place of the last."""

    def __init__(self, path: Path, text: str) -> None:
        self.where = f"{path}:1"
        self.tokens = self._scan(path, text)

    def _scan(self, path: Path, text: str) -> Iterator[str]:
        line, position = 1, 0
        for match in _TOKEN.finditer(text):
            if not _NAME.match(match[0]):
                line, position = line + text.count("\n", position, match.start()), match.start()
                self.where = f"{path}:{line}"
                yield match[0]

    def take(self) -> str:
        token = next(self.tokens, '"')
        if token == '"':
            raise KikitoriError(f"{self.where}: the TextGrid is cut off here. Copy or save it again.")
        return token

    def unexpected(self, wanted: str, token: str) -> KikitoriError:
        return KikitoriError(f"{self.where}: expected {wanted}, but found {token[:40]!r}. Correct the TextGrid.")

    def text(self) -> str:
        if not (token := self.take()).startswith('"'):
            raise self.unexpected("a text in quotes", token)
        return token[1:-1].replace('""', '"')

    def time(self) -> float:
        if (value := parse_number(token := self.take())) is None:
            raise self.unexpected("a time", token)
        return value

    def count(self) -> int:
        if not re.fullmatch(r"[0-9]{1,9}", token := self.take()):
            raise self.unexpected("a count", token)
        return int(token)


def read_textgrid(path: Path, encoding: str = "") -> Annotation:
    return Annotation([tier._replace(intervals=labelled(tier.intervals)) for tier, *_ in _parse(path, encoding).tiers])


def _parse(path: Path, encoding: str) -> _Grid:
    try:
        values = _Values(path, "\n".join(read_lines(path, encoding)))
    except KikitoriError:
        if not _is_binary(path):
            raise
        raise KikitoriError(f"{path}:1: this TextGrid is in Praat's binary form. {_SAVE_AGAIN}") from None
    if not next(values.tokens, "").startswith('"ooTextFile') or not values.text().startswith("TextGrid"):
        raise KikitoriError(f"{values.where}: this is not a TextGrid in the long or short text form. {_SAVE_AGAIN}")
    grid = _Grid(values.time(), values.time(), [])
    if (flag := values.take()) not in ("<exists>", "<absent>"):
        raise values.unexpected("<exists>", flag)
    for _ in range(values.count() if flag == "<exists>" else 0):
        if (kind := values.text()) not in ("IntervalTier", "TextTier"):
            raise values.unexpected("IntervalTier or TextTier", kind)
        name, start, end, points = values.text(), values.time(), values.time(), kind == "TextTier"
        intervals = []
        for _ in range(values.count()):
            first, where = values.time(), values.where
            intervals.append(checked(first, first if points else values.time(), values.text(), where))
        grid.tiers.append((Tier(name, intervals, points=points), start, end))
    if more := next(values.tokens, ""):
        raise values.unexpected("no more tiers or intervals than the sizes say", more)
    return grid


def _is_binary(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(12) == b"ooBinaryFile"
    except OSError:
        return False


def textgrid_text(tiers: Sequence[Tier], duration: float, original: Path | None = None, encoding: str = "") -> str:
    """In the long form. The grid grows where a new interval would not fit into it."""
    grid = _parse(original, encoding) if original else _Grid(0.0, max(round(duration, DECIMALS), _SLACK), [])
    if not tiers and not grid.tiers:
        tiers = [Tier("words", [])]  # Praat has no grid without a tier
    added = list(laid_out(tiers, (tier.name for tier, *_ in grid.tiers), DECIMALS))
    intervals = [own for tier in added for own in tier.intervals]
    start = min([grid.start, *(own.start for own in intervals if own.start < grid.start - _SLACK)])
    end = max([grid.end, *(own.end for own in intervals if own.end > grid.end + _SLACK or own.start >= grid.end)])
    start = min([start, *(own.start for own in intervals if own.end <= start)])
    whole = [tier if tier.points else tier._replace(intervals=list(_filled(tier, start, end))) for tier in added]
    return "\n".join(_lines(_Grid(start, end, [*grid.tiers, *((tier, start, end) for tier in whole)]))) + "\n"


def _filled(tier: Tier, start: float, end: float) -> Iterator[Interval]:
    """A tier covers the whole time, so gaps get empty labels."""
    reached = start
    for own in tier.intervals:
        if own.start > reached:
            yield Interval(reached, own.start, "")
        reached = min(own.end, end)
        yield Interval(max(own.start, start), reached, own.text)
    if reached < end:
        yield Interval(reached, end, "")


def _lines(grid: _Grid) -> Iterator[str]:
    yield from ('File type = "ooTextFile"', 'Object class = "TextGrid"', "")
    yield from _fields(0, xmin=grid.start, xmax=grid.end)
    yield from ("tiers? <exists>", f"size = {len(grid.tiers)}", "item []:")
    for number, (tier, start, end) in enumerate(grid.tiers, 1):
        kind, items = ("TextTier", "points") if tier.points else ("IntervalTier", "intervals")
        yield from (f"    item [{number}]:", f'        class = "{kind}"')
        yield from _fields(8, name=tier.name, xmin=start, xmax=end)
        yield f"        {items}: size = {len(tier.intervals)}"
        for index, own in enumerate(tier.intervals, 1):
            yield f"        {items} [{index}]:"
            if tier.points:
                yield from _fields(12, number=own.start, mark=own.text)
            else:
                yield from _fields(12, xmin=own.start, xmax=own.end, text=own.text)


def _fields(indent: int, **values: float | str) -> Iterator[str]:
    """Times keep every digit, and have no exponent, which some readers do not take."""
    for name, value in values.items():
        if isinstance(value, str):
            written = '"' + value.replace('"', '""') + '"'
        else:
            written = np.format_float_positional(value + 0.0, trim="-")
        yield f"{' ' * indent}{name} = {written}"
