"""The one reader of audio: files and commands, any rate, any channel."""

import functools
import io
import struct
import subprocess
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
    with _open(clip) as sound:
        original_rate = sound.samplerate
        first = min(round(clip.start * original_rate), sound.frames)
        last = sound.frames if clip.end is None else min(round(clip.end * original_rate), sound.frames)
        try:
            if first:
                sound.seek(first)
            channels = sound.read(max(last - first, 0), dtype="float32", always_2d=True)
        except soundfile.SoundFileError as error:
            raise UnusableAudio(f"{clip.source} is damaged: {error}") from None
    if not np.isfinite(channels).all():
        raise UnusableAudio(f"{clip.source} holds samples that are not numbers")
    if channels.shape[1] == 1:
        samples = channels[:, 0]
    elif clip.channel is None:
        samples = channels.mean(axis=1)
    elif clip.channel < channels.shape[1]:
        samples = channels[:, clip.channel]
    else:
        raise KikitoriError(
            f"{clip.source}: there is no channel {clip.channel}; its {channels.shape[1]} channels count from 0."
        )
    return resample(samples * np.float32(FULL_SCALE), original_rate, rate)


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
