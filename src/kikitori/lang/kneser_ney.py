"""Interpolated Kneser-Ney with three discounts (Chen and Goodman, 1998), written out in back-off form."""

import math
from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence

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
    words = {*vocabulary, STOP} if stop else set(vocabulary)
    words.discard(START)
    counts, pruned = _adjusted_counts(sentences, words, order, limit)
    prior = dict.fromkeys(sorted(words), (1 - unknown_share) / len(words))
    if unknown_share:
        prior[UNKNOWN_WORD] = unknown_share
    return interpolate(counts, pruned, prior)


def interpolate(
    counts: Sequence[Mapping[Ngram, int]], pruned: Container[Ngram], prior: Mapping[str, float]
) -> NgramModel:
    """P(word | history) = (count - discount + freed * P(word | shorter history)) / total count of the history.

    `counts` are by order. What a history frees is its discounts, and the whole counts of its `pruned` n-grams.
    Below the unigrams lies `prior`, a probability for each word.
    """
    lower: dict[Ngram, float] = {}
    orders: list[dict[Ngram, tuple[float, float]]] = []
    for grams in counts:
        discounts = (0.0, *_discounts(grams.values()))
        totals: dict[Ngram, float] = defaultdict(float)
        freed: dict[Ngram, float] = defaultdict(float)
        for gram, count in grams.items():
            totals[gram[:-1]] += count
            freed[gram[:-1]] += count if gram in pruned else discounts[min(count, 3)]
        probabilities: dict[Ngram, float] = {}
        if not orders:
            unseen = freed[()] / totals[()] if grams else 1.0
            probabilities = {(word,): chance * unseen for word, chance in prior.items()}
        for gram, count in grams.items():
            if gram not in pruned:
                history = gram[:-1]
                backed_off = freed[history] * (lower[gram[1:]] if history else prior[gram[0]])
                probabilities[gram] = (count - discounts[min(count, 3)] + backed_off) / totals[history]
        for history, total in totals.items():
            if history and history not in pruned:
                orders[-1][history] = (orders[-1][history][0], math.log10(freed[history] / total))
        orders.append({gram: (math.log10(probability), 0.0) for gram, probability in probabilities.items()})
        orders[0].setdefault((START,), (NEVER, 0.0))
        lower = probabilities
    return NgramModel(orders)


def _adjusted_counts(
    sentences: Iterable[Sequence[str]], known: set[str], order: int, limit: float
) -> tuple[list[Counter[Ngram]], set[Ngram]]:
    """An n-gram that cannot be made longer has its count; any other has its number of distinct predecessors.

    Also returns the n-grams that are too rare to be kept.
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
    plain = [grams.copy() for grams in counts] if limit < math.inf else []
    for n in range(order - 1, 0, -1):
        counts[n - 1].update(gram[1:] for gram in counts[n])
    return counts, _rarest(plain, limit) if sum(map(len, counts[1:])) > limit else set()


def _rarest(counts: list[Counter[Ngram]], limit: float) -> set[Ngram]:
    """The n-grams below one count for all orders, so that none outlives a part of it. `counts` is changed."""
    for n in range(len(counts) - 1, 1, -1):
        for gram, count in counts[n].items():
            counts[n - 1][gram[1:]] += count
    cut = sorted((count for grams in counts[1:] for count in grams.values()), reverse=True)[int(limit)]
    return {gram for grams in counts[1:] for gram, count in grams.items() if count <= cut}


def _discounts(counts: Iterable[int]) -> tuple[float, ...]:
    """For counts of 1, 2 and more, from n[k], the number of n-grams that were seen k times."""
    n = Counter(counts)
    if not all(n[k] for k in (1, 2, 3, 4)):
        return _FALLBACK_DISCOUNTS
    y = n[1] / (n[1] + 2 * n[2])
    discounts = tuple(k - (k + 1) * y * n[k + 1] / n[k] for k in (1, 2, 3))
    return discounts if min(discounts) > 0 else _FALLBACK_DISCOUNTS
