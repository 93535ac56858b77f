"""The list of the files that Kikitori wrote below a folder, with a digest of each. ownership.py has the rule.

The list is a hidden file in that folder. It has one JSON object on each line, and is only ever appended to, so
that a kill cannot damage it. Before files are written, a line *claims* their names. Afterwards, a line for each file
records its digest. If the writer is killed in between, the claim stays open, and the ledger's own time stamp, which
the writer keeps fresh, tells which files it can have written.
"""

import contextlib
import fcntl
import glob
import json
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from kikitori.base.errors import KikitoriError
from kikitori.io.files import file_digest, write_lines
from kikitori.io.store import FORMAT_VERSION

# Apart, so that a stage script can call a command that writes into exp/.
RESULTS_LEDGER = ".kikitori-results"  # in a folder that a command wrote into
RECIPE_LEDGER = ".kikitori-recipe"  # in data/ and in exp/
_HEADER = {"format": "written files", "version": FORMAT_VERSION}
_HEARTBEAT_SECONDS = 0.5
_GRACE_NANOSECONDS = 2 * 10**9  # after the last heartbeat, in which the jobs of a killed run come to an end

_being_written: list[Path] = []  # the ledgers whose claims this process holds


class Purpose(NamedTuple):
    """What a file was written for. A file of the recipe, or a list beside the results, has neither field."""

    origin: str = ""  # stands for what it is the result of, such as a recording
    source: str = ""  # from the ledger's folder to the set that it was made from, if it lies within that set


class _Claim(NamedTuple):
    purposes: dict[str, Purpose]  # by glob pattern
    since: int  # in nanoseconds, by the clock of the file system


