"""What a word outside the lexicon may sound like: any string of phones, by a trigram of the lexicon's longer words.

Without that, such a word is heard as several short known ones, and the words around it are lost as well.
"""

import itertools
import math
from collections import Counter, defaultdict
from typing import NamedTuple

from kikitori.lang.arpa import NgramModel
from kikitori.lang.lexicon import END, POSITIONS, SPOKEN_NOISE_ID, UNKNOWN_WORD, Lexicon

WORD_START, WORD_END = range(2)  # states of the model

_MIN_PHONES = 4  # a lexicon seldom lacks a shorter word
_MIN_EXAMPLES = 1000  # a trigram of fewer can do little but repeat them


class PhoneStep(NamedTuple):
    source: int
    token: int
    cost: float
    target: int


def has_enough_examples(lexicon: Lexicon) -> bool:
    return len(_examples(lexicon)) >= _MIN_EXAMPLES


def phone_steps(lexicon: Lexicon) -> list[PhoneStep]:
    """A deterministic automaton. It is not smoothed, so it has fewer arcs than the lexicon has phones in its words."""
    counts: dict[tuple[int, ...], Counter[int]] = defaultdict(Counter)
    for tokens in _examples(lexicon):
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


def _examples(lexicon: Lexicon) -> list[tuple[int, ...]]:
    tokens, offsets = lexicon.arrays.tokens.tolist(), lexicon.arrays.token_offsets.tolist()
    entries = (tuple(tokens[start:end]) for start, end in itertools.pairwise(offsets))
    return [own for own in entries if len(own) >= _MIN_PHONES and min(own) // POSITIONS > SPOKEN_NOISE_ID]
