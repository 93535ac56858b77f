"""What a worker keeps of its batches from pass to pass: in memory, and beyond that in a nameless file on its node."""

import contextlib
import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from kikitori.base.arrays import Array
from kikitori.io.files import temporary_folder

_MEMORY_BYTES, _FILE_BYTES = 500 << 20, 8 << 30  # what fits in neither is computed again in each pass
_FREE_BYTES = 4 << 30  # of the disk, to leave to others


def digest_of(arrays: Iterable[Array | None]) -> bytes:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays if array is not None)).digest()


def versions(paths: Iterable[str]) -> tuple[tuple[int, int], ...]:
    """An archive may be made anew under its old name. One that is gone is left for its reader to report."""
    found = (Path(path).stat() for path in dict.fromkeys(paths) if Path(path).exists())
    return tuple((status.st_ino, status.st_mtime_ns) for status in found)


class _Slot(NamedTuple):
    recipe: Hashable  # None while it is being written
    start: int
    room: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]


class FeatureCache:
    def __init__(self) -> None:
        self._held: dict[Hashable, tuple[Hashable, Array]] = {}
        self._slots: dict[Hashable, _Slot] = {}
        self._file: IO[bytes] | None = None
        self._in_memory = self._in_file = 0

    def get(self, name: Hashable, recipe: Hashable, make: Callable[[], Array]) -> Array:
        """Each name keeps only the array of its latest recipe. Do not write to it."""
        if name in self._held:
            if self._held[name][0] == recipe:
                return self._held[name][1]
            self._in_memory -= self._held.pop(name)[1].nbytes
        if self._file and (slot := self._slots.get(name)) and slot.recipe == recipe:
            array = np.empty(slot.shape, slot.dtype)
            if os.preadv(self._file.fileno(), [array.data], slot.start) == array.nbytes:
                return array
        array = np.ascontiguousarray(make())
        if self._in_memory + array.nbytes <= _MEMORY_BYTES:
            self._held[name] = recipe, array
            self._in_memory += array.nbytes
        else:
            with contextlib.suppress(OSError):
                self._write(name, recipe, array)
        return array

    def forget(self) -> None:
        self._held, self._in_memory = {}, 0
        self.leave_file()

    def leave_file(self) -> None:
        if self._file:
            self._file.close()
        self._slots, self._file, self._in_file = {}, None, 0

    def _write(self, name: Hashable, recipe: Hashable, array: Array) -> None:
        if (old := self._slots.get(name)) and old.room >= array.nbytes:
            start, room = old.start, old.room
        elif self._in_file < _FILE_BYTES and shutil.disk_usage(temporary_folder()).free > _FREE_BYTES:
            start, room = self._in_file, array.nbytes
            self._in_file += room
        else:
            return
        self._file = self._file or tempfile.TemporaryFile(dir=temporary_folder(), buffering=0)  # noqa: SIM115
        slot = self._slots[name] = _Slot(None, start, room, array.shape, array.dtype)
        if os.pwrite(self._file.fileno(), array.data, start) == array.nbytes:
            self._slots[name] = slot._replace(recipe=recipe)


kept = FeatureCache()
os.register_at_fork(after_in_child=kept.leave_file)  # or two processes would write into one file
