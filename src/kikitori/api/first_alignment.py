"""Aligning a training set with the model `any`, so that a model of little speech need not start flat."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

from kikitori.aligner.results import AlignedUtterance
from kikitori.api.aligning import align_slots
from kikitori.api.placing import Aligned
from kikitori.api.pronouncing import Pronouncing
from kikitori.api.system import System
from kikitori.base.paths import shipped_model
from kikitori.io.datadir import Utterance
from kikitori.jobs.runner import Jobs
from kikitori.lang.lexicon import UNKNOWN_WORD, Lexicon, Pronunciation
from kikitori.lang.normaliser import Token
from kikitori.lang.slots import slots_of

_LEAST_SHARE = 0.5  # of the words must fit; else the phones' names say nothing of their sounds


def align_by_sounds(
    speech: Sequence[Utterance], lexicon: Lexicon, jobs: Jobs, scratch: Path
) -> dict[str, tuple[Aligned, AlignedUtterance]]:
    """By utterance, with the lexicon's own words and phones, in seconds and in frames. Empty if too little fits."""
    system = System(shipped_model("any") or Path("any"))
    system.lexicon = dataclasses.replace(system.lexicon, writing=lexicon.writing)
    used = {word for utterance in speech for word in utterance.words}
    system.given = [Pronunciation(word, way, 1.0, 0.3) for word in sorted(used) for way in lexicon.phones_of(word)]
    read = {word: Token(word, ((word if lexicon.phones_of(word) else UNKNOWN_WORD,),)) for word in used}
    slots = {utterance.key: slots_of([read[word] for word in utterance.words]) for utterance in speech}
    pronouncing = Pronouncing(system, slots_of(list(read.values())))
    results, frames = align_slots(system, speech, slots, pronouncing, jobs, scratch)
    doubted = sum(p.end_word - p.first_word for alignment in frames.values() for p in alignment.problems)
    if sum(len(alignment.words) for alignment in frames.values()) - doubted < _LEAST_SHARE * sum(
        map(len, slots.values())
    ):
        return {}
    return {key: (result, frames[key]) for key, result in results.items() if isinstance(result, Aligned)}
