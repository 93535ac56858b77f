"""A pronouncer as one file of plain arrays."""

import itertools
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from kikitori.base.arrays import Array, offsets_of
from kikitori.base.errors import KikitoriError
from kikitori.io.store import read_arrays, write_arrays
from kikitori.lang.g2p.ngrams import make_trie
from kikitori.lang.g2p.pronouncer import Pronouncer

PRONOUNCER_FILE = "pronouncer.npz"

_KIND = "pronouncer"
_WHOLE_NUMBERS = ("letters", "sound_lengths", "sounds", "fans", "tokens", "shares", "backoffs")


def save_pronouncer(folder: Path, model: Pronouncer) -> None:
    phones, sounds = np.unique([phone for sound in model.sounds for phone in sound], return_inverse=True)
    letters, lengths = np.array([*map(ord, model.letters)]), np.array([*map(len, model.sounds)])
    numbers = (letters, lengths, sounds, np.diff(model.trie.children), *model.trie[1:])
    arrays = {
        name: values.astype(np.min_scalar_type(values.max()))
        for name, values in zip(_WHOLE_NUMBERS, numbers, strict=True)
    }
    arrays |= {"reliability": np.array(model.reliability), "phones": phones}
    write_arrays(folder / PRONOUNCER_FILE, _KIND, arrays, compressed=True)


def load_pronouncer(folder: Path) -> Pronouncer | None:
    """None if the folder has none."""
    path = folder / PRONOUNCER_FILE
    if not path.exists():
        return None
    arrays = read_arrays(path, _KIND)
    if not _is_consistent(arrays):
        raise KikitoriError(
            f"{path}: cannot read this {_KIND} file (it is damaged). Run the stage that writes it again."
        )
    letters, lengths, sounds, *trie = (arrays[name] for name in _WHOLE_NUMBERS)
    spoken = arrays["phones"][sounds].tolist()
    readings = tuple(tuple(spoken[start:end]) for start, end in itertools.pairwise(offsets_of(lengths).tolist()))
    return Pronouncer("".join(map(chr, letters.tolist())), readings, make_trie(*trie), float(arrays["reliability"]))


def _is_consistent(arrays: Mapping[str, Array]) -> bool:
    """The search checks no bounds, so every index is checked here."""
    if not {*_WHOLE_NUMBERS, "phones", "reliability"} <= arrays.keys():
        return False
    numbers = [arrays[name] for name in _WHOLE_NUMBERS]
    if not all(array.ndim == 1 and array.size and array.dtype.kind == "u" and array.itemsize <= 4 for array in numbers):
        return False
    letters, lengths, sounds, fans, tokens, shares, backoffs = numbers
    phones, reliability = arrays["phones"], arrays["reliability"]
    return bool(
        (phones.ndim, phones.dtype.kind, reliability.ndim, reliability.dtype.kind) == (1, "U", 0, "f")
        and 0 <= reliability <= 1
        and len(letters) == len(lengths) == int(fans[0]) - 1 >= tokens.max()
        and (letters[:-1] <= letters[1:]).all()
        and int(letters[-1]) <= 0x10FFFF
        and lengths.sum() == len(sounds)
        and int(sounds.max()) < len(phones)
        and len(fans) == len(tokens) == len(shares) == len(backoffs) == fans.sum() + 1
        and shares.itemsize == backoffs.itemsize == 1
    )
