"""Timed words or phones by recording, from TextGrid, ELAN, CTM and TIMIT's files."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

from kikitori.base.errors import KikitoriError, counted, examples
from kikitori.io.annotations import Interval, Tier, plain_suffix, read_annotation
from kikitori.io.annotations.authorship import kind_of
from kikitori.io.annotations.tiers import checked, labelled
from kikitori.io.audio import AUDIO_SUFFIXES, Clip, probe
from kikitori.io.ctm import read_ctm
from kikitori.io.text import read_rows

log = logging.getLogger(__name__)

UNITS = ("words", "phones")
ALIGNMENT_SUFFIXES = (".textgrid", ".eaf", ".ctm", ".wrd", ".phn")

_TIMIT_RATE = 16000
_TIMIT_SUFFIX = {"words": ".wrd", "phones": ".phn"}
_TIER_NAMES = {"words": "words?|ORT-MAU", "phones": "phones?|MAU"}  # ours and MFA's; MAUS's


def read_alignments(
    path: Path, unit: str = "words", tier: str = "", encoding: str = "", prefer_added: bool = False
) -> dict[str, list[Interval]]:
    """From a file or a folder. A recording is named by its id in a CTM file, else by its path without the suffix.

    A copy from `align` may hold the user's "words" and our "words (aligned)"; `prefer_added` takes the latter.
    """
    (other,) = set(UNITS) - {unit}
    files = [path]
    if path.is_dir():
        files = [
            file
            for file in sorted(path.rglob("*"))
            if _suffix(file) in set(ALIGNMENT_SUFFIXES) - {_TIMIT_SUFFIX[other]}
            and not file.name.lower().startswith((".", f"{other}.ctm"))
            and not file.is_dir()
        ]
        if not files:
            raise KikitoriError(f"{path} has no TextGrid, ELAN, CTM or {_TIMIT_SUFFIX[unit]} file. Check the path.")
    elif _suffix(path) == _TIMIT_SUFFIX[other]:
        raise KikitoriError(f"{path} holds {other}. Compare {other}, or give the {_TIMIT_SUFFIX[unit]} file.")
    found: dict[str, list[Interval]] = {}
    sources: dict[str, Path] = {}
    for file in files:
        name = file.name if file == path else file.relative_to(path).as_posix()
        key = re.sub(r"(?i)\.\w+?(\.gz)?$", "", name)
        if _suffix(file) == ".ctm":
            recordings = _read_ctm(file, encoding)
        elif _suffix(file) in _TIMIT_SUFFIX.values():
            recordings = {key: _read_timit(file, encoding)}
        else:
            tiers = _choose(file, read_annotation(file, encoding).tiers, unit, tier, prefer_added)
            recordings = {key: [interval for chosen in tiers for interval in _timed_intervals(chosen)]}
        for key, labels in recordings.items():
            if sources.setdefault(key, file) != file:
                raise KikitoriError(f"{sources[key]} and {file} both have the {unit} of {key}. Move one away.")
            found[key] = labelled(labels)
    return found


def _suffix(path: Path) -> str:
    """A decode's CTM file is called just ctm."""
    return ".ctm" if path.name == "ctm" else plain_suffix(path)


def _choose(path: Path, tiers: Sequence[Tier], unit: str, name: str, prefer_added: bool) -> list[Tier]:
    """The tiers of that name for every speaker, with their further layers."""
    names = re.escape(name) if name else f"(?i:{_TIER_NAMES[unit]})"
    pattern = re.compile(rf"(?:.* - )?{names}(?: \d+)?(?:@.*?)?(?: \((aligned)(?: (\d{{1,9}}))?\))?(?: \d+)?")
    by_age = defaultdict(list)
    for tier in tiers:
        plain = tier.name.strip()
        if tier.moved is not None and not name:  # ours may be named in any style
            plain = kind_of(plain) + "".join(plain.partition(" (aligned")[1:])
        if not tier.points and (match := pattern.fullmatch(plain)):
            by_age[int(match[2] or 1) if match[1] else 0].append(tier)
    if not by_age:
        present = examples([repr(tier.name) for tier in tiers if not tier.points], 20) or "none"
        wanted = f"is called {name!r}" if name else f"is named as one of {unit}"
        raise KikitoriError(f"{path}: no tier {wanted}; it has {present}. Name the right one with --tier.")
    return by_age[max(by_age) if prefer_added and not name else min(by_age)]


def _timed_intervals(tier: Tier) -> list[Interval]:
    """In ELAN, the parts of an annotation that nobody has aligned all have its times."""
    spans = Counter(interval[:2] for interval in tier.intervals)
    if shared := [interval for interval in tier.intervals if spans[interval[:2]] > 1]:
        log.warning("%s: left out %s without times of their own.", shared[0].where, counted(len(shared), "label"))
    return [interval for interval in tier.intervals if spans[interval[:2]] == 1]


def _read_ctm(path: Path, encoding: str) -> dict[str, list[Interval]]:
    found: dict[str, list[Interval]] = defaultdict(list)
    for (recording, _), words in read_ctm(path, encoding).items():
        found[recording] += [Interval(word.start, word.start + word.duration, word.word) for word in words]
    return found


def _read_timit(path: Path, encoding: str) -> list[Interval]:
    plain = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    beside = (plain.with_suffix(cased) for suffix in AUDIO_SUFFIXES for cased in (suffix, suffix.upper()))
    rate = next((probe(Clip.of_file(audio)).rate for audio in beside if audio.is_file()), _TIMIT_RATE)
    labels = []
    for row in read_rows(path, encoding):
        if len(row.fields) < 3 or not all(re.fullmatch(r"[0-9]{1,15}", field) for field in row.fields[:2]):
            raise row.error("expected 'start end label', with the times in samples. Correct the line.")
        labels.append(
            checked(int(row.fields[0]) / rate, int(row.fields[1]) / rate, " ".join(row.fields[2:]), row.where)
        )
    return labels
