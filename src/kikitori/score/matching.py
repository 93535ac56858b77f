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
from kikitori.io.readings import Slots
from kikitori.io.sets import read_source
from kikitori.io.sets.files import TABLE_SUFFIXES, is_data_dir
from kikitori.io.sets.tables import read_transcript_table
from kikitori.io.stm import read_stm
from kikitori.io.text import LINE_BREAK, read_transcripts
from kikitori.lang.normaliser import Normaliser, usual_words
from kikitori.score.timed import Segment, closest_reference, deal_words

log = logging.getLogger(__name__)


class Text(NamedTuple):
    """One side of a comparison."""

    slots: dict[str, Slots]  # by utterance
    segments: list[Segment]  # where those lie in their recordings, as far as that is known
    timed: dict[tuple[str, str], list[TimedWord]]  # of a CTM
    as_written: bool = False  # by people, with case, punctuation and tags

    @property
    def words(self) -> dict[str, list[str]]:
        return {key: [word for slot in own for word in slot[0]] for key, own in self.slots.items()}


def read_text(path: Path, options: DataOptions) -> Text:
    suffix = plain_suffix(path)
    if (path / "words.ctm").is_file():  # as align wrote it
        return read_text(path / "words.ctm", options)
    is_table = suffix in TABLE_SUFFIXES and path.is_file() and read_transcript_table(path, options.encoding, [])
    if path.is_dir() or suffix in ANNOTATION_SUFFIXES or is_table:
        data = read_source(path, options, heard=False)
        for reason in (why for key, why in data.skipped.items() if key not in data.transcripts and "differ" in why):
            log.warning("%s.", reason)
        segments = [
            Segment(
                u.key,
                *data.sides.get(
                    u.clip.recording, (u.clip.recording, "" if u.clip.channel is None else str(u.clip.channel + 1))
                ),
                u.clip.start,
                u.clip.end or math.inf,
            )
            for u in data.utterances
        ]
        return Text(_plain(data.transcripts), segments, {}, not is_data_dir(path))
    if suffix == ".stm":
        rows = read_stm(path, options.encoding)
        segments = [Segment(own.key, own.recording, own.channel, own.start, own.end, own.ignored) for own in rows]
        return Text({own.key: own.slots for own in rows if not own.ignored}, segments, {})
    if ".ctm" in (suffix, f".{path.name.lower().removesuffix('.gz')}"):  # a decode's is named just "ctm"
        timed, words = read_ctm(path, options.encoding), defaultdict[str, list[str]](list)
        for (key, _), own in timed.items():
            words[key] += [word.word for word in own]
        return Text(_plain(words), [], timed)
    return Text(_plain(read_transcripts(path, options.encoding)), [], {})


def by_same_utterances(reference: Text, hypothesis: Text, path: Path) -> tuple[Text, Text]:
    """Where the ids differ, timed words are dealt out to the segments, or else recordings are compared whole."""
    if hypothesis.as_written and reference.slots.keys() != hypothesis.slots.keys():  # its ids are made of its own times
        return _whole_recordings(reference), _whole_recordings(hypothesis)
    if reference.slots.keys() & hypothesis.slots.keys() and not (
        hypothesis.timed and _by_recording(reference, hypothesis)
    ):
        return reference, hypothesis
    if hypothesis.timed and reference.segments:
        dealt = deal_words(hypothesis.timed, reference.segments)
        for warning in dealt.warnings():
            log.warning("%s: %s", path, warning)
        return reference, hypothesis._replace(slots=_plain(dealt.words))
    return _whole_recordings(reference), _whole_recordings(hypothesis)


def _by_recording(reference: Text, hypothesis: Text) -> bool:
    names = {own.recording for own in reference.segments if own.key != own.recording} - reference.slots.keys()
    return not names.isdisjoint(hypothesis.slots)


def _whole_recordings(text: Text) -> Text:
    joined: dict[str, list[Sequence[Sequence[str]]]] = defaultdict(list)
    for segment in sorted(text.segments, key=lambda own: own.start):
        joined[segment.recording] += [*text.slots.get(segment.key, ()), ((LINE_BREAK,),)]
    return text._replace(slots=dict(joined)) if joined else text


def closest_words(
    reference: Text, hypothesis: Text, normaliser: Normaliser | None
) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """On each side, the readings and alternatives that give the fewest errors."""
    said, heard = ({key: _normalised(own, normaliser) for key, own in t.slots.items()} for t in (reference, hypothesis))
    usual = reference._replace(slots=said).words
    hypotheses = {key: closest_reference(own, usual.get(key, ())) for key, own in heard.items()}
    return {key: closest_reference(own, hypotheses.get(key, ())) for key, own in said.items()}, hypotheses


def _normalised(slots: Slots, normaliser: Normaliser | None) -> Slots:
    if normaliser is None:
        return [slot for slot in slots if slot != ((LINE_BREAK,),)]
    found: list[Sequence[Sequence[str]]] = []
    for plain, run in itertools.groupby(slots, lambda slot: len(slot) == 1):
        if plain:
            tokens = normaliser.tokens([word for slot in run for word in slot[0]])
            found += [_with_parts(token.readings) for token in tokens if token.readings]
        else:
            found += [[usual_words(normaliser.tokens(words)) for words in slot] for slot in run]
    return found


def _with_parts(readings: Sequence[Sequence[str]]) -> list[Sequence[str]]:
    """Whether a compound has a hyphen cannot be heard."""
    hyphened = [" ".join(own) for own in readings if any("-" in word for word in own)]
    return [*readings, *(own.replace("-", gap).split() for own in hyphened for gap in (" ", ""))]


def _plain(transcripts: Mapping[str, Sequence[str]]) -> dict[str, Slots]:
    return {key: [((word,),) for word in words] for key, words in transcripts.items()}
