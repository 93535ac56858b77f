"""Reading the lexicons that users bring: from Kaldi, the Montreal Forced Aligner, CMUdict and Sphinx."""

import logging
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from kikitori.base.errors import KikitoriError, counted, examples, raise_if_any
from kikitori.io.text import Row, read_rows
from kikitori.lang.lexicon import (
    RESERVED_WORDS,
    SILENCE,
    SPOKEN_NOISE,
    UNKNOWN_WORD,
    Lexicon,
    Pronunciation,
    make_lexicon,
)
from kikitori.lang.lexicon_columns import Columns, is_number

log = logging.getLogger(__name__)

KALDI_LEXICONS = {"lexiconp_silprob.txt": 4, "lexiconp.txt": 1, "lexicon.txt": 0}  # with their columns of numbers
_VARIANT_MARK = re.compile(r"(?<=.)\(\d+\)$")
_COMMENT_MARKS = ("#", "//", ";;")
_MIN_PROBABILITY = 1e-4


def read_user_lexicon(
    path: Path,
    silence_probability: float,
    encoding: str = "",
    spell: Callable[[str], Sequence[Sequence[str]]] | None = None,
) -> Lexicon:
    """Read lines of `word [up to four numbers] phone ... [# comment]`, or a Kaldi dict directory.

    `spell` gives the pronunciations of a word that stands alone on its line.
    """
    width = None
    declared = set[str]()
    renamed = dict[str, str]()
    if path.is_dir():
        path, width, declared, renamed = _dict_directory(path, encoding)
    rows = [row for row in read_rows(path, encoding) if not row.text.startswith((";;;", "## "))]
    rows = _without_phrases(_without_comments(rows, declared))
    bare = {row.number: ways for row in rows if spell and len(row.fields) == 1 and (ways := spell(row.fields[0]))}
    entries = [
        Pronunciation(row.fields[0], tuple(way), 1.0, silence_probability)
        for row in rows
        for way in filter(None, bare.get(row.number, ()))
    ]
    rows = [row for row in rows if row.number not in bare]
    columns = Columns(rows, declared, width)
    problems = []
    for row in rows:
        try:
            entry = _entry(row, *columns.split(row), renamed, silence_probability)
        except KikitoriError as error:
            problems.append(str(error))
            continue
        if entry.word not in RESERVED_WORDS and entry.word.lower() != UNKNOWN_WORD:
            entries.append(entry)
    raise_if_any(problems)
    if not entries:
        raise KikitoriError(f"{path}: the lexicon has no words. Write one 'word phone phone ...' on each line.")
    columns.report(path)
    lexicon = make_lexicon(entries, silence_probability)
    if declared and (unlisted := sorted(set(lexicon.phones) - declared - {SILENCE, SPOKEN_NOISE})):
        log.warning("%s: taken as speech, though no list of phones has them: %s.", path, examples(unlisted))
    return lexicon


def _dict_directory(folder: Path, encoding: str) -> tuple[Path, int, set[str], dict[str, str]]:
    """The lexicon, its columns of numbers, the phones that are listed, and our names for those that are not speech."""

    def present(name: str) -> bool:
        return (folder / name).exists() or (folder / f"{name}.gz").exists()

    def phones(name: str) -> set[str]:
        return {phone for row in read_rows(folder / name, encoding) for phone in row.fields} if present(name) else set()

    name = next(filter(present, KALDI_LEXICONS), None)
    if name is None:
        raise KikitoriError(
            f"{folder} has none of {', '.join(KALDI_LEXICONS)}. Give a lexicon file, or a Kaldi dict directory."
        )
    renamed = {phone: SILENCE if phone.upper() == SILENCE else SPOKEN_NOISE for phone in phones("silence_phones.txt")}
    renamed |= dict.fromkeys(phones("optional_silence.txt"), SILENCE)
    speech = phones("nonsilence_phones.txt")
    return folder / name, KALDI_LEXICONS[name], speech and speech | set(renamed), renamed


