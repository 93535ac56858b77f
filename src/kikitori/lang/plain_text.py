"""Running text, from which a language model is trained."""

import itertools
import logging
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path

from kikitori.base.errors import KikitoriError
from kikitori.io.text import read_lines
from kikitori.lang.arpa import refuse_other_formats

log = logging.getLogger(__name__)

_MAX_WORDS = 10_000_000  # their n-grams are counted in memory
_ARPA_MARK = re.compile(r"\s*(\\(data|end)\\|\\\d+-grams:|ngram\s+\d+\s*=\s*\d+|iARPA)\s*$")
_ARPA_ENTRY = re.compile(r"\s*-\d+[.,]\d+\s")
SENTENCE_END = re.compile(r"[.!?…。！？؟।॥][\W_]*$")
_ABBREVIATION = re.compile(r"\W*(\w{1,3}|(\w\.)+\w)\.")


def read_text(path: Path, encoding: str = "") -> list[list[str]] | None:
    """The sentences, as they are written. None if the file is an ARPA model, even a damaged one, or a pipe."""
    refuse_other_formats(path)
    if path.exists() and not path.is_file():
        return None
    lines = [line for line in read_lines(path, encoding) if line.strip()]
    if any(map(_ARPA_MARK.match, lines)) or 2 * sum(1 for _ in filter(_ARPA_ENTRY.match, lines)) > len(lines):
        return None
    rows = [unicodedata.normalize("NFC", line).split() for line in lines]
    if not any(c.isalpha() for row in rows for word in row for c in word):
        raise KikitoriError(f"{path} has no words. Give running text, or a language model in ARPA format.")
    if sum(map(len, rows)) > _MAX_WORDS:
        raise KikitoriError(
            f"{path} has over {_MAX_WORDS:,} words. Give less, or an ARPA model of it from a tool such as KenLM."
        )
    if len({row[0] for row in rows}) == len(rows) > 1 and all(re.search(r"\d", row[0]) for row in rows):
        log.info("%s: each line starts with an id, such as %s, which is passed over.", path.name, rows[0][0])
        rows = [row[1:] for row in rows]
    return [sentence for row in _unwrapped(rows) for sentence in _sentences(row)]


def _unwrapped(rows: list[list[str]]) -> Iterable[list[str]]:
    """A line ends a sentence, unless it is prose in which most sentences end inside lines."""
    at_ends = sum(bool(SENTENCE_END.search(row[-1])) for row in rows if row)
    inside = sum(len(_sentences(row)) - 1 for row in rows if row)
    is_wrapped = 2 * at_ends < len(rows) < 10 * inside and inside > at_ends
    return [list(itertools.chain(*rows))] if is_wrapped else rows


def _sentences(words: Sequence[str]) -> list[list[str]]:
    """A full stop after a short word with a capital, as in Mr., ends none."""
    cuts = [
        place
        for place, (word, following) in enumerate(itertools.pairwise(words), 1)
        if not word[-1].isalnum()
        and SENTENCE_END.search(word)
        and not following[0].islower()
        and not (_ABBREVIATION.fullmatch(word) and not word.islower())
    ]
    return [list(words[first:end]) for first, end in itertools.pairwise([0, *cuts, len(words)]) if first < end]
