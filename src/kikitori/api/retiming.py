"""The times of an annotation file are hints.

Each passage is first aligned within its own interval. Where that leaves doubt, it is aligned again together with its
neighbours, as one plain transcript in a wider window. If much of a recording is in doubt, as when its subtitles are
late or drift, that is done for all of it. The new times count if they agree with those of the neighbours.
"""

import itertools
import logging
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kikitori.api.placing import Aligned, about_slots
from kikitori.api.results import Problem
from kikitori.base.arrays import Array, offsets_of
from kikitori.io.audio import probe
from kikitori.io.datadir import Utterance
from kikitori.lang.slots import Slot

log = logging.getLogger(__name__)

Scripts = Mapping[str, Sequence[Slot]]
Align = Callable[[Sequence[Utterance], Scripts], dict[str, Aligned | str]]


@dataclass(frozen=True)
class RetimingThresholds:
    """Times are in seconds."""

    edge: float = 0.04  # a word so near the end of its interval may go on beyond it
    least_confidence: float = 0.5  # of the first and the last word, which may belong outside it
    window: float = 1.0  # on each side of passages in doubt
    most_faulty: float = 0.3  # share of a recording's passages with a problem, above which all its times are doubted
    wide_window: float = 10.0  # on each side then, and further by this share of the time, for a drift
    drift: float = 0.05
    neighbours: int = 3  # on each side, whose median shift is the usual one
    tolerance: float = 0.75  # by which a passage may miss its interval, once that has the usual shift
    small_shift: float = 0.5  # with a usual one below this, the first alignment may be right
    for_adapting: int = 20  # other utterances of a speaker that are aligned along, to adapt on
    for_channels: int = 10  # utterances of a speaker that are tried on each channel


LIMITS = RetimingThresholds()


def realigned(align: Align, speech: Sequence[Utterance], slots: Scripts) -> list[Aligned | str]:
    """A result for each utterance."""
    first = align(speech, slots)
    by_recording = defaultdict(list)
    for utterance in sorted(speech, key=lambda utterance: utterance.clip.start):
        if utterance.has_rough_times and slots[utterance.key]:
            by_recording[utterance.clip.recording].append(utterance)
    chains = dict(pair for passages in by_recording.values() for pair in _chains(passages, first))
    if not chains:
        return [first[utterance.key] for utterance in speech]

    scripts = {joined.key: _joined_slots(chain, slots) for joined, chain in chains.items()}
    again = align([*chains, *_for_adapting(speech, chains)], {**slots, **scripts})
    second: dict[str, Aligned] = {}
    for joined, chain in chains.items():
        if isinstance(result := again[joined.key], Aligned):
            second |= dict(_split(result, chain, slots))
    chosen = dict(first)
    for passages in by_recording.values():
        chosen |= _choose([u for u in passages if u.key in second], first, second, slots)
    return [chosen[utterance.key] for utterance in speech]


def _chains(
    passages: Sequence[Utterance], first: Mapping[str, Aligned | str]
) -> Iterator[tuple[Utterance, list[Utterance]]]:
    """The runs of one speaker's passages to align again, each with an utterance for its window."""
    faulty = {u.key for u in passages if isinstance(result := first[u.key], str) or result.problems}
    is_off = len(faulty) > LIMITS.most_faulty * len(passages)
    streams = defaultdict(list)
    for utterance in passages:
        streams[utterance.speaker, utterance.clip.channel].append(utterance)
    for stream in streams.values():
        doubts = np.array([is_off or u.key in faulty or _may_go_on(u, first[u.key]) for u in stream])
        overlaps = np.array([_end(a) > b.clip.start + LIMITS.edge for a, b in itertools.pairwise(stream)], bool)
        doubts[:-1] |= overlaps
        wanted = np.convolve(doubts, np.ones(3))[1:-1] > 0
        runs: list[list[Utterance]] = []
        for index in np.flatnonzero(wanted).tolist():
            utterance = stream[index]
            reach = 2 * _window(utterance, is_off)
            if index and wanted[index - 1] and utterance.clip.start - max(map(_end, runs[-1][-3:])) < reach:
                runs[-1].append(utterance)
            else:
                runs.append([utterance])
        for run in runs:
            start = max(round(run[0].clip.start - _window(run[0], is_off), 2), 0)
            end = max(map(_end, run)) + _window(run[-1], is_off)
            clip = run[0].clip._replace(start=start, end=end if end < math.inf else None)
            earlier = tuple(word for u in run for word in u.earlier)
            yield Utterance(f"{run[0].key}\t", run[0].speaker, (), clip, earlier=earlier), run


