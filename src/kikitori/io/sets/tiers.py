"""Which tiers of an annotation file are speech, and whose."""

import enum
import fnmatch
import itertools
import re
from collections.abc import Sequence
from pathlib import Path

from kikitori.base.errors import KikitoriError
from kikitori.io.annotations import Interval, Tier, plain_suffix
from kikitori.io.annotations.authorship import is_untouched_draft
from kikitori.io.audio import Clip
from kikitori.io.channels import hears_apart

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
_ROLE = re.compile(
    r"(speaker|spk|voice|channel|tier)[ _-]*(0?\d|[a-z])|\w|int|interviewe[er]|respondent|chi|mot|fat|inv|par",
    re.I,
)
_MAX_OVERLAP = 0.6  # of one speaker's time with another's; more is two descriptions of the same speech


class _Content(enum.IntEnum):
    """What a tier's name says that it holds. The lower, the better a transcript it is."""

    SENTENCES = 0
    WORDS = 1
    UNKNOWN = 2
    OTHER = 3


def speech_tiers(
    tiers: Sequence[Tier], wanted: Sequence[str], path: Path, recording: Path | None = None, with_drafts: bool = False
) -> list[Tier]:
    """Those that `wanted` names, by name, pattern or ELAN's type; or else those that can only be speech."""
    has_ours = any(tier.moved is not None for tier in tiers)
    tiers = [tier for tier in tiers if tier.moved is None]
    filled = [tier for tier in tiers if tier.intervals and not tier.points]
    listing = ", ".join(f'"{tier.name}"' for tier in filled)
    if wanted:
        chosen = [tier for tier in tiers if not tier.points and any(_is_named(tier, name) for name in wanted)]
        if not chosen and any(tier.name for tier in filled):
            raise KikitoriError(f"{path}: no tier is {' or '.join(wanted)}. Give --tier for some of {listing}.")
        return [tier for tier in chosen if tier.intervals] if chosen else filled
    if plain_suffix(path) not in (".eaf", ".textgrid"):
        return filled
    drafted = [tier for tier in filled if all(is_untouched_draft(interval.text) for interval in tier.intervals)]
    if drafted:  # beside a transcript of the same speech, they are what was heard, and that is what was said
        others = speech_tiers([tier for tier in filled if tier not in drafted], wanted, path, recording)
        first, second = (drafted, others) if with_drafts else (others, drafted)
        return first + [tier for tier in second if all(_overlap(tier, other) < _MAX_OVERLAP for other in first)]
    parents = {tier.parent for tier in filled}
    possible = [tier for tier in filled if _content(tier) != _Content.OTHER]
    possible = [tier for tier in possible if not (tier.name in parents and _holds_ids(tier))]
    names = {tier.name for tier in possible}
    # A dependent tier describes its parent, unless its name says that it is speech.
    possible = [tier for tier in possible if tier.parent not in names or _content(tier) == _Content.SENTENCES]
    chosen = [tier for tier in possible if not any(_gives_way(tier, other) for other in possible)]
    if not filled or (chosen and all(itertools.starmap(_both_speech, itertools.combinations(chosen, 2)))):
        return chosen
    if recording and len(set(map(_content, chosen))) == 1 and hears_apart(Clip.of_file(recording), len(chosen)):
        return chosen
    if has_ours and not chosen:
        return []
    raise KikitoriError(f"{path}: it is unclear which tiers are speech. Give --tier for each, of {listing}.")


def with_empty_tiers(speech: Sequence[Tier], tiers: Sequence[Tier], wanted: Sequence[str]) -> list[Tier]:
    """The tiers of `speech`, and those that are meant for speech but have no text yet."""
    blank = [tier for tier in tiers if not tier.intervals and not tier.points]
    if wanted:
        return [*speech, *(tier for tier in blank if any(_is_named(tier, name) for name in wanted))]
    kinds = {tier.kind for tier in speech}
    people = {_person(tier) for tier in speech}
    parents = {tier.parent for tier in (*speech, *blank) if tier in speech or _content(tier) == _Content.SENTENCES}

    def is_for_speech(tier: Tier) -> bool:
        if _content(tier) == _Content.UNKNOWN and not tier.parent:
            return not speech or (tier.kind in kinds and bool(tier.speaker or (tier.kind and tier.empty)))
        return _content(tier) == _Content.SENTENCES

    others = [tier for tier in blank if is_for_speech(tier) and tier.name not in parents]
    return [*speech, *(tier for tier in others if _person(tier) not in people)]


def name_for_ours(kind: str, tier: Tier, alone: bool) -> str:
    """For a tier of ours, such as "words", that goes with this one: in the style of its name, if that has one."""
    if "@" in tier.name:
        return f"{kind}@{tier.name.partition('@')[2]}"
    if match := re.fullmatch(rf"(?i)(.+[_-])?(?:{_SENTENCES.pattern})((?(1)|[_-].+))", tier.name):
        return f"{match[1] or ''}{kind}{match[2]}"
    return kind if alone else f"{_person(tier) or tier.name} - {kind}"


def _person(tier: Tier) -> str:
    """Its participant, or else its name without the words that say what it holds."""
    parts = re.split(r"\s+-\s+|@|\s*\(aligned.*", tier.name)
    return tier.speaker or " ".join(part for part in parts if part and not _SPEECH.fullmatch(part.lower()))


def speaker_of(tier: Tier, recording: str, fallback: str, alone: bool) -> str:
    """`fallback` is the subfolder, or else the recording. "Speaker 1" is somebody else in each recording."""
    name = tier.speaker
    if not name and not (alone and fallback != recording):
        name = _person(tier)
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
