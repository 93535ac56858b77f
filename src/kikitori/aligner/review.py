"""Second thoughts on the best path: dropping what fits only by chance, and bringing back what may be right."""

from typing import NamedTuple

import numpy as np

from kikitori.aligner.item import UNKNOWN_LEAD, ScoredUtterance
from kikitori.aligner.search import Path
from kikitori.base.arrays import Array

SURE = 2.2  # by chance, the mean level of n frames strays by about 0.8 / sqrt(n)
_BENEFIT = 0.4  # of the doubt, likewise over sqrt(n), for words that the search kept
_DECOYS, _HARD_SPEECH = 3, 3.0
_PLAIN = (0.08, 0.14)  # so far below or above the lead that words need, decoys would change nothing
_LEAST_LEAD, _LEAD_SHARE = (
    0.06,
    0.3,
)  # over the decoys, which words need to keep their times; the share is of the speaker's
_FEW_WORDS = 3  # so few keep their times on speech that they do not fit
_MOST_FORCED = 200  # words
_PHONE_SECONDS = (0.03, 0.3)  # of speech for each phone; half the least or twice the most may still be right
_EDGE_GAIN = 0.35  # of the speaker's lead; spoken words gain more
_UNKNOWN_SECONDS = (0.15, 2.0)
_ISLAND_WORDS = 12  # no longer run of words fits by chance
_SPEECH_MODULATION = 0.5  # of that of the aligned words


class Hole(NamedTuple):
    """Between two aligned words, or one and an end, where there is a gap."""

    first: int
    end: int
    first_word: int
    end_word: int


def holes_of(path: Path, count: int) -> list[Hole]:
    words = np.concatenate([[-1], path.words, [count]])
    spoken = np.concatenate([[0], np.flatnonzero(path.words >= 0) + 1, [len(words) - 1]])
    after = np.unique(np.searchsorted(spoken, np.flatnonzero(path.labels < 0) + 1))
    after = np.union1d(after, np.flatnonzero(np.diff(words[spoken]) > 1) + 1)
    bounds = zip(spoken[after - 1].tolist(), spoken[after].tolist(), strict=True)
    return [Hole(left, right - 1, int(words[left]) + 1, int(words[right])) for left, right in bounds]


def speech_frames(recording: ScoredUtterance, path: Path) -> Array:
    """Speech as plain as that of the words, whatever it says."""
    spoken = path.words >= 0
    depth = np.median(recording.modulation[spoken]) if spoken.any() else 0
    return np.asarray(recording.telling & (recording.modulation > _SPEECH_MODULATION * depth))


def reviewed(recording: ScoredUtterance, path: Path) -> tuple[Path, list[Hole]]:
    """Also returns where the words keep their times in spite of a bad fit."""
    count, doubted = len(recording.words), []
    if count and recording.silent:
        return _emptied(path), []
    speech, leads, spoken = speech_frames(recording, path), recording.leads(path), path.spoken
    holes = [hole for hole in holes_of(path, count) if hole.first_word < hole.end_word]
    islands = np.subtract([*(hole.first_word for hole in holes), count], [0, *(hole.end_word for hole in holes)])
    if islands.max() < _ISLAND_WORDS and 2 * len(spoken) < count and 2 * len(leads) < speech.sum():
        path = _emptied(path)
    elif len(leads) and 0 < len(spoken) <= _MOST_FORCED and leads.mean() < max(UNKNOWN_LEAD, SURE / len(leads) ** 0.5):
        margin = _margin(recording, recording.words[spoken], path, 0)
        if margin < -_BENEFIT / len(leads) ** 0.5:
            path = _emptied(path)
        elif margin < 0:
            doubted.append(Hole(0, len(speech), 0, count))
    for hole in holes_of(path, count):
        if _fill(recording, path, hole, int(speech[hole.first : hole.end].sum())):
            doubted.append(hole)
        elif hole.end_word - hole.first_word > _FEW_WORDS and not _restore_unknown(recording, path, hole, speech):
            _trim(recording, path, hole.first_word - 1, hole.first_word - 2)
            _trim(recording, path, hole.end_word, hole.end_word + 1)
    return path, doubted


def _emptied(path: Path) -> Path:
    labels, pdfs, words = np.full((3, len(path.labels)), -1, np.int32)
    return Path(labels, pdfs, path.heard, words)


