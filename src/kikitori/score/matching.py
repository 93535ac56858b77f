"""References and hypotheses in any form, brought to the same utterances and the same words."""

import itertools
import logging
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from kikitori.base.options import DataOptions
from kikitori.io.annotations import ANNOTATION_SUFFIXES, plain_suffix
from kikitori.io.ctm import TimedWord, read_ctm
from kikitori.io.datadir import in_kaldi_order
from kikitori.io.readings import Slots
from kikitori.io.sets import read_source
from kikitori.io.sets.files import TABLE_SUFFIXES, is_data_dir
from kikitori.io.sets.tables import is_timed_table, read_transcript_table
from kikitori.io.stm import read_stm
from kikitori.io.text import LINE_BREAK, read_transcripts
from kikitori.lang.normaliser import Normaliser, usual_words
from kikitori.lang.slots import slots_of
from kikitori.score.alternatives import closest_reference, first_readings
from kikitori.score.timed import DealtWords, Segment, TranscribedTime, deal_words

log = logging.getLogger(__name__)

# Seconds. An STM file marks what it leaves out, but in people's annotation files a longer gap may hold speech.
_LONGEST_PAUSE = 3.0


class ComparedText(NamedTuple):
    """One side of a comparison."""

    slots: Mapping[str, Slots]  # by utterance
    segments: list[Segment]  # where those lie in their recordings, as far as that is known
    timed: dict[tuple[str, str], list[TimedWord]]  # of a CTM
    as_written: bool = False  # by people, with case, punctuation and tags
    stage_ids: Mapping[str, str] = {}  # of a set: from the ids that stage 0 gives its utterances to those here

    @property
    def words(self) -> dict[str, list[str]]:
        return {key: first_readings(slots) for key, slots in self.slots.items()}


def read_text(path: Path, options: DataOptions, is_hypothesis: bool = False) -> ComparedText:
    """Only a hypothesis may be a draft."""
    suffix = plain_suffix(path)
    if (path / "words.ctm").is_file():  # as align wrote it
        return read_text(path / "words.ctm", options)
    is_table = suffix in TABLE_SUFFIXES and path.is_file() and read_transcript_table(path, options.encoding, [])
    if path.is_dir() or suffix in (*ANNOTATION_SUFFIXES, ".docx") or is_table or is_timed_table(path):
        return _read_set(path, options, is_hypothesis)
    if suffix == ".stm":
        rows = read_stm(path, options.encoding)
        segments = [Segment(row.key, row.recording, row.channel, row.start, row.end, row.ignored) for row in rows]
        return ComparedText({row.key: row.slots for row in rows if not row.ignored}, segments, {})
    if suffix == ".ctm" or path.name.lower() in ("ctm", "ctm.gz"):  # a decode's has no other name
        timed = read_ctm(path, options.encoding)
        by_recording: dict[str, list[str]] = defaultdict(list)
        for (recording, _), words in timed.items():
            by_recording[recording] += [word.word for word in words]
        return ComparedText(_plain(by_recording), [], timed)
    return ComparedText(_plain(read_transcripts(path, options.encoding)), [], {})


def _read_set(path: Path, options: DataOptions, drafts: bool) -> ComparedText:
    data = read_source(path, options, heard=False, drafts=drafts)
    for key, reason in data.skipped.items():
        if key not in data.transcripts and "differ" in reason:
            log.warning("%s.", reason)
    segments = []
    for utterance in data.utterances:
        clip = utterance.clip
        channel = "" if clip.channel is None else str(clip.channel + 1)
        recording, channel = data.sides.get(clip.recording, (clip.recording, channel))
        segments.append(Segment(utterance.key, recording, channel, clip.start, clip.end or math.inf))
    stage_ids = dict(zip(in_kaldi_order(data).speakers, data.speakers, strict=True))
    return ComparedText(_plain(data.transcripts), segments, {}, not is_data_dir(path), stage_ids)


