"""One small reader for each kind of transcript. Each gives the same passages of a recording."""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from kikitori.io.annotations import FORMAT_NAMES, Annotation, Interval, Tier, joined, plain_suffix, read_annotation
from kikitori.io.annotations.authorship import is_untouched_draft, without_draft_marks
from kikitori.io.annotations.timed_text import read_timed_text
from kikitori.io.corrections import Placed
from kikitori.io.documents import read_word
from kikitori.io.sets.files import TABLE_SUFFIXES
from kikitori.io.sets.our_tiers import aligned_words, as_transcript, dealt_out
from kikitori.io.sets.recordings import RecordingIndex
from kikitori.io.sets.tables import TableRow, read_timed_table
from kikitori.io.sets.tiers import name_for_ours, speaker_of, speech_tiers, with_empty_tiers
from kikitori.io.text import read_lines, words_with_breaks

# Seconds. On a tier with an interval for each word, these make a phrase.
_PAUSE_IN_PHRASE, _LONGEST_PHRASE = 0.2, 30.0
_LONGEST_USUAL_WORD = 0.55  # those of a word list last longer


class Passage(NamedTuple):
    """What becomes an utterance: a whole text file, a row of a table, an interval or a cue."""

    words: tuple[str, ...]
    where: str
    start: float = 0.0
    end: float | None = None  # None for the end of the recording
    speaker: str | Tier = ""
    labels: dict[str, str] | None = None
    text: str = ""  # as its interval has it; empty if it is not just one interval
    earlier: tuple[Placed, ...] = ()  # its words in an earlier alignment, if the user has corrected that


@dataclass
class Transcription:
    """All that one file says of one recording."""

    path: Path
    kind: str
    recording: Path  # the transcript's own path, if there is no recording
    passages: list[Passage]
    other_media: list[Path] = field(default_factory=list)  # such as the film that goes with it
    speech_tiers: list[Tier] = field(default_factory=list)  # also those with no text yet
    drafts: int = 0  # that were passed over
    is_alignment: bool = False  # its passages are made up from our own tier of words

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
    """A table comes here only if it has the times of this one recording."""
    if plain_suffix(path) in TABLE_SUFFIXES:
        annotation: Annotation | None = read_timed_table(path, encoding)
    else:
        lines = read_word(path) if plain_suffix(path) == ".docx" else read_lines(path, encoding)
        annotation = read_timed_text(path, lines)
    if annotation:
        return Transcription(path, "timed text", recording, _passages(annotation.tiers, with_drafts=True))
    return Transcription(path, "text", recording, [Passage(words_with_breaks("\n".join(lines)), str(recording))])


def read_timed(
    path: Path, recordings: RecordingIndex, wanted: Sequence[str], encoding: str, with_drafts: bool
) -> Transcription:
    """`wanted` are the tiers that the user has named."""
    annotation = read_annotation(path, encoding)
    recording, *other_media = recordings.of_annotation(path, annotation.media) or [path]
    tiers = _on_clock_of(recording, annotation)
    users = [tier for tier in tiers if tier.moved is None]
    chosen = speech_tiers(tiers, wanted, path, recording, with_drafts)
    earlier = aligned_words(tiers)
    found = Transcription(path, FORMAT_NAMES[plain_suffix(path)], recording, [], other_media)
    found.speech_tiers = with_empty_tiers(chosen, users, wanted)
    if chosen:
        found.passages = _with_corrections(_passages(chosen, with_drafts), earlier)
        found.drafts = sum(not with_drafts and is_untouched_draft(i.text) for tier in chosen for i in tier.intervals)
    else:
        found.passages = [
            _from_our_words(name, words, tiers, len(earlier) == 1) for name, words in earlier.items() if words
        ]
        found.passages = [passage._replace(where=str(path)) for passage in found.passages]
        found.is_alignment = True
    return found


def _on_clock_of(recording: Path, annotation: Annotation) -> Sequence[Tier]:
    offset = annotation.offsets.get(recording.name, 0.0)
    return [tier.shifted(offset) for tier in annotation.tiers] if offset else annotation.tiers


def _passages(tiers: Sequence[Tier], with_drafts: bool) -> list[Passage]:
    passages = []
    for tier in tiers:
        intervals = [one for one in joined(tier.intervals) if with_drafts or not is_untouched_draft(one.text)]
        label = tier._replace(intervals=(), empty=())
        for run in _phrases(intervals):
            words = words_with_breaks(" ".join(without_draft_marks(one.text) for one in run))
            end = run[-1].end if run[-1].end < math.inf else None
            passages.append(Passage(words, run[0].where, run[0].start, end, label, text="" if run[1:] else run[0].text))
    return sorted(passages, key=lambda passage: passage.start)


def _phrases(intervals: Sequence[Interval]) -> list[list[Interval]]:
    """Each interval by itself, unless they are the single words of running speech."""
    runs: list[list[Interval]] = []
    for one in intervals:
        goes_on = (
            runs and one.start - runs[-1][-1].end < _PAUSE_IN_PHRASE and one.end - runs[-1][0].start < _LONGEST_PHRASE
        )
        runs[-1:] = [[*runs[-1], one]] if goes_on else [*runs[-1:], [one]]
    words = [one.end - one.start for one in intervals if len(one.text.split()) == 1]
    is_running = len(words) > 0.8 * len(intervals) and statistics.median(words) < _LONGEST_USUAL_WORD
    return runs if is_running else [[one] for one in intervals]


def _with_corrections(passages: list[Passage], earlier: dict[str, list[Placed]]) -> list[Passage]:
    """A tier of words belongs to the tier that it was named after; failing that, to those that have none."""
    by_name = defaultdict(list)
    for index, passage in enumerate(passages):
        assert isinstance(passage.speaker, Tier)
        name = name_for_ours("words", passage.speaker, alone=False)
        by_name[name if name in earlier else ""].append(index)
    for name, indices in by_name.items():
        words = earlier.get(name) or sorted(
            (word for other in earlier if other not in by_name for word in earlier[other]), key=lambda word: word.times
        )
        spans = [(passages[index].start, passages[index].end or math.inf) for index in indices]
        for place, group in dealt_out(words, spans).items():
            if any(word.is_corrected for word in group):
                passages[indices[place]] = passages[indices[place]]._replace(earlier=tuple(group))
    return passages


def _from_our_words(name: str, words: Sequence[Placed], tiers: Sequence[Tier], alone: bool) -> Passage:
    whole = as_transcript(name, words, tiers)
    tier = Tier(name, (), next((tier.speaker for tier in tiers if tier.name == name), ""))
    start, end = (0.0, None) if alone else whole[:2]
    earlier = tuple(words) if any(word.is_corrected for word in words) else ()
    return Passage(words_with_breaks(whole.text), "", start, end, tier, earlier=earlier)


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
