"""Lexicons in which letters serve as phones."""

import logging
import unicodedata
from collections import Counter
from collections.abc import Iterable

from kikitori.errors import KikitoriError
from kikitori.lang.lexicon import SPOKEN_NOISE, Lexicon, Pronunciation, make_lexicon
from kikitori.lang.spelling import Spelling, is_tag

log = logging.getLogger(__name__)

MAX_LETTERS = 300
_HANGUL = range(0xAC00, 0xD7A4)


def plain_word(word: str) -> str:
    """In lower case, without the punctuation around it. Empty for a tag such as [noise]."""
    marks = "".join({c for c in word if unicodedata.category(c).startswith("P")})
    return "" if is_tag(word) else unicodedata.normalize("NFC", word.strip(marks).lower().replace("’", "'"))


def letters_of(word: str) -> tuple[str, ...]:
    """Letters, marks and digits. A Hangul syllable is taken apart."""
    characters = "".join(unicodedata.normalize("NFD", c) if ord(c) in _HANGUL else c for c in word)
    return tuple(c for c in characters if unicodedata.category(c)[0] in "LMN")


def letter_lexicon(spoken: Iterable[str], written: Iterable[str], silence_probability: float) -> Lexicon:
    """From the running words of the training transcripts, and the other words that are `written` with their letters."""
    counts = Counter(plain_word(word) for word in spoken)
    letters: Counter[str] = Counter()
    for word, count in counts.items():
        letters.update(dict.fromkeys(letters_of(word), count))
    if not letters:
        raise KikitoriError("The training transcripts have no letters to use as phones. Give a --lexicon.")
    if len(letters) > MAX_LETTERS:
        log.warning(
            "Only the %d commonest of %d letters get a model. This script needs a --lexicon.", MAX_LETTERS, len(letters)
        )
    kept = {letter for letter, _ in letters.most_common(MAX_LETTERS)}
    words = {*counts, *(word for word in map(plain_word, written) if kept.issuperset(letters_of(word)))}
    phones = {word: tuple(c if c in kept else SPOKEN_NOISE for c in letters_of(word)) for word in words}
    return make_lexicon(
        (Pronunciation(w, own, 1.0, silence_probability) for w, own in phones.items() if own), silence_probability
    )


def with_new_words(lexicon: Lexicon, words: Iterable[str]) -> Lexicon:
    """A lexicon of letters can spell the words that it lacks. Any other is returned as it is."""
    if not all(
        SPOKEN_NOISE in entry.phones or entry.phones == letters_of(entry.word) for entry in lexicon.pronunciations
    ):
        return lexicon
    spelling, known = Spelling(lexicon.words[1:]), set(lexicon.phones)
    new = sorted({plain_word(word) for word in words if spelling.match(word) not in lexicon.word_ids})
    entries = [Pronunciation(w, own, 1.0, 0.5) for w in new if (own := letters_of(w)) and known.issuperset(own)]
    return Lexicon(lexicon.phones, (*lexicon.pronunciations, *entries), lexicon.initial_silence)
