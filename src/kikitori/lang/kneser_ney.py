"""Interpolated Kneser-Ney with three discounts (Chen and Goodman, 1998), written out in back-off form."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from kikitori.lang.arpa import NEVER, START, STOP, Ngram, NgramModel
from kikitori.lang.lexicon import UNKNOWN_WORD

_FALLBACK_DISCOUNTS = (0.5, 1.0, 1.5)  # for text too small or too regular to estimate them


def train_kneser_ney(
    sentences: Iterable[Sequence[str]],
    vocabulary: Iterable[str],
    order: int,
    limit: float = math.inf,
    unknown_share: float = 0.0,
    stop: bool = True,
) -> NgramModel:
    """Every word of `vocabulary` gets a probability. Any other word ends the history and is not predicted.

    Beyond `limit` n-grams of two words or more, the rarest give their probability to the next lower order. What the
    unigrams' discounts free is the chance of a word that the text lacks; `unknown_share` of that goes to <unk>.
    Without `stop`, sentences have no end to predict.
    """
    words = sorted({*vocabulary, *[STOP] * stop} - {START})
    counts, rare = _adjusted_counts(sentences, set(words), order, limit)
    lower: dict[Ngram, float] = {(): (1 - unknown_share) / len(words)}
    orders: list[dict[Ngram, tuple[float, float]]] = []
    for n, grams in enumerate(counts, 1):
        discounts = (0.0, *_discounts(grams.values()))
        totals: dict[Ngram, float] = defaultdict(float)
        freed: dict[Ngram, float] = defaultdict(float)
        for gram, count in grams.items():
            totals[gram[:-1]] += count
            freed[gram[:-1]] += count if gram in rare else discounts[min(count, 3)]
        current = {
            gram: (count - discounts[min(count, 3)] + freed[gram[:-1]] * lower[gram[1:]]) / totals[gram[:-1]]
            for gram, count in grams.items()
            if gram not in rare
        }
        if n == 1:
            unseen = freed[()] / totals[()] if grams else 1.0
            current = {(word,): current.get((word,), lower[()] * unseen) for word in words}
            current |= {(UNKNOWN_WORD,): unknown_share * unseen} if unknown_share else {}
        else:
            for history, total in totals.items():
                if history not in rare:
                    orders[-1][history] = (orders[-1][history][0], math.log10(freed[history] / total))
        orders.append({gram: (math.log10(probability), 0.0) for gram, probability in current.items()})
        orders[0].setdefault((START,), (NEVER, 0.0))
        lower = current
    return NgramModel(orders)


def _adjusted_counts(
    sentences: Iterable[Sequence[str]], known: set[str], order: int, limit: float
) -> tuple[list[Counter[Ngram]], set[Ngram]]:
    """An n-gram that cannot be made longer has its count; any other has its number of distinct predecessors.

    Also the n-grams that are too rare to be kept.
    """
    counts: list[Counter[Ngram]] = [Counter() for _ in range(order)]
    for sentence in sentences:
        gram: Ngram = (START,)
        for word in (*sentence, STOP):
            if word in known:
                gram = (*gram, word)[-order:]
                counts[len(gram) - 1][gram] += 1
            else:
                gram = ()
    plain = [own.copy() for own in counts] if limit < math.inf else []
    for n in range(order - 1, 0, -1):
        counts[n - 1].update(gram[1:] for gram in counts[n])
    return counts, _rarest(plain, limit) if sum(map(len, counts[1:])) > limit else set()


def _rarest(counts: list[Counter[Ngram]], limit: float) -> set[Ngram]:
    """Those below one count for all orders, so that no n-gram outlives a part of it. `counts` is used up."""
    for n in range(len(counts) - 1, 1, -1):
        for gram, count in counts[n].items():
            counts[n - 1][gram[1:]] += count
    cut = sorted((count for own in counts[1:] for count in own.values()), reverse=True)[int(limit)]
    return {gram for own in counts[1:] for gram, count in own.items() if count <= cut}


def _discounts(counts: Iterable[int]) -> tuple[float, ...]:
    n = Counter(counts)
    if not all(n[k] for k in (1, 2, 3, 4)):
        return _FALLBACK_DISCOUNTS
    y = n[1] / (n[1] + 2 * n[2])
    discounts = tuple(k - (k + 1) * y * n[k + 1] / n[k] for k in (1, 2, 3))
    return discounts if min(discounts) > 0 else _FALLBACK_DISCOUNTS
