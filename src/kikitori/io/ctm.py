"""CTM files: one timed word on each line."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from kikitori.io.files import write_lines


class TimedWord(NamedTuple):
    word: str
    start: float  # seconds from the start of the utterance
    duration: float
    confidence: float


def write_ctm(path: Path, words: Mapping[str, Sequence[TimedWord]]) -> None:
    write_lines(
        path,
        (
            f"{key} 1 {word.start:.3f} {word.duration:.3f} {word.word} {word.confidence:.3f}"
            for key in sorted(words)
            for word in words[key]
        ),
    )
