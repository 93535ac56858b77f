"""The Python API: load a model once, then do what the commands do."""

import dataclasses
import os
import re
import warnings
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from kikitori.api.aligning import align_all, why_not_aligned
from kikitori.api.aligning_sets import align_set
from kikitori.api.completing import complete_set
from kikitori.api.results import Problem as Problem
from kikitori.api.results import Row
from kikitori.api.results import Span as Span
from kikitori.api.results import Transcript as Transcript
from kikitori.api.searching import LEAST_CONFIDENCE, search_set
from kikitori.api.sets import Call, Outcome, Task
from kikitori.api.speech import clip_of_samples
from kikitori.api.tables import table_rows
from kikitori.api.transcribing import transcribe_all
from kikitori.api.transcribing_sets import transcribe_set
from kikitori.base.arrays import Array
from kikitori.base.errors import KikitoriError, counted, examples
from kikitori.config.settings import load_config
from kikitori.io.audio import FULL_SCALE, Clip
from kikitori.io.datadir import Utterance
from kikitori.io.text import words_with_breaks
from kikitori.train.keeping import kept

Name = str | os.PathLike[str]
Audio = Name | Array

_FILE_FORMATS = ("textgrid", "eaf", "srt", "vtt", "ctm", "json", "tsv", "csv")
_FLAG = re.compile(r"(?<![\w/.-])--([a-z]+(?:-[a-z]+)*)(?![\w/-])")
_ARGUMENTS = {"output": "out=", "complete": "complete()", "no-pipes": "pipes=False"}


class Recogniser:
    """A model folder in memory. Use one from one thread at a time. Bad input raises KikitoriError.

    Audio is a path, or an array with its `sample_rate`: (samples,) or (samples, channels), of integers at their type's
    full scale or of floats from -1 to 1. `data` is a recording or a set of any kind. Rows are for pandas.DataFrame.
    """

    def __init__(
        self,
        model: Name,
        *,
        lexicon: Name | None = None,
        lm: Name | None = None,
        spelling: Name | None = None,
        vocabulary: Name | None = None,
        room: Name | None = None,
        language: str = "",
        letters: str = "",
        encoding: str = "",
        tier: str | Sequence[str] = (),
        channel: int | None = None,
        speaker_pattern: str = "",
        allow_commands: bool = False,
        jobs: int = 1,
    ) -> None:
        if lm and vocabulary:
            raise KikitoriError("Give either lm= or vocabulary=, and not both.")
        if jobs < 1 or (channel or 0) < 0:
            raise KikitoriError("jobs= counts from 1, and channel= from 0.")
        options = dataclasses.replace(
            load_config().data,
            lexicon=_existing("lexicon", lexicon),
            lm=_existing("lm", lm),
            spelling=_existing("spelling", spelling),
            language=language,
            letters=letters,
            encoding=encoding,
            tier=(tier,) if isinstance(tier, str) else tuple(tier),
            channel=-1 if channel is None else channel,
            speaker_pattern=speaker_pattern,
            allow_commands=allow_commands,
        )
        with _naming_arguments():
            heard_in = "auto" if room == "auto" else _existing("room", room)
            self._call = Call(Path(model), options, heard_in, _existing("vocabulary", vocabulary))
        self._call.job_count = jobs
        weakref.finalize(self, self._call.close)

    @property
    def sample_rate(self) -> int:
        """The model's. Audio at any other is resampled."""
        return self._call.system.model.front_end.options.sample_rate

    def transcribe(self, audio: Audio, sample_rate: int | None = None) -> Transcript:
        return self._run(transcribe_all, "transcribing", audio, sample_rate)

    def align(self, audio: Audio, text: str, sample_rate: int | None = None) -> Transcript:
        """The times of the words of `text`, in its own spelling, and of their phones."""
        result = self._run(align_all, "aligning", audio, sample_rate, words_with_breaks(text))
        if reason := why_not_aligned(result):
            raise KikitoriError(f"audio: {reason}.")
        return result

    def align_files(
        self, data: Name, out: Name | None = None, format: str | None = None, overwrite: bool = False
    ) -> list[Row]:
        """As `kikitori align`, with a row for each phone. Without `out`, no file is written."""
        with self._calling(overwrite) as call:
            outcome = align_set(call, Path(_existing("data", data)), _path(out), _format(format, _FILE_FORMATS))
            return _rows(outcome, aligned=True)

    def transcribe_files(
        self, data: Name, out: Name | None = None, format: str = "text", overwrite: bool = False
    ) -> list[Row]:
        """As `kikitori transcribe`, with a row for each word. Without `out`, no file is written."""
        with self._calling(overwrite) as call:
            written = _format(format, ("text", *_FILE_FORMATS)) if out else None
            return _rows(transcribe_set(call, [Path(_existing("data", data))], written, _path(out)), aligned=False)

    def complete(self, data: Name, out: Name, overwrite: bool = False) -> list[Row]:
        """As `kikitori transcribe --complete`, with a row for each word of the drafts."""
        with self._calling(overwrite) as call:
            return _rows(complete_set(call, [Path(_existing("data", data))], None, Path(out)), aligned=False)

    def search(
        self,
        data: Name,
        words: str | Sequence[str],
        out: Name | None = None,
        format: str = "tsv",
        min_confidence: float = LEAST_CONFIDENCE,
        overwrite: bool = False,
    ) -> list[Row]:
        """As `kikitori search`, with a row for each hit, the best first. Each of `words` is a word or a phrase."""
        queries = [words] if isinstance(words, str) else words
        with self._calling(overwrite) as call:
            written = _format(format, ("tsv", "csv", "eaf", "textgrid")) if out else None
            results = search_set(call, Path(_existing("data", data)), queries, min_confidence, written, _path(out))
            _warn_or_raise(results.failures, results.searched - len(results.failures))
            return results.rows

    @contextmanager
    def _calling(self, overwrite: bool = False) -> Iterator[Call]:
        self._call.overwrite = overwrite
        try:
            with _naming_arguments():
                yield self._call
        finally:
            kept.forget()

    def _run(
        self, task: Task, name: str, audio: Audio, sample_rate: int | None, words: tuple[str, ...] = ()
    ) -> Transcript:
        with self._calling() as call, call.working((), name) as (jobs, scratch):
            channel = None if call.options.channel < 0 else call.options.channel
            utterance = Utterance("audio", "speaker", words, _clip(audio, sample_rate, channel, scratch))
            if isinstance(result := task(call.system, [utterance], jobs, scratch)[utterance.key], str):
                raise KikitoriError(result)
            return result


