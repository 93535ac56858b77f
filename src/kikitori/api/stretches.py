"""What an annotation file has no text for: its empty annotations, and the speech between its annotations.

That speech is cut at pauses and wherever the voice changes, and each stretch goes to the tier of its speaker.
"""

import dataclasses
import itertools
import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array
from kikitori.base.errors import counted, examples
from kikitori.base.options import FeatureOptions
from kikitori.features.activity import find_pauses, is_silent, speech_frames
from kikitori.features.analysis import analyse
from kikitori.features.cepstra import decibels
from kikitori.features.spectrum import frame_seconds
from kikitori.io.annotations import Interval, Tier, plain_suffix
from kikitori.io.annotations.authorship import is_untouched_draft
from kikitori.io.audio import Clip, UnusableAudio, read_blocks
from kikitori.io.datadir import Utterance
from kikitori.io.sets import SourceSet
from kikitori.jobs.runner import Jobs
from kikitori.jobs.sharding import split_evenly
from kikitori.train.voices import CHANGE_COSTS, best_speakers, voice_scores

log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class StretchThresholds:
    """Times are in seconds."""

    pause: float = 0.6  # that ends a stretch
    margin: float = 0.25  # of the pause on each side, which holds the weak sounds at the edges of words
    least_speech: float = 0.2  # less is a click, or the end of a word that an annotation cuts into
    lengths: tuple[float, float] = (4.0, 15.0)  # of the pieces into which a longer stretch is cut
    longest_blank: float = 30.0  # interval of a TextGrid that can be meant for one utterance
    least_example: float = 1.0  # of a speaker's speech, to know their voice by


LIMITS = StretchThresholds()
_NEW_TIER = Tier("text", ())


class _Stretch(NamedTuple):
    tier: int
    start: float
    end: float
    seems_another: bool = False  # the user put it on this tier, but the voice is more like another's


def to_draft(
    data: SourceSet, options: FeatureOptions, jobs: Jobs, scratch: Path
) -> tuple[list[Utterance], dict[str, str]]:
    """Utterances for all of that, and for drafts that nobody has touched; and by recording, why any cannot be read."""
    known = {(u.clip.recording, u.tier.name if u.tier else ""): u for u in data.utterances}
    firsts = {name: utterance for (name, _), utterance in known.items()}
    tiers = {name: data.speech_tiers.get(name) or [_NEW_TIER] for name in firsts}
    is_elan = {name: plain_suffix(path) == ".eaf" for name, path in data.annotations.items()}
    options = dataclasses.replace(
        options, kind="mfcc", cepstra=24, mel_bins=36, encoder="", pitch="off", suppress_noise="off"
    )
    tasks = [
        (u.clip._replace(start=0.0, end=None), tiers[name], is_elan.get(name, False)) for name, u in firsts.items()
    ]
    shards = [{"recordings": shard, "options": options} for shard in split_evenly(tasks, [1] * len(tasks), jobs.count)]
    utterances, unusable, odd = [], {}, []
    for name, found in itertools.chain(*jobs.map(scratch / "log" / "stretches", _find_all, shards)):
        if isinstance(found, str):
            unusable[name] = f"{firsts[name].where}: {found}"
            continue
        for number, start, end, seems_another in found:
            tier = tiers[name][number]._replace(intervals=(), empty=())
            like = known.get((name, tier.name)) or (firsts[name] if len(tiers[name]) == 1 else None)
            key = f"{name}-{round(1000 * start):08d}-{number}"
            clip = firsts[name].clip._replace(start=start, end=end)
            where = f"{data.annotations.get(name, clip.source)} at {start:.1f} s"
            utterances.append(Utterance(key, like.speaker if like else f"{name}-{number}", (), clip, where, tier))
            odd += [where] * seems_another
    if odd:
        log.warning(
            "In %s, the voice seems to be another tier's: %s.", counted(len(odd), "empty annotation"), examples(odd)
        )
    return utterances, unusable


def _find_all(
    recordings: Sequence[tuple[Clip, Sequence[Tier], bool]], options: FeatureOptions
) -> list[tuple[str, list[_Stretch] | str]]:
    """A job."""
    found: list[tuple[str, list[_Stretch] | str]] = []
    for clip, tiers, is_elan in recordings:
        try:
            static = analyse(read_blocks(clip, options.sample_rate), options).static
        except UnusableAudio as error:
            found.append((clip.recording, str(error)))
        else:
            found.append((clip.recording, _Recording(static, options, tiers).stretches(is_elan) if len(static) else []))
    return found


