"""The context-free units: demi-syllables for Japanese, and phones or diphones for any other lexicon."""

import dataclasses
import itertools
from collections.abc import Sequence

from kikitori.lang.kana import GEMINATE, is_consonant, is_japanese
from kikitori.lang.lexicon import SILENCE, SPOKEN_NOISE, SPOKEN_NOISE_ID, Lexicon, make_lexicon

_CV, _VC, _EDGE = "+", "-", "#"  # k+a opens a syllable, and a-t closes one; a-# ends a word


def unit_kind(wanted: str, lexicon: Lexicon) -> str:
    if wanted != "auto":
        return wanted
    return "demisyllables" if is_japanese(set(lexicon.phones[SPOKEN_NOISE_ID + 1 :])) else "phones"


def demisyllables(phones: Sequence[str]) -> tuple[str, ...]:
    """Cut in the middle of each vowel and N. A long vowel is the vowel twice, and a geminate belongs to the VC unit."""
    sounds = [part for phone in phones for part in [phone.rstrip(":")] * (1 + phone.endswith(":"))]
    units, nucleus, between = [], "", ""
    for sound in sounds:
        if is_consonant(sound) or sound == GEMINATE:
            between += sound
            continue
        onset = between.lstrip(GEMINATE)
        if nucleus:
            units.append(f"{nucleus}{_VC}{between or sound}")
        if onset or not nucleus:
            units.append(f"{onset or _EDGE}{_CV}{sound}")
        nucleus, between = sound, ""
    return (*units, f"{nucleus or _EDGE}{_VC}{between}{_EDGE}")


def diphones(phones: Sequence[str]) -> tuple[str, ...]:
    """Cut in the middle of each phone."""
    return tuple(map(_CV.join, itertools.pairwise([_EDGE, *phones, _EDGE])))


def closes_syllable(unit: str, kind: str) -> bool:
    return kind == "demisyllables" and _CV not in unit


def substitutes(unit: str, kind: str, known: Sequence[str]) -> list[int]:
    """For a unit that training never had: the known units with the same vowel on the same side, or else all."""
    mark, side = (_VC, 0) if closes_syllable(unit, kind) else (_CV, 2)
    alike = [
        i
        for i, other in enumerate(known)
        if mark in other and other.partition(mark)[side] == unit.partition(mark)[side]
    ]
    return alike or list(range(SPOKEN_NOISE_ID + 1, len(known)))


def in_units(lexicon: Lexicon, kind: str) -> Lexicon:
    """The lexicon with the units as its phones."""
    entries = [entry for entry in lexicon.pronunciations[1:] if entry.word not in lexicon.pause_words]
    if kind != "phones":
        cut = demisyllables if kind == "demisyllables" else diphones
        spoken = ([phone for phone in entry.phones if phone not in (SILENCE, SPOKEN_NOISE)] for entry in entries)
        entries = [
            e._replace(phones=cut(sounds) if sounds else e.phones) for e, sounds in zip(entries, spoken, strict=True)
        ]
    return dataclasses.replace(make_lexicon(entries, lexicon.initial_silence), writing=lexicon.writing)