def _end(utterance: Utterance) -> float:
    return math.inf if utterance.clip.end is None else utterance.clip.end


def _window(utterance: Utterance, is_off: bool) -> float:
    return LIMITS.wide_window + LIMITS.drift * utterance.clip.start if is_off else LIMITS.window


def _may_go_on(utterance: Utterance, result: Aligned | str) -> bool:
    if isinstance(result, str) or not result.found:
        return False
    first, last = result.found[0].word, result.found[-1].word
    touches = 0 < utterance.clip.start > first.start - LIMITS.edge or _end(utterance) < last.end + LIMITS.edge
    return touches or min(first.confidence, last.confidence) < LIMITS.least_confidence


def _joined_slots(chain: Sequence[Utterance], slots: Scripts) -> list[Slot]:
    """Between two passages that lie apart, other speech is to be expected."""
    joined: list[Slot] = []
    for before, utterance in zip([None, *chain], chain, strict=False):
        head, *rest = slots[utterance.key]
        is_apart = before is None or utterance.clip.start - _end(before) > LIMITS.window
        joined += [head._replace(breaks=(True, head.breaks[1]), tags=(is_apart or head.tags[0], head.tags[1])), *rest]
    return [*joined[:-1], joined[-1]._replace(tags=(joined[-1].tags[0], True))]


def _for_adapting(speech: Sequence[Utterance], chains: Mapping[Utterance, Sequence[Utterance]]) -> Iterator[Utterance]:
    chained = {utterance.key for chain in chains.values() for utterance in chain}
    room = dict.fromkeys((joined.speaker for joined in chains), LIMITS.for_adapting)
    for utterance in speech:
        if utterance.key not in chained and room.get(utterance.speaker):
            room[utterance.speaker] -= 1
            yield utterance


def _split(result: Aligned, chain: Sequence[Utterance], slots: Scripts) -> Iterator[tuple[str, Aligned]]:
    """Untranscribed speech between two passages goes with the later one."""
    offsets = offsets_of([len(slots[utterance.key]) for utterance in chain]).tolist()
    cuts = np.searchsorted([token.slot for token in result.found], offsets).tolist()
    for number, (utterance, (first, end)) in enumerate(zip(chain, itertools.pairwise(offsets), strict=True)):
        found = [token._replace(slot=token.slot - first) for token in result.found[cuts[number] : cuts[number + 1]]]
        problems = []
        for problem in result.problems:
            low, high = max(problem.first_word, first), min(problem.end_word, end)
            is_last = problem.first_word == end == offsets[-1]
            if low < high or (
                problem.first_word == problem.end_word and (first <= problem.first_word < end or is_last)
            ):
                problems.append(about_slots(problem, slots[utterance.key], low - first, high - first))
        yield utterance.key, Aligned(found, list(filter(None, problems)), result.duration)


