"""Scratch folders that do not outlive a killed command for long.

A command holds a lock on a file in its folder, and the system drops the lock however the command ends. Whoever next
needs a scratch folder removes those whose lock is free.
"""

import contextlib
import fcntl
import os
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from kikitori.io.files import temporary_folder

_LOCK, _CONTENT = "kikitori.lock", "scratch"


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    """An empty, private folder under $TMPDIR, or else /var/tmp, that is removed at the end."""
    # Where machines share the folder they may not share its locks, so each sweeps only what it made.
    prefix = f"kikitori-scratch-{zlib.crc32(os.fsencode(os.uname().nodename)):08x}-"
    parent = Path(temporary_folder()).absolute()
    for folder in parent.glob(f"{prefix}*"):
        _remove_if_abandoned(folder)
    folder = Path(tempfile.mkdtemp(prefix=prefix, dir=parent))
    with (folder / "unlocked").open("wb") as lock:
        try:
            with contextlib.suppress(OSError):  # on a file system without locks, the folder is never swept
                fcntl.flock(lock, fcntl.LOCK_EX)
                (folder / "unlocked").rename(folder / _LOCK)
            (folder / _CONTENT).mkdir()
            yield folder / _CONTENT
        finally:
            shutil.rmtree(folder / _CONTENT, ignore_errors=True)
            lock.close()  # NFS keeps an open file, and with it the folder
            shutil.rmtree(folder, ignore_errors=True)


def _remove_if_abandoned(folder: Path) -> None:
    """The lock goes last, so that a sweep that is itself killed is finished by the next."""
    with contextlib.suppress(OSError):
        if folder.is_symlink() or folder.stat().st_uid != os.getuid():
            return
        with (folder / _LOCK).open("r+b") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if (folder / _CONTENT).exists():
                shutil.rmtree(folder / _CONTENT)
        (folder / _LOCK).unlink()
        folder.rmdir()
