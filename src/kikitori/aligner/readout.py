"""From a path to the words, their confidences and the problems."""

from collections.abc import Iterator

import numpy as np

from kikitori.aligner.confidence import word_confidences
from kikitori.aligner.results import AlignedUtterance, Phone, Word
from kikitori.aligner.search import BestPath, Gap
from kikitori.aligner.utterance import ScoredUtterance
from kikitori.base.arrays import Array
from kikitori.features.activity import runs_of
from kikitori.hmm.topology import label_starts_phone, phone_of_label
from kikitori.io.problems import Problem
from kikitori.lang.lexicon import BEGIN, POSITIONS, SILENCE_ID, SPOKEN_NOISE_ID, LexiconArrays

_DOUBTED = 0.3  # the most confidence that a word can have in a transcript that fails as a whole


def read_alignment(utterance: ScoredUtterance, path: BestPath, doubtful: Array) -> AlignedUtterance:
    """`doubtful` is a mask of words to report, whatever their confidence."""
    words: list[Word | None] = [None] * len(utterance.words)
    if len(path.aligned_words):
        for index, word in _words(utterance, path):
            words[index] = word._replace(confidence=min(word.confidence, _DOUBTED if doubtful.all() else 1))
        found = [*_gap_problems(utterance, path), *_mismatches(utterance, words, doubtful)]
    elif words:
        found = [("silent" if utterance.is_silent else "mismatch", Gap(0, len(path.labels), 0, len(words)))]
    else:
        found = [] if utterance.is_silent else list(_gap_problems(utterance, path))
    problems = [
        Problem(kind, round(first * utterance.shift, 4), round(end * utterance.shift, 4), "", first_word, end_word)
        for kind, (first, end, first_word, end_word) in sorted(found, key=lambda problem: problem[1][:3])
    ]
    labels = path.labels.copy()
    for word in filter(None, words):
        if word.phones[0].phone == SILENCE_ID:  # undo `with_silent_words_unmarked`
            labels[word.first : word.first + word.phones[0].frames] |= BEGIN
    return AlignedUtterance(tuple(words), tuple(problems), labels)


def _words(utterance: ScoredUtterance, path: BestPath) -> Iterator[tuple[int, Word]]:
    """The aligned ones, each with its index in the transcript."""
    topology = utterance.model.topology
    all_starts = np.flatnonzero(label_starts_phone(topology)[path.labels] | (path.labels < 0))
    all_lengths = np.diff(all_starts, append=len(path.labels))
    is_spoken = path.words[all_starts] >= 0
    starts, lengths = all_starts[is_spoken], all_lengths[is_spoken]
    ratios = np.add.reduceat(utterance.filler.ratios(path.log_likelihoods), all_starts)[is_spoken] / lengths
    ids = phone_of_label(topology)[path.labels[starts]]
    offsets = np.flatnonzero(np.diff(path.words[starts], prepend=-1, append=-1))
    seconds = lengths * utterance.shift
    confidences = word_confidences(ratios, seconds, ids == SPOKEN_NOISE_ID, offsets, utterance.speaker_ratio)
    phones = tuple(map(Phone, ids.tolist(), starts.tolist(), lengths.tolist()))
    for first, end, confidence in zip(offsets, offsets[1:], confidences.round(3).tolist(), strict=False):
        index = path.words[starts[first]]
        pronunciation = _pronunciation(utterance.lexicon, utterance.words[index], ids[first:end])
        yield index, Word(pronunciation, phones[first:end], confidence)


def _pronunciation(lexicon: LexiconArrays, word: int, phones: Array) -> int:
    """Of several with the same phones, the likeliest."""
    first, end = lexicon.word_offsets[word : word + 2]
    if end - first == 1:
        return 0
    spans = zip(lexicon.token_offsets[first:end], lexicon.token_offsets[first + 1 :], strict=False)
    ways = (lexicon.tokens[a:b] // POSITIONS for a, b in spans)
    same = [np.array_equal(way[way != SILENCE_ID], phones[phones != SILENCE_ID]) for way in ways]
    return int(np.argmax(same * lexicon.probabilities[first:end]))


def _gap_problems(utterance: ScoredUtterance, path: BestPath) -> Iterator[tuple[str, Gap]]:
    limits, shift = utterance.thresholds, utterance.shift
    speech = utterance.clear_speech(path) & (path.labels < 0)
    for gap in path.gaps(len(utterance.words)):
        if gap.first_word < gap.end_word:
            yield "unspoken", gap
        frames = gap.first + np.flatnonzero(speech[gap.frames])
        is_tagged = any(gap.first_word <= tag <= gap.end_word for tag in utterance.hints.tags)
        if is_tagged and len(frames) * shift <= limits.longest_tag:
            continue
        for stretch in np.split(frames, np.flatnonzero(np.diff(frames) * shift > limits.bridged_pause) + 1):
            if len(stretch) * shift >= limits.least_untranscribed:
                yield "untranscribed", Gap(int(stretch[0]), int(stretch[-1]) + 1, gap.first_word, gap.first_word)


def _mismatches(utterance: ScoredUtterance, words: list[Word | None], doubtful: Array) -> Iterator[tuple[str, Gap]]:
    """Runs of words that are doubtful, or have a low mean confidence."""
    confidence = np.array([word.confidence if word else np.nan for word in words])
    for count, least in utterance.thresholds.low_confidence:
        window = np.ones(min(count, len(words)))
        doubtful = doubtful | (np.convolve(np.convolve(confidence, window, "valid") < least * len(window), window) > 0)
    for first, end in runs_of(doubtful & ~np.isnan(confidence)).tolist():
        run = [word for word in words[first:end] if word]
        yield "mismatch", Gap(run[0].first, run[-1].end, first, end)
