"""Text files with times in them.

Audacity's labels and FAVE's columns have a start and an end on each line. A meeting tool's export has a
line such as "Speaker 1  0:05" before each turn.
"""

import csv
import itertools
import logging
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from kikitori.base.errors import KikitoriError, counted
from kikitori.io.annotations.tiers import Annotation, Turn, by_speaker, checked

log = logging.getLogger(__name__)

_TIME = r"\d{1,9}(?::[0-5]\d){0,2}(?:[.,．]\d+)?(?:[Ee][+-]?\d\d?)?"
_EXACT_TIME = r"\d{1,9}(?::[0-5]\d){0,2}[.,．]\d+"
_LINES = (
    re.compile(rf"(?P<who>(?:[^\t]*\t){{0,3}}?) *(?P<start>{_TIME}) *\t *(?P<end>{_TIME}) *(?:\t(?P<text>.*))?"),
    re.compile(rf"(?P<who>(?:\S+\s+){{0,4}}?)(?P<start>{_EXACT_TIME})\s+(?P<end>{_EXACT_TIME})(?:\s(?P<text>.*))?"),
    re.compile(rf"(?P<who>)\[(?P<start>{_TIME}) *--?> *(?P<end>{_TIME})\](?P<text>.*)"),
)
_MOST_TITLE_LINES = 5
_TURN = re.compile(r"(\S+(?: \S+){0,3}?)(\s+)[(\[]?(\d{1,2}(?::[0-5]\d){1,2})[)\]]?:?")


def read_timed_text(path: Path, lines: Sequence[str]) -> Annotation | None:
    """None if it is plain text."""
    # Audacity puts the frequencies of a label on a line that starts with a backslash.
    numbered = ((f"{path}:{n}", line.strip(" ")) for n, line in enumerate(lines, 1))
    rows = [(where, line) for where, line in numbered if line.strip() and not line.startswith(("\\", "```"))]
    turns = list(_with_both_times(rows)) or list(_with_headings(rows))
    return by_speaker(turns) if turns else None


def _with_both_times(rows: Sequence[tuple[str, str]]) -> Iterator[Turn]:
    """Lines without a time before the first that has two are a title or a header."""
    matches = [_timed_line(line) for _, line in rows]
    first = next((n for n, (_, line) in enumerate(rows) if matches[n] or re.search(_EXACT_TIME, line)), len(rows))
    if (
        (count := sum(map(bool, matches))) * 2 <= len(rows) - first
        or count < min(first, 2)
        or first > _MOST_TITLE_LINES
    ):
        return
    if first > 1:
        log.info("%s: passed over %s before the first time.", rows[0][0], counted(first, "line"))
    rows, matches = rows[first:], matches[first:]
    if odd := [where for (where, _), match in zip(rows, matches, strict=True) if not match]:
        raise KikitoriError(f"{odd[0]}: expected a start, an end and a text, as on the other lines. Correct the line.")
    found = list(filter(None, matches))
    times = [(_seconds(match["start"]), _seconds(match["end"])) for match in found]
    are_points = all(start == end for start, end in times)  # each then lasts until the next
    following = [*(start for start, _ in times[1:]), math.inf]
    for (where, _), match, (start, end), later in zip(rows, found, times, following, strict=False):
        names = [name.strip() for name in match["who"].split("\t" if "\t" in match["who"] else None) if name.strip()]
        text = re.sub(rf"^{_EXACT_TIME}\t", "", match["text"] or "")  # ELAN's export has the duration too
        speaker = names[-1] if names and not names[-1].isdecimal() else ""
        yield speaker, checked(start, later if are_points else end, text, where)


def _timed_line(line: str) -> re.Match[str] | None:
    """A spreadsheet may have saved it with quotation marks, or with another separator."""
    if match := next(filter(None, (form.fullmatch(line) for form in _LINES)), None):
        return match
    if len(line) > csv.field_size_limit():
        return None
    separated = (_LINES[0].fullmatch("\t".join(next(csv.reader([line], delimiter=mark)))) for mark in "\t;,")
    return next((match for match in separated if match and re.fullmatch(_EXACT_TIME, match["end"])), None)


def _with_headings(rows: Sequence[tuple[str, str]]) -> Iterator[Turn]:
    headings = {number: match for number, (_, line) in enumerate(rows) if (match := _TURN.fullmatch(line.strip()))}
    times = [_seconds(match[3]) for match in headings.values()]
    if not times or times != sorted(times):
        return
    # A reading such as "John 3:16" is a line of speech.
    if not (all(match[2] != " " for match in headings.values()) or (len(times) > 1 and times[0] < 60)):
        return
    if first := min(headings):
        log.info("%s: passed over %s before the first time.", rows[0][0], counted(first, "line"))
    for (at, until), start, end in zip(
        itertools.pairwise([*headings, len(rows)]), times, [*times[1:], math.inf], strict=True
    ):
        text = "\n".join(line for _, line in rows[at + 1 : until])
        yield headings[at][1].rstrip(":"), checked(start, end, text, rows[at][0])


def _seconds(text: str) -> float:
    parts = re.sub("[,．]", ".", text).split(":")
    return sum(float(part) * 60.0**power for power, part in enumerate(reversed(parts)))
