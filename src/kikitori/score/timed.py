"""Scoring by recording, as sclite does: which segment a timed word belongs to, and which alternative was said."""

import bisect
import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array
from kikitori.base.errors import counted, examples
from kikitori.io.ctm import TimedWord

_CHANNELS = {"a": "1", "b": "2"}


class Segment(NamedTuple):
    key: str
    recording: str
    channel: str  # "" takes the words of any channel that no other segment of the recording names
    start: float
    end: float  # may be infinite
    ignored: bool = False


class Dealt(NamedTuple):
    words: dict[str, list[str]]  # by segment, for those that are scored and whose channel the CTM has
    outside: list[str]  # the places of words that lie in no segment; they are in `words` all the same
    ignored: list[str]  # the places of words that lie in no segment and fell to one that is not scored
    unknown: dict[str, int]  # the number of words in each recording and channel that has no segment
    overlapping: list[str]  # segments that begin before an earlier one of their channel ends

    def warnings(self) -> list[str]:
        notes = (
            (len(self.outside), "word", "outside every segment, scored with the next one or the last", self.outside),
            (len(self.ignored), "word", "not scored, beside a segment that is to be ignored", self.ignored),
            (
                sum(self.unknown.values()),
                "word",
                "not scored, in recordings or channels with no reference",
                self.unknown,
            ),
            (len(self.overlapping), "segment", "overlapped by an earlier one, which gets the words", self.overlapping),
        )
        return [f"{counted(count, noun)} {what}: {examples(list(own))}." for count, noun, what, own in notes if count]


def deal_words(ctm: Mapping[tuple[str, str], Sequence[TimedWord]], segments: Iterable[Segment]) -> Dealt:
    """Each segment in turn takes words until one has its middle at or past the segment's end. The last takes the rest.

    The channels A and B are 1 and 2, and the case of a recording's name counts only where it tells two apart.
    """
    tracks: dict[tuple[str, str], list[Segment]] = defaultdict(list)
    for segment in sorted(segments, key=lambda own: own.start):
        tracks[segment.recording, _channel(segment.channel)].append(segment)
    names = {recording.casefold(): recording for recording, _ in tracks} | {name: name for name, _ in tracks}
    dealt = Dealt({}, [], [], {}, [])
    heard: dict[tuple[str, str], list[TimedWord]] = defaultdict(list)
    for (recording, channel), words in sorted(ctm.items()):
        name = names.get(recording) or names.get(recording.casefold(), "")
        if track := next((own for own in ((name, _channel(channel)), (name, "")) if own in tracks), None):
            heard[track] += words
        else:
            dealt.unknown[f"{recording} {channel}"] = len(words)
    for track, words in heard.items():
        _deal_track(sorted(words, key=lambda word: word.start), tracks[track], dealt)
    return dealt


def _channel(name: str) -> str:
    return _CHANNELS.get(name.lower(), name.lower())


def _deal_track(words: Sequence[TimedWord], segments: Sequence[Segment], dealt: Dealt) -> None:
    starts, reached = [own.start for own in segments], list(itertools.accumulate((own.end for own in segments), max))
    dealt.overlapping.extend(own.key for own, time in zip(segments[1:], reached, strict=False) if own.start < time)
    dealt.words.update((own.key, []) for own in segments if not own.ignored)
    # sclite holds the ends in single precision, which decides for a word whose middle is right on one.
    ends, index = np.array([own.end for own in segments], np.float32).tolist(), 0
    for word in words:
        middle = word.start + word.duration / 2
        while index + 1 < len(segments) and middle >= ends[index]:
            index += 1
        segment, begun = segments[index], bisect.bisect_right(starts, middle)
        if not segment.ignored:
            dealt.words[segment.key].append(word.word)
        if not begun or middle > reached[begun - 1]:
            place = f"{word.word} at {word.start:.2f} s of {segment.recording}"
            (dealt.ignored if segment.ignored else dealt.outside).append(place)


def closest_reference(slots: Sequence[Sequence[Sequence[str]]], hypothesis: Sequence[str]) -> list[str]:
    """The words of one alternative from each slot, chosen for the fewest errors.

    Ties go to the most correct words, and then to the earlier alternative. Words are compared as they are.
    """
    if all(len(slot) == 1 for slot in slots):
        return [word for (words,) in slots for word in words]
    ids: dict[str, int] = {}
    heard = np.array([ids.setdefault(word, len(ids)) for word in hypothesis], np.int64)
    error = len(heard) + 1  # the cost of one; a correct word costs -1, so that all of them outweigh no error
    insertions = error * np.arange(len(heard) + 1)

    def after(costs: Array, words: Iterable[str], heard: Array) -> Array:
        """From the least cost of reaching each position in `heard` before these words, that after them."""
        for word in words:
            diagonal = costs[:-1] + np.where(heard == ids.get(word, -1), -1, error)
            costs = costs + error
            costs[1:] = np.minimum(costs[1:], diagonal)
            costs = np.minimum.accumulate(costs - insertions) + insertions
        return costs

    costs, remaining = insertions, []  # for each slot with a choice, the least cost of all that follows it
    for slot in reversed(slots):
        if len(slot) > 1:
            remaining.append(costs[::-1])
        costs = np.min([after(costs, reversed(words), heard[::-1]) for words in slot], axis=0)
    costs, chosen = insertions, list[str]()
    for slot in slots:
        options = [after(costs, words, heard) for words in slot]
        best = int((np.array(options) + remaining.pop()).min(axis=1).argmin()) if len(slot) > 1 else 0
        costs = options[best]
        chosen += slot[best]
    return chosen
