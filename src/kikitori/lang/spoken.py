"""What belongs to one language: the contents of spoken.toml."""

import functools
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from kikitori.lang.writing import without_region


@dataclass(frozen=True)
class Spoken:
    """The defaults serve a language that the file lacks."""

    symbols: Mapping[str, Sequence[str]] = field(default_factory=dict)
    abbreviations: Mapping[str, Sequence[str]] = field(default_factory=dict)
    events: Sequence[str] = ()  # how words start that describe a sound, as in [laughs]
    point: str = ""  # the word for the decimal mark
    decimal_mark: str = ""  # if it is certain which of . and , that is
    ordinal_endings: Sequence[str] = ()
    full_stop_marks_ordinals: bool = True
    after_names: Sequence[str] = ()  # an ordinal, as in Henry VIII
    other_zeros: Sequence[str] = ()  # where digits are read one by one
    doubled: str = ""  # two equal digits in a row
    for_one: str = ""  # may stand for the word one, as in "a hundred"
    hundreds_in_pairs: bool = False  # 320 as "three twenty"
    full_hours: Sequence[str] = ()
    early_minutes: Sequence[str] = ()  # from :01 to :09
    fractions: Mapping[str, str] = field(default_factory=dict)  # by denominator; the others are ordinals
    plural: Sequence[Sequence[str]] = ()  # patterns and their replacements, for decades and fractions
    prices: Sequence[str] = ()
    percent_comes_first: bool = False


@functools.cache
def languages() -> dict[str, Spoken]:
    tables = tomllib.loads(Path(__file__).with_name("spoken.toml").read_text(encoding="utf-8"))
    return {code: Spoken(**table) for code, table in tables.items()}


def spoken_in(language: str) -> Spoken:
    return languages().get(without_region(language), Spoken())
