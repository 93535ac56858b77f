"""The file that --vocabulary names."""

from pathlib import Path

from kikitori.errors import KikitoriError, raise_if_any
from kikitori.io.text import read_rows
from kikitori.lang.kana import is_japanese, kana_to_phones
from kikitori.lang.lexicon import SPOKEN_NOISE_ID, Lexicon, Pronunciation, make_lexicon
from kikitori.lang.spelling import Spelling


def read_vocabulary(path: Path, lexicon: Lexicon, encoding: str = "") -> Lexicon:
    """A word on each line. Phones may follow it, and must unless the lexicon has it or, for Japanese, it is in kana."""
    known: dict[str, list[Pronunciation]] = {}
    for entry in lexicon.pronunciations[1:]:
        known.setdefault(entry.word, []).append(entry)
    spelling, phones = Spelling(known), set(lexicon.phones)
    japanese = is_japanese(set(lexicon.phones[SPOKEN_NOISE_ID + 1 :]))
    pause = sum(entry.silence_after for entry in lexicon.pronunciations) / len(lexicon.pronunciations)
    entries, problems = [], []
    for row in read_rows(path, encoding):
        word, *given = row.fields
        match = spelling.match_case(word)
        if not given and match:
            entries += known[match]
        elif strange := [phone for phone in given if phone not in phones]:
            problems.append(
                f"{row.where}: the lexicon has no phone {strange[0]}. Write one word on a line, then its phones."
            )
        elif spoken := given or (kana_to_phones(word) if japanese else None):
            entries.append(Pronunciation(match or word, tuple(spoken), 1.0, pause))
        else:
            problems.append(f"{row.where}: {word} is not in the lexicon. Put its phones after it.")
    raise_if_any(problems)
    if not entries:
        raise KikitoriError(f"{path}: the vocabulary is empty. Write one word on each line.")
    return make_lexicon(entries, lexicon.initial_silence)
