"""The one reader of audio: files and commands, any rate, any channel."""

import functools
import io
import math
import struct
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import soundfile
import soxr

from kikitori.arrays import Array
from kikitori.errors import KikitoriError
from kikitori.io.files import atomic_file

FULL_SCALE = 32768.0  # samples are on the 16-bit scale, as in Kaldi
AUDIO_SUFFIXES = (".wav", ".flac", ".ogg", ".opus", ".mp3", ".sph", ".aif", ".aiff", ".au")
MAX_HOURS = 24  # in one recording
_BLOCK_SECONDS = 120
_UNKNOWN_LENGTH = 0x7FFF0000  # programs that write to a pipe put this or more in the header


class UnusableAudio(KikitoriError):
    """Empty, truncated or not audio. One such file costs its utterances, not the run."""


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


def is_command(source: str) -> bool:
    return source.endswith("|")


def probe(clip: Clip) -> AudioInfo:
    """Describe the whole recording."""
    with _open(clip) as sound:
        return AudioInfo(sound.samplerate, sound.channels, sound.frames / sound.samplerate)


def read_clip(clip: Clip, rate: int) -> Array:
    """Mono float32 samples at `rate`."""
    blocks = list(read_blocks(clip, rate))
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)


def read_blocks(clip: Clip, rate: int) -> Iterator[Array]:
    """The same in equal pieces, at least one, so that memory does not grow with the recording."""
    with _open(clip) as sound:
        first = min(round(clip.start * sound.samplerate), sound.frames)
        last = sound.frames if clip.end is None else min(round(clip.end * sound.samplerate), sound.frames)
        converter = soxr.ResampleStream(sound.samplerate, rate, 1) if sound.samplerate != rate else None
        length = max(last - first, 1)
        size = math.ceil(length / math.ceil(length / (_BLOCK_SECONDS * sound.samplerate)))
        for start in range(first, first + length, size):
            try:
                if start == first > 0:
                    sound.seek(first)
                channels = sound.read(max(min(last - start, size), 0), dtype="float32", always_2d=True)
            except soundfile.SoundFileError as error:
                raise UnusableAudio(f"{clip.source} is damaged: {error}") from None
            samples = _one_channel(channels, clip) * np.float32(FULL_SCALE)
            yield converter.resample_chunk(samples, last=start + size >= last) if converter else samples


def _one_channel(channels: Array, clip: Clip) -> Array:
    if not np.isfinite(channels).all():
        raise UnusableAudio(f"{clip.source} holds samples that are not numbers")
    if channels.shape[1] == 1:
        return channels[:, 0]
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


def _open(clip: Clip) -> soundfile.SoundFile:
    try:
        if is_command(clip.source):
            sound = soundfile.SoundFile(io.BytesIO(_command_output(clip.recording, clip.source)))
        else:
            _refuse_truncated_wav(Path(clip.source))
            sound = soundfile.SoundFile(clip.source)
    except soundfile.LibsndfileError as error:
        raise UnusableAudio(f"{clip.source} is not readable audio: {error.error_string}") from None
    except (OSError, TypeError) as error:
        raise UnusableAudio(f"{clip.source} cannot be read: {error}") from None
    if not 0 < sound.frames < 2**62:  # libsndfile gives the largest count for an Ogg stream without an end
        sound.close()
        raise UnusableAudio(f"{clip.source} is empty or truncated")
    if sound.frames > MAX_HOURS * 3600 * sound.samplerate:
        sound.close()
        raise KikitoriError(
            f"{clip.source} lasts over {MAX_HOURS} hours, which is the limit for one recording. Split it."
        )
    return sound


@functools.lru_cache(maxsize=1)  # the segments of a recording are read one after another
def _command_output(recording: str, source: str) -> bytes:
    done = subprocess.run(source[:-1], shell=True, stdin=subprocess.DEVNULL, capture_output=True, check=False)
    if done.returncode:
        raise KikitoriError(
            f"The command for {recording} in wav.scp ended with status {done.returncode}: {source}\n"
            f"{done.stderr.decode(errors='replace').strip()[-2000:]}\nCorrect the command, or remove the line."
        )
    data = done.stdout
    if chunk := _find_data_chunk(io.BytesIO(data)):  # the writer could not know the length: trust the stream
        start = chunk[0]
        sizes = [struct.pack("<I", min(size, 0xFFFFFFFF)) for size in (len(data) - 8, len(data) - start)]
        data = data[:4] + sizes[0] + data[8 : start - 4] + sizes[1] + data[start:]
    return data


def _refuse_truncated_wav(path: Path) -> None:
    """libsndfile would return the part that is left, which no longer matches the transcript."""
    with path.open("rb") as file:
        chunk = _find_data_chunk(file)
    if chunk and chunk[1] < _UNKNOWN_LENGTH and sum(chunk) > path.stat().st_size:
        raise UnusableAudio(f"{path} is truncated")


def _find_data_chunk(file: BinaryIO) -> tuple[int, int] | None:
    """The position and stated size of a WAV file's samples."""
    head = file.read(12)
    if head[:4] != b"RIFF" or head[8:] != b"WAVE":
        return None
    while len(header := file.read(8)) == 8:
        name, size = struct.unpack("<4sI", header)
        if name == b"data":
            return file.tell(), size
        file.seek(size + size % 2, io.SEEK_CUR)
    return None
