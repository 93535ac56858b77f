"""CTM files: `recording channel start duration word [confidence]` on each line."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from kikitori.io.files import write_lines
from kikitori.io.text import parse_number, read_rows


class TimedWord(NamedTuple):
    word: str
    start: float  # seconds
    duration: float
    confidence: float


def ctm_lines(key: str, words: Iterable[TimedWord], channel: str = "1") -> Iterator[str]:
    return (f"{key} {channel} {w.start:.3f} {w.duration:.3f} {w.word} {w.confidence:.3f}" for w in words)


def sorted_ctm_lines(parts: Iterable[tuple[str, str, Iterable[TimedWord]]]) -> Iterator[str]:
    """From (recording, channel, words) in any order and number: by recording, channel and time, as sclite needs."""
    tracks: dict[tuple[str, str], list[TimedWord]] = defaultdict(list)
    for recording, channel, words in parts:
        tracks[recording, channel] += words
    for (recording, channel), words in sorted(tracks.items()):
        yield from ctm_lines(recording, sorted(words, key=lambda word: word.start), channel)


def write_ctm(path: Path, words: Mapping[str, Sequence[TimedWord]]) -> None:
    write_lines(path, (line for key in sorted(words) for line in ctm_lines(key, words[key])))


def read_ctm(path: Path, encoding: str = "") -> dict[tuple[str, str], list[TimedWord]]:
    """By recording and channel, in order of time. A word without a confidence gets 1."""
    found = defaultdict(list)
    for row in read_rows(path, encoding):
        if row.text.startswith(";;"):
            continue
        fields = [*row.fields, "1"]
        if len(fields) < 6:
            raise row.error("expected 'recording channel start duration word [confidence]'. Correct the line.")
        start, duration = parse_number(fields[2]), parse_number(fields[3])
        confidence = 1.0 if fields[5].upper() == "NA" else parse_number(fields[5])
        if start is None or duration is None or confidence is None or duration < 0:
            raise row.error("the start, duration and confidence must be numbers, and the duration not negative.")
        found[fields[0], fields[1]].append(TimedWord(fields[4], start, duration, confidence))
    return {key: sorted(words, key=lambda word: word.start) for key, words in found.items()}
