"""`kikitori pronounce`."""

import argparse
import unicodedata
from collections.abc import Sequence

from kikitori.api.system import System
from kikitori.base.errors import KikitoriError, examples
from kikitori.io.files import as_bytes
from kikitori.io.ownership import output_file
from kikitori.lang.new_words import Phones
from kikitori.lang.sounding import Sounding
from kikitori.lang.word_finder import WordFinder


def run(arguments: argparse.Namespace) -> None:
    system = System(arguments.model)
    words = list(dict.fromkeys(unicodedata.normalize("NFC", " ".join(arguments.words)).split()))
    pronounced = _by_letters(system, words) if system.lexicon.any_language else _by_lexicon(system, words)
    lines = [f"{word} {' '.join(phones)}" for word, ways in pronounced.items() for phones in ways]
    failed = [word for word, ways in pronounced.items() if not ways]
    output_file(None)(as_bytes(lines))
    if failed:
        raise KikitoriError(
            f"No guess for {examples(failed)}: the model's lexicon lacks some of the letters, or is too small to learn "
            "from. Write digits as words, or write the phones yourself."
        )


def _by_lexicon(system: System, words: Sequence[str]) -> dict[str, list[Phones]]:
    lexicon = system.lexicon
    finder = WordFinder(lexicon.vocabulary, lexicon.writing)
    found = {}
    for word in words:
        ways = lexicon.phones_of(finder.match_case(word) or "")
        ways = ways or [entry.phones for entry in system.guesser.entries([lexicon.writing.visible(word)])]
        others = (lexicon.spell(reading) for reading in system.normaliser.all_readings(word))
        found[word] = list(dict.fromkeys([*ways, *(tuple(phones) for phones in others if phones)]))
    return found


def _by_letters(system: System, words: Sequence[str]) -> dict[str, list[Phones]]:
    """The likeliest way alone, since no audio is there to choose."""
    plain = {word: system.lexicon.writing.plain(word) for word in words}
    sounding = Sounding(system.lexicon, set(plain.values()))
    sounds = dict(zip(sounding.lexicon.phones, map(system.model.phones.__getitem__, sounding.sources), strict=True))
    return {
        word: [tuple(map(sounds.__getitem__, way)) for way in sounding.lexicon.phones_of(plain[word])[:1]]
        for word in words
    }