def by_same_utterances(
    reference: ComparedText, hypothesis: ComparedText, path: Path
) -> tuple[ComparedText, ComparedText]:
    """Where the ids differ, timed words are dealt out to the segments, or else recordings are compared whole."""
    if hypothesis.slots.keys() <= reference.stage_ids.keys():
        hypothesis = hypothesis._replace(slots={reference.stage_ids[key]: s for key, s in hypothesis.slots.items()})
    if hypothesis.as_written:  # its ids are made of its times, so some may be the same by chance
        same_ids = reference.slots.keys() == hypothesis.slots.keys()
    else:
        same_ids = not reference.slots.keys().isdisjoint(hypothesis.slots) and not _by_recording(reference, hypothesis)
    if same_ids:
        return reference, hypothesis
    longest_pause = _LONGEST_PAUSE if reference.as_written else math.inf
    if hypothesis.timed and reference.segments:
        dealt = deal_words(hypothesis.timed, reference.segments, longest_pause)
        hypothesis = hypothesis._replace(slots=dealt.slots)
    else:
        dealt = _within_transcribed_time(hypothesis, reference.segments, longest_pause)
        hypothesis = _whole_recordings(hypothesis._replace(slots={**hypothesis.slots, **dealt.slots}))
        reference = _whole_recordings(reference)
    for warning in dealt.warnings():
        log.warning("%s: %s", path, warning)
    return reference, hypothesis


def _by_recording(reference: ComparedText, hypothesis: ComparedText) -> bool:
    """Whether the hypothesis is a CTM that names the reference's recordings, and not its utterances."""
    recordings = {segment.recording for segment in reference.segments} - reference.slots.keys()
    return bool(hypothesis.timed) and not recordings.isdisjoint(hypothesis.slots)


def _within_transcribed_time(
    hypothesis: ComparedText, reference: Sequence[Segment], longest_pause: float
) -> DealtWords:
    """For the intervals or cues of a hypothesis. The words of each are taken to be spread evenly over it."""
    by_recording = defaultdict(list)
    for segment in reference:
        by_recording[segment.recording].append(segment)
    times = {recording: TranscribedTime(segments, longest_pause) for recording, segments in by_recording.items()}
    dealt = DealtWords()
    for key, recording, _, start, end, _ in hypothesis.segments:
        if recording in times and math.isfinite(end):
            words = first_readings(hypothesis.slots.get(key, ()))
            dealt.slots[key] = []
            for number, word in enumerate(words):
                time = start + (number + 0.5) / len(words) * (end - start)
                is_kept = word == LINE_BREAK or times[recording].includes(time)
                dealt.slots[key] += [((word,),)] if is_kept else times[recording].slots(word, time)
                if not is_kept:
                    dealt.untranscribed.append(f"{word} near {time:.1f} s of {recording}")
    return dealt


def _whole_recordings(text: ComparedText) -> ComparedText:
    joined: dict[str, list[Sequence[Sequence[str]]]] = defaultdict(list)
    for segment in sorted(text.segments, key=lambda segment: segment.start):
        joined[segment.recording] += [*text.slots.get(segment.key, ()), ((LINE_BREAK,),)]
    return text._replace(slots=dict(joined)) if joined else text


def closest_words(
    reference: ComparedText, hypothesis: ComparedText, normaliser: Normaliser | None
) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """On each side, the readings and alternatives that give the fewest errors."""
    said = {key: _normalised(slots, normaliser) for key, slots in reference.slots.items()}
    heard = {key: _normalised(slots, normaliser) for key, slots in hypothesis.slots.items()}
    hypotheses = {key: closest_reference(slots, first_readings(said.get(key, ()))) for key, slots in heard.items()}
    references = {key: closest_reference(slots, hypotheses.get(key, ())) for key, slots in said.items()}
    return references, hypotheses


def _normalised(slots: Slots, normaliser: Normaliser | None) -> Slots:
    if normaliser is None:
        return [slot for slot in slots if slot != ((LINE_BREAK,),)]
    found: list[Sequence[Sequence[str]]] = []
    for plain, run in itertools.groupby(slots, lambda slot: len(slot) == 1):
        if plain:
            tokens = normaliser.tokens([word for slot in run for word in slot[0]])
            found += [_with_parts(slot.readings) for slot in slots_of(tokens)]
        else:
            found += [[usual_words(normaliser.tokens(words)) for words in slot] for slot in run]
    return found


def _with_parts(readings: Sequence[Sequence[str]]) -> list[Sequence[str]]:
    """Whether a compound has a hyphen cannot be heard."""
    hyphened = [" ".join(words) for words in readings if any("-" in word for word in words)]
    return [*readings, *(text.replace("-", gap).split() for text in hyphened for gap in (" ", ""))]


def _plain(transcripts: Mapping[str, Sequence[str]]) -> dict[str, Slots]:
    return {key: [((word,),) for word in words] for key, words in transcripts.items()}
