"""Finding a word in a list, as people vary its spelling."""

import functools
from collections import Counter
from collections.abc import Iterable

from kikitori.lang.writing import Writing


class WordFinder:
    """Finds a word in a list as it is, or else regardless of case and apostrophes if only one entry fits."""

    def __init__(self, words: Iterable[str], writing: Writing | None = None) -> None:
        self._exact, self._writing = dict.fromkeys(words), writing or Writing()

    @functools.cached_property
    def _folded(self) -> dict[str, str | None]:
        keys = self._writing.all_folded(self._exact)
        folded: dict[str, str | None] = dict(zip(keys, self._exact, strict=True))
        if len(folded) < len(keys):
            folded |= {key: None for key, count in Counter(keys).items() if count > 1}
        return folded

    def match_case(self, word: str) -> str | None:
        if word in self._exact:
            return word
        key = self._writing.folded(word)
        if self._folded.get(key, "") is None and (lowered := word[:1].lower() + word[1:]) != word:
            return lowered if lowered in self._exact and lowered.islower() else None  # it opens a sentence
        return self._folded.get(key)
