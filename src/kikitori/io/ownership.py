"""The one rule for everything that writes.

Kikitori replaces or deletes only what it wrote itself and nobody has changed since, and never an input. It checks that,
and that it can write, before any work. --overwrite lifts the rule, but not for inputs and recordings.
"""

import contextlib
import functools
import glob
import hashlib
import itertools
import logging
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from kikitori.base.errors import EXAMPLES, KikitoriError, counted, describe_os_error
from kikitori.io.audio import AUDIO_SUFFIXES
from kikitori.io.files import atomic_file, write_bytes
from kikitori.io.ledger import RESULTS_LEDGER, Ledger, Purpose

log = logging.getLogger(__name__)

NAMED = Purpose("named")  # of a file that the user asked for by its own name


class Permission:
    """What one command may replace or delete."""

    def __init__(self, inputs: Iterable[Path] = (), overwrite: bool = False) -> None:
        self._inputs = inputs
        self._resolved: set[Path] | None = None
        self._overwrite = overwrite

    def check(self, files: Iterable[tuple[Ledger, Path, Purpose]], remedy: str) -> None:
        """Refuse, by name, the files among these that must stay. `remedy` says how to write elsewhere."""
        objections, forcible = {}, True
        for ledger, path, purpose in files:
            if objection := self.objection(ledger, path, purpose):
                objections[path] = objection
                forcible &= not self._is_protected(ledger, path)
        if not objections:
            return
        lines = [f"{path} {text}." for path, text in itertools.islice(objections.items(), EXAMPLES)]
        if len(objections) > EXAMPLES:
            lines.append(f"So it is with {counted(len(objections) - EXAMPLES, 'more file')}.")
        them = "them" if len(objections) > 1 else "it"
        force = f", or give --overwrite to replace {them}" if forcible else ""
        raise KikitoriError("\n".join([*lines, f"Nothing was replaced. {remedy}, or move {them} away{force}."]))

    def objection(self, ledger: Ledger, path: Path, purpose: Purpose, spare: bool = False) -> str:
        """Why the file may not be replaced by one for that purpose. Empty if it may, or if there is none.

        --overwrite does not count where there is a `spare` name.
        """
        if not os.path.lexists(path):
            return ""
        if protected := self._is_protected(ledger, path):
            return protected
        if self._overwrite and not spare:
            return ""
        if (earlier := ledger.purpose_of(path)) is None:
            return "exists, and Kikitori has no record of writing it"
        if not ledger.is_unchanged(path):
            return "was changed after Kikitori wrote it"
        if purpose != NAMED and earlier.origin != purpose.origin:
            return "holds the result for other recordings"
        return ""

    def spare_path(self, ledger: Ledger, path: Path, purpose: Purpose) -> Path:
        """For a list that users correct and hand back: guessed.txt, or if that must stay, guessed.2.txt and so on."""
        return next(path for path in _numbered(path) if not self.objection(ledger, path, purpose, spare=True))

    def _is_protected(self, ledger: Ledger, path: Path) -> str:
        if self._resolved is None:  # a first run needs no look at thousands of inputs
            self._resolved = {form for given in self._inputs for form in (given.resolve(), _entry_of(given))}
        if _entry_of(path) in self._resolved:
            return "is an input, and those are never changed"
        if path.suffix.lower() in AUDIO_SUFFIXES and not path.is_symlink() and not ledger.is_unchanged(path):
            return "is a recording, and those are never replaced"
        return ""


def _entry_of(path: Path) -> Path:
    """Where the name itself is, even if it is that of a link."""
    return path.parent.resolve() / path.name


def _numbered(path: Path) -> Iterator[Path]:
    yield path
    for number in itertools.count(2):
        yield path.with_name(f"{path.stem}.{number}{path.suffix}")


def check_writable(folders: Iterable[Path]) -> None:
    """Each folder takes new files, or can be made."""
    for folder in dict.fromkeys(folders):
        existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        try:
            tempfile.TemporaryFile(dir=existing).close()
        except OSError as error:
            error.filename = existing
            raise KikitoriError(f"Cannot write into {folder}. {describe_os_error(error)}") from None


