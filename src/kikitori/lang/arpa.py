"""Back-off n-gram models and their ARPA files."""

import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from kikitori.errors import KikitoriError
from kikitori.io.files import write_lines
from kikitori.io.text import Row, read_rows

START, STOP = "<s>", "</s>"
NEVER = -99.0  # ARPA's stand-in for the logarithm of zero
MAX_ORDER = 20

Ngram = tuple[str, ...]

_COUNT = re.compile(r"ngram\s+(\d+)\s*=\s*(\d+)")
_SECTION = re.compile(r"\\(\d+)-grams:")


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
    rows = read_rows(path, encoding)
    counts, section = _read_header(path, rows)
    orders: list[dict[Ngram, tuple[float, float]]] = [{} for _ in range(max(counts))]
    words: dict[str, str] = {"<S>": START, "</S>": STOP}  # also keeps one copy of each word in memory
    order = _section_order(section, len(orders))
    for row in rows:
        fields = row.fields
        if fields[0][0] == "\\":
            if fields[0] == "\\end\\":
                break
            order = _section_order(row, len(orders))
            continue
        try:
            probability = max(float(fields[0]), NEVER)
            backoff = max(float(fields[-1]), NEVER) if len(fields) == order + 2 else 0.0
        except ValueError:
            probability = backoff = math.nan
        if not (probability <= 1e-3 and backoff < -NEVER and order < len(fields) <= order + 2):
            raise row.error(f"expected a log10 probability, {order} words and an optional back-off weight. Correct it.")
        gram = tuple([words.setdefault(word, word) for word in fields[1 : order + 1]])
        orders[order - 1][gram] = (probability, backoff)
    else:
        if any(len(orders[n - 1]) < count for n, count in counts.items()):
            raise KikitoriError(f"{path}: the file ends before \\end\\, with n-grams missing. Copy it again in full.")
    if (STOP,) not in orders[0]:
        raise KikitoriError(f"{path}: there is no 1-gram for {STOP}, so no sentence could end. Add one.")
    orders[0].setdefault((START,), (NEVER, 0.0))
    return NgramModel(orders)


def read_unigrams(path: Path) -> dict[str, float]:
    """The log10 probabilities of the words alone, from a file that `write_arpa` wrote."""
    rows = read_rows(path)
    _read_header(path, rows)
    return {row.fields[1]: float(row.fields[0]) for row in itertools.takewhile(lambda row: len(row.fields) > 1, rows)}


def _read_header(path: Path, rows: Iterator[Row]) -> tuple[dict[int, int], Row]:
    """Prose may quote the marks, so the header is the first \\data\\ line that real counts follow."""
    counts: dict[int, int] | None = None
    for row in rows:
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
