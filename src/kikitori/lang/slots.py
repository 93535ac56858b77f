"""A transcript as a chain of choices, from each of which the audio, or a hypothesis, takes one reading.

Mostly a slot is one token. Words in brackets may not have been spoken at all, and a search cannot choose nothing. So
they share the slot of a neighbour, which is then read with them or without.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from kikitori.lang.normaliser import Reading, Token, likeliest_combinations
from kikitori.lang.plain_text import SENTENCE_END


class Part(NamedTuple):
    """A token as one reading has it."""

    written: str
    words: Reading
    line: int


Choice = tuple[Part, ...]


class Slot(NamedTuple):
    choices: tuple[Choice, ...]  # the usual one first
    breaks: tuple[bool, bool]  # does a line or a sentence end before it, and after it?
    tags: tuple[bool, bool]  # does a tag announce other sound there?

    @property
    def readings(self) -> tuple[Reading, ...]:
        return tuple(tuple(word for part in choice for word in part.words) for choice in self.choices)

    @property
    def written(self) -> str:
        return " ".join(part.written for part in self.choices[0])


def slots_of(tokens: Sequence[Token], is_known: Callable[[str], bool] | None = None) -> list[Slot]:
    """Words in brackets are only offered if they are known."""
    groups: list[list[tuple[Token, int]]] = []
    line, has_word = -1, False
    for token in tokens:
        line += token.starts_line
        is_word = bool(token.readings) and not token.inside
        if not groups or (has_word and (is_word or token.starts_line)):
            groups.append([])
            has_word = False
        groups[-1].append((token, max(line, 0)))
        has_word |= is_word
    if len(groups) > 1 and not has_word:
        groups[-2:] = [groups[-2] + groups[-1]]
    slots = (_slot(group, is_known) for group in groups)
    return [slot for slot in slots if any(slot.choices)]


def _slot(group: Sequence[tuple[Token, int]], is_known: Callable[[str], bool] | None) -> Slot:
    choices = likeliest_combinations([_choices(token, line, is_known) for token, line in group])
    tokens = [token for token, _ in group]
    leading = list(itertools.takewhile(lambda token: not token.readings, tokens))
    tags = tuple(any(token.is_sound for token in side) for side in (leading, tokens[len(leading) :]))
    ends = any(SENTENCE_END.search(token.written) for token in tokens[len(leading) :])
    return Slot(choices, (tokens[0].starts_line, ends), (tags[0], tags[1]))


def _choices(token: Token, line: int, is_known: Callable[[str], bool] | None) -> tuple[Choice, ...]:
    inside = [word for word in token.inside if word.readings]
    if not token.readings and is_known and not all(is_known(word) for inner in inside for word in inner.readings[0]):
        inside = []
    if not inside:
        return tuple((Part(token.written, reading, line),) for reading in token.readings) or ((),)
    spoken = likeliest_combinations([_choices(word, line, None) for word in inside])
    return (spoken[0], (), *spoken[1:]) if token.readings else ((), *spoken)
