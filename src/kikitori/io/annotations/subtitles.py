"""SubRip and WebVTT, which differ in little but the header and the decimal mark.

pysubs2 is a peer in the tests but not the reader. It takes WebVTT's comments and the names of cues for spoken text, and
in either format joins a cue with a damaged time to the one before it. The tests show each.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kikitori.base.errors import KikitoriError
from kikitori.io.annotations.cue_text import escaped, voices
from kikitori.io.annotations.tiers import Annotation, Copy, Interval, Tier, checked, labelled, rounded
from kikitori.io.text import read_lines

_TIME = r"(?:(\d{1,9}):)?([0-5]?\d):([0-5]?\d)(?:[.,](\d{1,9})|:(\d{3}))?"
_TIMES = re.compile(rf"{_TIME}\s*-->\s*{_TIME}(?:\s.*)?")
_MEANT_AS_TIMES = re.compile(r"-?\d++:\d.*-->|-?\d++:\d++(:\d++)?[.,]\d++\W++\d++:\d|\d++:\d++:\d++[.,]\d*+\W*+$")
_NO_CUE = re.compile(r"(WEBVTT|NOTE|STYLE|REGION)\b")
_WORD_TIME = re.compile(r"<\d[\d:.]*+><c[.>]")
_ROLL_SECONDS = 0.05  # YouTube shows a finished line alone for 10 ms, and leaves no gap between cues


class _Cue(NamedTuple):
    interval: Interval  # with the markup still in its text
    name: str
    times: int  # the index of the line with its times


def read_subtitles(path: Path, encoding: str, webvtt: bool) -> Annotation:
    cues = [cue.interval for cue in _cues(path, read_lines(path, encoding), webvtt)]
    by_voice = defaultdict(list)
    for cue in cues:
        for voice, lines in (voices(cue.text) or {"": []}).items():  # an empty cue ends a roll
            by_voice[voice].append(cue._replace(text="\n".join(lines)))
    youtube = any(_WORD_TIME.search(cue.text) for cue in cues)
    tiers = [Tier(voice, labelled(_unrolled(said, youtube)), voice) for voice, said in by_voice.items()]
    return Annotation([tier for tier in tiers if tier.intervals] or [Tier("", [])])


def _cues(path: Path, lines: list[str], webvtt: bool) -> list[_Cue]:
    """Every line is part of a cue, a header or a comment, or else an error."""
    step = 1 if any(lines[1::2]) or len(lines) < 5 else 2  # CR CR LF, from a file converted twice, doubles the lines
    rows = [
        (index, lines[index].strip())
        for index in range(0, len(lines), step)
        if not (lines[index].isspace() and "-->" in lines[index - step])  # YouTube starts a cue with a line of space
    ]
    if webvtt and not any(line for _, line in rows):
        raise KikitoriError(f"{path}:1: the file is empty, without even WEBVTT. Copy or save it again.")
    found: list[tuple[_Cue, list[str]]] = []
    for block in _blocks(rows):
        timed = [
            n for n, (_, line) in enumerate(block) if _is_times(line, webvtt or n == 0 or block[n - 1][1].isdigit())
        ]
        aside = webvtt and _NO_CUE.match(block[0][1])
        if aside and block[0][1].startswith("NOTE"):
            timed = [n for n in timed if _MEANT_AS_TIMES.match(block[n][1])]
        head = block[: timed[0]] if timed else block
        if head and not aside:
            index, line = head[0]
            if not timed and found and not line[0].isdigit() and not webvtt:
                found[-1][1].extend(line for _, line in head)  # a blank line inside a cue
            elif not timed or len(head) > 1:
                raise _bad_times(f"{path}:{head[min(line.isdigit(), len(head) - 1)][0] + 1}", webvtt)
        name = head[0] if len(head) == 1 and not aside else None
        for at, until in itertools.pairwise([*timed, len(block)]):
            index, line = block[at]
            cue = _Cue(_times(line, f"{path}:{index + 1}", webvtt), name[1] if name else "", index)
            text = block[at + 1 : until]
            # With no blank line between two cues, the number of the second follows the text of the first.
            name = text.pop() if until < len(block) and text and text[-1][1].isdigit() and cue.name.isdigit() else None
            found.append((cue, [line for _, line in text]))
    if found and not found[-1][1] and any(map(_TIMES.match, lines[-1:])):
        raise KikitoriError(f"{found[-1][0].interval.where}: the file is cut off in this cue. Copy or save it again.")
    return [c._replace(interval=checked(*c.interval[:2], "\n".join(text), c.interval.where)) for c, text in found]


def _blocks(rows: list[tuple[int, str]]) -> Iterator[list[tuple[int, str]]]:
    return (list(block) for filled, block in itertools.groupby(rows, lambda row: bool(row[1])) if filled)


def _is_times(line: str, expected: bool) -> bool:
    """Rightly written or not. In SubRip an arrow may also be text."""
    return (expected and "-->" in line) or bool(_MEANT_AS_TIMES.match(line))


def _times(line: str, where: str, webvtt: bool) -> Interval:
    if not (match := _TIMES.fullmatch(line)):
        raise _bad_times(where, webvtt)
    return Interval(_seconds(*match.groups("")[:5]), _seconds(*match.groups("")[5:]), "", where)


def _seconds(hours: str, minutes: str, seconds: str, fraction: str, after_colon: str) -> float:
    return float(f"{3600 * int(hours or 0) + 60 * int(minutes) + int(seconds)}.{fraction or after_colon}")


def _bad_times(where: str, webvtt: bool) -> KikitoriError:
    example = _time_line(Interval(1.5, 4, ""), webvtt)
    return KikitoriError(f"{where}: expected the times of a cue, as in {example}. Correct the cue.")


def _unrolled(cues: list[Interval], youtube: bool) -> list[Interval]:
    """Rolling captions show each line again above the next. People repeat themselves too, so the file must show more
    than a repeated line: YouTube's times of words, its cues too short to read, or a repeat in most cues."""
    lines = [cue.text.split("\n") for cue in cues]
    repeats = [0] + [
        _repeated(lines[n - 1], lines[n])
        if cues[n].text and abs(cues[n].start - cues[n - 1].end) < _ROLL_SECONDS
        else 0
        for n in range(1, len(cues))
    ]
    flashes = sum(count > 0 and cue.end - cue.start < _ROLL_SECONDS for cue, count in zip(cues, repeats, strict=True))
    rolled = sum(0 < count < len(cue_lines) for cue_lines, count in zip(lines, repeats, strict=True))
    if not youtube and 4 * flashes < len(cues) and rolled < max(2, len(cues) / 2):
        return cues
    kept: list[Interval] = []
    for cue, cue_lines, count in zip(cues, lines, repeats, strict=True):
        if cue_lines[count:]:
            kept.append(cue._replace(text="\n".join(cue_lines[count:])))
        else:  # the last word of a line may still sound while the line is held
            kept[-1] = kept[-1]._replace(end=max(cue.end, kept[-1].end))
    return kept


