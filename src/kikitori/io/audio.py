"""The one reader of audio: files and commands, any format, any rate, any channel."""

import io
import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import soxr

from kikitori.base.arrays import Array
from kikitori.base.errors import KikitoriError
from kikitori.io.files import atomic_file
from kikitori.io.media.detect import AUDIO_SUFFIXES as AUDIO_SUFFIXES
from kikitori.io.media.detect import may_be_audio as may_be_audio
from kikitori.io.media.recordings import Recording, block_sizes, open_command, open_file
from kikitori.io.media.spool import MAX_HOURS as MAX_HOURS
from kikitori.io.media.spool import UnusableAudio as UnusableAudio

FULL_SCALE = 32768.0  # samples are on the 16-bit scale, as in Kaldi
_BLOCK_SECONDS = 120
_SILENT_RANGE = 2.5 / FULL_SCALE  # dither alone spans two steps of 16 bits
_CANCELLED_POWER = 0.01  # of the channels' own; unrelated channels keep 1 / their number
_LOUD_POWER = 1e-5  # -50 dB of full scale. Below it may be only hiss, which does not cancel when the speech does.
_LOUD_SECONDS, _FAINT_SECONDS = 3, 30  # of sound that are enough to tell whether channels cancel


class Clip(NamedTuple):
    """A stretch of a recording. `source` is a path, or a shell command that ends in `|`."""

    recording: str
    source: str
    start: float = 0.0
    end: float | None = None
    channel: int | None = None  # from 0; None mixes all channels down

    @staticmethod
    def of_file(path: Path, recording: str = "") -> "Clip":
        """Never a command, whatever the file is called."""
        if is_command(str(path)):
            raise KikitoriError(f"{path}: the name ends in |. Rename the file; commands run only from wav.scp.")
        return Clip(recording or path.stem, str(path.absolute()))


class AudioInfo(NamedTuple):
    rate: int
    channels: int
    seconds: float
    missing_seconds: float = 0.0  # cut off the end that the header states, or damaged and replaced by silence
    track: tuple[int, int] = (0, 1)  # the sound track that is read, and how many there are


def is_command(source: str) -> bool:
    return source.endswith("|")


def probe(clip: Clip) -> AudioInfo:
    """Describe the whole recording."""
    recording = _open(clip)
    return AudioInfo(
        recording.rate,
        recording.channels,
        recording.frames / recording.rate,
        recording.missing_seconds,
        recording.track,
    )


def read_clip(clip: Clip, rate: int) -> Array:
    """Mono float32 samples at `rate`."""
    blocks = list(read_blocks(clip, rate))
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)


def read_blocks(clip: Clip, rate: int) -> Iterator[Array]:
    """The same in equal pieces, at least one, so that memory does not grow with the recording."""
    recording = _open(clip)
    first, length = _span(clip, recording)
    converter = soxr.ResampleStream(recording.rate, rate, 1) if recording.rate != rate else None
    pieces = math.ceil(length / (_BLOCK_SECONDS * recording.rate))
    counts = list(block_sizes(length, math.ceil(length / pieces))) if length else [0]
    for number, channels in enumerate(recording.read(first, counts), 1):
        samples = _one_channel(channels, clip) * np.float32(FULL_SCALE)
        yield converter.resample_chunk(samples, last=number == len(counts)) if converter else samples


def read_channels(clip: Clip, frames: int) -> Iterator[Array]:
    """Blocks of (frames, channels), at the recording's own rate."""
    recording = _open(clip)
    first, length = _span(clip, recording)
    return iter(recording.read(first, list(block_sizes(length, frames)) or [0]))


def sound_fault(clip: Clip) -> str:
    """Why nothing can be heard in the clip, or "" if something can. It reads no more than it must."""
    recording = _open(clip)
    first, length = _span(clip, recording)
    mixed = recording.channels > 1 and clip.channel is None
    own_power = mixed_power = heard = 0.0
    low, high, elsewhere = np.inf, -np.inf, False
    for channels in recording.read(first, block_sizes(length, max(recording.rate // 4, 1))):
        samples = _one_channel(channels, clip)
        if not len(samples):
            break
        low, high = min(low, float(samples.min())), max(high, float(samples.max()))
        if not mixed and high - low > _SILENT_RANGE:
            return ""
        rows = np.ascontiguousarray(channels.T)  # numpy is slow down the columns of a narrow array
        if np.ptp(rows, axis=1).max() > _SILENT_RANGE:
            elsewhere, power = True, float(rows.var(axis=1, dtype=float).mean())
            own_power, mixed_power = own_power + power, mixed_power + float(samples.var(dtype=float))
            heard += len(samples) / recording.rate / (_LOUD_SECONDS if power > _LOUD_POWER else _FAINT_SECONDS)
            if mixed and heard >= 1:
                break
    if mixed and mixed_power < _CANCELLED_POWER * own_power:
        return "its channels cancel when they are mixed down; choose one with --channel"
    if not 0 <= high - low <= _SILENT_RANGE or (mixed and elsewhere):
        return ""
    if elsewhere:
        return f"channel {clip.channel} is digital silence; choose another with --channel"
    return "it is digital silence"


def _one_channel(channels: Array, clip: Clip) -> Array:
    if not np.isfinite(channels).all():
        raise UnusableAudio(f"{clip.source} holds samples that are not numbers")
    if channels.shape[1] == 1:
        return channels[:, 0]
    if clip.channel is None and channels.shape[1] == 2:  # the same as the mean, and much quicker
        return (channels[:, 0] + channels[:, 1]) / np.float32(2)
    if clip.channel is None:
        return np.asarray(channels.mean(axis=1))
    if clip.channel >= channels.shape[1]:
        raise KikitoriError(
            f"{clip.source}: there is no channel {clip.channel}; its {channels.shape[1]} channels count from 0."
        )
    return channels[:, clip.channel]


def resample(samples: Array, rate: int, new_rate: int) -> Array:
    return samples if rate == new_rate else np.asarray(soxr.resample(samples, rate, new_rate))


def write_audio(path: Path, samples: Array, rate: int) -> None:
    """As 16-bit WAV, turned down if it would clip."""
    gain = min(1.0, (FULL_SCALE - 1) / max(float(np.abs(samples).max(initial=0)), 1.0))
    wav = io.BytesIO()
    soundfile.write(wav, np.rint(samples * gain).astype(np.int16), rate, format="WAV")
    with atomic_file(path) as file:
        file.write(wav.getvalue())


def _open(clip: Clip) -> Recording:
    return open_command(clip.recording, clip.source) if is_command(clip.source) else open_file(clip.source)


def _span(clip: Clip, recording: Recording) -> tuple[int, int]:
    """The clip's first frame, and its number of frames."""
    first = min(round(clip.start * recording.rate), recording.frames)
    last = recording.frames if clip.end is None else min(round(clip.end * recording.rate), recording.frames)
    return first, max(last - first, 0)
