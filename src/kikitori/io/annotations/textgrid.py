"""Praat's TextGrid files, in the long and the short text form.

Both forms are the same sequence of numbers and quoted texts; the long one has names between them. praatio writes the
files. It does not read them, since it drops minus signs, takes a short file that is cut off for a whole one, and
refuses times such as 1e-05, which Praat writes. The tests show each.
"""

import functools
import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from praatio.utilities import textgrid_io

from kikitori.base.errors import KikitoriError
from kikitori.io.annotations.authorship import checked_by_praat_times, is_untouched_draft, praat_times
from kikitori.io.annotations.tiers import DECIMALS, Annotation, Copy, Interval, Tier, checked, labelled, laid_out
from kikitori.io.text import parse_number, read_lines

_TOKEN = re.compile(r'"(?:[^"]++|"")*+"|"|\[[\d ]*+\]|![^\n]*|[^\s"=\[!]+')
_NAME = re.compile(r"(?!nan$|inf$)[a-z\[!:]", re.IGNORECASE)  # or an index, or a comment
_TRIGRAPH = re.compile(r"\\(\S\S)")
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
    return Annotation(_as_read(_parse(path, encoding)))


def _as_read(grid: _Grid) -> list[Tier]:
    return checked_by_praat_times([_as_shown(tier) for tier, *_ in grid.tiers], (grid.start, grid.end))


def _as_shown(tier: Tier) -> Tier:
    """With the symbols that Praat shows for its trigraphs. An extract may start before 0, where there is no sound."""
    intervals = [
        checked(max(one.start, 0), max(one.end, 0), _TRIGRAPH.sub(_symbol, one.text), one.where)
        for one in tier.intervals
    ]
    return tier._replace(intervals=labelled(intervals), empty=[one for one in intervals if not one.text.strip()])


def _symbol(trigraph: re.Match[str]) -> str:
    return _trigraphs().get(trigraph[1], trigraph[0])


@functools.cache
def _trigraphs() -> dict[str, str]:
    return dict(json.loads(Path(__file__).with_name("trigraphs.json").read_bytes()))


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
        name = values.text()
        start = values.time()
        end = values.time()
        points = kind == "TextTier"
        intervals = []
        for _ in range(values.count()):
            first, where = values.time(), values.where
            last = first if points else values.time()
            lead = min(grid.start, 0)
            intervals.append(checked(first - lead, last - lead, values.text(), where)._replace(start=first, end=last))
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


def textgrid_text(tiers: Sequence[Tier], duration: float, copy: Copy | None) -> str:
    """In the long form. The grid grows where a new interval would not fit into it."""
    grid = _copied(copy) if copy else _Grid(0.0, max(round(duration, DECIMALS), _SLACK), [])
    if not tiers and not grid.tiers:
        tiers = [Tier("words", [])]  # Praat has no grid without a tier
    added = list(laid_out(tiers, (tier.name for tier, *_ in grid.tiers), DECIMALS))
    new = [interval for tier in added for interval in tier.intervals]
    early = (one.start for one in new if one.start < grid.start - _SLACK or one.end <= grid.start)
    late = (one.end for one in new if one.end > grid.end + _SLACK or one.start >= grid.end)
    start, end = min([grid.start, *early]), max([grid.end, *late])
    marked = [tier if tier.moved is None else _with_check_numbers(tier, added, start) for tier in added]
    whole = [tier if tier.points else tier._replace(intervals=list(_filled(tier, start, end))) for tier in marked]
    spans = [*grid.tiers, *((tier, start, end) for tier in whole)]
    content = {"xmin": float(start), "xmax": float(end), "tiers": [_for_praatio(*span) for span in spans]}
    return str(textgrid_io.getTextgridAsStr(content, "long_textgrid", includeBlankSpaces=False))


def _copied(copy: Copy) -> _Grid:
    grid = _parse(copy.path, copy.encoding)
    drafts = {tier.name: tier.intervals for tier in copy.drafts}
    kept = []
    for (tier, start, end), as_read in zip(grid.tiers, _as_read(grid), strict=True):
        if not copy.replaces(as_read):
            new = () if tier.points else drafts.pop(tier.name, ())
            kept.append((tier._replace(intervals=list(_with_drafts(tier.intervals, new))), start, end))
    return grid._replace(tiers=kept)


def _with_drafts(intervals: Sequence[Interval], drafts: Sequence[Interval]) -> Iterator[Interval]:
    """A draft goes into the blank interval or the untouched draft that has its middle. No boundary is lost."""
    waiting = sorted(drafts, reverse=True)
    for old in intervals:
        inside = []
        while waiting and (waiting[-1].start + waiting[-1].end) / 2 < old.end:
            inside.append(waiting.pop())
        if inside and (not old.text.strip() or is_untouched_draft(old.text)):
            yield from _filled(Tier("", inside), old.start, old.end)
        else:
            yield old


def _with_check_numbers(tier: Tier, tiers: Sequence[Tier], start: float) -> Tier:
    times = praat_times(tier, tiers) | {start: start}
    return tier._replace(intervals=[one._replace(start=times[one.start], end=times[one.end]) for one in tier.intervals])


def _filled(tier: Tier, start: float, end: float) -> Iterator[Interval]:
    """A tier covers the whole time, so gaps get empty labels."""
    reached = start
    for interval in tier.intervals:
        if interval.start > reached:
            yield Interval(reached, interval.start, "")
        reached = min(interval.end, end)
        yield Interval(max(interval.start, start), reached, interval.text)
    if reached < end:
        yield Interval(reached, end, "")


def _for_praatio(tier: Tier, start: float, end: float) -> dict[str, object]:
    """praatio writes a time by its repr, which for numpy's floats is no number."""
    entries = [(*map(float, one[: 1 if tier.points else 2]), one.text) for one in tier.intervals]
    kind = "TextTier" if tier.points else "IntervalTier"
    return {"class": kind, "name": tier.name, "xmin": float(start), "xmax": float(end), "entries": entries}
