"""What every format of annotation comes down to: tiers of labelled intervals."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from kikitori.base.errors import KikitoriError
from kikitori.io.audio import MAX_HOURS
from kikitori.io.text import MAX_LINE_LENGTH

DECIMALS = 5  # of a second: finer than a sample, and coarse enough to hide the rounding in a sum of times


class Interval(NamedTuple):
    start: float  # seconds on the media's clock
    end: float
    text: str
    where: str = ""  # "path:line", for messages


class Tier(NamedTuple):
    name: str
    intervals: Sequence[Interval]  # in order of time, none with an empty label
    speaker: str = ""  # the participant or voice, if the file names one
    parent: str = ""  # the tier that this one depends on
    kind: str = ""  # ELAN's linguistic type
    points: bool = False  # each interval ends where it starts
    empty: Sequence[Interval] = ()  # ELAN's annotations that wait for their text, or Praat's blank intervals
    moved: frozenset[float] | None = None  # only on a tier of ours: the boundaries that are a user's; see authorship.py

    def shifted(self, seconds: float) -> "Tier":
        def shift(intervals: Sequence[Interval]) -> list[Interval]:
            return [one._replace(start=one.start + seconds, end=one.end + seconds) for one in intervals]

        moved = self.moved and frozenset(time + seconds for time in self.moved)
        return self._replace(intervals=shift(self.intervals), empty=shift(self.empty), moved=moved)


class Annotation(NamedTuple):
    tiers: Sequence[Tier]
    media: Sequence[str] = ()  # the names or paths of its recordings, relative ones first
    offsets: Mapping[str, float] = {}  # by the name of a recording's file: the seconds to add for its own clock


class Copy(NamedTuple):
    """The user's file that a result is a copy of."""

    path: Path
    encoding: str = ""
    replaces: Callable[[Tier], bool] = lambda tier: False
    drafts: Sequence[Tier] = ()  # for its tiers of the same names
    times: Mapping[str, tuple[float, float]] = {}  # for its cues, by `where`


Turn = tuple[str, Interval]  # with its speaker, if the file names one


def by_speaker(turns: Iterable[Turn]) -> Annotation:
    """A tier for each."""
    said = defaultdict(list)
    for speaker, interval in turns:
        said[" ".join(speaker.split())].append(interval)
    tiers = [Tier(speaker, labelled(intervals), speaker) for speaker, intervals in said.items()]
    return Annotation([tier for tier in tiers if tier.intervals] or [Tier("", [])])


def checked(start: float, end: float, text: str, where: str) -> Interval:
    """Every reader makes its intervals here, so that the same limits hold for all. An end may be infinite."""
    if not 0 <= start <= end:
        fault = "ends before it starts" if 0 <= end < start else "has a time that is negative or not a number"
        raise KikitoriError(f"{where}: the interval from {start:g} to {end:g} s {fault}. Correct the times.")
    if (last := start if end == math.inf else end) > MAX_HOURS * 3600:
        raise KikitoriError(
            f"{where}: {last:g} s is past {MAX_HOURS} hours, the limit for one recording. Correct the time."
        )
    if len(text) > MAX_LINE_LENGTH:
        raise KikitoriError(f"{where}: the text has more than {MAX_LINE_LENGTH:,} characters. Split it.")
    return Interval(start + 0.0, end + 0.0, text, where)  # the sum turns -0 into 0


def labelled(intervals: Iterable[Interval]) -> list[Interval]:
    """Those with text, in order of time. Intervals with the same times keep their order."""
    return sorted(
        (interval._replace(text=text) for interval in intervals if (text := interval.text.strip())), key=_times
    )


def joined(intervals: Iterable[Interval]) -> list[Interval]:
    """Makes one text of neighbours with the same times, such as the words of a subdivision that nobody has aligned."""
    runs = (list(run) for _, run in itertools.groupby(intervals, _times))
    return [run[0]._replace(text=" ".join(interval.text for interval in run)) for run in runs]


def without_overlap(groups: Sequence[Sequence[Interval]], decimals: int = DECIMALS) -> list[list[int]]:
    """The indices of the groups, in as few layers as keep any two in a layer apart. There is at least one layer.

    A group lasts from its first start to its last end, so an utterance stays whole.
    """
    spans = [
        (
            round(min(interval.start for interval in group), decimals),
            round(max(interval.end for interval in group), decimals),
            index,
        )
        for index, group in enumerate(groups)
        if group
    ]
    layers: list[list[int]] = [[]]
    reached = [-math.inf]
    for start, end, index in sorted(spans):
        free = next((number for number, time in enumerate(reached) if time <= start), len(layers))
        if free == len(layers):
            layers.append([])
            reached.append(end)
        layers[free].append(index)
        reached[free] = end
    return layers


def layer_name(name: str, layer: int) -> str:
    """As in "words" and "words 2", for layers 0 and 1."""
    return f"{name} {layer + 1}" if layer else name


def free_name(name: str, taken: Container[str]) -> str:
    """Not "words 2", which would pass for a further layer of the user's own "words"."""
    marks = (f" ({layer_name('aligned', number)})" for number in itertools.count())
    return next(name + mark for mark in itertools.chain([""], marks) if name + mark not in taken)


def rounded(interval: Interval, decimals: int) -> Interval:
    """Lasts at least one step, since the formats have no place for a label without length."""
    start = round(interval.start, decimals)
    return interval._replace(start=start, end=round(max(interval.end, start + 10**-decimals), decimals))


def laid_out(tiers: Sequence[Tier], taken: Iterable[str], decimals: int) -> Iterator[Tier]:
    """The tiers as Praat and ELAN need them: with rounded times, no overlap, and names that are new."""
    names = set(taken)
    for tier in tiers:
        intervals = [rounded(interval, decimals) for interval in labelled(tier.intervals)]
        moved = tier.moved and frozenset(round(time, decimals) for time in tier.moved)
        base = free_name(tier.name, names)
        for number, layer in enumerate(without_overlap([[interval] for interval in intervals], decimals)):
            name = free_name(layer_name(base, number), names)
            names.add(name)
            yield tier._replace(name=name, intervals=[intervals[index] for index in layer], moved=moved)


def _times(interval: Interval) -> tuple[float, float]:
    return interval.start, interval.end
