"""A language model that can be handed on, because the sentences that it was trained on cannot be read back from it.

A back-off model allows every sentence. It gives one away by singling it out: its n-grams lead from <s> to </s>.
Pruning does not prevent that, since back-off weights and continuation counts still tell of what was pruned. So the
model is estimated anew:

1. A sentence counts once, however often it was said or copied.
2. Only the n-grams of at least MIN_SENTENCES different sentences are counted. A rarer word keeps its place in the
   vocabulary, and is as likely as one that was never said.
3. A sentence can consist of common n-grams alone. If it has MIN_WORDS words or more, its rarest pair of words is
   dropped too, with the longer n-grams around it. So no chain of n-grams, of any order, spells such a sentence.
4. Counts are rounded to powers of two, so that one sentence does not show in the difference between two of them.
5. The n-grams are sorted.

This is no differential privacy. The vocabulary stays, and so does a phrase that enough different sentences share.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from kikitori.lang.arpa import NEVER, START, STOP, Ngram, NgramModel, word_list_model
from kikitori.lang.kneser_ney import interpolate
from kikitori.lang.lexicon import UNKNOWN_WORD

MIN_SENTENCES = 3
MIN_WORDS = 5

_ANY_RARE_WORD = ""
_MIN_STOP_PROBABILITY = 0.01  # among unigrams; the full model may have ended sentences by longer n-grams alone


def common_ngram_model(
    full: NgramModel, sentences: Iterable[Sequence[str]], keep_unigrams: bool, limit: int
) -> NgramModel:
    """A model with the vocabulary and the order of `full`, from at most `limit` common n-grams of `sentences`.

    `keep_unigrams` is for a model that was made from other text, whose counts are unknown. Its unigrams, which tell
    nothing of the order of words, are then rounded and kept.
    """
    if _is_word_list(full):
        return word_list_model(sorted(full.vocabulary))
    words = {*full.vocabulary, STOP} - {UNKNOWN_WORD}
    distinct = sorted({(START, *sentence, STOP) for sentence in sentences})
    common = _common_counts(distinct, words, len(full.orders))
    if len(common) > limit:
        cut = sorted(common.values(), reverse=True)[limit]
        common = {gram: count for gram, count in common.items() if count > cut}
    counts = _adjusted_counts(_without_chains(common, distinct), len(full.orders))
    unigrams = {word: _rounded(10 ** full.orders[0][word,][0]) for word in sorted({*full.vocabulary, STOP})}
    if keep_unigrams:
        counts[0] = {}
        unigrams[STOP] = max(unigrams[STOP], _MIN_STOP_PROBABILITY)
        prior = _normalised(unigrams)
    else:
        prior = dict.fromkeys(sorted(words), 1.0)
        if UNKNOWN_WORD in unigrams:  # it keeps its probability, if the rare words have that much to share
            rare_share = counts[0].get((_ANY_RARE_WORD,), 1) / max(sum(counts[0].values()), 1)
            unknown_share = min(unigrams[UNKNOWN_WORD] / rare_share, 0.9)
            prior[UNKNOWN_WORD] = len(words) * unknown_share / (1 - unknown_share)
        prior = _normalised(prior)
    rare = {gram for grams in counts for gram in grams if gram[-1] == _ANY_RARE_WORD}
    model = interpolate(counts, rare, prior)
    return NgramModel([dict(sorted(grams.items())) for grams in model.orders if grams])


def _is_word_list(model: NgramModel) -> bool:
    """Whether each sentence is one word, as in `word_list_model`."""
    never_continues = all(model.orders[0][word,][1] <= NEVER for word in model.vocabulary)
    return len(model.orders) == 2 and never_continues and all(gram[1] == STOP for gram in model.orders[1])


def _common_counts(sentences: Sequence[Ngram], words: set[str], order: int) -> dict[Ngram, int]:
    """How often each n-gram of `words` occurs, if enough sentences have it. The empty n-gram counts all words."""
    common: dict[Ngram, int] = {(): sum(len(sentence) - 1 for sentence in sentences)}
    for n in range(1, order + 1):
        occurrences: Counter[Ngram] = Counter()
        sentences_with: Counter[Ngram] = Counter()
        for sentence in sentences:
            grams = [sentence[first : first + n] for first in range(len(sentence) - n + 1)]
            grams = [gram for gram in grams if gram[:-1] in common and (gram[-1] in words or gram == (START,))]
            occurrences.update(grams)
            sentences_with.update(set(grams))
        common |= {gram: count for gram, count in occurrences.items() if sentences_with[gram] >= MIN_SENTENCES}
    return common


def _without_chains(common: dict[Ngram, int], sentences: Iterable[Ngram]) -> dict[Ngram, int]:
    """Afterwards each long sentence has two neighbouring words that no n-gram joins."""
    dropped: set[Ngram] = set()
    for sentence in sentences:
        pairs = list(itertools.pairwise(sentence[1:-1]))
        if len(pairs) + 1 >= MIN_WORDS and all(pair in common and pair not in dropped for pair in pairs):
            dropped.add(min(pairs, key=common.__getitem__))
    return {gram: count for gram, count in common.items() if dropped.isdisjoint(itertools.pairwise(gram))}


def _adjusted_counts(common: Mapping[Ngram, int], order: int) -> list[dict[Ngram, int]]:
    """Kneser-Ney's counts by order, rounded, as far as the common n-grams tell them.

    An n-gram counts once for each common n-gram that ends in it, and once for each occurrence that those leave over.
    What follows a history and is not common is counted as one word, _ANY_RARE_WORD.
    """
    adjusted = Counter({gram: count for gram, count in common.items() if gram not in ((), (START,))})
    for gram, count in list(adjusted.items()):
        adjusted[*gram[:-1], _ANY_RARE_WORD] -= count
        if len(gram) > 1:
            adjusted[gram[1:]] -= count - 1
    counts: list[dict[Ngram, int]] = [{} for _ in range(order)]
    for gram, count in sorted(adjusted.items()):
        if gram[-1] == _ANY_RARE_WORD:
            count += common[gram[:-1]]
        counts[len(gram) - 1][gram] = int(_rounded(max(count, MIN_SENTENCES)))
    return counts


def _rounded(value: float) -> float:
    return 2.0 ** round(math.log2(value))


def _normalised(weights: Mapping[str, float]) -> dict[str, float]:
    total = sum(weights.values())
    return {word: weight / total for word, weight in weights.items()}
