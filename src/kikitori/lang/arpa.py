"""Back-off n-gram models and their ARPA files."""

import contextlib
import gzip
import itertools
import math
import re
import unicodedata
import zlib
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from kikitori.base.errors import KikitoriError, counted
from kikitori.io.files import write_lines
from kikitori.io.text import Row, parse_number, read_lines

START, STOP = "<s>", "</s>"
NEVER = -99.0  # ARPA's stand-in for the logarithm of zero
MAX_ORDER = 20

Ngram = tuple[str, ...]

_COUNT = re.compile(r"ngram\s+(\d+)\s*=\s*(\d+)")
_SECTION = re.compile(r"\\(\d+)-grams:")
_OTHER_SPACE = re.compile(r"[^\S \t]")
_FIELD = re.compile(r"[^ \t]+")
_WEIGHT = re.compile(r"-?\d+\.\d+|-99")

_FROM_IRSTLM = "Convert it with: compile-lm --text=yes MODEL lm.arpa"
_FROM_SPHINX = "Convert it with: sphinx_lm_convert -i MODEL -o lm.arpa -ofmt arpa"
_FROM_SOURCE = "Give the ARPA file that it was made from."
_OTHER_FORMATS = {  # by how the file starts.
    rb"\s*qARPA[ \t\d]*[\r\n]": f"IRSTLM's quantised format, qARPA. {_FROM_SOURCE}",
    rb"Q?blmtI? ": f"a binary IRSTLM model. {_FROM_IRSTLM}",
    rb"mmap lm ": f"a binary KenLM model. {_FROM_SOURCE}",
    rb"Trie Language Model|.\0\0.Darpa ": f"a binary Sphinx model. {_FROM_SPHINX}",
    rb"SRILM_BINARY_NGRAM": "a binary SRILM model. Convert it with: ngram -order N -lm MODEL -write-lm lm.arpa",
    rb"\xd6\xfd\xb2\x7e": f"an FST, such as Kaldi's G.fst. {_FROM_SOURCE}",
}


@dataclass(frozen=True, eq=False)
class NgramModel:
    """`orders[n - 1]` maps each n-gram to its log10 probability and log10 back-off weight."""

    orders: list[dict[Ngram, tuple[float, float]]]

    @property
    def vocabulary(self) -> list[str]:
        return [word for (word,) in self.orders[0] if word not in (START, STOP)]

    def log10_probability(self, history: Ngram, word: str) -> float:
        history = history[max(0, len(history) + 1 - len(self.orders)) :]
        backed_off = 0.0
        while (entry := self.orders[len(history)].get((*history, word))) is None:
            if not history:
                return NEVER
            backed_off += self.orders[len(history) - 1].get(history, (0.0, 0.0))[1]
            history = history[1:]
        return backed_off + entry[0]

    def perplexity(self, sentences: Iterable[Sequence[str]]) -> float | None:
        """Per word and end of sentence, over the words that the model has. None if there are no sentences."""
        scores = []
        for sentence in sentences:
            history: Ngram = (START,)
            for word in (*sentence, STOP):
                if (word,) in self.orders[0]:
                    scores.append(self.log10_probability(history, word))
                history = self.next_history(history, word)
        return 10 ** -(sum(scores) / len(scores)) if scores else None

    def next_history(self, history: Ngram, word: str) -> Ngram:
        """The shortest history that predicts what follows as the whole one would."""
        history = (*history, word)[max(0, len(history) + 2 - len(self.orders)) :]
        while history and history not in self.orders[len(history) - 1]:
            history = history[1:]
        return history

    def respelled(self, spell: Callable[[str], str | None]) -> "NgramModel":
        """Rename the words, and drop every n-gram with a word for which `spell` gives None."""
        names = {START: START, STOP: STOP}
        spelled = {word: spell(word) for word in self.vocabulary}
        taken = {word for word, name in spelled.items() if name == word}
        for word, name in spelled.items():
            if name == word or (name is not None and name not in taken):
                names[word] = name
                taken.add(name)
        if all(word == name for word, name in names.items()):
            known = set(names)
            return NgramModel([{g: v for g, v in order.items() if known.issuperset(g)} for order in self.orders])
        return NgramModel(
            [
                {tuple(names[w] for w in gram): value for gram, value in order.items() if all(w in names for w in gram)}
                for order in self.orders
            ]
        )


def word_list_model(words: Sequence[str]) -> NgramModel:
    """Exactly one of the words, all equally likely."""
    chance = -math.log10(len(words))
    unigrams: dict[Ngram, tuple[float, float]] = {(START,): (NEVER, 0.0), (STOP,): (NEVER, 0.0)}
    return NgramModel(
        [unigrams | {(word,): (chance, NEVER) for word in words}, {(word, STOP): (0.0, 0.0) for word in words}]
    )


