"""A set in which long utterances give way to pieces of them."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence

from kikitori.io.datadir import DataDir, data_dir_of
from kikitori.io.readings import Slots
from kikitori.io.text import parse_number
from kikitori.prepare.audio_checks import CheckedSet

Piece = tuple[float, float, int, int]  # seconds from the utterance's start, and the range of its words


def in_pieces(checked: CheckedSet, pieces: Mapping[str, Sequence[Piece]]) -> CheckedSet:
    """Each piece has the speaker, the labels and the readings of its part of the whole."""
    data, utterances, origins = checked.data, [], {}
    seconds, rates, readings = dict(checked.seconds), dict(checked.rates), dict(data.readings)
    for whole in data.utterances:
        if whole.key not in pieces:
            utterances.append(whole)
        for start, end, first, last in pieces.get(whole.key, ()):
            key = f"{whole.key}-{round(1000 * start):08d}"
            offset = whole.clip.start
            end = min(end, seconds[whole.key])
            clip = whole.clip._replace(start=round(offset + start, 3), end=round(offset + end, 3))
            earlier = tuple(word for word in whole.earlier if offset + start <= sum(word.times) / 2 < offset + end)
            utterances.append(
                dataclasses.replace(whole, key=key, words=whole.words[first:last], clip=clip, earlier=earlier)
            )
            origins[key], seconds[key], rates[key] = (whole.key, start), end - start, rates[whole.key]
            if any(len(slot) > 1 for slot in _between(readings.get(whole.key, ()), first, last)):
                readings[key] = _between(readings[whole.key], first, last)
    labels = {}
    for name, table in data.labels.items():
        inherited = {key: (table[whole], start) for key, (whole, start) in origins.items() if whole in table}
        moved = {key: _moved(*pair) if name.startswith("span") else pair[0] for key, pair in inherited.items()}
        labels[name] = table if name.startswith("spk") else table | moved
    new = data_dir_of(utterances)
    joined: DataDir = dataclasses.replace(
        data,
        utterances=utterances,
        transcripts=data.transcripts | new.transcripts,
        speakers=data.speakers | new.speakers,
        labels=labels,
        readings=readings,
    ).select((data.transcripts.keys() | data.skipped.keys() | origins.keys()) - pieces.keys())
    return CheckedSet(joined, *({key: table[key] for key in new.transcripts} for table in (seconds, rates)))  # type: ignore[arg-type]


def covering(pieces: Sequence[Piece], seconds: float, words: int) -> list[Piece]:
    """The pieces, stretched so that no moment and no word is left out: a test must not drop what is hard."""
    joints = [
        ((before[1] + after[0]) / 2, before[3])
        for before, after in itertools.pairwise(pieces)
        if before[3] == after[2]  # otherwise there is no telling on which side the words between them lie
    ]
    edges = itertools.pairwise([(0.0, 0), *joints, (seconds, words)])
    return [(start, end, first, last) for (start, first), (end, last) in edges]


def _between(slots: Slots, first: int, last: int) -> Slots:
    """Places count the words of the usual readings. A token that is cut in two keeps that reading alone."""
    found, place = [], 0
    for slot in slots:
        usual = slot[0][max(first - place, 0) : max(last - place, 0)]
        found += [slot if len(usual) == len(slot[0]) else [usual]] if usual else []
        place += len(slot[0])
    return found


def _moved(spans: str, seconds: float) -> str:
    fields = spans.split()
    times = [max((parse_number(field) or 0.0) - seconds, 0) for field in fields]
    return " ".join(f"{times[n]:g} {times[n + 1]:g} {fields[n + 2]}" for n in range(0, len(fields), 3) if times[n + 1])
