"""What a stage was last run with, and whether that has changed."""

import contextlib
import hashlib
import os
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path

from kikitori.base.errors import KikitoriError, examples
from kikitori.io.store import read_json, write_json

Fingerprint = dict[str, str]  # a name for each thing that a stage depends on -> its value or digest
UNFINISHED = "it has not run to its end"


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
        state = f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
        if self._digests.get(str(path), [""])[0] != state:
            with path.open("rb") as file:
                self._digests[str(path)] = [state, hashlib.file_digest(file, "sha256").hexdigest()]
        return self._digests[str(path)][1]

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