def result_of(origin: str, folder: Path, source: Path | None = None) -> Purpose:
    """The purpose of a file in `folder` that is the result for the recording or set at `origin`.

    With the `source` set, the file will not be taken for a transcript of that set, as long as it is unchanged.
    """
    folder = folder.resolve()
    relative = os.path.relpath(os.path.realpath(origin), folder)  # it holds when both are moved together
    home = source and (source if source.is_dir() else source.parent).resolve()
    within = os.path.relpath(home, folder) if home and folder.is_relative_to(home) else ""
    return Purpose(hashlib.sha256(os.fsencode(relative)).hexdigest()[:16], within)


class OutputFolder:
    """The files that a command is going to write below one folder. Making this checks that they may be written."""

    def __init__(
        self, folder: Path, purposes: Mapping[Path, Purpose], inputs: Iterable[Path] = (), overwrite: bool = False
    ) -> None:
        self._permission = Permission(inputs, overwrite)
        self._purposes = dict(purposes)
        check_writable([folder, *(path.parent for path in purposes)])
        self._ledger = Ledger(folder / RESULTS_LEDGER)
        for path in purposes:
            if path.is_dir():
                raise KikitoriError(f"{path} is a folder, where a file is to be written. Write the results elsewhere.")
        files = [(self._ledger, path, why) for path, why in purposes.items() if why != NAMED or not _is_empty(path)]
        self._permission.check(files, "Write the results elsewhere")
        self._checked = {path: _status(path) for path in purposes}

    @contextmanager
    def writing(self, *paths: Path) -> Iterator[Callable[[Path], Path]]:
        """For those of the files that are named, or else for all. Write each to the path that the function gives.

        That is its own, unless somebody has written there since the check: then neither's work is lost.
        """
        with self._ledger.writing():
            places = {path: self._place(path) for path in paths or self._purposes}
            self._claim({place: self._purposes[path] for path, place in places.items()})
            yield places.__getitem__

    @contextmanager
    def writing_list(self, name: str, purpose: Purpose) -> Iterator[Path]:
        """For a list beside the results, which gives way to any file that has its name."""
        with self._ledger.writing():
            path = self._permission.spare_path(self._ledger, self._ledger.folder / name, purpose)
            self._claim({path: purpose})
            yield path

    def _place(self, path: Path) -> Path:
        if _status(path) == self._checked[path] or not Permission().objection(self._ledger, path, self._purposes[path]):
            return path
        spare = next(other for other in _numbered(path) if not os.path.lexists(other))
        log.warning("%s was written to while this command ran, so the result is in %s.", path, spare)
        return spare

    def _claim(self, purposes: Mapping[Path, Purpose]) -> None:
        folder = self._ledger.folder
        self._ledger.claim({glob.escape(str(path.relative_to(folder))): why for path, why in purposes.items()})


def _is_empty(path: Path) -> bool:
    """As a file from mktemp is."""
    return path.is_file() and not path.stat().st_size


def _status(path: Path) -> tuple[int, int] | None:
    return (path.lstat().st_ino, path.lstat().st_ctime_ns) if os.path.lexists(path) else None


def copy_into(folder: Path, made: Path, stale: Iterable[Path], inputs: Iterable[Path], overwrite: bool) -> None:
    """Put the files below `made` into `folder`, and delete those `stale` ones that they do not replace."""
    new = {folder / path.relative_to(made): path for path in sorted(made.rglob("*")) if path.is_file()}
    stale = set(stale) - new.keys()
    with OutputFolder(folder, dict.fromkeys([*new, *stale], Purpose()), inputs, overwrite).writing() as place:
        for path in stale:
            place(path).unlink(missing_ok=True)
            with contextlib.suppress(OSError):  # up to the first that is not empty; `folder` has its ledger
                os.removedirs(path.parent)
        for path, source in new.items():
            with source.open("rb") as original, atomic_file(place(path)) as file:
                shutil.copyfileobj(original, file)


def output_file(path: Path | None, inputs: Iterable[Path] = (), overwrite: bool = False) -> Callable[[bytes], None]:
    """Check the file that the user has named, and return what writes it. Without one, that is standard output."""
    if path is None or path.is_char_device() or path.is_fifo() or path.parent in (Path("/dev"), Path("/dev/fd")):
        return functools.partial(_send, path)
    folder = OutputFolder(path.parent, {path: NAMED}, inputs, overwrite)

    def write(content: bytes) -> None:
        with folder.writing() as place:
            write_bytes(place(path), content)

    return write


def _send(stream: Path | None, content: bytes) -> None:
    with stream.open("ab") if stream else contextlib.nullcontext(sys.stdout.buffer) as file:
        file.write(content)
        file.flush()
