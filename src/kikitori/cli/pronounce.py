"""`kikitori pronounce`."""

import argparse
import unicodedata

from kikitori.api.system import System
from kikitori.base.errors import KikitoriError, examples
from kikitori.io.files import as_bytes
from kikitori.io.ownership import output_file
from kikitori.lang.spelling import Spelling


def run(arguments: argparse.Namespace) -> None:
    system = System(arguments.model)
    lexicon, lines, failed = system.lexicon, [], []
    spelling = Spelling(lexicon.vocabulary, lexicon.writing)
    for word in dict.fromkeys(unicodedata.normalize("NFC", " ".join(arguments.words)).split()):
        known = lexicon.phones_of(spelling.match_case(word) or "")
        ways = known or [entry.phones for entry in system.guesser.entries([lexicon.writing.visible(word)])]
        lines += [f"{word} {' '.join(phones)}" for phones in ways]
        failed += [] if ways else [word]
    output_file(None)(as_bytes(lines))
    if failed:
        raise KikitoriError(
            f"No guess for {examples(failed)}: the model's lexicon lacks some of the letters, or is too small to learn "
            "from. Write digits as words, or write the phones yourself."
        )