def _margin(recording: ScoredUtterance, words: Array, path: Path, first: int) -> float:
    """By how much more than they must the words beat others that are drawn at random, on the very same frames."""
    end, random, phones = (
        first + len(path.labels),
        np.random.default_rng(len(path.labels)),
        recording.sizes(words).sum(),
    )
    leads, needed = recording.leads(path, first), max(_LEAST_LEAD, _LEAD_SHARE * recording.levels.lead)
    if len(words) < len(recording.words):  # the rest fits, so in hard speech these are likely just the hardest words
        needed -= _LEAST_LEAD * min(_HARD_SPEECH * (recording.levels.caution - 1), 1.5)
    if not len(leads):
        return -np.inf
    if not -_PLAIN[0] < leads.mean() - needed < _PLAIN[1]:
        return float(leads.mean() - needed)
    background, telling = recording.background.between(first, end), recording.telling[first:end]
    decoys = (recording.force(recording.decoy(phones, random), first, end) for _ in range(_DECOYS))
    ours, *others = (background.level(own.heard)[telling].sum() for own in (path, *decoys) if own)
    return float(((ours - np.mean(others)) / len(leads) if others else leads.mean()) - needed)


def _fill(recording: ScoredUtterance, path: Path, hole: Hole, speech: int) -> bool:
    """Force the hole's words onto its frames of `speech`, unless they do not seem to belong there."""
    words, missing = recording.words, recording.words[hole.first_word : hole.end_word]
    if not 0 < len(missing) <= _MOST_FORCED:
        return False
    seconds, (least, most) = recording.shift * speech / recording.sizes(missing).sum(), _PHONE_SECONDS
    if not least / 2 <= seconds <= 2 * most:
        return False
    if len(missing) > _FEW_WORDS or len(missing) == len(words) or not least <= seconds <= most:
        alone = recording.force(missing, hole.first, hole.end)
        if alone is None or _margin(recording, missing, alone, hole.first) < 0:
            return False
    return _realign(recording, path, hole, hole.first_word - 1, hole.end_word + 1)


def _realign(recording: ScoredUtterance, path: Path, hole: Hole, first_word: int, end_word: int) -> bool:
    """Force words onto the hole. Those next to it gave up frames to the gap's pauses, so they may be among them."""
    first_word, end_word = max(first_word, 0), min(end_word, len(recording.words))
    timed = np.flatnonzero((path.words >= first_word) & (path.words < end_word))
    first, end = int(timed.min(initial=hole.first)), int(timed.max(initial=hole.end - 1)) + 1
    if forced := recording.force(recording.words[first_word:end_word], first, end):
        _paste(path, forced, first, first_word)
    return forced is not None


def _restore_unknown(recording: ScoredUtterance, path: Path, hole: Hole, speech: Array) -> bool:
    """An unknown word fits no better than a gap, which takes it along. Give it the hole's speech, if short."""
    frames = np.flatnonzero(speech[hole.first : hole.end])
    if not _UNKNOWN_SECONDS[0] <= len(frames) * recording.shift <= _UNKNOWN_SECONDS[1]:
        return False
    early = frames[0] < hole.end - hole.first - frames[-1]
    edge, inner = (hole.first_word, hole.first_word - 1) if early else (hole.end_word - 1, hole.end_word)
    if not recording.is_unknown(edge) or not 0 <= inner < len(recording.words):
        return False
    return _realign(recording, path, hole, min(edge, inner), max(edge, inner) + 1)


def _trim(recording: ScoredUtterance, path: Path, edge: int, inner: int) -> None:
    """Drop the word at the `edge` of unspoken ones if it has only taken a badly fitting end from the `inner` one."""
    own, other = (np.flatnonzero(path.words == word) for word in (edge, inner))
    if min(edge, inner) < 0 or not len(own) or not len(other) or recording.is_unknown(edge):
        return
    first, end = min(own[0], other[0]), max(own[-1], other[-1]) + 1
    if end - first == len(own) + len(other) and (alone := recording.force(recording.words[[inner]], first, end)):
        gain = np.sum((path.heard[first:end] - alone.heard) / recording.background.spread[first:end]) / len(own)
        if gain < _EDGE_GAIN * recording.levels.lead:
            _paste(path, alone, first, inner)


def _paste(path: Path, part: Path, first: int, first_word: int) -> None:
    part.words[part.words >= 0] += first_word
    for column, new in zip(path, part, strict=True):
        column[first : first + len(new)] = new
