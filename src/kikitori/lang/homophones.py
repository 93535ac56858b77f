"""Choosing between words that sound alike where the language model has no preference."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

from kikitori.lang.lexicon import Lexicon


def with_homophone_priors(
    lexicon: Lexicon, unigrams: Mapping[str, float], transcripts: Iterable[Sequence[str]]
) -> Lexicon:
    """Homophones with the same unigram probability are weighted by their counts in the training transcripts.

    A flat model, as in a word list, would otherwise leave the choice to the order of the lexicon or to rounding.
    """
    counts = Counter(word for words in transcripts for word in words)
    highest: dict[tuple[tuple[str, ...], float | None], int] = defaultdict(int)
    keys = [(entry.phones, unigrams.get(entry.word)) for entry in lexicon.pronunciations]
    for key, entry in zip(keys, lexicon.pronunciations, strict=True):
        highest[key] = max(highest[key], counts[entry.word])
    entries = tuple(
        entry._replace(probability=entry.probability * (counts[entry.word] + 1) / (highest[key] + 1))
        for key, entry in zip(keys, lexicon.pronunciations, strict=True)
    )
    return dataclasses.replace(lexicon, pronunciations=entries)
