"""From the best path to an alignment: what is kept, what is dropped, and what is reported."""

from typing import NamedTuple

import numpy as np

from kikitori.aligner.activity import is_silent
from kikitori.aligner.confidence import Fit, confidences
from kikitori.aligner.item import Recording
from kikitori.aligner.results import Alignment, Phone, Problem, Word
from kikitori.aligner.search import Path
from kikitori.arrays import Array
from kikitori.hmm.topology import label_starts_phone, phone_of_label
from kikitori.lang.lexicon import BEGIN, POSITIONS, SILENCE_ID, SPOKEN_NOISE_ID, LexiconArrays

FEW_WORDS = 3  # so few keep their times on speech that they do not fit
MOST_FORCED = 200  # words
KEPT_SHARE = 0.4  # of the speaker's lead over chance, which more words need to keep their times
PHONE_SECONDS = (0.03, 0.25)  # of speech for each phone, between which words may belong to it
SPEECH_MODULATION = 0.5  # of that of the aligned words
SPEECH_SECONDS = 0.4  # the least that is reported
TAG_SECONDS = 5.0  # the most that a tag explains
BRIDGED_SECONDS = 1.5
ISLAND_WORDS, ISLAND_SHARE = 12, 0.3
DOUBT, DOUBTFUL_WORDS = 0.3, 4


class Hole(NamedTuple):
    """Between two aligned words, or one and an end, where there is a gap."""

    first: int
    end: int
    first_word: int
    end_word: int


