"""One small reader for each kind of transcript. Each gives the same passages of a recording."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from kikitori.base.options import DataOptions
from kikitori.io.annotations import Tier, joined, plain_suffix, read_annotation
from kikitori.io.sets.recordings import RecordingIndex
from kikitori.io.sets.tables import TableRow
from kikitori.io.sets.tiers import speaker_of, speech_tiers
from kikitori.io.text import read_lines, words_with_breaks

_NAMES = {".textgrid": "TextGrid", ".eaf": "ELAN", ".srt": "SubRip", ".vtt": "WebVTT"}


class Passage(NamedTuple):
    """What becomes an utterance: a whole text file, a row of a table, an interval or a cue."""

    words: tuple[str, ...]
    where: str
    start: float = 0.0
    end: float | None = None  # None for the whole recording
    speaker: str | Tier = ""
    labels: dict[str, str] | None = None


@dataclass
class Transcription:
    """All that one file says of one recording."""

    path: Path
    kind: str
    recording: Path  # the transcript's own path, if there is no recording
    passages: list[Passage]
    other_media: list[Path] = field(default_factory=list)  # such as the film that goes with it

    @property
    def tiers(self) -> list[str]:
        speakers = (passage.speaker for passage in self.passages)
        return list(dict.fromkeys(speaker.name for speaker in speakers if isinstance(speaker, Tier)))

    def speakers(self, recording: str, fallback: str) -> Iterator[str]:
        """Of each passage."""
        alone = len(self.tiers) == 1
        for passage in self.passages:
            named = passage.speaker
            yield speaker_of(named, recording, fallback, alone) if isinstance(named, Tier) else named or fallback


def read_plain(path: Path, recording: Path, encoding: str) -> Transcription:
    words = words_with_breaks("\n".join(read_lines(path, encoding)))
    return Transcription(path, "text", recording, [Passage(words, str(recording))])


def read_timed(path: Path, recordings: RecordingIndex, options: DataOptions) -> Transcription:
    annotation = read_annotation(path, options.encoding)
    recording, *other_media = recordings.of_annotation(path, annotation.media) or [path]
    passages = [
        Passage(words_with_breaks(interval.text), interval.where, interval.start, interval.end, tier)
        for tier in speech_tiers(annotation.tiers, options.tier, path)
        for interval in joined(tier.intervals)
    ]
    passages.sort(key=lambda passage: passage.start)
    return Transcription(path, _NAMES[plain_suffix(path)], recording, passages, other_media)


def from_table(path: Path, rows: Sequence[TableRow], recordings: RecordingIndex) -> list[Transcription]:
    files = recordings.of_rows({row.file for row in rows}, path.parent)
    found: dict[Path, Transcription] = {}
    for row in rows:
        recording = files[row.file]
        passage = Passage(words_with_breaks(row.text), row.where, row.start, row.end, row.speaker, row.labels)
        found.setdefault(recording, Transcription(path, "table", recording, [])).passages.append(passage)
    return list(found.values())


def untranscribed(recording: Path) -> Transcription:
    return Transcription(recording, "text", recording, [Passage((), str(recording))])