def load(model: Name, **options: Any) -> Recogniser:
    """`model` is exp/final, another system's folder under exp/, an export, "english" or "any".

    The `options` are those of `Recogniser`, and have the names of the commands' flags.
    """
    return Recogniser(model, **options)


@contextmanager
def _naming_arguments() -> Iterator[None]:
    """Messages are written for the commands, whose flags are arguments here. Those about ./run.sh stay as they are."""

    def argument(flag: re.Match[str]) -> str:
        name = flag[1].replace("-", "_")
        is_ours = name in (*Recogniser.__init__.__annotations__, "format", "overwrite")
        return _ARGUMENTS.get(flag[1]) or (f"{name}=" if is_ours else flag[0])

    try:
        yield
    except KikitoriError as error:
        raise KikitoriError(_FLAG.sub(argument, str(error))) from None


def _existing(argument: str, name: Name | None) -> str:
    if name is not None and not Path(name).exists():
        raise KikitoriError(f"{argument}=: {os.fspath(name)} does not exist. Check the path.")
    return "" if name is None else str(Path(name).absolute())


def _path(name: Name | None) -> Path | None:
    return None if name is None else Path(name)


def _format(format: str | None, choices: Sequence[str]) -> str | None:
    if format is not None and format.lower() not in choices:
        raise KikitoriError(f"format=: {format} is none of {', '.join(choices)}.")
    return format and format.lower()


def _rows(outcome: Outcome, aligned: bool) -> list[Row]:
    _warn_or_raise(outcome.failures, sum(utterance.key not in outcome.failures for utterance, _ in outcome.done))
    return table_rows(outcome.done, aligned)


def _warn_or_raise(failures: Mapping[str, str], succeeded: int) -> None:
    """The rows of the other utterances must not be lost, so it is an error only if there are none."""
    if failures:
        message = f"No result for {counted(len(failures), 'utterance')}: {examples(list(failures.values()))}."
        if succeeded <= 0:
            raise KikitoriError(message)
        warnings.warn(message, stacklevel=4)


def _clip(audio: Any, sample_rate: int | None, channel: int | None, scratch: Path) -> Clip:
    if isinstance(audio, str | os.PathLike):
        return Clip.of_file(Path(audio))._replace(channel=channel)
    samples = np.asarray(audio)
    if not sample_rate or sample_rate < 1000:
        raise KikitoriError("An array of samples needs its sample_rate, in Hz.")
    if (
        samples.dtype.kind not in "if"
        or samples.ndim not in (1, 2)
        or (samples.ndim == 2 and not (channel or 0) < samples.shape[1] <= 64)
    ):
        raise KikitoriError("Give the samples as signed integers or floats, shaped (samples,) or (samples, channels).")
    if not np.isfinite(samples).all():
        raise KikitoriError("Some samples are not finite numbers.")
    scale = FULL_SCALE if samples.dtype.kind == "f" else FULL_SCALE / (np.iinfo(samples.dtype).max + 1.0)
    if samples.ndim == 2:
        samples = samples.mean(axis=1, dtype=np.float32) if channel is None else samples[:, channel]
    return clip_of_samples(samples.astype(np.float32) * np.float32(scale), sample_rate, scratch / "samples.w64")