def runs(mask: Array) -> list[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def holes_of(path: Path, count: int) -> list[Hole]:
    words = np.concatenate([[-1], path.words, [count]])
    spoken = np.concatenate([[0], np.flatnonzero(path.words >= 0) + 1, [len(words) - 1]])
    after = np.unique(np.searchsorted(spoken, np.flatnonzero(path.labels < 0) + 1))
    after = np.union1d(after, np.flatnonzero(np.diff(words[spoken]) > 1) + 1)
    bounds = zip(spoken[after - 1].tolist(), spoken[after].tolist(), strict=True)
    return [Hole(left, right - 1, int(words[left]) + 1, int(words[right])) for left, right in bounds]


def speech_frames(recording: Recording, path: Path) -> Array:
    """Speech, whatever it says."""
    spoken = path.words >= 0
    depth = np.median(recording.modulation[spoken]) if spoken.any() else 0
    return np.asarray(recording.telling & (recording.modulation > SPEECH_MODULATION * depth))


def reviewed(recording: Recording, path: Path) -> tuple[Path, list[Hole]]:
    """Drop what fits only by chance, and bring back what may be right. Also returns the holes that were filled."""
    count, filled = len(recording.words), []
    if count and is_silent(recording.static, recording.shift):
        return _emptied(path), []
    speech = speech_frames(recording, path)
    for hole in holes_of(path, count):
        if _fill(recording, path, hole, int(speech[hole.first : hole.end].sum())):
            filled.append(hole)
    holes = holes_of(path, count)
    islands = np.subtract([*(h.first_word for h in holes), count], [0, *(h.end_word for h in holes)])
    if (
        islands.max() < ISLAND_WORDS
        and islands.sum() < ISLAND_SHARE * count
        and np.sum(speech & (path.words >= 0)) < ISLAND_SHARE * speech.sum()
    ):
        return _emptied(path), []
    return path, filled


def _emptied(path: Path) -> Path:
    nothing = np.full_like(path.labels, -1)
    return Path(nothing, nothing, path.heard, nothing)


def _fill(recording: Recording, path: Path, hole: Hole, speech: int) -> bool:
    """Force the hole's words onto its speech, with a word on either side, unless they surely do not belong there."""
    lexicon, words, levels = recording.lexicon, recording.words, recording.levels
    missing = words[hole.first_word : hole.end_word]
    if not 0 < len(missing) <= MOST_FORCED:
        return False
    entries = lexicon.word_offsets[missing]
    phones = np.sum(lexicon.token_offsets[entries + 1] - lexicon.token_offsets[entries])
    seconds = recording.shift * np.array([hole.end - hole.first, speech]) / (phones + 2)
    if seconds[0] < PHONE_SECONDS[0] or seconds[1] > PHONE_SECONDS[1]:
        return False
    first_word, end_word = max(hole.first_word - 1, 0), min(hole.end_word + 1, len(words))
    first = int(np.argmax(path.words == first_word)) if hole.first_word else 0
    end = int(np.flatnonzero(path.words == hole.end_word)[-1]) + 1 if hole.end_word < len(words) else len(path.words)
    if (forced := recording.force(words[first_word:end_word], first, end)) is None:
        return False
    forced.words[forced.words >= 0] += first_word
    own = forced._replace(labels=np.where(path.words[first:end] < 0, forced.labels, -1))
    leads = recording.leads(own, first)
    few = len(missing) <= FEW_WORDS and len(missing) < len(words) and seconds[1] >= PHONE_SECONDS[0]
    if not few and (seconds[1] < PHONE_SECONDS[0] / 2 or leads.sum() < KEPT_SHARE * levels.lead * len(leads)):
        return False
    for column, new in zip(path, forced, strict=True):
        column[first:end] = new
    return True


def fit_of(recording: Recording, path: Path) -> tuple[Fit, Array, Array]:
    """Also the first frame of each phone of the words, and its length in frames."""
    topology = recording.model.topology
    edges = np.flatnonzero(label_starts_phone(topology)[path.labels] | (path.labels < 0))
    lengths, inside = np.diff(edges, append=len(path.labels)), path.words[edges] >= 0
    levels = np.add.reduceat(recording.background.level(path.heard), edges) / lengths - recording.levels.chance
    starts, lengths = edges[inside], lengths[inside]
    phones = phone_of_label(topology)[path.labels[starts]]
    offsets = np.flatnonzero(np.diff(path.words[starts], prepend=-1, append=-1))
    squeezed = lengths <= np.diff(topology.state_offsets)[phones]
    fit = Fit(levels[inside], lengths * recording.shift, squeezed, phones == SPOKEN_NOISE_ID, offsets)
    return fit, starts, lengths


def alignment_of(recording: Recording, path: Path, filled: list[Hole]) -> Alignment:
    count, frames, labels = len(recording.words), len(path.labels), path.labels.copy()
    words: list[Word | None] = [None] * count
    if count and (path.words < 0).all():
        silent = is_silent(recording.static, recording.shift)
        problem = Problem("silent" if silent else "mismatch", 0, frames, 0, count)
        return Alignment(tuple(words), (problem,), np.full_like(labels, -1))
    if count:
        fit, starts, lengths = fit_of(recording, path)
        of_words, of_phones = confidences(fit, recording.levels.lead)
        ids = phone_of_label(recording.model.topology)[labels[starts]]
        phones = list(map(Phone, ids.tolist(), starts.tolist(), lengths.tolist(), of_phones.round(3).tolist()))
        for first, end, confidence in zip(fit.offsets, fit.offsets[1:], of_words.round(3).tolist(), strict=False):
            index = path.words[starts[first]]
            chosen = _pronunciation(recording.lexicon, recording.words[index], ids[first:end])
            words[index] = Word(chosen, tuple(phones[first:end]), confidence)
            if ids[first] == SILENCE_ID:
                labels[starts[first] : starts[first] + lengths[first]] |= BEGIN
    problems = _gap_problems(recording, path) + _doubts(words, filled)
    return Alignment(tuple(words), tuple(sorted(problems, key=lambda problem: problem[1:])), labels)


def _pronunciation(lexicon: LexiconArrays, word: int, phones: Array) -> int:
    """Of several with the same phones, the likeliest."""
    first, end = lexicon.word_offsets[word : word + 2]
    if end - first == 1:
        return 0
    spans = zip(lexicon.token_offsets[first:end], lexicon.token_offsets[first + 1 :], strict=False)
    same = [np.array_equal(lexicon.tokens[a:b] // POSITIONS, phones) for a, b in spans]
    return int(np.argmax(same * lexicon.probabilities[first:end]))


def _gap_problems(recording: Recording, path: Path) -> list[Problem]:
    problems, shift = [], recording.shift
    speech = speech_frames(recording, path) & (path.labels < 0)
    for hole in holes_of(path, len(recording.words)):
        if hole.first_word < hole.end_word:
            problems.append(Problem("unspoken", *hole))
        frames = hole.first + np.flatnonzero(speech[hole.first : hole.end])
        if len(frames) * shift <= TAG_SECONDS and any(
            hole.first_word <= tag <= hole.end_word for tag in recording.hints.tags
        ):
            continue
        for own in np.split(frames, np.flatnonzero(np.diff(frames) * shift > BRIDGED_SECONDS) + 1):
            if len(own) * shift >= SPEECH_SECONDS:
                problems.append(
                    Problem("untranscribed", int(own[0]), int(own[-1]) + 1, hole.first_word, hole.first_word)
                )
    return problems


def _doubts(words: list[Word | None], filled: list[Hole]) -> list[Problem]:
    """The words that had to be forced, and runs of words with a low confidence."""
    low = np.array([word is not None and word.confidence < DOUBT for word in words], bool)
    doubted = np.zeros(len(words), bool)
    for first, end in runs(low):
        doubted[first:end] = end - first >= min(DOUBTFUL_WORDS, len(words))
    for hole in filled:
        doubted[hole.first_word : hole.end_word] = True
    spans = [(first, end, [word for word in words[first:end] if word]) for first, end in runs(doubted)]
    return [Problem("mismatch", own[0].first, own[-1].end, first, end) for first, end, own in spans]
