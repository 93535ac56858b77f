"""Kaldi's ark and scp files.

kaldi-io reads and writes the plain payloads. It gets only open files, because it runs some names through a
shell. Keys (it assumes Latin-1), scp lines and compressed matrices (it fails on them) are handled here.
"""

import contextlib
import io
import itertools
import os
import struct
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import BinaryIO, Literal, NamedTuple

import numpy as np

from kikitori.arrays import Array
from kikitori.errors import KikitoriError
from kikitori.io.files import atomic_file
from kikitori.io.text import read_table, write_table

# On import kaldi-io prints a banner and edits the environment.
_environment = dict(os.environ)
with contextlib.redirect_stderr(io.StringIO()):
    import kaldi_io
os.environ.pop("KALDI_ROOT")
os.environ.update(_environment)

Kind = Literal["matrix", "integers"]
_MAX_KEY_LENGTH = 4096
_INTEGER = np.dtype([("size", "i1"), ("value", "<i4")])


class Location(NamedTuple):
    """Where a payload starts: the right-hand side of an scp line."""

    path: str
    offset: int


def write_ark(path: Path, items: Iterable[tuple[str, Array]]) -> dict[str, Location]:
    """Write float matrices or integer vectors in binary form."""
    locations = {}
    name = str(path.absolute())
    with atomic_file(path) as file:
        for key, value in items:
            file.write(key.encode() + b" ")
            locations[key] = Location(name, file.tell())
            if value.ndim == 2:
                kaldi_io.write_mat(file, value)
            else:  # kaldi-io packs integers one at a time, which would cost more than aligning them
                packed = np.empty(len(value) + 1, _INTEGER)
                packed["size"], packed["value"][0], packed["value"][1:] = 4, len(value), value
                file.write(b"\0B" + packed.tobytes())
    return locations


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


def _read_payload(file: BinaryIO, kind: Kind) -> Array:
    start = file.tell()
    head = file.read(15)
    file.seek(start)
    try:
        if kind == "integers":
            if head.startswith(b"\0B"):
                _require(file, 5, *struct.unpack_from("<i", head, 3))
            return np.array(kaldi_io.read_vec_int(file), np.int32)
        if head.startswith(b"\0BCM"):
            return _read_compressed(file)
        if head.startswith(b"\0B"):
            _require(file, 4, *struct.unpack_from("<xixi", head, 5))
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


def _require(file: BinaryIO, item_size: int, rows: int, columns: int = 1) -> None:
    """A damaged size must not become a huge allocation."""
    if min(rows, columns) < 0 or item_size * rows * columns > os.fstat(file.fileno()).st_size - file.tell():
        raise ValueError


def _read_compressed(file: BinaryIO) -> Array:
    """CM2 and CM3 quantise the whole matrix linearly; CM quantises each column between four percentiles."""
    file.read(4)
    form = file.read(1)
    if form != b" " and (form not in (b"2", b"3") or file.read(1) != b" "):
        raise ValueError
    minimum, span, rows, columns = struct.unpack("<ffii", file.read(16))
    _require(file, 1, rows, columns)

    def codes(dtype: str, *shape: int) -> Array:
        return np.frombuffer(file.read(np.dtype(dtype).itemsize * shape[0] * shape[1]), dtype).reshape(shape)

    if form == b"2":
        matrix = minimum + span / 65535 * codes("<u2", rows, columns)
    elif form == b"3":
        matrix = minimum + span / 255 * codes("u1", rows, columns)
    else:
        _require(file, 8, columns)
        percentiles = minimum + span / 65535 * codes("<u2", columns, 4)
        by_column = codes("u1", columns, rows)
        matrix = np.array([np.interp(c, (0, 64, 192, 255), p) for c, p in zip(by_column, percentiles, strict=True)]).T
    return np.ascontiguousarray(matrix, np.float32).reshape(rows, columns)