def _choose(
    passages: Sequence[Utterance], first: Mapping[str, Aligned | str], second: Mapping[str, Aligned], slots: Scripts
) -> dict[str, Aligned]:
    """Of one recording, the second results that are to be used."""
    if not passages:
        return {}
    given = np.array([(u.clip.start, u.clip.end or u.clip.start + second[u.key].duration) for u in passages])
    found = np.array([_extent(second[utterance.key]) for utterance in passages])
    usual = _usual_shifts(given, found, np.array([_good_share(second[u.key], slots[u.key]) > 0.5 for u in passages]))
    expected = given + usual[:, None]
    fits = (found[:, 0] < expected[:, 1] + LIMITS.tolerance) & (found[:, 1] > expected[:, 0] - LIMITS.tolerance)
    chosen = {}
    for number, utterance in enumerate(passages):
        old, new, script = first[utterance.key], second[utterance.key], slots[utterance.key]
        if isinstance(old, Aligned) and abs(usual[number]) < LIMITS.small_shift:
            start, end = _extent(old)
            is_elsewhere = not old.problems and not found[number, 0] < (start + end) / 2 < found[number, 1]
            if not fits[number] or is_elsewhere or _good_share(old, script) > _good_share(new, script):
                continue
        problems = [p for p in new.problems if p.kind != "untranscribed" or _is_missed(p, expected, found, number)]
        if new.found and not fits[number]:
            problems.append(Problem("mismatch", *_extent(new), " ".join(slot.written for slot in script)))
        duration = old.duration if isinstance(old, Aligned) else 0.0
        chosen[utterance.key] = Aligned(new.found, problems, duration)
    if np.abs(usual).max() >= LIMITS.small_shift:
        recording = passages[0].clip.recording
        log.info("%s: the speech lies %+.1f to %+.1f s from its times.", recording, usual.min(), usual.max())
    return chosen


def _extent(result: Aligned) -> tuple[float, float]:
    return (result.found[0].word.start, result.found[-1].word.end) if result.found else (math.nan, math.nan)


def _good_share(result: Aligned, script: Sequence[Slot]) -> float:
    doubted = {slot for problem in result.problems for slot in range(problem.first_word, problem.end_word)}
    return len({token.slot for token in result.found} - doubted) / len(script)


def _usual_shifts(given: Array, found: Array, is_sure: Array) -> Array:
    """A passage's own shift is the least that would put its words within its interval."""
    early, late = (found - given)[is_sure].T
    shifts = np.where(early * late > 0, np.where(np.abs(early) < np.abs(late), early, late), 0)
    if not len(shifts):
        return np.zeros(len(given))
    medians = [np.median(shifts[max(n - LIMITS.neighbours, 0) : n + LIMITS.neighbours + 1]) for n in range(len(shifts))]
    return np.asarray(np.interp(given[:, 0], given[is_sure, 0], medians))


def _is_missed(problem: Problem, expected: Array, found: Array, number: int) -> bool:
    """Is this speech within an interval, and not among the words of another passage?"""
    middle = (problem.start + problem.end) / 2
    within, among = ((spans[:, 0] <= middle) & (middle <= spans[:, 1]) for spans in (expected, found))
    return bool(among[number] or (within[max(number - 1, 0) : number + 1].any() and not among.any()))


def with_heard_channels(
    align: Align, speech: Sequence[Utterance], slots: Scripts
) -> tuple[list[Utterance], dict[str, int]]:
    """Where loudness could not tell whose channel is which, the words do. Also gives those channels by utterance."""
    tried: Counter[tuple[str, str]] = Counter()
    trials = {}
    for utterance in (utterance for utterance in speech if utterance.guessed_channel):
        tried[who := (utterance.clip.recording, utterance.speaker)] += 1
        for channel in range(probe(utterance.clip).channels if tried[who] <= LIMITS.for_channels else 0):
            clip = utterance.clip._replace(channel=channel)
            key, speaker = f"{utterance.key}\t{channel}", f"{who}{channel}"
            trials[key] = (Utterance(key, speaker, (), clip), slots[utterance.key], who)
    scores: dict[tuple[str, str], dict[int, float]] = defaultdict(lambda: defaultdict(float))
    results = (
        align([trial[0] for trial in trials.values()], {key: trial[1] for key, trial in trials.items()})
        if trials
        else {}
    )
    for key, (trial, _, who) in trials.items():
        found = result.found if isinstance(result := results[key], Aligned) else []
        scores[who][trial.clip.channel or 0] += sum(token.word.confidence for token in found)
    best = {who: max(by_channel, key=by_channel.__getitem__) for who, by_channel in scores.items()}
    channels = {u.key: best[u.clip.recording, u.speaker] for u in speech if u.guessed_channel}
    return [
        replace(u, clip=u.clip._replace(channel=channels[u.key])) if u.key in channels else u for u in speech
    ], channels
