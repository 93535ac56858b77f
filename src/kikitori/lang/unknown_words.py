"""What a word outside the lexicon may sound like: any string of phones, by an n-gram model of the lexicon's words.

Without that, such a word is heard as several short known ones, and the words around it are lost as well. A trigram is
enough to notice the word. To spell it takes a longer model that allows every string.
"""

import itertools
import math
from collections import Counter, defaultdict
from typing import NamedTuple

from kikitori.lang.arpa import START, Ngram, NgramModel
from kikitori.lang.kneser_ney import train_kneser_ney
from kikitori.lang.lexicon import BEGIN, END, INTERNAL, POSITIONS, SPOKEN_NOISE_ID, UNKNOWN_WORD, Lexicon

WORD_START, WORD_END = range(2)  # states of the model
BACK_OFF = -1  # in place of a token

_MIN_PHONES = 4  # a lexicon seldom lacks a shorter word
_MIN_EXAMPLES = 1000  # a trigram of fewer can do little but repeat them
_LN10 = math.log(10)
_LETTER_ORDER = 5
_ANY_WORD_ORDER, _ANY_WORD_EXAMPLES = 3, 3000
_MAX_LETTER_NGRAMS = 150_000


class PhoneStep(NamedTuple):
    source: int
    token: int
    cost: float
    target: int


def has_enough_examples(lexicon: Lexicon) -> bool:
    return lexicon.open_vocabulary or len(_examples(lexicon, _MIN_PHONES)) >= _MIN_EXAMPLES


def phone_steps(lexicon: Lexicon) -> list[PhoneStep]:
    """A deterministic automaton."""
    return _letter_steps(lexicon) if lexicon.open_vocabulary else _trigram_steps(lexicon)


def any_word_steps(lexicon: Lexicon) -> list[PhoneStep]:
    """For "none of these" beside a list of words. It is small, and allows every string."""
    return _letter_steps(lexicon, _ANY_WORD_ORDER, 1 + len(lexicon.pronunciations) // _ANY_WORD_EXAMPLES)


def _letter_steps(lexicon: Lexicon, order: int = _LETTER_ORDER, step: int = 1) -> list[PhoneStep]:
    """A Kneser-Ney model of the words, each counted once. A symbol is a letter, marked if it ends its word."""
    phones = range(SPOKEN_NOISE_ID + 1, len(lexicon.phones))
    symbols = [str(phone * POSITIONS + place) for phone in phones for place in (INTERNAL, END)]
    words = [[str(token & ~BEGIN) for token in tokens] for tokens in _examples(lexicon, 1)[::step]]
    model = train_kneser_ney(words, symbols, order, _MAX_LETTER_NGRAMS, stop=False)
    following: dict[Ngram, list[str]] = defaultdict(list)
    for gram in itertools.chain(*model.orders):
        following[gram[:-1]] += [gram[-1]] * (gram[-1] != START)
    following[START,] = symbols  # the first letter is marked too, so there is no backing off from here
    states = {history: WORD_END + n for n, history in enumerate(following, 1)} | {(START,): WORD_START}

    def state(history: Ngram) -> int:
        return states[history] if history in states else state(history[1:])

    steps = []
    for history, counts in following.items():
        source = states[history]
        for symbol in counts:
            token = int(symbol) | BEGIN * (source == WORD_START)
            cost = model.log10_probability(history, symbol)
            steps.append(
                PhoneStep(source, token, -_LN10 * cost, WORD_END if token & END else state((*history, symbol)))
            )
        if history and source != WORD_START:
            cost = model.orders[len(history) - 1][history][1]
            steps.append(PhoneStep(source, BACK_OFF, -_LN10 * cost, state(history[1:])))
    return steps


def _trigram_steps(lexicon: Lexicon) -> list[PhoneStep]:
    """It is not smoothed, so it has fewer arcs than the lexicon has phones in its words."""
    counts: dict[tuple[int, ...], Counter[int]] = defaultdict(Counter)
    for tokens in _examples(lexicon, _MIN_PHONES):
        for place, token in enumerate(tokens):
            counts[tokens[:place][-2:]][token] += 1
    states = {history: WORD_END + number if history else WORD_START for number, history in enumerate(counts)}
    return [
        PhoneStep(
            states[history],
            token,
            math.log(following.total() / count),
            WORD_END if token & END else states[(*history, token)[-2:]],
        )
        for history, following in counts.items()
        for token, count in following.items()
    ]


def forgetting_at_unknown(model: NgramModel) -> NgramModel:
    """What follows an unknown word no longer depends on what came before it, so a graph needs its phones only once."""
    longer = [
        {
            gram: (entry[0], 0.0) if gram[-1] == UNKNOWN_WORD else entry
            for gram, entry in order.items()
            if UNKNOWN_WORD not in gram[1:-1]
        }
        for order in model.orders[1:]
    ]
    return NgramModel([model.orders[0], *longer])


def _examples(lexicon: Lexicon, shortest: int) -> list[tuple[int, ...]]:
    tokens = lexicon.arrays.tokens.tolist()
    offsets = lexicon.arrays.token_offsets.tolist()
    entries = (tuple(tokens[start:end]) for start, end in itertools.pairwise(offsets))
    return [tokens for tokens in entries if len(tokens) >= shortest and min(tokens) // POSITIONS > SPOKEN_NOISE_ID]