def read_arpa(path: Path, encoding: str = "") -> NgramModel:
    refuse_other_formats(path)
    lines = enumerate(read_lines(path, encoding), 1)
    counts, section = _read_header(path, lines)
    orders: list[dict[Ngram, tuple[float, float]]] = [{} for _ in range(max(counts))]
    words: dict[str, str] = {"<S>": START, "</S>": STOP}  # also keeps one copy of each word in memory
    order = _section_order(section, len(orders))
    for number, line in lines:
        fields = line.split() if line.isascii() else _fields(line, order, words)
        if not fields:
            continue
        if fields[0][0] == "\\":
            if fields[0] == "\\end\\":
                break
            order = _section_order(Row(path, number, line.strip(), fields), len(orders))
            continue
        try:
            probability = max(float(fields[0]), NEVER)
            backoff = max(float(fields[-1]), NEVER) if len(fields) == order + 2 else 0.0
        except ValueError:
            probability = backoff = math.nan
        if not (probability <= 1e-3 and backoff < -NEVER and order < len(fields) <= order + 2):
            raise KikitoriError(
                f"{path}:{number}: expected a log10 probability, {counted(order, 'word')} and an optional back-off "
                "weight. Correct it."
            )
        gram = tuple([words.setdefault(word, word) for word in fields[1 : order + 1]])
        orders[order - 1][gram] = (probability, backoff)
    else:
        if any(len(orders[n - 1]) < count for n, count in counts.items()):
            raise KikitoriError(f"{path}: the file ends before \\end\\, with n-grams missing. Copy it again in full.")
    # A word that is padded with another space is a word of its own only if the model also has it without.
    if bare := {w: w.strip() for (w,) in orders[0] if w.strip() and (w.strip(),) not in orders[0]}:
        orders = [{tuple(bare.get(w, w) for w in gram): value for gram, value in grams.items()} for grams in orders]
    if (STOP,) not in orders[0]:
        raise KikitoriError(f"{path}: there is no 1-gram for {STOP}, so no sentence could end. Add one.")
    orders[0].setdefault((START,), (NEVER, 0.0))
    return NgramModel(orders)


def read_unigrams(path: Path) -> dict[str, float]:
    """The log10 probabilities of the words alone, from a file that `write_arpa` wrote."""
    lines = enumerate(read_lines(path), 1)
    _read_header(path, lines)
    entries = filter(None, (_fields(line, 1, ()) for _, line in lines))
    return {fields[1]: float(fields[0]) for fields in itertools.takewhile(lambda fields: len(fields) > 1, entries)}


def _fields(line: str, order: int, known: Container[str]) -> list[str]:
    """Spaces and tabs separate fields. Another space, such as U+00A0, does so only if it cannot be part of a word."""
    line = unicodedata.normalize("NFC", line)
    loose = line.split()
    if not _OTHER_SPACE.search(line):
        return loose
    strict = _FIELD.findall(line)
    if not order < len(strict) <= order + 2 or any(parse_number(f) is None for f in (strict[0], *strict[order + 1 :])):
        return loose
    if order == 1:
        return loose if len(strict) == 2 < len(loose) == 3 and _WEIGHT.fullmatch(loose[2]) else strict
    fits = order < len(loose) <= order + 2 and all(word in known for word in loose[1 : order + 1])
    return loose if fits and not all(word in known for word in strict[1 : order + 1]) else strict


def refuse_other_formats(path: Path) -> None:
    head = b""
    source = path if path.exists() else path.with_name(f"{path.name}.gz")
    if source.is_file():  # a pipe can be read only once
        with contextlib.suppress(OSError, EOFError, zlib.error), source.open("rb") as file:  # read_lines reports them
            head = (gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file).read(64)
    for start, what in _OTHER_FORMATS.items():
        if re.match(start, head):
            raise KikitoriError(f"{path}: this is not ARPA but {what}")


def _read_header(path: Path, lines: Iterator[tuple[int, str]]) -> tuple[dict[int, int], Row]:
    """Prose may quote the marks, so the header is the first \\data\\ line that real counts follow."""
    counts: dict[int, int] | None = None
    for row in (Row(path, number, line.strip(), []) for number, line in lines if line.strip()):
        if row.text == "iARPA":  # its numbers look like ARPA's, but are not yet interpolated
            raise row.error(f"this is not ARPA but IRSTLM's intermediate format, iARPA. {_FROM_IRSTLM}")
        if row.text == "\\data\\":
            counts = {}
        elif counts is not None and (match := _COUNT.fullmatch(row.text)):
            if not 1 <= int(match[1]) <= MAX_ORDER:
                raise row.error(f"the order {match[1]} is not between 1 and {MAX_ORDER}. Use a shorter model.")
            counts[int(match[1])] = int(match[2])
        elif counts:
            return counts, row
        else:
            counts = None
    raise KikitoriError(f"{path}: no \\data\\ line followed by 'ngram 1=...'. Give a language model in ARPA format.")


def _section_order(row: Row, highest: int) -> int:
    match = _SECTION.fullmatch(row.text)
    if not match or not 1 <= int(match[1]) <= highest:
        raise row.error(f"expected a section from \\1-grams: to \\{highest}-grams:, as the header says. Correct it.")
    return int(match[1])


def write_arpa(path: Path, model: NgramModel) -> None:
    def lines() -> Iterator[str]:
        orders = [order for order in model.orders if order]
        yield "\\data\\"
        yield from (f"ngram {n}={len(order)}" for n, order in enumerate(orders, 1))
        for n, order in enumerate(orders, 1):
            yield f"\n\\{n}-grams:"
            for gram, (probability, backoff) in order.items():
                yield f"{probability:.7g}\t{' '.join(gram)}" + (
                    f"\t{backoff:.7g}" if backoff and n < len(orders) else ""
                )
        yield "\n\\end\\"

    write_lines(path, lines())
