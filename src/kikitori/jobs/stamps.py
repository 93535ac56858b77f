"""What a stage was last run with, and whether that has changed."""

import contextlib
import hashlib
import os
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path

from kikitori.base.errors import KikitoriError, examples
from kikitori.io.files import file_digest
from kikitori.io.store import read_json, write_json

Fingerprint = dict[str, str]  # a name for each thing that a stage depends on -> its value or digest
UNFINISHED = "it has not run to its end"
_SMALL_BYTES = 50_000  # such a file is read sooner than its digest is looked up and kept


class Stamps:
    """Files are compared by content, so that a stage which rewrites a file unchanged sets nothing else off."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._digests: dict[str, list[str]] = {}  # path -> [size and times, digest], to read each file only once
        with contextlib.suppress(KikitoriError):
            self._digests = read_json(folder / "digests.json", "digests")["files"]

    def digest(self, path: Path) -> str:
        if not path.is_file():
            return "missing"
        status = path.stat()
        if status.st_size < _SMALL_BYTES:
            return file_digest(path)
        state = f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
        if self._digests.get(str(path), [""])[0] != state:
            self._digests[str(path)] = [state, file_digest(path)]
        return self._digests[str(path)][1]

    def has_begun(self, name: str) -> bool:
        for suffix, kind in ((".json", "stamp"), (".attempt.json", "attempt")):
            with contextlib.suppress(KikitoriError):
                return bool(read_json(self._folder / f"{name}{suffix}", kind))
        return False

    def time_of(self, name: str) -> float | None:
        """When the stage finished, if it did."""
        path = self._folder / f"{name}.json"
        return path.stat().st_mtime if path.exists() else None

    def times_were_kept(self, root: Path) -> bool:
        """Not if the work directory at `root` is a copy whose files all got new times."""
        for name, (state, _) in self._digests.items():
            path, noted = root.joinpath(*Path(name).parts[-3:]), int(state.split()[1]) / 1e9
            if path.is_file() and abs(path.stat().st_mtime - noted) < 1:
                return True
        return False

    def reason_to_run(self, name: str, current: Fingerprint, root: Path) -> str:
        """Empty if the stage finished with this very fingerprint, and what it wrote under `root` is still there."""
        try:
            stamp = read_json(self._folder / f"{name}.json", "stamp")
        except KikitoriError:
            return UNFINISHED
        recorded = stamp["fingerprint"]
        changed = [key for key in {**current, **recorded} if current.get(key) != recorded.get(key)]
        lost = [output for output in stamp["outputs"] if not (root / output).exists()]
        return f"{examples(changed)} changed" if changed else f"{lost[0]} is missing" if lost else ""

    def begin(self, name: str, fingerprint: Fingerprint) -> str:
        """Mark the stage as unfinished. Returns a token, which is that of its last attempt if that can be resumed."""
        (self._folder / f"{name}.json").unlink(missing_ok=True)
        path = self._folder / f"{name}.attempt.json"
        with contextlib.suppress(KikitoriError):
            if (attempt := read_json(path, "attempt"))["fingerprint"] == fingerprint:
                return str(attempt["token"])
        write_json(path, "attempt", {"fingerprint": fingerprint, "token": (token := uuid.uuid4().hex)})
        return token

    def record(self, name: str, fingerprint: Mapping[str, str], outputs: list[str]) -> None:
        write_json(self._folder / f"{name}.json", "stamp", {"fingerprint": fingerprint, "outputs": outputs})
        write_json(self._folder / "digests.json", "digests", {"files": self._digests})
        (self._folder / f"{name}.attempt.json").unlink(missing_ok=True)


def status_digest(paths: Iterable[Path], with_names: bool = False) -> str:
    """A digest of sizes and times, for files too many to read."""
    digest = hashlib.sha256()
    for path in paths:
        with contextlib.suppress(OSError):
            status = path.stat()
            digest.update(os.fsencode(f"{path if with_names else ''} {status.st_size} {status.st_mtime_ns};"))
    return digest.hexdigest()
