"""The words that a search has spelled out. Each archive of lattices numbers its own, and lists them beside it."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kikitori.base.arrays import Array, offsets_of
from kikitori.decode.lattice import FIRST_SPELLED, Lattice, read_lattices
from kikitori.io.store import read_json, write_json
from kikitori.lang.lexicon import SPOKEN_NOISE_ID, Lexicon


class Speller:
    """For one archive."""

    def __init__(self, lexicon: Lexicon) -> None:
        self._lexicon = lexicon
        self._new: dict[str, int] = {}
        self._ids: dict[bytes, int] = {}

    def named(self, lattice: Lattice, counts: Array, letters: Array) -> Lattice:
        """Each unknown word becomes the word that its letters spell, whether the lexicon has that or not."""
        words, offsets = lattice.words.copy(), offsets_of(counts).tolist()
        for link in np.flatnonzero(counts).tolist():
            spelling = letters[offsets[link] : offsets[link + 1]]
            if (key := spelling.tobytes()) not in self._ids:
                self._ids[key] = self._number(spelling) if spelling.min() > SPOKEN_NOISE_ID else words[link]
            words[link] = self._ids[key]
        return lattice._replace(words=words)

    def _number(self, letters: Array) -> int:
        word = self._lexicon.writing.word_of([self._lexicon.phones[letter] for letter in letters.tolist()])
        return self._lexicon.word_ids.get(word) or self._new.setdefault(word, FIRST_SPELLED + len(self._new))

    def save(self, archive: Path) -> None:
        _write(archive, list(self._new))


def read_in_common(archives: Sequence[Path], target: Path) -> list[dict[str, Lattice]]:
    """Their lattices, with the spelled words numbered in one list, which is written for the archive `target`."""
    numbers: dict[str, int] = {}
    systems = []
    for archive in archives:
        new = np.array([numbers.setdefault(word, FIRST_SPELLED + len(numbers)) for word in _read(archive)], np.int32)
        systems.append(read_lattices(archive))
        for lattice in systems[-1].values():
            spelled = lattice.words >= FIRST_SPELLED
            lattice.words[spelled] = new[lattice.words[spelled] - FIRST_SPELLED]
    if numbers:
        _write(target, list(numbers))
    return systems


def _write(archive: Path, words: list[str]) -> None:
    write_json(_path(archive), "spelled words", {"words": words})


def _read(archive: Path) -> list[str]:
    return list(read_json(_path(archive), "spelled words")["words"]) if _path(archive).exists() else []


def _path(archive: Path) -> Path:
    return archive.with_name(f"spelled.{archive.name.split('.')[1]}.json")


class WordNames:
    """By number, the words of the lattices in one archive."""

    def __init__(self, known: Sequence[str], archive: Path) -> None:
        self._known, self._spelled = known, _read(archive)

    def __getitem__(self, word: int) -> str:
        return self._known[word] if word < FIRST_SPELLED else self._spelled[word - FIRST_SPELLED]
