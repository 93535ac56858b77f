"""A lock that keeps two runs out of one folder."""

import fcntl
import logging
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from kikitori.base.errors import KikitoriError

log = logging.getLogger(__name__)

_PATIENCE_SECONDS = 3  # for the children of a run that has just been killed


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """The system drops the lock when its holder and that one's forks have ended, so none is ever left behind."""
    path.parent.mkdir(parents=True, exist_ok=True)
    deadline = time.monotonic() + _PATIENCE_SECONDS
    with path.open("a+") as file:
        while not _try_lock(file.fileno(), path):
            if time.monotonic() > deadline:
                raise KikitoriError(
                    f"Another run ({path.read_text().strip()}) is working in {path.parent}. "
                    "Wait for it, or use another --work."
                )
            time.sleep(0.1)
        if re.fullmatch(rb"(process \d+ on .*\n)?", path.read_bytes()):  # anything else is not ours to replace
            file.truncate(0)
            print(f"process {os.getpid()} on {os.uname().nodename}", file=file, flush=True)
        yield


def _try_lock(descriptor: int, path: Path) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError as error:  # some cluster file systems have no locks
        log.warning("%s cannot be locked (%s); start no second run there.", path.parent, error.strerror)
    return True
