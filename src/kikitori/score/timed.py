"""Scoring by recording: which timed words are scored, and to which segment of the reference each belongs.

Words are dealt out as sclite does it. But sclite takes a reference to cover its whole recording, and people often
transcribe only a part. So words are not scored where the reference has nothing to say.
"""

import bisect
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kikitori.base.errors import counted, examples
from kikitori.io.ctm import TimedWord
from kikitori.io.stm import Slot
from kikitori.score.alternatives import closest_reference as closest_reference

_CHANNELS = {"a": "1", "b": "2"}
_COLLAR_SECONDS = 1.0  # by which people's times may be off


class Segment(NamedTuple):
    key: str
    recording: str
    channel: str  # "" takes the words of any channel that no other segment of the recording names
    start: float
    end: float  # may be infinite
    ignored: bool = False


class TranscribedTime:
    """From the first segment of a recording to its last, but for gaps of more than `longest_pause` seconds."""

    def __init__(self, segments: Iterable[Segment], longest_pause: float = math.inf) -> None:
        self._starts: list[float] = []
        self._ends: list[float] = []
        for segment in sorted(segments, key=lambda segment: segment.start):
            if self._ends and segment.start <= self._ends[-1] + longest_pause:
                self._ends[-1] = max(self._ends[-1], segment.end)
            else:
                self._starts.append(segment.start)
                self._ends.append(segment.end)

    def includes(self, time: float, collar: float = 0.0) -> bool:
        begun = bisect.bisect_right(self._starts, time + collar)
        return begun > 0 and time - collar <= self._ends[begun - 1]

    def slots(self, word: str, time: float) -> list[Slot]:
        """What is scored of a word at that time. Just outside, it is optional: it counts only if it is right."""
        if self.includes(time):
            return [((word,),)]
        return [((), (word,))] if self.includes(time, _COLLAR_SECONDS) else []


@dataclass
class DealtWords:
    slots: dict[str, list[Slot]] = field(default_factory=dict)  # by scored segment, if the CTM has its channel
    untranscribed: list[str] = field(default_factory=list)  # the places of words outside the transcribed time
    between: list[str] = field(default_factory=list)  # of words in a pause; they are in `slots` all the same
    ignored: list[str] = field(default_factory=list)  # of words in a pause that fell to an ignored segment
    unknown: dict[str, int] = field(default_factory=dict)  # the number of words in each channel that has no segment
    overlapping: list[str] = field(default_factory=list)  # segments that begin before an earlier one ends

    def warnings(self) -> list[str]:
        unknown_words = sum(self.unknown.values())
        notes = (
            (len(self.untranscribed), "word", "outside the transcribed time, counted as no error", self.untranscribed),
            (len(self.between), "word", "between two segments, scored with the second", self.between),
            (len(self.ignored), "word", "not scored, beside a segment that is to be ignored", self.ignored),
            (unknown_words, "word", "not scored, in recordings or channels with no reference", list(self.unknown)),
            (len(self.overlapping), "segment", "overlapped by an earlier one, which gets the words", self.overlapping),
        )
        return [f"{counted(count, noun)} {what}: {examples(places)}." for count, noun, what, places in notes if count]


def deal_words(
    ctm: Mapping[tuple[str, str], Sequence[TimedWord]], segments: Iterable[Segment], longest_pause: float = math.inf
) -> DealtWords:
    """Each segment in turn takes words until one has its middle at or past the segment's end.

    The channels A and B are 1 and 2, and the case of a recording's name counts only where it tells two apart.
    """
    tracks: dict[tuple[str, str], list[Segment]] = defaultdict(list)
    by_recording = defaultdict(list)
    for segment in sorted(segments, key=lambda segment: segment.start):
        tracks[segment.recording, _channel(segment.channel)].append(segment)
        by_recording[segment.recording].append(segment)
    names = {name.casefold(): name for name in by_recording} | {name: name for name in by_recording}
    dealt = DealtWords()
    heard: dict[tuple[str, str], list[TimedWord]] = defaultdict(list)
    for (recording, channel), words in sorted(ctm.items()):
        name = names.get(recording) or names.get(recording.casefold(), "")
        if track := next(filter(tracks.__contains__, [(name, _channel(channel)), (name, "")]), None):
            heard[track] += words
        else:
            dealt.unknown[f"{recording} {channel}"] = len(words)
    for track, words in heard.items():
        transcribed = TranscribedTime(by_recording[track[0]], longest_pause)  # one side may be silent for long
        _deal_track(sorted(words, key=lambda word: word.start), tracks[track], transcribed, dealt)
    return dealt


def _channel(name: str) -> str:
    return _CHANNELS.get(name.lower(), name.lower())


def _deal_track(
    words: Sequence[TimedWord], segments: Sequence[Segment], transcribed: TranscribedTime, dealt: DealtWords
) -> None:
    reached = itertools.accumulate((segment.end for segment in segments), max)
    dealt.overlapping += [
        segment.key for segment, time in zip(segments[1:], reached, strict=False) if segment.start < time
    ]
    dealt.slots.update((segment.key, []) for segment in segments if not segment.ignored)
    spoken = TranscribedTime(segments, longest_pause=0)
    # sclite holds the ends in single precision, which decides for a word whose middle is right on one.
    ends = np.array([segment.end for segment in segments], np.float32).tolist()
    index = 0
    for word in words:
        middle = word.start + word.duration / 2
        is_transcribed = transcribed.includes(middle)
        while index + 1 < len(segments) and middle >= ends[index]:
            if not is_transcribed and middle - ends[index] < segments[index + 1].start - middle:
                break  # a word at the edge of an untranscribed stretch goes to the nearer segment
            index += 1
        segment = segments[index]
        if not segment.ignored:
            dealt.slots[segment.key] += transcribed.slots(word.word, middle)
        if not spoken.includes(middle):
            in_pause = dealt.ignored if segment.ignored else dealt.between
            places = in_pause if is_transcribed else dealt.untranscribed
            places.append(f"{word.word} at {word.start:.2f} s of {segment.recording}")
