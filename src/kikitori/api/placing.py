"""From the aligner's result for one utterance to the user's own words, on the recording's clock."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kikitori.aligner.boundaries.edges import Edges
from kikitori.aligner.results import AlignedUtterance
from kikitori.api.results import Problem, Span, Transcript
from kikitori.base.arrays import offsets_of
from kikitori.hmm.corrected import pinned_edges
from kikitori.io.corrections import Placed, corrected_words
from kikitori.lang.compounds import Compounds
from kikitori.lang.lexicon import SILENCE_ID
from kikitori.lang.slots import Slot

_SHORTEST_PHONE = 0.02  # seconds, where phones must make room for a boundary that the user has moved


class Found(NamedTuple):
    """A token that has times."""

    word: Span
    phones: tuple[Span, ...]
    slot: int
    line: int


class Aligned(NamedTuple):
    found: list[Found]
    problems: list[Problem]  # their ranges count slots
    duration: float

    @property
    def transcript(self) -> Transcript:
        return Transcript(
            tuple(token.word for token in self.found),
            tuple(phone for token in self.found for phone in token.phones),
            self.duration,
            tuple(Problem(problem.kind, problem.start, problem.end, problem.text) for problem in self.problems),
            tuple(index for index, token in enumerate(self.found) for _ in token.phones),
            tuple(token.line for token in self.found),
        )


def found_tokens(
    alignment: AlignedUtterance, edges: Edges, slots: Sequence[Slot], compounds: Compounds, labels: Sequence[str]
) -> Iterator[Found]:
    """A token lasts from the first of its words to the last. One that was only partly found has a confidence of 0."""
    rows = iter(np.column_stack([edges.times.round(4), edges.confidences.round(3)]).tolist())
    groups = compounds.by_slot((slot.readings for slot in slots), alignment.words)
    for number, (slot, words) in enumerate(zip(slots, groups, strict=True)):
        if not (aligned := [word for word in words if word]):
            continue
        confidence = round(min(word.confidence for word in aligned), 3) if len(aligned) == len(words) else 0.0
        phones = [
            Span(labels[phone.phone], start, end, min(chance, word.confidence))
            for word in aligned
            for phone, (start, end, chance) in zip(word.phones, rows, strict=False)
            if phone.phone != SILENCE_ID
        ]
        if len(slot.choices) > 1:
            choice, lengths = compounds.layout(slot.readings, aligned[0].pronunciation)
        else:
            choice, lengths = 0, tuple(sum(p.phone != SILENCE_ID for p in word.phones) if word else 0 for word in words)
        parts = slot.choices[choice]
        bounds = offsets_of(lengths)[offsets_of([len(part.words) for part in parts])].tolist()
        for part, (first, end) in zip(parts, itertools.pairwise(bounds), strict=True):
            if spoken := _joined(phones[first:end]):
                yield Found(Span(part.written, spoken[0].start, spoken[-1].end, confidence), spoken, number, part.line)


def _joined(phones: Sequence[Span]) -> tuple[Span, ...]:
    """A phone without a label goes on with the one before it, as the s of a letter x does."""
    joined: list[Span] = []
    for phone in phones:
        if phone.label:
            joined.append(phone)
        else:
            joined[-1] = replace(joined[-1], end=phone.end, confidence=min(joined[-1].confidence, phone.confidence))
    return tuple(joined)


def problems_by_slot(
    alignment: AlignedUtterance, slots: Sequence[Slot], compounds: Compounds, offset: float
) -> Iterator[Problem]:
    """With the words as they were written."""
    owners = [number for number, slot in enumerate(slots) for _ in compounds.ids(slot.readings)] + [len(slots)]
    for problem in alignment.problems:
        first = owners[problem.first_word]
        end = owners[problem.end_word - 1] + 1 if problem.end_word > problem.first_word else first
        if moved := about_slots(problem.moved(offset), slots, first, end):
            yield moved


def about_slots(problem: Problem, slots: Sequence[Slot], first: int, end: int) -> Problem | None:
    """None if those hold only words in brackets, which need not have been spoken."""
    text = " ".join(filter(None, (slot.written for slot in slots[first:end])))
    return replace(problem, text=text, first_word=first, end_word=end) if text or first == end else None


def with_corrections(found: Sequence[Found], earlier: Sequence[Placed]) -> list[Found]:
    """The user's boundaries are kept exactly. So are the phones of a word in which the user has changed one."""
    found = list(found)
    corrected = corrected_words(earlier, [token.word.label for token in found])
    if not corrected:
        return found
    for index, old in corrected.items():
        phones = found[index].phones
        if any(phone.is_corrected for phone in old.phones) and [p.label for p in old.phones] != [
            p.label for p in phones
        ]:
            confidence = min(phone.confidence for phone in phones)
            found[index] = found[index]._replace(phones=tuple(Span(p.label, *p.times, confidence) for p in old.phones))
            times = (old.pins.get(0, old.phones[0].times[0]), old.pins.get(1, old.phones[-1].times[1]))
            corrected[index] = old._replace(times=times, moved=(True, True))
    edges = np.array([(phone.start, phone.end) for token in found for phone in token.phones])
    rows = iter(
        pinned_edges(edges, [len(token.phones) for token in found], corrected, _SHORTEST_PHONE).round(5).tolist()
    )
    for index, token in enumerate(found):
        phones = tuple(replace(p, start=start, end=end) for p, (start, end) in zip(token.phones, rows, strict=False))
        pins = corrected[index].pins if index in corrected else {}
        start, end = (round(pins.get(side, time), 5) for side, time in enumerate((phones[0].start, phones[-1].end)))
        found[index] = token._replace(word=replace(token.word, start=start, end=end), phones=phones)
    return found
