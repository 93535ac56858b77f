"""What `align`, `transcribe` and `search` share: the model of a call, its jobs, and checking a set's audio."""

import dataclasses
import logging
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from kikitori.api.new_graphs import build_graphs, build_own_graphs, use_vocabulary
from kikitori.api.results import Transcript
from kikitori.api.system import System
from kikitori.base.errors import KikitoriError, counted
from kikitori.base.options import DataOptions
from kikitori.io.datadir import DataDir, Utterance
from kikitori.io.scratch import scratch_folder
from kikitori.io.sets import SourceSet
from kikitori.jobs.runner import InlineJobs, Jobs
from kikitori.kernels.precompiling import compile_ahead
from kikitori.lang.new_words import report_guesses
from kikitori.prepare.audio_checks import CheckedSet, check_audio, shortest_seconds

log = logging.getLogger(__name__)

Done = list[tuple[Utterance, Transcript]]  # the utterances that have a result
Task = Callable[[System, Sequence[Utterance], Jobs, Path], dict[str, Transcript | str]]

_SHORT_FILE_BYTES = 2 << 20  # for one such file, starting workers would take longer than the work


class Outcome(NamedTuple):
    done: Done
    failures: Mapping[str, str]  # by utterance, the reason

    def report(self) -> None:
        report_failures(self.failures, sum(utterance.key not in self.failures for utterance, _ in self.done))


class Call:
    """A model as a command's flags or the API's arguments have it. Closing this deletes any graphs that were built."""

    def __init__(
        self, model: Path, options: DataOptions, room: str | None = None, vocabulary: str | None = None
    ) -> None:
        self.options = options
        self.job_count = 1
        self.overwrite = False
        self.same_speaker = False
        self.system = system = System(model)
        system.use_writing(options)
        if options.lexicon:
            system.add_words(Path(options.lexicon), options.encoding)
        if room:
            from kikitori.api.rooms import Rooms  # it takes a while to import

            system.rooms = Rooms(system, room)
        named = [Path(name) for name in (options.lexicon, options.lm, options.spelling, vocabulary, room) if name]
        self.given = [file for path in named for file in (sorted(path.iterdir()) if path.is_dir() else [path])]
        self._vocabulary = vocabulary
        self._changes_words = bool(options.lm or options.lexicon or vocabulary)
        self._folders = ExitStack()

    def close(self) -> None:
        self._folders.close()

    def inputs(self, data: SourceSet) -> list[Path]:
        return [*data.inputs, *self.system.files, *self.given]

    @contextmanager
    def working(self, utterances: Sequence[Utterance], task: str) -> Iterator[tuple[Jobs, Path]]:
        """For the `task` of aligning or transcribing."""
        compile_ahead(task, self.job_count)
        if task == "transcribing" and (self._changes_words or not self.system.bundle.graph):
            self._build_graphs()
        with working(utterances, self.job_count) as place:
            yield place

    def _build_graphs(self) -> None:
        folder, options = self._folders.enter_context(scratch_folder()), self.options
        with working((), self.job_count, logged=True) as (jobs, _):  # kaldilm prints as it works
            if not self._changes_words:
                build_own_graphs(self.system, jobs, folder)
            elif self._vocabulary:
                use_vocabulary(self.system, Path(self._vocabulary), options.encoding, jobs, folder)
            else:
                build_graphs(self.system, Path(options.lm) if options.lm else None, options.encoding, jobs, folder)
                report_guesses(self.system.guesser, None)
        self._changes_words = False


@contextmanager
def working(utterances: Sequence[Utterance], job_count: int, logged: bool = False) -> Iterator[tuple[Jobs, Path]]:
    """Jobs, and a scratch folder. Unless they must be `logged`, they may run in this process."""
    sources = [Path(utterance.clip.source) for utterance in utterances[:2]]
    short = len(sources) == 1 and os.path.isfile(sources[0]) and sources[0].stat().st_size < _SHORT_FILE_BYTES  # noqa: PTH113
    with (
        scratch_folder() as scratch,
        InlineJobs() if (short or job_count == 1) and not logged else Jobs(job_count) as jobs,
    ):
        try:
            yield jobs, scratch
        except KikitoriError as error:  # the job's log goes with the folder
            raise KikitoriError(str(error).partition("\n(Job ")[0]) from None


def check_and_run(
    task: Task, system: System, data: DataDir, jobs: Jobs, scratch: Path, retiming: bool = False
) -> tuple[Done, CheckedSet]:
    """Check the audio, and align or transcribe what is usable. The set's `skipped` says why others have no result."""
    frame = shortest_seconds(0, 1, system.model.front_end.options)
    checked = check_audio(data, lambda _: frame, jobs, scratch / "log" / "check", retiming=retiming)
    results = task(system, checked.data.utterances, jobs, scratch) if checked.data.utterances else {}
    done = []
    for utterance in checked.data.utterances:
        if isinstance(result := results[utterance.key], str):
            checked.data.skipped[utterance.key] = result
        elif result.channel is not None:
            done.append((dataclasses.replace(utterance, clip=utterance.clip._replace(channel=result.channel)), result))
        else:
            done.append((utterance, result))
    return done, checked


def report_failures(failures: Mapping[str, str], succeeded: int) -> None:
    """After the results are written: what failed must not cost the rest, nor pass unnoticed."""
    for reason in failures.values():
        log.warning("%s.", reason.rstrip("."))
    if failures:
        total = counted(len(failures) + succeeded, "utterance")
        raise KikitoriError(f"No result for {len(failures)} of {total}; see above.")
