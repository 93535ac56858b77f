"""Taking some of a room's tail out of the audio, by weighted prediction error (Nakatani et al., 2010).

Adapting the model gains far more, but the two add up.
"""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import scipy
import soundfile

from kikitori.base.arrays import Array
from kikitori.io.audio import Clip, read_blocks
from kikitori.io.datadir import Utterance
from kikitori.jobs.runner import Jobs
from kikitori.jobs.sharding import split_evenly

_HOP_SECONDS, _OVERLAP = 0.008, 4
_DELAY, _TAPS = 3, 37  # hops: what comes within 24 ms is kept, and the next 0.3 s are predicted
_FILTER_SECONDS = (10, 40)  # a filter learnt from less would take out the speech too; after more, another is learnt


def dereverberated(speech: Sequence[Utterance], rate: int, jobs: Jobs, folder: Path) -> list[Utterance]:
    """With its audio in `folder`. Each speaker has filters of their own, which depend on the place in the room."""
    ordered = sorted(enumerate(speech), key=lambda pair: pair[1].speaker)
    speakers = [list(pairs) for _, pairs in itertools.groupby(ordered, lambda pair: pair[1].speaker)]
    shards = split_evenly(speakers, [len(spoken) for spoken in speakers], jobs.count)
    jobs.map(folder / "log" / "wpe", _write, [{"speakers": shard, "rate": rate, "folder": folder} for shard in shards])
    return [
        dataclasses.replace(utterance, clip=Clip(str(number), str(_path(folder, number))))
        for number, utterance in enumerate(speech)
    ]


def _path(folder: Path, number: int) -> Path:
    return folder.absolute() / f"{number}.w64"  # unlike WAV, it may pass 4 GB


def _write(speakers: Sequence[Sequence[tuple[int, Utterance]]], rate: int, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for speech in speakers:
        blocks = ((number, block) for number, utterance in speech for block in read_blocks(utterance.clip, rate))
        for number, numbered in itertools.groupby(filtered(blocks, rate), lambda pair: pair[0]):
            with soundfile.SoundFile(_path(folder, number), "w", rate, 1, "FLOAT") as file:
                for _, block in numbered:
                    file.write(block / 32768)


def filtered(blocks: Iterable[tuple[int, Array]], rate: int) -> Iterator[tuple[int, Array]]:
    """The same samples under the same numbers, though perhaps cut into more blocks."""
    least, enough = (seconds * rate for seconds in _FILTER_SECONDS)
    short = ((number, block[i : i + least]) for number, block in blocks for i in range(0, len(block), least))
    before = np.zeros(0, np.float32)
    while held := _taken(short, enough):
        sizes = [len(block) for _, block in held]
        samples = np.concatenate([before[-max(enough - sum(sizes), rate) :], *(block for _, block in held)])
        dry = (_wpe(samples, rate) if len(samples) >= least else samples)[-sum(sizes) :]
        yield from zip((number for number, _ in held), np.split(dry, np.cumsum(sizes)[:-1]), strict=True)
        before = samples


def _taken(blocks: Iterator[tuple[int, Array]], count: int) -> list[tuple[int, Array]]:
    held = []
    while count > 0 and (pair := next(blocks, None)):
        held.append(pair)
        count -= len(pair[1])
    return held


def _wpe(samples: Array, rate: int) -> Array:
    from nara_wpe.wpe import wpe_v8

    if not samples.any():
        return samples
    hop = round(_HOP_SECONDS * rate)
    frames = {"nperseg": _OVERLAP * hop, "noverlap": (_OVERLAP - 1) * hop}
    spectra = scipy.signal.stft(samples.astype(np.float64), **frames)[2]
    dry = wpe_v8(spectra[:, None], taps=_TAPS, delay=_DELAY)[:, 0]
    return np.asarray(scipy.signal.istft(dry, **frames)[1][: len(samples)], np.float32)
