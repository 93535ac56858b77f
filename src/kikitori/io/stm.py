"""NIST's STM references: `recording channel speaker start end [<labels>] words` on each line."""

import itertools
import math
import re
from pathlib import Path
from typing import NamedTuple

from kikitori.io.annotations.tiers import checked
from kikitori.io.text import Row, parse_number, read_rows

Slot = tuple[tuple[str, ...], ...]  # the sequences of words of which any one is right; () is "nothing"

_IGNORE = "IGNORE_TIME_SEGMENT_IN_SCORING"
_MAX_ALTERNATIVES = 1000  # in one pair of braces, with those nested in it multiplied out
_MAX_DEPTH = 10


class StmSegment(NamedTuple):
    key: str  # made of recording, channel and times, since the file has no ids
    recording: str
    channel: str
    start: float
    end: float
    speaker: str
    slots: tuple[Slot, ...]
    labels: tuple[str, ...]
    ignored: bool  # neither the segment nor what is heard in it is scored
    where: str


def read_stm(path: Path, encoding: str = "") -> list[StmSegment]:
    """In the order of the file. `(uh)` is the slot (("uh",), ()), and `{ a / b c / @ }` is (("a",), ("b", "c"), ())."""
    segments: dict[str, StmSegment] = {}
    for row in read_rows(path, encoding):
        if row.text.startswith(";;"):
            continue
        times = [parse_number(field) for field in row.fields[3:5]]
        if len(times) < 2 or times[0] is None or times[1] is None:
            raise row.error("expected 'recording channel speaker start end [<labels>] words'. Correct the line.")
        start, end, *_ = checked(times[0], times[1], "", row.where)
        (recording, channel, speaker), words = row.fields[:3], row.fields[5:]
        labels = words.pop(0)[1:-1].split(",") if words and re.fullmatch("<.*>", words[0]) else []
        ignored = any(word.upper() == _IGNORE for word in words)
        key = f"{recording}-{channel}-{round(100 * start):07}-{round(100 * end):07}"
        key += f"-{row.number}" * (key in segments)
        slots = () if ignored else _slots(words, row)
        segments[key] = StmSegment(
            key, recording, channel, start, end, speaker, slots, tuple(filter(None, labels)), ignored, row.where
        )
    return list(segments.values())


def _slots(words: list[str], row: Row) -> tuple[Slot, ...]:
    """Braces need no spaces around them, but a word that only stands in braces, such as {laugh}, stays as it is."""
    braces: list[list[list[Slot]]] = [[[]]]  # for the line and each open brace: its alternatives so far
    for word in words:
        syntax = (word.startswith("{") or len(braces) > 1) and not re.fullmatch(r"\{[^{}/]+\}", word)
        for token in re.findall(r"[{}/]|[^{}/]+", word) if syntax else [word]:
            if token == "{":
                braces.append([[]])
                if len(braces) > _MAX_DEPTH:
                    raise row.error(f"braces are nested {_MAX_DEPTH} deep. Write the alternatives out.")
            elif token == "}":
                if len(braces) == 1:
                    raise row.error("a } closes no {. Write alternatives as { a / b }.")
                slot = _multiplied(braces.pop(), row)
                braces[-1][-1].append(slot)
            elif token == "/" and len(braces) > 1:
                braces[-1].append([])
            elif token != "@":
                braces[-1][-1].append(((token[1:-1],), ()) if re.fullmatch(r"\(.+\)", token) else ((token,),))
    if len(braces) > 1:
        raise row.error("a { is not closed. Write alternatives as { a / b }.")
    return tuple(braces[0][0])


def _multiplied(alternatives: list[list[Slot]], row: Row) -> Slot:
    if sum(math.prod(map(len, slots)) for slots in alternatives) > _MAX_ALTERNATIVES:
        raise row.error(f"one pair of braces holds over {_MAX_ALTERNATIVES:,} alternatives. Use several pairs.")
    choices = (choice for slots in alternatives for choice in itertools.product(*slots))
    return tuple(dict.fromkeys(tuple(itertools.chain(*choice)) for choice in choices))
