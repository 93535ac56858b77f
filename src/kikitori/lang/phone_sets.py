"""Files of phone sets, which decision trees use as questions."""

import logging
from collections.abc import Sequence
from pathlib import Path

from kikitori.base.errors import KikitoriError, examples
from kikitori.io.text import read_rows

log = logging.getLogger(__name__)


def load_phone_sets(lang: Path, phones: Sequence[str]) -> list[frozenset[int]]:
    """Those that stage 0 stored, which are none unless the user gave a file."""
    path = lang / "questions.txt"
    return read_phone_sets(path, phones) if path.stat().st_size else []


def read_phone_sets(path: Path, phones: Sequence[str], encoding: str = "") -> list[frozenset[int]]:
    """One set on each line, after an optional name that ends in a colon. Lines that start with # are comments."""
    ids = {phone: index for index, phone in enumerate(phones)}
    sets, unknown = [], set()
    for row in read_rows(path, encoding):
        if row.fields[0] in ids or not row.text.startswith("#"):
            named = row.fields[0].endswith(":") and row.fields[0] not in ids
            unknown |= set(row.fields[named:]) - ids.keys()
            if members := frozenset(ids[phone] for phone in row.fields[named:] if phone in ids):
                sets.append(members)
    if not sets:
        raise KikitoriError(f"{path}: no line has a phone of the lexicon, such as {phones[-1]}. Use the same symbols.")
    if unknown:
        log.info("%s: ignoring phones that the lexicon lacks: %s.", path, examples(sorted(unknown)))
    return sets
