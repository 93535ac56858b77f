"""The file that --vocabulary names."""

import dataclasses
import logging
from pathlib import Path

from kikitori.base.errors import KikitoriError, examples, raise_if_any
from kikitori.io.text import read_rows
from kikitori.lang.kana import is_japanese, kana_to_phones
from kikitori.lang.lexicon import SPOKEN_NOISE_ID, Lexicon, Pronunciation, make_lexicon
from kikitori.lang.new_words import Guesser
from kikitori.lang.word_finder import WordFinder

log = logging.getLogger(__name__)


def read_vocabulary(path: Path, lexicon: Lexicon, encoding: str = "", guesser: Guesser | None = None) -> Lexicon:
    """A word on each line, which its phones may follow. Otherwise they are the lexicon's, or its kana's, or guessed."""
    known: dict[str, list[Pronunciation]] = {}
    for entry in lexicon.pronunciations[1:]:
        known.setdefault(entry.word, []).append(entry)
    finder, phones = WordFinder(known, lexicon.writing), set(lexicon.phones)
    japanese = is_japanese(set(lexicon.phones[SPOKEN_NOISE_ID + 1 :]))
    pause = sum(entry.silence_after for entry in lexicon.pronunciations) / len(lexicon.pronunciations)
    entries = []
    problems = []
    guesser = guesser or Guesser(lexicon)
    for row in read_rows(path, encoding):
        word, *given = row.fields
        match = finder.match_case(word)
        if not given and match:
            entries += known[match]
        elif strange := [phone for phone in given if phone not in phones]:
            problems.append(
                f"{row.where}: the lexicon has no phone {strange[0]}. Write one word on a line, then its phones."
            )
        elif spoken := given or (kana_to_phones(word) if japanese else None):
            entries.append(Pronunciation(match or word, tuple(spoken), 1.0, pause))
        elif guessed := guesser.entries([word]):
            entries += guessed
        else:
            problems.append(
                f"{row.where}: {word} is not in the lexicon, and cannot be guessed. Put its phones after it."
            )
    raise_if_any(problems)
    if not entries:
        raise KikitoriError(f"{path}: the vocabulary is empty. Write one word on each line.")
    if guesser.guessed:
        log.info(
            "%s: guessed the pronunciations of %s. Phones after a word replace the guess.",
            path.name,
            examples(list(guesser.guessed)),
        )
    return dataclasses.replace(make_lexicon(entries, lexicon.initial_silence), writing=lexicon.writing)
