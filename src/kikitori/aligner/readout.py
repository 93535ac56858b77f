"""From a path to the words, their confidences and the problems."""

import numpy as np

from kikitori.aligner.confidence import Fit, confidences
from kikitori.aligner.item import ScoredUtterance
from kikitori.aligner.results import AlignedUtterance, Phone, Word
from kikitori.aligner.review import Hole, holes_of, speech_frames
from kikitori.aligner.search import Path
from kikitori.base.arrays import Array
from kikitori.hmm.topology import label_starts_phone, phone_of_label
from kikitori.io.problems import Problem
from kikitori.lang.lexicon import BEGIN, POSITIONS, SILENCE_ID, SPOKEN_NOISE_ID, LexiconArrays

_SPEECH_SECONDS = 0.4  # the least that is reported
_TAG_SECONDS = 5.0  # the most that a tag explains
_BRIDGED_SECONDS = 3.0  # speech on both sides of such a pause is one problem
_DOUBTS = ((3, 0.25), (6, 0.55))  # so many words in a row, or all there are, with a lower mean confidence are reported


def _fit_of(recording: ScoredUtterance, path: Path) -> tuple[Fit, Array, Array]:
    """Also the first frame of each phone of the words, and its length in frames."""
    topology = recording.model.topology
    edges = np.flatnonzero(label_starts_phone(topology)[path.labels] | (path.labels < 0))
    lengths, inside = np.diff(edges, append=len(path.labels)), path.words[edges] >= 0
    levels = np.add.reduceat(recording.background.level(path.heard), edges) / lengths - recording.levels.chance
    starts, lengths = edges[inside], lengths[inside]
    phones = phone_of_label(topology)[path.labels[starts]]
    offsets = np.flatnonzero(np.diff(path.words[starts], prepend=-1, append=-1))
    fit = Fit(levels[inside], lengths * recording.shift, phones == SPOKEN_NOISE_ID, offsets)
    return fit, starts, lengths


def alignment_of(recording: ScoredUtterance, path: Path, forced: list[Hole]) -> AlignedUtterance:
    count, frames, labels = len(recording.words), len(path.labels), path.labels.copy()
    words: list[Word | None] = [None] * count
    doubted = np.zeros(count, bool)
    for hole in forced:
        doubted[hole.first_word : hole.end_word] = True
    if count and (path.words < 0).all():
        problem = _problem(recording, "silent" if recording.silent else "mismatch", 0, frames, 0, count)
        return AlignedUtterance(tuple(words), (problem,), np.full_like(labels, -1))
    if count:
        fit, starts, lengths = _fit_of(recording, path)
        of_words, of_phones = confidences(fit, recording.levels.lead)
        ids = phone_of_label(recording.model.topology)[labels[starts]]
        phones = list(map(Phone, ids.tolist(), starts.tolist(), lengths.tolist(), of_phones.round(3).tolist()))
        for first, end, confidence in zip(fit.offsets, fit.offsets[1:], of_words.round(3).tolist(), strict=False):
            index = path.words[starts[first]]
            chosen = _pronunciation(recording.lexicon, recording.words[index], ids[first:end])
            words[index] = Word(chosen, tuple(phones[first:end]), confidence)
            if ids[first] == SILENCE_ID:
                labels[starts[first] : starts[first] + lengths[first]] |= BEGIN
    problems = _gap_problems(recording, path) + _doubts(recording, words, doubted)
    return AlignedUtterance(
        tuple(words),
        tuple(sorted(problems, key=lambda problem: (problem.start, problem.end, problem.first_word))),
        labels,
    )


def _problem(recording: ScoredUtterance, kind: str, first: int, end: int, first_word: int, end_word: int) -> Problem:
    return Problem(kind, round(first * recording.shift, 4), round(end * recording.shift, 4), "", first_word, end_word)


def _pronunciation(lexicon: LexiconArrays, word: int, phones: Array) -> int:
    """Of several with the same phones, the likeliest."""
    first, end = lexicon.word_offsets[word : word + 2]
    if end - first == 1:
        return 0
    spans = zip(lexicon.token_offsets[first:end], lexicon.token_offsets[first + 1 :], strict=False)
    same = [np.array_equal(lexicon.tokens[a:b] // POSITIONS, phones) for a, b in spans]
    return int(np.argmax(same * lexicon.probabilities[first:end]))


def _gap_problems(recording: ScoredUtterance, path: Path) -> list[Problem]:
    problems, shift = [], recording.shift
    speech = speech_frames(recording, path) & (path.labels < 0) & (not recording.silent)
    for hole in holes_of(path, len(recording.words)):
        if hole.first_word < hole.end_word:
            problems.append(_problem(recording, "unspoken", *hole))
        frames = hole.first + np.flatnonzero(speech[hole.first : hole.end])
        if len(frames) * shift <= _TAG_SECONDS and any(
            hole.first_word <= tag <= hole.end_word for tag in recording.hints.tags
        ):
            continue
        for own in np.split(frames, np.flatnonzero(np.diff(frames) * shift > _BRIDGED_SECONDS) + 1):
            if len(own) * shift >= _SPEECH_SECONDS:
                problems.append(
                    _problem(
                        recording, "untranscribed", int(own[0]), int(own[-1]) + 1, hole.first_word, hole.first_word
                    )
                )
    return problems


def _doubts(recording: ScoredUtterance, words: list[Word | None], doubted: Array) -> list[Problem]:
    """The words that had to be forced, and runs of words with a low confidence."""
    confidence = np.array([word.confidence if word else np.nan for word in words])
    for count, least in _DOUBTS if words else ():
        window = np.ones(min(count, len(words)))
        doubted = doubted | (np.convolve(np.convolve(confidence, window, "valid") < least * len(window), window) > 0)
    spans = [
        (first, end, [word for word in words[first:end] if word])
        for first, end in _runs(doubted & ~np.isnan(confidence))
    ]
    return [_problem(recording, "mismatch", own[0].first, own[-1].end, first, end) for first, end, own in spans]


def _runs(mask: Array) -> list[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
