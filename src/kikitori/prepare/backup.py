"""Keeping users' own files when a folder under data/ is theirs, as it is for anyone who comes from Kaldi."""

import logging
import shutil
from collections.abc import Iterable
from pathlib import Path

log = logging.getLogger(__name__)

_MARKER = ".kikitori"  # in a folder that a stage made from a source elsewhere


def claim_folder(folder: Path, names: Iterable[str], holds_source: bool) -> None:
    """Before the files that match `names` are rewritten: unless a stage made them, copy them to .backup/<number>/."""
    present = [path for name in names for path in folder.glob(name) if path.is_file()]
    if present and (holds_source or not (folder / _MARKER).exists()):
        number = 1
        while (folder / ".backup" / str(number)).exists():
            number += 1
        backup = folder / ".backup" / str(number)
        backup.mkdir(parents=True)
        for path in present:
            shutil.copy2(path, backup)
        log.info("%s: the files that were here are kept in %s.", folder, backup)
    folder.mkdir(parents=True, exist_ok=True)
    if holds_source:
        (folder / _MARKER).unlink(missing_ok=True)
    else:
        (folder / _MARKER).touch()
