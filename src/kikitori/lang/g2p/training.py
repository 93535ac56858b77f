"""Learning a pronouncer from a lexicon, and measuring how far to trust it."""

import dataclasses
import itertools
import random
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array, offsets_of, ranges
from kikitori.lang.g2p.alignment import MAX_PHONES_PER_LETTER, align_letters
from kikitori.lang.g2p.graphemes import MAX_LETTERS, letters_of
from kikitori.lang.g2p.ngrams import train_trie
from kikitori.lang.g2p.pronouncer import Phones, Pronouncer
from kikitori.lang.lexicon import SILENCE, SPOKEN_NOISE

Entry = tuple[str, Phones]

_LETTER_BUDGET = 2_500_000  # bounds time and memory; CMUdict has a million
_CHECKED_WORDS = 300
_DOUBT = 5  # phones counted as wrong beforehand, so that one lucky guess does not make a model reliable


class _Graphones(NamedTuple):
    """The entries as ragged rows of indices into `letters` and `sounds`."""

    letters: str
    sounds: list[Phones]
    ids: Array
    offsets: Array


def train_pronouncer(entries: Iterable[tuple[str, Sequence[str]]]) -> Pronouncer | None:
    """None if there is nothing to learn from. The order of the entries and their repeats make no difference."""
    spelt = ((letters_of(word), tuple(phones)) for word, phones in entries)
    chosen = _within_budget(sorted(dict.fromkeys(filter(_is_word, spelt))))
    if not chosen:
        return None
    graphones = _cut(chosen)
    reliability = _reliability(chosen, graphones)
    return dataclasses.replace(_fit(graphones, np.arange(len(chosen))), reliability=reliability)


def _is_word(entry: Entry) -> bool:
    letters, phones = entry
    fits = len(letters) <= MAX_LETTERS and 0 < len(phones) <= MAX_PHONES_PER_LETTER * len(letters)
    return fits and SILENCE not in phones and SPOKEN_NOISE not in phones


def _within_budget(entries: list[Entry]) -> list[Entry]:
    """All the entries, or a sample of them in which every letter still occurs."""
    share = _LETTER_BUDGET / max(sum(len(letters) for letters, _ in entries), 1)
    if share >= 1:
        return entries
    draws = random.Random(0)
    alphabet = set[str]()
    sample = []
    for entry in entries:
        if draws.random() < share or not alphabet.issuperset(entry[0]):
            alphabet.update(entry[0])
            sample.append(entry)
    return sample


def _cut(entries: Sequence[Entry]) -> _Graphones:
    text = "".join(letters for letters, _ in entries)
    letters = np.fromiter(map(ord, text), np.int32, len(text))
    offsets = offsets_of([len(letters) for letters, _ in entries])
    spoken = [phone for _, phones in entries for phone in phones]
    ids = {name: index for index, name in enumerate(sorted(set(spoken)))}
    phones = np.fromiter(map(ids.__getitem__, spoken), np.int32, len(spoken))
    lengths = align_letters(letters, offsets, phones, offsets_of([len(phones) for _, phones in entries]))
    starts, sounds = offsets_of(lengths), np.zeros(len(letters), np.int64)
    for k in range(lengths.max()):  # strings of phones share a number until one of them ends or differs
        longer = np.flatnonzero(lengths > k)
        keys = sounds[longer] * len(ids) + phones[starts[longer] + k]
        sounds[longer] = sounds.max() + 1 + np.unique(keys, return_inverse=True)[1]
    _, places, graphones = np.unique(letters * (sounds.max() + 1) + sounds, return_index=True, return_inverse=True)
    readings = [tuple(spoken[starts[place] : starts[place + 1]]) for place in places]
    return _Graphones("".join(text[place] for place in places), readings, graphones.astype(np.int32), offsets)


def _fit(graphones: _Graphones, rows: Array) -> Pronouncer:
    """From these entries alone."""
    lengths = np.diff(graphones.offsets)[rows]
    ids = graphones.ids[ranges(graphones.offsets[rows], lengths)]
    used = np.bincount(ids) > 0
    trie = train_trie(np.cumsum(used, dtype=np.int32)[ids[::-1]], offsets_of(lengths[::-1]))
    letters, sounds = itertools.compress(graphones.letters, used), itertools.compress(graphones.sounds, used)
    return Pronouncer("".join(letters), tuple(sounds), trie)


def _reliability(entries: Sequence[Entry], graphones: _Graphones) -> float:
    """The phone accuracy on words held out of the n-grams, at most a tenth at a time. Refusals do not count."""
    starts = [row for row, entry in enumerate(entries) if not row or entry[0] != entries[row - 1][0]]
    if len(starts) < 2:
        return 0.0
    words = list(itertools.pairwise([*starts, len(entries)]))
    checked = [words[index] for index in np.random.default_rng(0).permutation(len(words))[:_CHECKED_WORDS]]
    errors = _DOUBT
    phones = _DOUBT
    size = max(len(words) // 10, 1)
    for first in range(0, len(checked), size):
        fold = checked[first : first + size]
        model = _fit(graphones, np.delete(np.arange(len(entries)), [row for word in fold for row in range(*word)]))
        for start, end in fold:
            for guess, _ in model.guess(entries[start][0], 1):
                distance, length = min((_distance(guess, right), len(right)) for _, right in entries[start:end])
                errors, phones = errors + distance, phones + length
    return max(1 - errors / phones, 0.0)


def _distance(guess: Phones, right: Phones) -> int:
    row = list(range(len(right) + 1))
    for phone in guess:
        above, row = row, [row[0] + 1]
        for j, other in enumerate(right):
            row.append(min(above[j] + (phone != other), above[j + 1] + 1, row[j] + 1))
    return row[-1]
