"""What `transcribe` and `align` share: checking a set's audio, and results on each recording's own clock."""

import dataclasses
import logging
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from kikitori.api.results import Problem, Span, Transcript
from kikitori.api.system import System
from kikitori.base.errors import KikitoriError, counted
from kikitori.base.options import DataOptions
from kikitori.io.datadir import DataDir, Utterance
from kikitori.io.scratch import scratch_folder
from kikitori.jobs.machine import limit_threads
from kikitori.jobs.runner import InlineJobs, Jobs
from kikitori.prepare.audio_checks import CheckedSet, check_audio, shortest_seconds

log = logging.getLogger(__name__)

Done = list[tuple[Utterance, Transcript]]  # the utterances that have a result
Task = Callable[[System, Sequence[Utterance], Jobs, Path], dict[str, Transcript | str]]
Timed = TypeVar("Timed", Span, Problem)

_SHORT_FILE_BYTES = 2 << 20  # for one such file, starting workers would take longer than the work


def open_system(model: Path, options: DataOptions, room: str | None) -> System:
    system = System(model)
    system.use_writing(options)
    if options.lexicon:
        system.add_words(Path(options.lexicon), options.encoding)
    if room:
        from kikitori.api.rooms import Rooms  # it takes a while to import

        system.rooms = Rooms(system, room)
    return system


@contextmanager
def working(utterances: Sequence[Utterance], job_count: int, logged: bool = False) -> Iterator[tuple[Jobs, Path]]:
    """Jobs, and a scratch folder. Unless they must be `logged`, they may run in this process."""
    limit_threads()
    sources = [Path(utterance.clip.source) for utterance in utterances[:2]]
    short = len(sources) == 1 and os.path.isfile(sources[0]) and sources[0].stat().st_size < _SHORT_FILE_BYTES  # noqa: PTH113
    with (
        scratch_folder() as scratch,
        InlineJobs() if short and not logged else Jobs(job_count) as jobs,
    ):
        try:
            yield jobs, scratch
        except KikitoriError as error:  # the job's log goes with the folder
            raise KikitoriError(str(error).partition("\n(Job ")[0]) from None


def check_and_run(task: Task, system: System, data: DataDir, jobs: Jobs, scratch: Path) -> tuple[Done, CheckedSet]:
    """Check the audio, and align or transcribe what is usable.

    Times are from the start of each recording. The set's `skipped` says why the other utterances have no result.
    """
    frame = shortest_seconds(0, 1, system.model.front_end.options)
    checked = check_audio(data, lambda _: frame, jobs, scratch / "log" / "check")
    utterances = checked.data.utterances
    results = task(system, utterances, jobs, scratch)
    checked.data.skipped.update({key: reason for key, reason in results.items() if isinstance(reason, str)})
    done = [(u, _moved(result, u.clip.start)) for u in utterances if isinstance(result := results[u.key], Transcript)]
    return done, checked


def _moved(transcript: Transcript, seconds: float) -> Transcript:
    def move(spans: Sequence[Timed]) -> tuple[Timed, ...]:
        return tuple(
            dataclasses.replace(s, start=round(s.start + seconds, 4), end=round(s.end + seconds, 4)) for s in spans
        )

    return Transcript(move(transcript.words), move(transcript.phones), transcript.duration, move(transcript.problems))


def report_failures(failures: Mapping[str, str], succeeded: int) -> None:
    """After the results are written: what failed must not cost the rest, nor pass unnoticed."""
    for reason in failures.values():
        log.warning("%s.", reason.rstrip("."))
    if failures:
        total = counted(len(failures) + succeeded, "utterance")
        raise KikitoriError(f"No result for {len(failures)} of {total}; see above.")
