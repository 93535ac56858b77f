"""Kaldi's ark and scp files.

kaldi-io writes matrices, and reads the rarer payloads. It gets only open files, because it runs some names through a
shell. Keys (it assumes Latin-1), scp lines and compressed matrices (it fails on them) are our own.
"""

import contextlib
import io
import itertools
import math
import os
import struct
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, Literal, NamedTuple

import numpy as np

from kikitori.base.arrays import Array
from kikitori.base.errors import KikitoriError
from kikitori.io.compressed import read_compressed, require_bytes, write_compressed
from kikitori.io.files import atomic_file
from kikitori.io.text import read_table, write_table

# On import kaldi-io prints a banner and edits the environment.
_environment = dict(os.environ)
with contextlib.redirect_stderr(io.StringIO()):
    import kaldi_io
os.environ.pop("KALDI_ROOT", None)
os.environ.update(_environment)

Kind = Literal["matrix", "integers"]
_MAX_KEY_LENGTH = 4096
_INTEGER = np.dtype([("size", "i1"), ("value", "<i4")])
_FLOAT = np.dtype("<f4")
_HEAD_BYTES = {"integers": 7, "matrix": 15}
_HARMLESS_BYTES = 1 << 24


class Location(NamedTuple):
    """Where a payload starts: the right-hand side of an scp line."""

    path: str
    offset: int


class ArkWriter:
    """Writes float matrices or integer vectors in binary form."""

    def __init__(self, file: BinaryIO, path: Path) -> None:
        self._file, self._name = file, str(path.absolute())

    def add(self, key: str, value: Array, compress: bool = False) -> Location:
        """`compress` keeps one byte of each number of a matrix."""
        file = self._file
        file.write(key.encode() + b" ")
        location = Location(self._name, file.tell())
        if compress:
            write_compressed(file, value)
        elif value.ndim == 2:
            kaldi_io.write_mat(file, value)
        else:  # kaldi-io packs integers one at a time, which would cost more than aligning them
            packed = np.empty(len(value) + 1, _INTEGER)
            packed["size"], packed["value"][0], packed["value"][1:] = 4, len(value), value
            file.write(b"\0B" + packed.tobytes())
        return location


@contextlib.contextmanager
def ark_writer(path: Path) -> Iterator[ArkWriter]:
    with atomic_file(path) as file:
        yield ArkWriter(file, path)


def write_ark(path: Path, items: Iterable[tuple[str, Array]]) -> dict[str, Location]:
    with ark_writer(path) as writer:
        return {key: writer.add(key, value) for key, value in items}


def read_ark(path: Path, kind: Kind = "matrix") -> Iterator[tuple[str, Array]]:
    with _open(str(path)) as file:
        while key := _read_key(file):
            yield key, _read_payload(file, kind)


def read_at(locations: Iterable[Location], kind: Kind = "matrix") -> Iterator[Array]:
    for path, group in itertools.groupby(locations, lambda location: location.path):
        with _open(path) as file:
            for location in group:
                file.seek(location.offset)
                yield _read_payload(file, kind)


def write_scp(path: Path, locations: Mapping[str, Location]) -> None:
    write_table(path, {key: f"{location.path}:{location.offset}" for key, location in locations.items()})


def read_scp(path: Path) -> dict[str, Location]:
    """An archive that is not where the scp says is looked for beside it, so that a work folder can be moved."""
    found: dict[str, str] = {}
    locations = {}
    for key, row in read_table(path).items():
        name, _, offset = row.rest.rpartition(":")
        if not name or not offset.isdecimal():
            raise row.error("expected 'id archive:offset'. Commands and ranges are not read; copy them to an archive.")
        if name not in found:
            archive = Path(name)
            candidates = (archive, path.parent / archive.name, path.parent / archive.parent.name / archive.name)
            found[name] = str(next((c for c in candidates if c.is_file()), archive).absolute())
        locations[key] = Location(found[name], int(offset))
    return locations


def _open(path: str) -> BinaryIO:
    try:
        return Path(path).open("rb")
    except OSError as error:
        raise KikitoriError(f"{path}: cannot be read ({error.strerror}). Run the stage that writes it.") from None


def _read_key(file: BinaryIO) -> str:
    key = bytearray()
    while (byte := file.read(1)) and not (byte.isspace() and key):
        key += byte.strip()
        if len(key) > _MAX_KEY_LENGTH:
            raise KikitoriError(f"{file.name}: this is not a Kaldi archive. Check the path.")
    return key.decode(errors="replace")


def _read_values(file: BinaryIO, dtype: np.dtype[Any], *shape: int) -> Array:
    size = dtype.itemsize * math.prod(shape)
    if min(shape) < 0 or size > _HARMLESS_BYTES:
        require_bytes(file, dtype.itemsize, *shape)
    return np.frombuffer(file.read(size), dtype).reshape(shape)


def _read_payload(file: BinaryIO, kind: Kind) -> Array:
    start = file.tell()
    head = file.read(_HEAD_BYTES[kind])
    try:
        # Every pass reads these two, and kaldi-io would take longer over them than the pass does.
        if kind == "integers" and head.startswith(b"\0B\4"):
            return _read_values(file, _INTEGER, *struct.unpack_from("<i", head, 3))["value"].copy()
        if kind == "matrix" and head.startswith(b"\0BFM "):
            return _read_values(file, _FLOAT, *struct.unpack_from("<xixi", head, 5))
        file.seek(start)
        if kind == "integers":
            if head.startswith(b"\0B"):
                raise ValueError
            return np.array(kaldi_io.read_vec_int(file), np.int32)
        if head.startswith(b"\0BCM"):
            return read_compressed(file)
        if head.startswith(b"\0B"):
            require_bytes(file, 4, *struct.unpack_from("<xixi", head, 5))
        elif head.startswith(b"["):  # kaldi-io wants the space before it, which has ended the key
            file.seek(start - 1)
        return np.asarray(kaldi_io.read_mat(file))
    except (
        AssertionError,
        ValueError,
        IndexError,
        OverflowError,
        struct.error,
        kaldi_io.UnknownMatrixHeader,
        kaldi_io.BadInputFormat,
    ):
        raise KikitoriError(
            f"{file.name}: expected {kind} at byte {start}, but the archive is damaged or cut short. Write it again."
        ) from None
