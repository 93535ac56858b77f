"""What `transcribe` and `align` share: reading the audio's list, running, and results on each recording's own clock."""

import argparse
import dataclasses
import json
import logging
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from kikitori.api.results import Span, Transcript
from kikitori.api.speech import Speech
from kikitori.api.system import System
from kikitori.errors import KikitoriError
from kikitori.io.ctm import TimedWord, ctm_lines
from kikitori.io.datadir import DataDir, Utterance
from kikitori.io.folder import read_source
from kikitori.io.store import FORMAT_VERSION
from kikitori.jobs.runner import InlineJobs, Jobs
from kikitori.jobs.task import limit_threads

log = logging.getLogger(__name__)

Done = list[tuple[Utterance, Transcript]]
Task = Callable[[System, Sequence[Speech], Jobs, Path], dict[str, Transcript | str]]

_SHORT_FILE_BYTES = 2 << 20  # for one such file, starting workers would take longer than the work


def read_input(source: str, arguments: argparse.Namespace, transcribed: bool) -> DataDir:
    return read_source(
        Path(source), arguments.encoding or "", arguments.channel, arguments.pipes is None, None, transcribed
    )


def process(task: Task, system: System, utterances: Sequence[Utterance], job_count: int) -> tuple[Done, dict[str, str]]:
    """The results, with times from the start of each recording; and for the others, why there is none."""
    limit_threads()
    sources = [Path(utterance.clip.source) for utterance in utterances]
    short = len(sources) == 1 and sources[0].is_file() and sources[0].stat().st_size < _SHORT_FILE_BYTES
    with tempfile.TemporaryDirectory(prefix="kikitori-") as scratch, InlineJobs() if short else Jobs(job_count) as jobs:
        results = task(system, [Speech(u.key, u.speaker, u.clip, u.words) for u in utterances], jobs, Path(scratch))
    done = [(u, _moved(own, u.clip.start)) for u in utterances if isinstance(own := results[u.key], Transcript)]
    return done, {key: reason for key, reason in results.items() if isinstance(reason, str)}


def _moved(transcript: Transcript, seconds: float) -> Transcript:
    def move(spans: Sequence[Span]) -> tuple[Span, ...]:
        return tuple(Span(s.label, round(s.start + seconds, 4), round(s.end + seconds, 4), s.confidence) for s in spans)

    return Transcript(move(transcript.words), move(transcript.phones), transcript.duration)


def as_ctm(done: Done, tier: str) -> Iterator[str]:
    for utterance, transcript in sorted(
        done, key=lambda pair: (pair[0].clip.recording, pair[0].clip.channel or 0, pair[0].clip.start)
    ):
        words = (TimedWord(s.label, s.start, s.end - s.start, s.confidence) for s in getattr(transcript, tier))
        yield from ctm_lines(utterance.clip.recording, words, str((utterance.clip.channel or 0) + 1))


def as_json(done: Done) -> list[str]:
    utterances = [
        {"id": u.key, "recording": u.clip.recording, "speaker": u.speaker, "start": u.clip.start, "text": own.text}
        | dataclasses.asdict(own)
        for u, own in done
    ]
    return [
        json.dumps(
            {"format": "transcripts", "version": FORMAT_VERSION, "utterances": utterances}, indent=1, ensure_ascii=False
        )
    ]


def report_failures(failures: dict[str, str], done: Done) -> None:
    """After the results are written: what failed must not cost the rest, nor pass unnoticed."""
    for reason in failures.values():
        log.warning("%s.", reason.rstrip("."))
    if failures:
        raise KikitoriError(f"{len(failures)} of {len(failures) + len(done)} utterances have no result; see above.")
