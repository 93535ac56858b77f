"""Text files with times in them.

Audacity's labels, FAVE's columns and Whisper's TSV have a start and an end on each line. A meeting tool's export has a
line such as "Speaker 1  0:05" before each turn.
"""

import itertools
import logging
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from kikitori.base.errors import KikitoriError, counted
from kikitori.io.annotations.tiers import Annotation, Turn, by_speaker, checked

log = logging.getLogger(__name__)

_TIME = r"\d{1,9}(?::[0-5]\d){0,2}(?:[.,]\d+)?"
_EXACT_TIME = r"\d{1,9}(?::[0-5]\d){0,2}[.,]\d+"
_LINES = (
    re.compile(rf"(?P<who>(?:[^\t]*\t){{0,3}}?) *(?P<start>{_TIME}) *\t *(?P<end>{_TIME}) *(?:\t(?P<text>.*))?"),
    re.compile(rf"(?P<who>(?:\S+\s+){{0,4}}?)(?P<start>{_EXACT_TIME})\s+(?P<end>{_EXACT_TIME})(?:\s(?P<text>.*))?"),
    re.compile(rf"(?P<who>)\[(?P<start>{_TIME}) *--?> *(?P<end>{_TIME})\](?P<text>.*)"),
)
_TURN = re.compile(r"(\S+(?: \S+){0,3}?)(\s+)[(\[]?(\d{1,2}(?::[0-5]\d){1,2})[)\]]?:?")
_WHISPER_COLUMNS = ["start", "end", "text"]


def read_timed_text(path: Path, lines: Sequence[str]) -> Annotation | None:
    """None if it is plain text."""
    # Audacity puts the frequencies of a label on a line that starts with a backslash.
    rows = [(f"{path}:{n}", line.strip(" ")) for n, line in enumerate(lines, 1) if line.strip() and line[0] != "\\"]
    turns = list(_with_both_times(rows)) or list(_with_headings(rows))
    return by_speaker(turns) if turns else None


def has_whisper_columns(lines: Sequence[str]) -> bool:
    return next((line.lower().split() for line in lines if line.strip()), []) == _WHISPER_COLUMNS


def _with_both_times(rows: Sequence[tuple[str, str]]) -> Iterator[Turn]:
    matches = [next(filter(None, (form.fullmatch(line) for form in _LINES)), None) for _, line in rows]
    has_header = bool(rows) and not matches[0] and bool(re.search(r"(?i)\b(start|begin|onset)", rows[0][1]))
    in_milliseconds = has_header and has_whisper_columns([rows[0][1]])
    rows, matches = rows[has_header:], matches[has_header:]
    if 2 * sum(map(bool, matches)) <= len(rows) and not in_milliseconds:
        return
    if odd := [where for (where, _), match in zip(rows, matches, strict=True) if not match]:
        raise KikitoriError(f"{odd[0]}: expected a start, an end and a text, as on the other lines. Correct the line.")
    found = list(filter(None, matches))
    scale = 1000 if in_milliseconds and all(match["start"].isdecimal() for match in found) else 1
    times = [(_seconds(match["start"]) / scale, _seconds(match["end"]) / scale) for match in found]
    are_points = all(start == end for start, end in times)  # each then lasts until the next
    following = [*(start for start, _ in times[1:]), math.inf]
    for (where, _), match, (start, end), later in zip(rows, found, times, following, strict=False):
        names = [name.strip() for name in match["who"].split("\t" if "\t" in match["who"] else None) if name.strip()]
        text = re.sub(rf"^{_EXACT_TIME}\t", "", match["text"] or "")  # ELAN's export has the duration too
        speaker = names[-1] if names and not names[-1].isdecimal() else ""
        yield speaker, checked(start, later if are_points else end, text, where)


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
    parts = text.replace(",", ".").split(":")
    return sum(float(part) * 60.0**power for power, part in enumerate(reversed(parts)))
