"""Bytes and samples on disk, so that memory does not grow with a recording."""

import io
import os
import tempfile
import weakref
from typing import Any

import numpy as np

from kikitori.base.arrays import Array
from kikitori.base.errors import KikitoriError
from kikitori.io.files import temporary_folder

MAX_HOURS = 24  # in one recording


class UnusableAudio(KikitoriError):
    """Empty, damaged or not audio. One such file costs its utterances, not the run."""


def too_long(source: str) -> KikitoriError:
    return KikitoriError(f"{source} lasts over {MAX_HOURS} hours, which is the limit for one recording. Split it.")


def system_bytes(text: str) -> bytes:
    """A path or command as the system takes it. What the locale cannot encode came from a file in UTF-8."""
    try:
        return os.fsencode(text)
    except UnicodeEncodeError:
        return text.encode(errors="surrogateescape")


class Bytes:
    """An open file that is read and written by position, so that forks can share it."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        weakref.finalize(self, os.close, descriptor)

    @staticmethod
    def temporary() -> "Bytes":
        """It has no name, so nothing is left behind even by a process that is killed."""
        try:
            with tempfile.TemporaryFile(dir=temporary_folder()) as file:
                return Bytes(os.dup(file.fileno()))
        except OSError as error:
            raise _no_room(error) from None

    @property
    def size(self) -> int:
        return os.fstat(self.descriptor).st_size

    def read(self, position: int, count: int) -> bytes:
        return os.pread(self.descriptor, count, position)

    def write(self, position: int, data: bytes) -> int:
        """Returns the position after the data."""
        done = 0
        try:
            while done < len(data):
                done += os.pwrite(self.descriptor, data[done:], position + done)
        except OSError as error:
            raise _no_room(error) from None
        return position + done


class Window(io.RawIOBase):
    """A stretch of `Bytes` as a file of its own."""

    def __init__(self, data: Bytes, start: int = 0, end: int | None = None, name: str = "audio") -> None:
        self.name, self.size = name, (data.size if end is None else end) - start
        self._data, self._start, self._position = data, start, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = min(max((0, self._position, self.size)[whence] + offset, 0), 2**62)
        return self._position

    def readinto(self, buffer: Any) -> int:
        chunk = self._data.read(self._start + self._position, max(min(len(buffer), self.size - self._position), 0))
        buffer[: len(chunk)] = chunk
        self._position += len(chunk)
        return len(chunk)


class Spool:
    """A decoded recording, as float32 frames by channels."""

    def __init__(self, source: str, rate: int, channels: int) -> None:
        self.source, self.rate, self.channels, self.frames = source, rate, channels, 0
        self._data = Bytes.temporary()

    @property
    def size(self) -> int:
        return 4 * self.channels * self.frames

    def append(self, samples: Array) -> None:
        position = self.size
        self.skip(len(samples))
        self._data.write(position, samples.astype(np.float32, copy=False).tobytes())

    def skip(self, frames: int) -> None:
        """Add silence."""
        self.frames += frames
        if self.frames > MAX_HOURS * 3600 * self.rate:
            raise too_long(self.source)

    def read(self, start: int, count: int) -> Array:
        width = 4 * self.channels
        count = max(min(count, self.frames - start), 0)
        data = self._data.read(start * width, count * width).ljust(count * width, b"\0")
        return np.frombuffer(data, np.float32).reshape(count, self.channels)


def _no_room(error: OSError) -> KikitoriError:
    return KikitoriError(
        f"{temporary_folder()}: decoded audio cannot be kept here ({error.strerror}). "
        "Set TMPDIR to a folder with more free space."
    )
