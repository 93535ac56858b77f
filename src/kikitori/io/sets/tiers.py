"""Which tiers of an annotation file are speech, and whose."""

import enum
import fnmatch
import itertools
import re
from collections.abc import Sequence
from pathlib import Path

from kikitori.base.errors import KikitoriError
from kikitori.io.annotations import Interval, Tier, plain_suffix

_SENTENCES = re.compile(
    r"tx|txt|text|transcri\w+|transkri\w+|orth\w*|ort|utter\w+|utt|sentences?|phrases?|speech|ipus?|spch|turns?"
)
_WORDS = re.compile(r"words?|wd|wrd")
_SPEECH = re.compile(rf"({_SENTENCES.pattern}|{_WORDS.pattern})( \d+)?")
_OTHER = re.compile(
    r"phones?|phonemes?|phon|phn|mau|kan|syl\w*|tones?|transl\w+|tradu\w+|übersetzung|ft\w?|free|gloss\w*|gls|ge|gn|mb"
    r"|morph\w*|pos|ps|ref|segnum|notes?|nt|comments?|gestures?|gaze|events?|noises?|problems"
)
_NAMELESS = re.compile(r"default|silences|tier|\d*")  # what ELAN and Praat offer for a new tier
_ROLE = re.compile(r"(speaker|spk|voice|channel|tier)[ _-]*(0?\d|[a-z])|\w|int|interviewe[er]|respondent", re.I)
_MAX_OVERLAP = 0.6  # of one speaker's time with another's; more is two descriptions of the same speech


class _Content(enum.IntEnum):
    """What a tier's name says that it holds. The lower, the better a transcript it is."""

    SENTENCES = 0
    WORDS = 1
    UNKNOWN = 2
    OTHER = 3


def speech_tiers(tiers: Sequence[Tier], wanted: Sequence[str], path: Path) -> list[Tier]:
    """Those that `wanted` names, by name, pattern or ELAN's type; or else those that can only be speech."""
    filled = [tier for tier in tiers if tier.intervals and not tier.points]
    listing = ", ".join(f'"{tier.name}"' for tier in filled)
    if wanted:
        chosen = [tier for tier in tiers if not tier.points and any(_is_named(tier, name) for name in wanted)]
        if not chosen and any(tier.name for tier in filled):
            raise KikitoriError(f"{path}: no tier is {' or '.join(wanted)}. Give --tier for some of {listing}.")
        return [tier for tier in chosen if tier.intervals] if chosen else filled
    if plain_suffix(path) in (".srt", ".vtt"):
        return filled
    parents = {tier.parent for tier in filled}
    possible = [tier for tier in filled if _content(tier) != _Content.OTHER]
    possible = [tier for tier in possible if not (tier.name in parents and _holds_ids(tier))]
    names = {tier.name for tier in possible}
    # A dependent tier describes its parent, unless its name says that it is speech.
    possible = [tier for tier in possible if tier.parent not in names or _content(tier) == _Content.SENTENCES]
    chosen = [tier for tier in possible if not any(_gives_way(tier, other) for other in possible)]
    if filled and not (chosen and all(itertools.starmap(_both_speech, itertools.combinations(chosen, 2)))):
        raise KikitoriError(f"{path}: it is unclear which tiers are speech. Give --tier for each, of {listing}.")
    return chosen


def speaker_of(tier: Tier, recording: str, fallback: str, alone: bool) -> str:
    """`fallback` is the subfolder, or else the recording. "Speaker 1" is somebody else in each recording."""
    name = tier.speaker
    if not name and not (alone and fallback != recording):
        parts = re.split(r"\s+-\s+|@|\s*\(aligned.*", tier.name)
        name = " ".join(part for part in parts if part and not _SPEECH.fullmatch(part.lower()))
        if alone and _NAMELESS.fullmatch(name.lower()):
            name = ""
    return f"{recording}-{name}" if _ROLE.fullmatch(name) else name or fallback


def _is_named(tier: Tier, name: str) -> bool:
    names = (tier.name, tier.kind, tier.name.partition("@")[0], tier.name.rpartition(" - ")[2])
    return name in names or fnmatch.fnmatchcase(tier.name, name)


def _content(tier: Tier) -> _Content:
    """By its name, or else by its type. A participant's name in it says nothing."""
    name = tier.name.partition("@")[0].rpartition(" - ")[2].lower()
    for text in (name.replace(tier.speaker.lower(), " ") if tier.speaker else name, tier.kind.lower()):
        words = re.findall(r"[^\W\d_]+", text)
        for content, pattern in ((_Content.OTHER, _OTHER), (_Content.WORDS, _WORDS), (_Content.SENTENCES, _SENTENCES)):
            if any(map(pattern.fullmatch, words)):
                return content
    return _Content.UNKNOWN


def _gives_way(tier: Tier, other: Tier) -> bool:
    """Whether `other` is a better transcript of the same speech."""
    return _content(other) < _content(tier) and not _two_people(tier, other) and _overlap(tier, other) > _MAX_OVERLAP


def _both_speech(first: Tier, second: Tier) -> bool:
    """They name two participants, or are of one kind and take turns."""
    if _two_people(first, second):
        return True
    if _content(first) != _content(second) or _overlap(first, second) > _MAX_OVERLAP:
        return False
    return not (first.speaker and second.speaker and _content(first) == _Content.UNKNOWN)


def _two_people(first: Tier, second: Tier) -> bool:
    return bool(first.speaker and second.speaker) and first.speaker != second.speaker


def _holds_ids(tier: Tier) -> bool:
    return all(re.fullmatch(r"\S*\d\S*", interval.text) for interval in tier.intervals)


def _overlap(first: Tier, second: Tier) -> float:
    """The time in which both have a label, as a share of the time in which one of them has."""
    seconds = [_seconds_covered(first.intervals), _seconds_covered(second.intervals)]
    both = sum(seconds) - _seconds_covered([*first.intervals, *second.intervals])
    # Between tiers of one kind it is the fuller's share, since a listener's few words lie within the other's turns.
    whole = max(seconds) if _content(first) == _content(second) else min(seconds)
    return both / max(whole, 1e-9)


def _seconds_covered(intervals: Sequence[Interval]) -> float:
    total = reached = 0.0
    for interval in sorted(intervals):
        total += max(interval.end - max(interval.start, reached), 0)
        reached = max(reached, interval.end)
    return total
