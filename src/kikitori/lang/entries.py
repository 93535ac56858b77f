"""A lexicon's entries, held as columns.

Making an object for each line of a large lexicon would take a third of the time of a short command.
"""

import functools
import itertools
import operator
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kikitori.base.arrays import Array, offsets_of, ranges
from kikitori.base.errors import KikitoriError


class Pronunciation(NamedTuple):
    word: str
    phones: tuple[str, ...]
    probability: float  # relative to the word's likeliest pronunciation
    silence_after: float  # the probability of a pause after it


@dataclass(frozen=True, eq=False)
class Entries(Sequence[Pronunciation]):
    names: tuple[str, ...]  # of the phones
    words: list[str]
    offsets: Array  # into `phones`
    phones: Array
    probabilities: Array
    silence_after: Array

    @staticmethod
    def of(entries: Sequence[Pronunciation], names: tuple[str, ...]) -> "Entries":
        if isinstance(entries, Entries) and entries.names == names:
            return entries
        words, phones, probabilities, silence_after = _columns(entries)
        offsets = offsets_of(list(map(len, phones)))
        numbers = _numbered(itertools.chain.from_iterable(phones), names)
        return Entries(names, words, offsets, numbers, np.array(probabilities), np.array(silence_after))

    def __len__(self) -> int:
        return len(self.words)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return self._all[index]
        row = range(len(self))[index]
        phones = tuple(self.names[phone] for phone in self.phones[self.offsets[row] : self.offsets[row + 1]].tolist())
        return Pronunciation(self.words[row], phones, float(self.probabilities[row]), float(self.silence_after[row]))

    def __iter__(self) -> Iterator[Pronunciation]:
        """A search that ends within the first few does not wait for the rest."""
        yield from map(self.__getitem__, range(first := min(len(self), 100)))
        yield from self._all[first:]

    @functools.cached_property
    def _all(self) -> tuple[Pronunciation, ...]:
        names = tuple(map(self.names.__getitem__, self.phones.tolist()))
        phones = (names[start:end] for start, end in itertools.pairwise(self.offsets.tolist()))
        return tuple(map(Pronunciation, self.words, phones, self.probabilities.tolist(), self.silence_after.tolist()))

    def followed_by(self, entries: Sequence[Pronunciation]) -> "Entries":
        more = Entries.of(entries, self.names)
        return Entries(
            self.names,
            self.words + more.words,
            np.concatenate([self.offsets, self.offsets[-1] + more.offsets[1:]]),
            np.concatenate([self.phones, more.phones]),
            np.concatenate([self.probabilities, more.probabilities]),
            np.concatenate([self.silence_after, more.silence_after]),
        )

    def reordered(self, order: Sequence[int]) -> "Entries":
        rows = np.array(order, int)
        lengths = np.diff(self.offsets)[rows]
        words = [self.words[row] for row in order]
        phones = self.phones[ranges(self.offsets[rows], lengths)]
        return Entries(
            self.names, words, offsets_of(lengths), phones, self.probabilities[rows], self.silence_after[rows]
        )


def parse_entries(path: Path, lines: Sequence[str], names: tuple[str, ...]) -> Entries:
    """From lines of 'word probability silence-probability phone ...', whose phones are among `names`."""
    try:
        return _parsed(lines, names)
    except (ValueError, LookupError):
        for number, line in enumerate(lines, 1):
            try:
                _parsed([line], names)
            except (ValueError, LookupError):
                raise KikitoriError(
                    f"{path}:{number}: expected 'word probability silence-probability phone ...', with the phones "
                    "of lexicon.json. Correct the line, or copy the file again."
                ) from None
        raise


def _parsed(lines: Sequence[str], names: tuple[str, ...]) -> Entries:
    normal = lines if all(map(str.isascii, lines)) else (unicodedata.normalize("NFC", line) for line in lines)
    words, *numbers, spelled = _columns([fields for line in normal if (fields := line.split(None, 3))])
    probabilities, silence = (np.fromiter(map(functools.cache(float), column), float) for column in numbers)
    if not ((probabilities > 0) & (probabilities <= 1) & (silence > 0) & (silence < 1)).all():
        raise ValueError
    # All phones are numbered in one go, with a character that no text has as the end of each entry.
    ended = _numbered(" \0 ".join([*spelled, ""]).split(), (*names, "\0"))
    ends = np.flatnonzero(ended == len(names))
    offsets = np.r_[0, ends - np.arange(len(ends))]
    return Entries(names, words, offsets, np.delete(ended, ends), probabilities, silence)


def _columns(rows: Sequence[Sequence[Any]]) -> list[list[Any]]:
    return [list(map(operator.itemgetter(column), rows)) for column in range(4)]


def _numbered(phones: Iterable[str], names: Sequence[str]) -> Array:
    return np.fromiter(map({name: number for number, name in enumerate(names)}.__getitem__, phones), np.int32)
