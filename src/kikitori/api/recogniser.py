"""The Python API: load a model once, then transcribe or align."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kikitori.api.aligning import align_all, why_not_aligned
from kikitori.api.results import Problem as Problem
from kikitori.api.results import Span as Span
from kikitori.api.results import Transcript as Transcript
from kikitori.api.speech import clip_of_samples
from kikitori.api.system import System
from kikitori.api.transcribing import transcribe_all
from kikitori.base.arrays import Array
from kikitori.base.errors import KikitoriError
from kikitori.io.audio import FULL_SCALE, Clip
from kikitori.io.datadir import Utterance
from kikitori.io.scratch import scratch_folder
from kikitori.io.text import words_with_breaks
from kikitori.jobs.runner import InlineJobs, Jobs
from kikitori.train.keeping import kept

Audio = str | os.PathLike[str] | Array


class Recogniser:
    """A model folder in memory. Use one from one thread at a time.

    Audio is a path, or an array with its `sample_rate`: (samples,) or (samples, channels), of integers at their type's
    full scale or of floats from -1 to 1. Channels are mixed down. Bad input raises KikitoriError.
    """

    def __init__(self, model: str | os.PathLike[str]) -> None:
        self._system = System(Path(model))

    @property
    def sample_rate(self) -> int:
        """The model's. Audio at any other is resampled."""
        return self._system.model.front_end.options.sample_rate

    def transcribe(self, audio: Audio, sample_rate: int | None = None) -> Transcript:
        return self._run(transcribe_all, audio, sample_rate)

    def align(self, audio: Audio, text: str, sample_rate: int | None = None) -> Transcript:
        """The times of the words of `text`, in its own spelling, and of their phones."""
        result = self._run(align_all, audio, sample_rate, words_with_breaks(text))
        if reason := why_not_aligned(result):
            raise KikitoriError(f"audio: {reason}.")
        return result

    def _run(
        self,
        task: Callable[[System, Sequence[Utterance], Jobs, Path], dict[str, Transcript | str]],
        audio: Audio,
        sample_rate: int | None,
        words: tuple[str, ...] = (),
    ) -> Transcript:
        with scratch_folder() as scratch:
            utterance = Utterance("audio", "speaker", words, _clip(audio, sample_rate, scratch))
            try:
                result = task(self._system, [utterance], InlineJobs(), scratch)[utterance.key]
            finally:
                kept.forget()
        if isinstance(result, str):
            raise KikitoriError(result)
        return result


def load(model: str | os.PathLike[str]) -> Recogniser:
    """`model` is exp/final, another system's folder under exp/, an export, or "english"."""
    return Recogniser(model)


def _clip(audio: Any, sample_rate: int | None, scratch: Path) -> Clip:
    if isinstance(audio, str | os.PathLike):
        return Clip.of_file(Path(audio))
    samples = np.asarray(audio)
    if not sample_rate or sample_rate < 1000:
        raise KikitoriError("An array of samples needs its sample_rate, in Hz.")
    if (
        samples.dtype.kind not in "if"
        or samples.ndim not in (1, 2)
        or (samples.ndim == 2 and not 0 < samples.shape[1] <= 64)
    ):
        raise KikitoriError("Give the samples as signed integers or floats, shaped (samples,) or (samples, channels).")
    if not np.isfinite(samples).all():
        raise KikitoriError("Some samples are not finite numbers.")
    scale = FULL_SCALE if samples.dtype.kind == "f" else FULL_SCALE / (np.iinfo(samples.dtype).max + 1.0)
    mono = samples.mean(axis=1, dtype=np.float32) if samples.ndim == 2 else samples.astype(np.float32)
    return clip_of_samples(mono * np.float32(scale), sample_rate, scratch / "samples.w64")
