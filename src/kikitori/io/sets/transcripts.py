"""One small reader for each kind of transcript. Each gives the same stretches of a recording."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from kikitori.base.options import DataOptions
from kikitori.io.annotations import Tier, joined, plain_suffix, read_annotation
from kikitori.io.audio import may_be_audio
from kikitori.io.sets.files import Recordings, plainness, stem_of
from kikitori.io.sets.tables import Entry
from kikitori.io.sets.tiers import speaker_of, speech_tiers
from kikitori.io.text import read_lines, words_with_breaks

_NAMES = {".textgrid": "TextGrid", ".eaf": "ELAN", ".srt": "SubRip", ".vtt": "WebVTT"}


class Stretch(NamedTuple):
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
    recording: Path | None
    stretches: list[Stretch]
    other_media: list[Path] = field(default_factory=list)  # such as the film that goes with it

    @property
    def tiers(self) -> list[str]:
        return list(dict.fromkeys(own.speaker.name for own in self.stretches if isinstance(own.speaker, Tier)))

    def speakers(self, recording: str, fallback: str) -> Iterator[str]:
        alone = len(self.tiers) == 1
        for own in self.stretches:
            named = own.speaker
            yield speaker_of(named, recording, fallback, alone) if isinstance(named, Tier) else named or fallback


def read_plain(path: Path, recording: Path, encoding: str) -> Transcription:
    words = words_with_breaks("\n".join(read_lines(path, encoding)))
    return Transcription(path, "text", recording, [Stretch(words, str(recording))])


def read_timed(path: Path, recordings: Recordings, options: DataOptions) -> Transcription:
    """ELAN's own links to its media go before the file's name."""
    annotation = read_annotation(path, options.encoding)
    linked = [own for link in annotation.media if (own := recordings.linked(link, path.parent))]
    linked.sort(key=plainness)
    outside = (own for link in annotation.media if (own := path.parent / link).is_file() and may_be_audio(own))
    recording = next(iter(linked), None) or recordings.of_text(path) or recordings.named(stem_of(path).name)
    stretches = [
        Stretch(words_with_breaks(interval.text), interval.where, interval.start, interval.end, tier)
        for tier in speech_tiers(annotation.tiers, options.tier, path)
        for interval in joined(tier.intervals)
    ]
    stretches.sort(key=lambda own: own.start)
    return Transcription(path, _NAMES[plain_suffix(path)], recording or next(outside, None), stretches, linked[1:])


def from_table(path: Path, entries: list[Entry], recordings: Recordings) -> list[Transcription]:
    """A recording that is not to be found keeps the name that the table has for it."""
    found: dict[Path, Transcription] = {}
    for entry in entries:
        named = path.parent / entry.file.replace("\0", "")
        exact = os.path.isfile(named) and may_be_audio(named)  # noqa: PTH113 (a name may be too long for pathlib)
        recording = named if exact else recordings.linked(entry.file, path.parent) or named
        stretch = Stretch(
            words_with_breaks(entry.text), entry.where, entry.start, entry.end, entry.speaker, entry.labels
        )
        found.setdefault(recording, Transcription(path, "table", recording, [])).stretches.append(stretch)
    return list(found.values())


def untranscribed(recording: Path) -> Transcription:
    return Transcription(recording, "text", recording, [Stretch((), str(recording))])
