"""`kikitori search`: where words and phrases are said, as a table or as a tier."""

import itertools
import logging
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kikitori.api.indexing import Indexed, indexed
from kikitori.api.outputs import copy_of, files_for_recordings, media_of
from kikitori.api.results import Row, Span
from kikitori.api.sets import Call
from kikitori.api.system import System
from kikitori.api.tables import TABLE_FORMATS, WORD_COLUMNS, table_bytes, whose
from kikitori.api.transcribing_sets import read_audio
from kikitori.base.arrays import offsets_of
from kikitori.base.errors import KikitoriError, counted, examples
from kikitori.io.annotations import Interval, Tier, annotation_bytes
from kikitori.io.annotations.authorship import kind_of
from kikitori.io.audio import probe
from kikitori.io.datadir import Utterance
from kikitori.io.files import write_bytes
from kikitori.io.ownership import OutputFolder, output_file
from kikitori.io.sets import SourceSet
from kikitori.io.text import words_with_breaks
from kikitori.lang.lexicon import SPOKEN_NOISE_ID
from kikitori.lang.normaliser import likeliest_combinations
from kikitori.search.matching import Matcher
from kikitori.search.networks import WORD_EDGE

log = logging.getLogger(__name__)

LEAST_CONFIDENCE = 0.01
_MOST_WAYS = 6  # to say one query


class Hit(NamedTuple):
    recording: str
    span: Span  # labelled with the query


class Results(NamedTuple):
    rows: list[Row]
    failures: Mapping[str, str]
    searched: int  # utterances


def search_set(
    call: Call, source: Path, queries: Sequence[str], least_confidence: float, format: str | None, output: Path | None
) -> Results:
    """Without a `format` nothing is written, and without an `output` the table goes to standard output."""
    data = read_audio(call, [source], drafts=True)
    sounds = {query: _ways_to_say(call.system, query) for query in dict.fromkeys(queries)}
    if unknown := [repr(query) for query, ways in sounds.items() if not ways]:
        raise KikitoriError(f"The model cannot tell how {examples(unknown)} sounds. Give its phones with --lexicon.")
    write = _writer(call, data, format, output) if format else None
    found = indexed(call, data)
    matcher = Matcher(found.networks.posteriors)
    hits = [hit for query, ways in sounds.items() for hit in _hits(found, matcher, query, ways, least_confidence)]
    hits.sort(key=lambda hit: -hit.span.confidence)
    rows = list(_rows(hits, data))
    if write:
        write(hits, rows)
    if missed := [query for query in sounds if not any(hit.span.label == query for hit in hits)]:
        log.info("Nothing was found for %s: %s.", counted(len(missed), "query", "queries"), examples(missed))
    return Results(rows, found.failures, len(data.utterances))


def _ways_to_say(system: System, query: str) -> list[tuple[int, ...]]:
    """As phones, with the edges of its words. Empty if a word has no sound."""
    tokens = [token for token in system.normaliser.tokens(words_with_breaks(query)) if token.readings]
    readings = likeliest_combinations([token.readings for token in tokens])[:_MOST_WAYS] if tokens else ()
    numbers = {phone: number for number, phone in enumerate(system.lexicon.phones) if number > SPOKEN_NOISE_ID}

    def ways(word: str) -> list[tuple[int, ...]]:
        phones = system.lexicon.phones_of(word) or [entry.phones for entry in system.guesser.entries([word])]
        return [(*spoken, WORD_EDGE) for way in phones if (spoken := [numbers[p] for p in way if p in numbers])]

    spoken = (likeliest_combinations(list(map(ways, reading))) for reading in readings)
    return [(WORD_EDGE, *way) for way in itertools.islice(itertools.chain(*spoken), _MOST_WAYS)]


def _hits(
    found: Indexed, matcher: Matcher, query: str, ways: Sequence[tuple[int, ...]], least_confidence: float
) -> Iterator[Hit]:
    """Of two at the same time, the better stays."""
    index, taken = found.networks, defaultdict[str, list[tuple[float, float]]](list)
    offsets = offsets_of(index.sizes)
    matches = [match for way in ways for match in matcher.matches(way, least_confidence)]
    for match in sorted(matches, key=lambda match: -match.confidence):
        recording = found.recordings[np.searchsorted(offsets, match.first, "right") - 1]
        times = index.times[match.first : match.last + 1]
        start, end = round(float(times[0, 0]), 2), round(float(times[:, 1].max()), 2)
        if not any(start < (a + b) / 2 < end or a < (start + end) / 2 < b for a, b in taken[recording]):
            taken[recording].append((start, end))
            yield Hit(recording, Span(query, start, end, round(match.confidence, 4)))


def _rows(hits: Sequence[Hit], data: SourceSet) -> Iterator[Row]:
    """Between the intervals of a file with several speakers, the speaker is not known."""
    by_recording: dict[str, list[Utterance]] = defaultdict(list)
    for utterance in data.utterances:
        by_recording[utterance.clip.recording].append(utterance)
    for recording, span in hits:
        middle, all_of_it = (span.start + span.end) / 2, by_recording[recording]
        there = [u for u in all_of_it if u.clip.start <= middle <= (u.clip.end or math.inf)]
        speakers = {whose(utterance)["speaker"] for utterance in there or all_of_it}
        cells = (
            recording,
            speakers.pop() if len(speakers) == 1 else "",
            *vars(span).values(),
            there[0].key if there else "",
        )
        yield dict(zip(WORD_COLUMNS, cells, strict=True))


def _writer(
    call: Call, data: SourceSet, format: str, output: Path | None
) -> Callable[[Sequence[Hit], Sequence[Row]], None]:
    """Checks where the results are to go, and returns what writes them there."""
    if format in TABLE_FORMATS:
        write = output_file(output, call.inputs(data), call.overwrite)
        return lambda _, rows: write(table_bytes(rows, WORD_COLUMNS, format))
    if output is None or output.is_file():
        raise KikitoriError(f"--format {format} writes a file for each recording. Name a folder with --output.")
    clips = {utterance.clip.recording: utterance.clip for utterance in data.utterances}
    paths, purposes = files_for_recordings(data, dict.fromkeys(clips, format), output)
    folder = OutputFolder(output, purposes, call.inputs(data), call.overwrite)

    def write_each(hits: Sequence[Hit], _: Sequence[Row]) -> None:
        marks = defaultdict(list)
        for recording, span in hits:
            marks[recording].append(Interval(span.start, span.end, f"{span.label} {span.confidence:.2f}"))
        with folder.writing() as place:
            for name, clip in clips.items():
                copy = copy_of(data, name, format, call.options.encoding)
                copy = copy and copy._replace(
                    replaces=lambda tier: tier.moved == frozenset() and kind_of(tier.name) == "hits"
                )
                tiers = [Tier("hits", marks[name], moved=frozenset())]
                content = annotation_bytes(format, tiers, probe(clip).seconds, media_of(clip), copy, paths[name].parent)
                write_bytes(place(paths[name]), content)

    return write_each