def _repeated(before: list[str], lines: list[str]) -> int:
    """How many lines have rolled up. Of several lines, the last is always new."""
    return next((count for count in (3, 2, 1) if count < max(len(lines), 2) and lines[:count] == before[-count:]), 0)


def subtitle_text(tiers: Sequence[Tier], duration: float, webvtt: bool) -> str:
    cues = [(rounded(interval, 3), tier.speaker) for tier in tiers for interval in labelled(tier.intervals)]
    if not (cues or webvtt):  # programs know SubRip only by a cue
        return f"1\n{_time_line(Interval(0, duration, ''), webvtt)}\n\n\n"
    lines = ["WEBVTT", ""] * webvtt
    for number, (interval, speaker) in enumerate(sorted(cues, key=lambda pair: pair[0][:2]), 1):
        text = "\n".join(_cue_line(line.strip(), webvtt) for line in interval.text.splitlines() if line.strip())
        voice = f"<v {escaped(' '.join(speaker.split()), True)}>" if webvtt and speaker.strip() else ""
        lines += [*([] if webvtt else [str(number)]), _time_line(interval, webvtt), voice + text, ""]
    return "\n".join(lines) + "\n"


def retimed_text(copy: Copy, webvtt: bool) -> str:
    """Nothing but the times changes. A cue that has no new ones, such as [music], moves as its neighbours do."""
    lines = read_lines(copy.path, copy.encoding)
    cues = _cues(copy.path, lines, webvtt)
    new = with_new_times([cue.interval for cue in cues], copy.times)
    for cue, interval in zip(cues, new, strict=True):
        settings = lines[cue.times].partition("-->")[2].split()[1:]
        lines[cue.times] = " ".join([_time_line(rounded(interval, 3), webvtt), *settings])
    return "\n".join(lines).removesuffix("\n") + "\n"


def with_new_times(cues: Sequence[Interval], times: Mapping[str, tuple[float, float]]) -> Iterator[Interval]:
    """`times` are by `where`, for some of the cues."""
    known = sorted((cue.start, times[cue.where][0] - cue.start) for cue in cues if cue.where in times) or [(0, 0)]
    shifts = np.interp([cue.start for cue in cues], [pair[0] for pair in known], [pair[1] for pair in known]).tolist()
    for cue, shift in zip(cues, shifts, strict=True):
        start, end = times.get(cue.where) or (max(cue.start + shift, 0), max(cue.end + shift, 0))
        yield cue._replace(start=start, end=end)


def _cue_line(line: str, webvtt: bool) -> str:
    line = escaped(line, webvtt)
    return line.replace(":", "&#58;") if _MEANT_AS_TIMES.match(line) else line


def _time_line(interval: Interval, webvtt: bool) -> str:
    return " --> ".join(
        f"{ms // 3600000:02}:{ms // 60000 % 60:02}:{ms // 1000 % 60:02}{'.' if webvtt else ','}{ms % 1000:03}"
        for ms in (round(1000 * interval.start), round(1000 * interval.end))
    )
