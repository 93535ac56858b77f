"""Lexicons in which letters serve as phones."""

import dataclasses
import logging
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from kikitori.base.errors import KikitoriError, examples
from kikitori.lang.lexicon import SPOKEN_NOISE, UNKNOWN_WORD, Lexicon, Pronunciation, make_lexicon
from kikitori.lang.normaliser import Normaliser, Token
from kikitori.lang.word_finder import WordFinder
from kikitori.lang.writing import Writing, is_unspaced

log = logging.getLogger(__name__)

MAX_LETTERS = 300
_PUNCTUATION = re.compile(r"""[-.,;!?"()\[\]{}«»‹›“”„…—–¿¡*_/。、，！？「」『』،؛؟।॥\u200c\u200d]""")  # never a letter


def letter_lexicon(
    transcripts: Iterable[Sequence[str]], written: Iterable[str], silence_probability: float, writing: Writing
) -> Lexicon:
    """For every reading of the training transcripts, and the other words that are `written` with their letters."""
    transcripts = list(transcripts)
    normaliser = Normaliser(writing, hints=(word for words in transcripts for word in words))
    tokens = Counter(token._replace(starts_line=False) for words in transcripts for token in normaliser.tokens(words))
    words: Counter[str] = Counter()
    for token, count in tokens.items():
        words.update({word: count for reading in token.readings for word in reading if word != UNKNOWN_WORD})
    _merge_capitals(words, tokens, writing)
    if is_unspaced("".join(words)):
        log.warning(
            "This script has no word boundaries, so a word is taken to be what stands between spaces or punctuation: "
            "%s. For shorter words, put spaces between them.",
            examples([max(words, key=len)]),
        )
    letters: Counter[str] = Counter()
    for word, count in words.items():
        letters.update(dict.fromkeys(writing.letters_of(word), count))
    if not letters:
        raise KikitoriError("The training transcripts have no letters to use as phones. Give a --lexicon.")
    if len(letters) > MAX_LETTERS:
        log.warning(
            "Only the %d commonest of %d letters get a model. This script needs a --lexicon.", MAX_LETTERS, len(letters)
        )
    _warn_of_lost_marks(tokens, writing)
    kept = {letter for letter, _ in letters.most_common(MAX_LETTERS)}
    others = (writing.plain(word) for word in written if not re.fullmatch(r"[<\[{].*[>\]}]", word))
    spelled = {*words, *(word for word in others if kept.issuperset(writing.letters_of(word)))}
    phones = {word: tuple(c if c in kept else SPOKEN_NOISE for c in writing.letters_of(word)) for word in spelled}
    entries = (Pronunciation(word, spelled, 1.0, silence_probability) for word, spelled in phones.items() if spelled)
    return dataclasses.replace(make_lexicon(entries, silence_probability), writing=writing)


def _merge_capitals(words: Counter[str], tokens: Iterable[Token], writing: Writing) -> None:
    """Capitals lose distinctions, as FUSS does for Fuß. Such a word is the one that is written in small letters."""
    small = {word for token in tokens if not token.written.isupper() for reading in token.readings for word in reading}
    finder = WordFinder(small, writing)
    for word in words.keys() - small:
        if known := finder.match_case(word):
            words[known] += words.pop(word)


def with_overrides(letters: Lexicon, given: Lexicon) -> Lexicon:
    """The words of `given` have its pronunciations. A phone may be a unit of the spelling, or the value of one."""
    writing = letters.writing
    units = {value: unit for unit, values in writing.units.items() for value in values[:1]}
    units |= {phone: phone for phone in letters.phones}
    overrides = [
        entry._replace(word=writing.plain(entry.word), phones=tuple(units.get(phone, phone) for phone in entry.phones))
        for entry in given.pronunciations[1:]
    ]
    replaced = {entry.word for entry in overrides}
    kept = (entry for entry in letters.pronunciations if entry.word not in replaced)
    return dataclasses.replace(
        make_lexicon([*kept, *overrides], letters.initial_silence), writing=writing, spelled=True
    )


def _warn_of_lost_marks(tokens: Iterable[Token], writing: Writing) -> None:
    """Words that differ only in marks such as ' and : get one pronunciation, which is wrong if those are sounds."""
    alike = defaultdict(set)
    for token in tokens:
        if token.readings and token.readings[0] == (word := writing.plain(token.written),):
            alike[writing.letters_of(word)].add(_PUNCTUATION.sub("", writing.lower(writing.visible(token.written))))
    merged = [sorted(forms) for forms in alike.values() if len(forms) > 1]
    if marks := sorted({c for forms in merged for form in forms for c in form if not writing.is_letter(c)}):
        log.warning(
            "Without the marks %s these words sound the same: %s. If the marks are letters, name them with --letters.",
            *(" ".join(marks), examples([" = ".join(forms) for forms in merged])),
        )
    if not writing.language and any("İ" in token.written or "ı" in token.written for token in tokens):
        log.warning("The transcripts have İ or ı. If I is the capital of ı, give --language, such as tr.")
