"""Reading back the tiers that `align` wrote: their words, for the boundaries that a user has moved."""

import bisect
from collections import defaultdict
from collections.abc import Mapping, Sequence

from kikitori.io.annotations import Interval, Tier
from kikitori.io.annotations.authorship import as_kind, first_layer, kind_of
from kikitori.io.corrections import Placed

_UNSPOKEN = "[unspoken] "


def aligned_words(tiers: Sequence[Tier]) -> dict[str, list[Placed]]:
    """In order of time, by the name of their first tier, such as "words@A"."""
    ours = {tier.name: tier for tier in tiers if tier.moved is not None}
    found: dict[str, dict[str, list[Placed]]] = defaultdict(dict)
    for name, tier in ours.items():
        if kind_of(name) == "words":
            phones = ours.get(as_kind(name, "phones"))
            layer = name.partition(" (aligned")[0]  # a later alignment of the same layer takes its place
            found[first_layer(name)][layer] = _with_phones(_placed(tier), _placed(phones) if phones else [])
    return {
        name: sorted((word for words in layers.values() for word in words), key=lambda word: word.times)
        for name, layers in found.items()
    }


def _placed(tier: Tier) -> list[Placed]:
    moved = tier.moved or frozenset()
    return [Placed(one.text, one[:2], (one.start in moved, one.end in moved)) for one in tier.intervals]


def _with_phones(words: Sequence[Placed], phones: Sequence[Placed]) -> list[Placed]:
    """A word's boundary may have been moved past some of its phones, so those go by where it was."""
    spans = [list(word.times) for word in words]
    edges = sorted({time for phone in phones for time in phone.times})
    for span in spans if edges else ():
        span[:] = [_nearest(edges, time) for time in span]
    groups = dealt_out(phones, [(start, end) for start, end in spans]) if words else {}
    return [word._replace(phones=tuple(groups.get(index, ()))) for index, word in enumerate(words)]


def _nearest(times: Sequence[float], time: float) -> float:
    place = bisect.bisect(times, time)
    return min(times[max(place - 1, 0) : place + 1], key=lambda other: abs(other - time))


def dealt_out(labels: Sequence[Placed], spans: Sequence[tuple[float, float]]) -> Mapping[int, list[Placed]]:
    """Each label goes to the span that its middle lies in, or nearest to. The spans are in order of their starts."""
    starts = [start for start, _ in spans]
    groups = defaultdict(list)
    for label in labels:
        middle = sum(label.times) / 2
        place = bisect.bisect(starts, middle)
        near = range(max(place - 1, 0), min(place + 1, len(spans)))
        groups[min(near, key=lambda index: max(spans[index][0] - middle, middle - spans[index][1]))].append(label)
    return groups


def as_transcript(name: str, words: Sequence[Placed], tiers: Sequence[Tier]) -> Interval:
    """For a file that has no other transcript. Words that were not found in the audio stand among the problems."""
    problems = [one for tier in tiers if tier.name == as_kind(name, "problems") for one in tier.intervals]
    timed = [(word.times[0], word.label) for word in words]
    timed += [
        (one.start - 1e-3, one.text.removeprefix(_UNSPOKEN)) for one in problems if one.text.startswith(_UNSPOKEN)
    ]
    return Interval(words[0].times[0], words[-1].times[1], " ".join(text for _, text in sorted(timed)))
