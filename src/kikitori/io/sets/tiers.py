"""Which tiers of an annotation file are speech, and whose."""

import fnmatch
import itertools
import re
from collections.abc import Sequence
from pathlib import Path

from kikitori.base.errors import KikitoriError
from kikitori.io.annotations import Tier

_SENTENCES = re.compile(
    r"tx|txt|text|transcri\w+|transkri\w+|orth\w*|ort|utter\w+|utt|sentences?|phrases?|speech|ipus?|spch|turns?"
)
_WORDS = re.compile(r"words?|wd|wrd")
_OTHER = re.compile(
    r"phones?|phonemes?|phon|phn|mau|kan|syl\w*|tones?|transl\w+|tradu\w+|übersetzung|ft\w?|free|gloss\w*|gls|ge|gn|mb"
    r"|morph\w*|pos|ps|ref|segnum|notes?|nt|comments?|gestures?|gaze|events?|noises?|problems"
)
_NAMELESS = re.compile(r"default|silences|tier|\d*")  # what ELAN and Praat offer for a new tier
_ROLE = re.compile(r"(speaker|spk|voice|channel|tier)[ _-]*(0?\d|[a-z])|\w|int|interviewe[er]|respondent", re.I)
_MAX_OVERLAP = 0.6  # of one speaker's time with another's; more is two descriptions of the same speech


def speech_tiers(tiers: Sequence[Tier], wanted: Sequence[str], path: Path) -> list[Tier]:
    """Those that `wanted` names, by name, pattern or ELAN's type; or else those that can only be speech."""
    filled = [tier for tier in tiers if tier.intervals and not tier.points]
    listing = ", ".join(f'"{tier.name}"' for tier in filled)
    if wanted:
        chosen = [tier for tier in tiers if not tier.points and any(_is_named(tier, name) for name in wanted)]
        if not chosen and any(tier.name for tier in filled):
            raise KikitoriError(f"{path}: no tier is {' or '.join(wanted)}. Give --tier for some of {listing}.")
        return [tier for tier in chosen if tier.intervals] if chosen else filled
    if path.name.lower().removesuffix(".gz").endswith((".srt", ".vtt")):
        return filled
    parents = {tier.parent for tier in filled}
    possible = [t for t in filled if not _says(t, _OTHER) and not (t.name in parents and _holds_ids(t))]
    names = {tier.name for tier in possible}
    # A dependent tier describes its parent, unless only its name says that it is speech.
    possible = [t for t in possible if t.parent not in names or _says(t, _SENTENCES)]
    chosen = [
        t
        for t in possible
        if not any(_rank(o) < _rank(t) and _overlap(t, o) > _MAX_OVERLAP and _same(t, o) for o in possible)
    ]
    clear = all(
        (a.speaker and b.speaker and a.speaker != b.speaker)
        or (
            _overlap(a, b) <= _MAX_OVERLAP
            and _rank(a) == _rank(b)
            and not (a.speaker and a.speaker == b.speaker and _rank(a) == 2)
        )
        for a, b in itertools.permutations(chosen, 2)
    )
    if filled and not (chosen and clear):
        raise KikitoriError(f"{path}: it is unclear which tiers are speech. Give --tier for each, of {listing}.")
    return chosen


def speaker_of(tier: Tier, recording: str, fallback: str, alone: bool) -> str:
    """`fallback` is the subfolder, or else the recording. "Speaker 1" is somebody else in each recording."""
    name = tier.speaker
    if not name and not (alone and fallback != recording):
        parts = [own for own in re.split(r"\s+-\s+|@|\s*\(aligned.*", tier.name) if own]
        name = " ".join(
            own
            for own in parts
            if not any(p.fullmatch(re.sub(r" \d+$", "", own.lower())) for p in (_SENTENCES, _WORDS))
        )
        name = "" if alone and _NAMELESS.fullmatch(name.lower()) else name
    return fallback if not name else f"{recording}-{name}" if _ROLE.fullmatch(name) else name


def _is_named(tier: Tier, name: str) -> bool:
    own = (tier.name, tier.kind, tier.name.partition("@")[0], tier.name.rpartition(" - ")[2])
    return name in own or fnmatch.fnmatchcase(tier.name, name)


def _says(tier: Tier, pattern: re.Pattern[str]) -> bool:
    """Its name goes before its type, and a participant's name in it says nothing."""
    name = tier.name.partition("@")[0].rpartition(" - ")[2].lower()
    for text in (name.replace(tier.speaker.lower(), " ") if tier.speaker else name, tier.kind.lower()):
        parts = re.findall(r"[^\W\d_]+", text)
        if found := [own for own in (_OTHER, _WORDS, _SENTENCES) if any(map(own.fullmatch, parts))]:
            return found[0] is pattern
    return False


def _rank(tier: Tier) -> int:
    return 0 if _says(tier, _SENTENCES) else 1 if _says(tier, _WORDS) else 2


def _same(a: Tier, b: Tier) -> bool:
    return a.speaker == b.speaker or not (a.speaker and b.speaker)


def _holds_ids(tier: Tier) -> bool:
    return all(re.fullmatch(r"\S*\d\S*", interval.text) for interval in tier.intervals)


def _overlap(tier: Tier, other: Tier) -> float:
    """The time in which both have a label, as a share of one's own."""
    edges = sorted(
        (time, step, n)
        for n, own in enumerate((tier, other))
        for i in own.intervals
        for time, step in ((i.start, 1), (i.end, -1))
    )
    depth, covered, both, last = [0, 0], [0.0, 0.0], 0.0, 0.0
    for time, step, n in edges:
        covered = [own + (time - last) * (level > 0) for own, level in zip(covered, depth, strict=True)]
        both, last = both + (time - last) * (min(depth) > 0), time
        depth[n] += step
    # Between tiers of one kind it is the fuller's share, since a listener's few words lie within the other's turns.
    return both / max(min(covered) if _rank(tier) != _rank(other) else max(covered), 1e-9)