class _Recording:
    def __init__(self, static: Array, options: FeatureOptions, tiers: Sequence[Tier]) -> None:
        self._tiers, self._shift = tiers, frame_seconds(options)
        self._level = decibels(static, options)
        self._is_speech = speech_frames(self._level, self._shift) & (not is_silent(static, self._shift))
        spoken = np.array([self._mask([i for i in tier.intervals if not is_untouched_draft(i.text)]) for tier in tiers])
        solos = spoken & (spoken.sum(axis=0) == 1) & self._is_speech
        self._voices = np.flatnonzero(solos.sum(axis=1) * self._shift >= LIMITS.least_example)
        if len(self._voices) < 2:
            self._voices = np.array([spoken.sum(axis=1).argmax()])
        self._scores = np.zeros((len(static), len(self._voices)))
        if len(self._voices) > 1:
            self._scores = voice_scores(static[:, 1:], self._is_speech, solos[self._voices], self._shift)

    def stretches(self, is_elan: bool) -> list[_Stretch]:
        found = [
            _Stretch(number, one.start, one.end)
            for number, tier in enumerate(self._tiers)
            for one in tier.intervals
            if is_untouched_draft(one.text)
        ]
        taken = [one for tier in self._tiers for one in (*tier.intervals, *(tier.empty if is_elan else ()))]
        if is_elan:
            found += [self._empty_annotation(n, one) for n, tier in enumerate(self._tiers) for one in tier.empty]
        edges = sorted({time for tier in self._tiers for one in (*tier.intervals, *tier.empty) for time in one[:2]})
        edges = sorted({0.0, *edges, max([len(self._level) * self._shift, *edges])})
        is_free = ~self._mask(taken)
        new = [
            stretch
            for start, end in itertools.pairwise(edges)
            if is_free[self._frames(start, end)].sum() * self._shift > max((end - start) / 2, LIMITS.least_speech)
            for stretch in self._cut(start, end)
        ]
        return sorted(found + (new if is_elan else self._in_blanks(new)), key=lambda stretch: stretch.start)

    def _empty_annotation(self, number: int, interval: Interval) -> _Stretch:
        """A tier that is nobody's, among those of participants, only marks where speech is."""
        totals = self._scores[self._frames(interval.start, interval.end)].sum(axis=0)
        best, tier = int(self._voices[totals.argmax()]), self._tiers[number]
        overlaps = any(
            one.start < interval.end and interval.start < one.end
            for one in (*self._tiers[best].intervals, *self._tiers[best].empty)
        )
        if not tier.speaker and not tier.intervals and self._tiers[best].speaker and not overlaps:
            return _Stretch(best, interval.start, interval.end)
        behind = totals.max() - totals[self._voices == number]
        return _Stretch(number, interval.start, interval.end, bool((behind > CHANGE_COSTS[1]).any()))

    def _cut(self, start: float, end: float) -> Iterator[_Stretch]:
        frames = self._frames(start, end)
        speech = self._is_speech[frames]
        voices = best_speakers(self._scores[frames], speech, self._shift)
        spoken = np.flatnonzero(speech)
        breaks = (np.diff(spoken) * self._shift > LIMITS.pause) | (np.diff(voices[spoken]) != 0)
        runs = [
            run for run in np.split(spoken, np.flatnonzero(breaks) + 1) if len(run) * self._shift >= LIMITS.least_speech
        ]
        times = [(frames.start + np.array([run[0], run[-1] + 1])) * self._shift for run in runs]
        limits = [start, *((a[1] + b[0]) / 2 for a, b in itertools.pairwise(times)), end]
        for run, (first, last), (low, high) in zip(runs, times, itertools.pairwise(limits), strict=False):
            level = self._level[self._frames(first, last)]
            pauses = find_pauses(level, self._shift, LIMITS.lengths) if last - first > LIMITS.lengths[1] else []
            inner = [first - LIMITS.margin, *(first + self._shift * pause for pause in pauses), last + LIMITS.margin]
            cuts = [min(max(round(min(max(float(time), low), high), 3), start), end) for time in inner]
            yield from (_Stretch(int(self._voices[voices[run[0]]]), a, b) for a, b in itertools.pairwise(cuts))

    def _in_blanks(self, stretches: Sequence[_Stretch]) -> list[_Stretch]:
        """Where the user has set boundaries in a TextGrid and written nothing yet, a draft fills its interval."""
        groups = defaultdict(list)
        for stretch in stretches:
            blanks = self._tiers[stretch.tier].empty
            index = next((n for n, one in enumerate(blanks) if one.start <= stretch.start < one.end), None)
            groups[stretch.tier, index].append(stretch)
        found = []
        for (number, index), group in groups.items():
            blanks = self._tiers[number].empty
            if index is not None:
                start, end = blanks[index][:2]
                was_cut = any(start == one.end or end == one.start for one in blanks[max(index - 1, 0) : index + 2])
                others = [(s.start, s.end) for s in stretches if s.tier != number]
                others += [one[:2] for tier in self._tiers for one in tier.intervals]
                if (
                    was_cut
                    and end - start <= LIMITS.longest_blank
                    and not any(a < end and start < b for a, b in others)
                ):
                    group = [_Stretch(number, start, end)]
            found += group
        return found

    def _frames(self, start: float, end: float) -> slice:
        return slice(*(round(min(time / self._shift, len(self._level))) for time in (start, end)))

    def _mask(self, intervals: Sequence[Interval]) -> Array:
        mask = np.zeros(len(self._level), bool)
        for interval in intervals:
            mask[self._frames(interval.start, interval.end)] = True
        return mask