def _without_comments(rows: list[Row], declared: set[str]) -> list[Row]:
    """A comment opens with a mark such as #, unless the lexicon shows that the mark is one of its words or phones."""
    marked = {row.number for row in rows if "#" in row.text or "//" in row.text or ";;" in row.text}
    if not marked:
        return rows
    known = set(declared)
    for row in rows:
        if not row.text.startswith(_COMMENT_MARKS):
            known.update(row.fields[1 : _comment_start(row.fields, set())])
    longest = max([3, *(len(phone) for phone in known if not is_number(phone))])

    def is_prose(row: Row) -> bool:
        spoken = [field for field in row.fields[1 : _comment_start(row.fields, {"#"})] if not is_number(field)]
        ahead = spoken[: spoken.index("#", 1)] if "#" in spoken[1:] else spoken
        return len(row.fields) == 1 or any(len(field) > longest for field in ahead)

    rows = [row for row in rows if not (row.text.startswith(_COMMENT_MARKS) and is_prose(row))]
    phones = _marks_that_are_phones([row.fields for row in rows if row.number in marked], known)
    if guessed := sorted(phones - declared):
        log.warning("%s: taken as phones, not as the start of a comment: %s.", rows[0].path, examples(guessed))
    known |= phones

    def cut(row: Row) -> Row:
        # Even a phone opens a comment when something other than phones follows it.
        spoken = known.issuperset(row.fields[_comment_start(row.fields, set()) :])
        return row._replace(fields=row.fields[: _comment_start(row.fields, known if spoken else set())])

    return [cut(row) if row.number in marked else row for row in rows]


def _comment_start(fields: Sequence[str], phones: set[str]) -> int:
    marks = (n for n, field in enumerate(fields) if n and field.startswith(_COMMENT_MARKS) and field not in phones)
    return next(marks, len(fields))


def _marks_that_are_phones(lines: Sequence[Sequence[str]], known: set[str]) -> set[str]:
    """Those that spell a word's own #, and those that phones follow, and never anything else."""
    spelling, followed = set(), defaultdict(list)
    for word, *fields in lines:
        for place, mark in enumerate(fields):
            if mark.startswith(_COMMENT_MARKS):
                rest = [field for field in fields[place + 1 :] if field != mark]
                if rest:
                    followed[mark].append(known.issuperset(rest))
                if not known.issuperset(rest):
                    break
                if mark in word or (mark == "#" and place == 0):
                    spelling.add(mark)
    return spelling | {mark for mark, by_phones in followed.items() if all(by_phones)}


def _without_phrases(rows: list[Row]) -> list[Row]:
    """No transcript has a word with a space inside, and its second part must not pass for a phone."""
    tabbed = sum("\t" in row.text and len(row.text.split("\t", 1)[0].split()) == 1 for row in rows) > len(rows) / 2
    heads = {}
    for row in rows:
        head = row.text.split("\t" if "\t" in row.text else " ", 1)[0].split()
        if 1 < len(head) < len(row.fields):
            heads[row.number] = len(head)
    if not heads:
        return rows
    known = {phone for row in rows for phone in row.fields[heads.get(row.number, 1) :]}
    phrases = {
        row.number: f"{' '.join(row.fields[:parts])} (line {row.number})"
        for row in rows
        if (parts := heads.get(row.number))
        and not all(is_number(field) and ("." in field or not tabbed) for field in row.fields[1:parts])
        and ((tabbed and "\t" in row.text) or not known.issuperset(row.fields[1:parts]))
        and ("\t" in row.text or len(heads) < len(rows) / 2)
    }
    if phrases:
        log.warning(
            "%s: left out %s with a space in the word: %s. Join the parts with _, here and in the transcripts.",
            *(rows[0].path, counted(len(phrases), "entry", "entries"), examples(list(phrases.values()))),
        )
    return [row for row in rows if row.number not in phrases]


def _entry(
    row: Row, numbers: Sequence[float], phones: Sequence[str], renamed: Mapping[str, str], silence_probability: float
) -> Pronunciation:
    word = row.fields[0]
    if not phones:
        raise row.error(f"{word} has no phones. Add them after the word, or remove the line.")
    named = tuple(renamed.get(p) or (p.upper() if p.upper() in (SILENCE, SPOKEN_NOISE) else p) for p in phones)
    while len(named) > 1 and named[-1] == SILENCE:  # the optional pause after every word covers it
        named = named[:-1]
    probability = max(numbers[0], _MIN_PROBABILITY) if numbers else 1.0
    pause = min(max(numbers[1], 0.01), 0.99) if len(numbers) > 1 else silence_probability
    return Pronunciation(_VARIANT_MARK.sub("", word), named, probability, pause)
