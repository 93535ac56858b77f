"""Telling what Kikitori wrote into an annotation file from what a person has done to it since.

All of it lies within the file, so that it outlasts copying, and saving in ELAN or Praat.

- A draft starts with a tag that holds a checksum of its text. Without the tag, or with other text, it is the user's.
- A boundary on one of our tiers has a check number, made from its time and the label that starts there. ELAN keeps
  those in its header. Praat keeps nothing but tiers, so there they are a time's decimals from the seventh on.
"""

import re
import unicodedata
import zlib
from collections.abc import Mapping, Sequence

from kikitori.io.annotations.tiers import DECIMALS, Tier

DOUBT = "(?)"  # after a word of a draft
_DRAFT = re.compile(r"\[draft ([0-9a-f]{4})\]")
_KINDS = re.compile(r"(?<![^\W_])(words|phones|problems|hits)( \d+)?(?![^\W_])")
_UNIT = 1e-11  # seconds; a check number has five digits, so it moves a time by less than a microsecond
_TIME_CHECKS, _LABEL_CHECKS = 97, 32


def as_draft(text: str) -> str:
    return f"[draft {_checksum(text)}] {text}"


def is_untouched_draft(text: str) -> bool:
    """Two annotations that were merged are still a draft if either is."""
    before, *rest = _DRAFT.split(text)
    if before.strip() and len(rest) == 2:
        return False
    return any(tag == _checksum(body) for tag, body in zip(rest[::2], rest[1::2], strict=True))


def without_draft_marks(text: str) -> str:
    return re.sub(rf"(?<=\S){re.escape(DOUBT)}", "", _DRAFT.sub("", text)).strip()


def _checksum(text: str) -> str:
    return f"{_crc(' '.join(text.split())) % 0x10000:04x}"


def _crc(text: str) -> int:
    return zlib.crc32(unicodedata.normalize("NFC", text).encode(errors="replace"))


def kind_of(name: str) -> str:
    """What a tier of this name holds if it is ours, such as "phones"; else nothing."""
    match = _kind_in(name)
    return match[1] if match else ""


def as_kind(name: str, kind: str) -> str:
    """The name of our tier of another kind for the same speech."""
    match = _kind_in(name)
    return name[: match.start(1)] + kind + name[match.end(1) :] if match else name


def first_layer(name: str) -> str:
    """As "words@A" for "words 2@A (aligned)"."""
    match = _kind_in(name)
    name = name[: match.end(1)] + name[match.end() :] if match else name
    return name.partition(" (aligned")[0]


def _kind_in(name: str) -> re.Match[str] | None:
    """A participant's name stands after an @, or before a dash."""
    head = name.partition("@")[0]
    return _KINDS.search(head, head.rfind(" - ") + 1)


def boundaries_of(tier: Tier) -> dict[float, str]:
    """Each with the label that starts there."""
    return {one.end: "" for one in tier.intervals} | {one.start: one.text for one in tier.intervals}


def elan_check(milliseconds: int, label: str) -> str:
    return f"{_crc(f'{milliseconds} {label}'):08x}"


def praat_times(tier: Tier, tiers: Sequence[Tier]) -> dict[float, float]:
    """For each boundary of a tier of ours, the time to write. A word and its first phone get the very same."""
    labels: list[Mapping[float, str]] = [{}, {}]
    for other in tiers:
        if as_kind(other.name, "words") == as_kind(tier.name, "words"):
            labels[kind_of(other.name) == "phones"] = boundaries_of(other)
    times = {}
    for time in boundaries_of(tier):
        word, phone = (_crc(of_tier.get(time, "")) % _LABEL_CHECKS for of_tier in labels)
        check = 1 + (_time_check(time) * _LABEL_CHECKS + word) * _LABEL_CHECKS + phone
        times[time] = time if time in (tier.moved or ()) else round(time + check * _UNIT, 11)
    return times


def checked_by_praat_times(tiers: Sequence[Tier], limits: tuple[float, float]) -> list[Tier]:
    """Ours get their plain times, and `moved`. The grid's own `limits` have no check number.

    A tier of words is ours if its phones are, even if the user has moved its every boundary, and the other way round.
    """
    checked = [_checked(tier, limits) for tier in tiers]
    pairs = [as_kind(tier.name, "words") if kind_of(tier.name) in ("words", "phones") else None for tier in tiers]
    ours = {pair for pair, (_, has_checks) in zip(pairs, checked, strict=True) if pair and has_checks}
    return [
        new if has_checks or pair in ours else old
        for old, pair, (new, has_checks) in zip(tiers, pairs, checked, strict=True)
    ]


def _checked(tier: Tier, limits: tuple[float, float]) -> tuple[Tier, bool]:
    kind = kind_of(tier.name)
    plain, moved = {}, set()
    for time, label in boundaries_of(tier).items() if kind else ():
        check = round((time - (base := round(time, DECIMALS))) / _UNIT) - 1
        rest, phone = divmod(check, _LABEL_CHECKS)
        time_check, word = divmod(rest, _LABEL_CHECKS)
        if check >= 0 and time_check == _time_check(base):
            plain[time] = base
        if time not in plain or (phone if kind == "phones" else word) != _crc(label) % _LABEL_CHECKS:
            moved |= set() if time in limits else {plain.get(time, time)}
    intervals = [i._replace(start=plain.get(i.start, i.start), end=plain.get(i.end, i.end)) for i in tier.intervals]
    return tier._replace(intervals=intervals, moved=frozenset(moved)), bool(plain)


def _time_check(time: float) -> int:
    return round(time * 10**DECIMALS) % _TIME_CHECKS
