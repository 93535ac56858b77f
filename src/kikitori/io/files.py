"""Writing files so that a partial one never passes for a finished one."""

import hashlib
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from kikitori.base.errors import EXAMPLES, examples


def cache_directory() -> Path:
    """Where compiled kernels and downloaded corpora are kept."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser()) / "kikitori"
    return Path(os.environ.get("KIKITORI_CACHE") or default)


def temporary_folder() -> str:
    """For large files. /tmp is often held in memory, and /var/tmp is not."""
    return "/var/tmp" if not os.environ.get("TMPDIR") and os.access("/var/tmp", os.W_OK) else tempfile.gettempdir()


@contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    """A binary file that takes its name only once it is complete."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            yield file
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    with atomic_file(path) as file:
        file.write(content)


def write_lines(path: Path, lines: Iterable[str]) -> None:
    write_bytes(path, as_bytes(lines))


def as_bytes(lines: Iterable[str]) -> bytes:
    """A name from the file system may hold bytes that are no text, and keeps them."""
    return "".join(f"{line}\n" for line in lines).encode(errors="surrogateescape")


def file_digest(path: Path) -> str:
    if not path.is_file():
        return "missing"
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def remove(path: Path) -> None:
    """Remove a file, link or folder, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def link_files(sources: Mapping[Path, Path]) -> None:
    """Make each key a hard link to its value, or a copy where the file system cannot link them."""
    for path, source in sources.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)
        try:
            path.hardlink_to(source.resolve())
        except OSError:
            with source.open("rb") as original, atomic_file(path) as file:
                shutil.copyfileobj(original, file)


def listed(items: Sequence[str], path: Path) -> str:
    """For a message: three of the items, and if there are more, the name of a file that has them all."""
    if len(items) <= EXAMPLES:
        path.unlink(missing_ok=True)
        return examples(items)
    write_lines(path, items)
    return f"{examples(items)}, listed in {path}"
