"""The boundaries that a user has moved in an earlier alignment, and corrections.json, which keeps them for training."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from rapidfuzz.distance import Levenshtein

from kikitori.io.store import read_json, write_json

_FILE = "corrections.json"


class Placed(NamedTuple):
    """A word or a phone of the earlier alignment. Times are seconds of the recording."""

    label: str
    times: tuple[float, float]
    moved: tuple[bool, bool]
    phones: tuple["Placed", ...] = ()

    @property
    def pins(self) -> dict[int, float]:
        """The times that must stay, by side: 0 for the start, and 1 for the end."""
        return {side: time for side, time in enumerate(self.times) if self.moved[side]}

    @property
    def is_corrected(self) -> bool:
        return any(self.moved) or any(phone.is_corrected for phone in self.phones)

    def on_clock(self, origin: float, unit: float = 1.0) -> "Placed":
        start, end = ((time - origin) / unit for time in self.times)
        return self._replace(times=(start, end), phones=tuple(phone.on_clock(origin, unit) for phone in self.phones))


def corrected_words(earlier: Sequence[Placed], words: Sequence[str]) -> dict[int, Placed]:
    """By the index of the word that each is now. One that was only spelled otherwise is the same word."""

    def letters(word: str) -> str:
        return "".join(filter(str.isalnum, word.casefold()))

    blocks = Levenshtein.opcodes([letters(word.label) for word in earlier], list(map(letters, words)))
    pairs: Iterator[tuple[int, int]] = itertools.chain.from_iterable(
        zip(range(block.src_start, block.src_end), range(block.dest_start, block.dest_end), strict=False)
        for block in blocks
    )
    return {new: earlier[old] for old, new in pairs if earlier[old].is_corrected}


def write_corrections(folder: Path, earlier: Mapping[str, Sequence[Placed]]) -> None:
    """By utterance, in seconds from its start."""
    (folder / _FILE).unlink(missing_ok=True)
    if earlier:
        write_json(folder / _FILE, "corrections", {"utterances": dict(sorted(earlier.items()))})


def read_corrections(folder: Path) -> dict[str, list[Placed]]:
    def placed(label: str, times: Any, moved: Any, phones: Any) -> Placed:
        return Placed(label, tuple(times), tuple(moved), tuple(itertools.starmap(placed, phones)))

    stored = read_json(folder / _FILE, "corrections")["utterances"] if (folder / _FILE).exists() else {}
    return {key: list(itertools.starmap(placed, words)) for key, words in stored.items()}