class Ledger:
    """As it was when it was read. `digest` may be one that remembers the files it has read."""

    def __init__(self, path: Path, digest: Callable[[Path], str] = file_digest) -> None:
        self.path = path
        self.folder = path.parent
        self._digest = digest
        self._recorded: dict[str, tuple[str, Purpose]] = {}
        self._unrecorded: dict[str, Purpose] = {}  # written under the claims that are open
        self._read()

    def purpose_of(self, path: Path) -> Purpose | None:
        """None if Kikitori never wrote a file of that name. It may have been changed since."""
        name = self._name(path)
        return self._unrecorded.get(name) or self._recorded.get(name, (None, None))[1]

    def is_unchanged(self, path: Path) -> bool:
        """Is the file as Kikitori left it?"""
        name = self._name(path)
        return name in self._unrecorded or (name in self._recorded and self._recorded[name][0] == self._state(path))

    def files(self, patterns: Iterable[str]) -> list[Path]:
        """The files and links that match, and those in the folders that match. None goes by a second name."""
        names = (name for pattern in patterns for name in sorted(glob.glob(pattern, root_dir=self.folder)))  # noqa: PTH207
        paths = (self.folder / name for name in names if not self._is_alias(Path(name).parent))
        return list(dict.fromkeys(file for path in paths for file in _walk(path)))

    def _is_alias(self, folder: Path) -> bool:
        """Is it reached through a link to another folder of this ledger, as exp/final is?"""
        top, real = self.folder.resolve(), (self.folder / folder).resolve()
        return real != top / folder and real.is_relative_to(top)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Wait for any other writer. Whatever is claimed within the block is recorded when it ends.

        After a failure the claims stay open as well, since jobs that are being cancelled may still write their logs.
        """
        self.folder.mkdir(parents=True, exist_ok=True)
        with self.path.open("a") as lock:
            with contextlib.suppress(OSError):  # some cluster file systems have no locks
                fcntl.flock(lock, fcntl.LOCK_EX)
            self._record_claimed(keep=0)
            with _heartbeat(self.path):
                try:
                    yield
                except BaseException:
                    with contextlib.suppress(OSError):  # the disk may be full
                        self.close_claims(keep=None)
                    raise
            self.close_claims(keep=0)

    def claim(self, purposes: Mapping[str, Purpose]) -> None:
        """Announce the files that match these patterns. Some process must be `writing`, but it need not be this one."""
        self.path.touch()
        self._append([{"claim": purposes, "since": self.path.stat().st_mtime_ns}])

    def close_claims(self, keep: int | None) -> None:
        """Record what has been written. So many of the oldest claims stay open, or with None all of them."""
        self.path.touch()
        self._record_claimed(keep)

    def record(self, purposes: Mapping[Path, Purpose]) -> None:
        """Take these files, as they are now, for Kikitori's own."""
        entries = {self._name(path): (self._state(path), purpose) for path, purpose in purposes.items()}
        self._append([_entry(name, *entry) for name, entry in entries.items()])
        self._recorded |= entries

    def compact(self) -> None:
        """Forget what has been replaced or deleted. Nobody else may be writing."""
        self._record_claimed(keep=0)
        there = {name: entry for name, entry in self._recorded.items() if os.path.lexists(self.folder / name)}
        write_lines(self.path, map(json.dumps, [_HEADER, *(_entry(name, *entry) for name, entry in there.items())]))

    def _record_claimed(self, keep: int | None) -> None:
        if self._read():
            written = {self.folder / name: purpose for name, purpose in self._unrecorded.items()}
            self.record(written)
            self._append([] if keep is None else [{"claims left open": keep}])
            self._unrecorded = {}

    def _read(self) -> bool:
        """Returns whether a claim is open."""
        self._recorded.clear()
        self._unrecorded.clear()
        claims: list[_Claim] = []
        for line in self._lines():
            if "file" in line:
                self._recorded[line["file"]] = line["digest"], Purpose(*line.get("purpose", ()))
            elif "claim" in line:
                claims.append(_Claim({key: Purpose(*fields) for key, fields in line["claim"].items()}, line["since"]))
            else:
                del claims[line["claims left open"] :]
        for purposes, since in claims:
            until = self.path.stat().st_mtime_ns + _GRACE_NANOSECONDS
            for pattern, purpose in purposes.items():
                for path in self.files([pattern]):
                    with contextlib.suppress(FileNotFoundError):  # the writer may still be at work
                        changed = path.lstat().st_ctime_ns
                        if since <= changed and (changed <= until or _is_of_a_job(self._name(path))):
                            self._unrecorded[self._name(path)] = purpose
        return bool(claims)

    def _lines(self) -> Iterator[dict[str, Any]]:
        lines = self.path.read_bytes().splitlines() if self.path.exists() else []
        if lines and not lines[0].startswith(b'{"format": "written files"'):
            raise KikitoriError(f"{self.path}: this is not Kikitori's list of the files that it wrote. Move it away.")
        for line in lines[1:]:
            with contextlib.suppress(ValueError):  # a line that a kill or a full disk cut short
                yield json.loads(line)

    def _append(self, objects: list[dict[str, Any]]) -> None:
        with self.path.open("a", encoding="ascii") as file:
            start = "" if file.tell() else json.dumps(_HEADER)
            file.write("\n".join([start, *map(json.dumps, objects)]))

    def _name(self, path: Path) -> str:
        return str(path.relative_to(self.folder))

    def _state(self, path: Path) -> str:
        return f"-> {path.readlink()}" if path.is_symlink() else self._digest(path)


def _entry(name: str, digest: str, purpose: Purpose) -> dict[str, Any]:
    return {"file": name, "digest": digest} | ({"purpose": purpose} if any(purpose) else {})


def _is_of_a_job(name: str) -> bool:
    """On a cluster, a job may outlive its run by more than the grace."""
    return name.endswith(".partial") or not {"log", "work"}.isdisjoint(name.split("/")[:-1])


def _walk(path: Path) -> Iterator[Path]:
    """A link counts as a file, since deleting it leaves what it points to."""
    if path.is_dir() and not path.is_symlink():
        for inner in sorted(path.iterdir()):
            yield from _walk(inner)
    else:
        yield path


@contextmanager
def _heartbeat(path: Path) -> Iterator[None]:
    """By a timer's signal, since a thread would not survive the forks."""

    def beat(*_: object) -> None:
        for ledger in _being_written:
            with contextlib.suppress(OSError):
                os.utime(ledger)

    if threading.current_thread() is not threading.main_thread():  # only that one may have a handler
        yield
        return
    _being_written.append(path)
    earlier = signal.signal(signal.SIGALRM, beat)
    signal.setitimer(signal.ITIMER_REAL, _HEARTBEAT_SECONDS, _HEARTBEAT_SECONDS)
    try:
        yield
    finally:
        _being_written.remove(path)
        if not _being_written:
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, earlier or signal.SIG_DFL)
