"""Praat's TextGrid files, in the long text form."""

from collections.abc import Iterable, Iterator, Mapping

Interval = tuple[float, float, str]


def textgrid_lines(tiers: Mapping[str, Iterable[Interval]], duration: float) -> Iterator[str]:
    yield from ('File type = "ooTextFile"', 'Object class = "TextGrid"', "", "xmin = 0", f"xmax = {_time(duration)}")
    yield from ("tiers? <exists>", f"size = {len(tiers)}", "item []:")
    for number, (name, labelled) in enumerate(tiers.items(), 1):
        intervals = list(_without_gaps(sorted(labelled), duration))
        yield f"    item [{number}]:"
        for line in ('class = "IntervalTier"', f"name = {_quoted(name)}", "xmin = 0", f"xmax = {_time(duration)}"):
            yield f"        {line}"
        yield f"        intervals: size = {len(intervals)}"
        for index, (start, end, label) in enumerate(intervals, 1):
            yield f"        intervals [{index}]:"
            for line in (f"xmin = {_time(start)}", f"xmax = {_time(end)}", f"text = {_quoted(label)}"):
                yield f"            {line}"


def _without_gaps(intervals: list[Interval], duration: float) -> Iterator[Interval]:
    """A tier must cover the whole time once: gaps get empty labels, and overlaps are cut from the later interval."""
    reached, duration = 0.0, round(duration, 5)
    for start, end, label in intervals:
        start, end = max(round(start, 5), reached), min(round(end, 5), duration)
        if end > start:
            if start > reached:
                yield reached, start, ""
            yield start, end, label
            reached = end
    if reached < duration:
        yield reached, duration, ""


def _time(seconds: float) -> str:
    return f"{seconds:.5f}".rstrip("0").rstrip(".")


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'
