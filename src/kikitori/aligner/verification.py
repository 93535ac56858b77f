"""Utterance verification: the search can fit wrong words by chance, and drop right ones that were hard to hear.

Three tests decide, with the numbers of thresholds.py:

- Coverage: the aligned words are a fair part of the transcript or of the speech, or hold a long run.
- Duration: the words of a gap have a plausible time for each phone.
- Likelihood ratio: words fit their frames better than a rival does. The rival is random words; or, for a word at the
  edge of unspoken text, the alignment without it.
"""

import numpy as np

from kikitori.aligner.search import BestPath, Gap
from kikitori.aligner.utterance import ScoredUtterance
from kikitori.base.arrays import Array


def verify(utterance: ScoredUtterance, path: BestPath, is_lenient: bool = False) -> tuple[BestPath, Array]:
    """The corrected path, and a mask of the words that keep their times in spite of a bad fit. It changes `path`.

    It `is_lenient` with speech that the model fits poorly: words then lose their times only for want of room.
    """
    limits = utterance.thresholds
    doubtful = np.zeros(len(utterance.words), bool)
    if utterance.is_silent:
        return path.as_one_gap(), doubtful
    speech = utterance.clear_speech(path)
    needed = max(limits.least_ratio, limits.transcript_share * utterance.speaker_ratio)
    if not _has_coverage(utterance, path, speech):
        path = path.as_one_gap()
    elif 0 < len(path.aligned_words) <= limits.most_forced_words and len(utterance.ratios(path)):
        margin = _ratio_test(utterance, utterance.words[path.aligned_words], path, needed)
        if margin < -limits.rejection:
            path = path.as_one_gap()
        doubtful[:] = margin < 0
    if is_lenient and not len(path.aligned_words):
        return _forced_whole(utterance, path, needed)
    if len(path.aligned_words):
        needed = min(needed, utterance.speaker_ratio - limits.passage_tolerance)
    for gap in path.gaps(len(utterance.words)):
        if _was_spoken(utterance, gap, speech, -np.inf if is_lenient else needed) and _restore(utterance, path, gap):
            doubtful[gap.words] = True
        elif gap.end_word - gap.first_word > limits.few_words:
            _test_edge_word(utterance, path, gap.first_word - 1, gap.first_word - 2)
            _test_edge_word(utterance, path, gap.end_word, gap.end_word + 1)
    return path, doubtful


def _forced_whole(utterance: ScoredUtterance, path: BestPath, needed: float) -> tuple[BestPath, Array]:
    """For a transcript of which nothing was found: all its words, if there is room for them."""
    words, limits = utterance.words, utterance.thresholds
    forced = utterance.force(words, path.frames) if 0 < len(words) <= limits.most_forced_words else None
    if forced is None:
        return path, np.zeros(len(words), bool)
    return forced, np.full(len(words), _ratio_test(utterance, words, forced, needed) < 0)


def _has_coverage(utterance: ScoredUtterance, path: BestPath, speech: Array) -> bool:
    aligned, limits = path.aligned_words, utterance.thresholds
    runs = np.split(aligned, np.flatnonzero(np.diff(aligned) > 1) + 1)
    return (
        max(map(len, runs)) >= limits.chance_run
        or len(aligned) >= limits.least_coverage * len(utterance.words)
        or len(utterance.ratios(path)) >= limits.least_coverage * speech.sum()
    )


def _was_spoken(utterance: ScoredUtterance, gap: Gap, speech: Array, needed: float) -> bool:
    """Do the gap's words belong on its frames after all?"""
    words, limits = utterance.words[gap.words], utterance.thresholds
    if not 0 < len(words) <= limits.most_forced_words:
        return False
    shortest, longest = limits.phone_seconds
    seconds = utterance.shift * speech[gap.frames].sum() / utterance.phone_counts(words).sum()
    if not shortest / 2 <= seconds <= 2 * longest:
        return False
    if shortest <= seconds <= longest and len(words) <= limits.few_words and len(words) < len(utterance.words):
        return True
    forced = utterance.force(words, gap.frames)
    return forced is not None and _ratio_test(utterance, words, forced, needed) >= 0


def _ratio_test(utterance: ScoredUtterance, words: Array, path: BestPath, needed: float) -> float:
    """By how many standard errors the ratio of the path's words against random ones exceeds what is needed."""
    ratios, limits = utterance.ratios(path), utterance.thresholds
    if not len(ratios):
        return -np.inf
    ratio = ratios.mean()
    if abs(ratio - needed) < limits.decisive_margin:
        random = np.random.default_rng(len(path.labels))
        phones = utterance.phone_counts(words).sum()
        decoys = [utterance.force_decoy(phones, path.frames, random) for _ in range(limits.decoys)]
        if gains := [_gains(utterance, path, decoy)[utterance.is_speech[path.frames]] for decoy in decoys if decoy]:
            ratio = np.mean(gains, axis=0).sum() / len(ratios)  # a loss in a gap counts against the words too
    return float((ratio - needed) * np.sqrt(len(ratios)) / limits.ratio_deviation)


def _gains(utterance: ScoredUtterance, path: BestPath, rival: BestPath) -> Array:
    """The ratio of the path against the rival, on each of the rival's frames."""
    ours = path.log_likelihoods[rival.first - path.first :][: len(rival.labels)]
    return np.asarray((ours - rival.log_likelihoods) / utterance.filler.spread[rival.frames])


def _restore(utterance: ScoredUtterance, path: BestPath, gap: Gap) -> bool:
    """Force the gap's words into the path, with their two neighbours, which gave up frames to the gap's pauses."""
    first_word, end_word = max(gap.first_word - 1, 0), gap.end_word + 1
    neighbours = np.flatnonzero((path.words >= first_word) & (path.words < end_word))
    frames = slice(neighbours.min(initial=gap.first), neighbours.max(initial=gap.end - 1) + 1)
    if forced := utterance.force(utterance.words[first_word:end_word], frames):
        path.paste(forced, first_word)
    return forced is not None


def _test_edge_word(utterance: ScoredUtterance, path: BestPath, word: int, neighbour: int) -> None:
    """Drop a word next to unspoken ones if it has only taken a badly fitting end from its spoken neighbour."""
    if min(word, neighbour) < 0 or not np.isin([word, neighbour], path.words).all():
        return
    both = np.flatnonzero((path.words == word) | (path.words == neighbour))
    if np.ptp(both) >= len(both) or utterance.is_unknown(word):  # a pause lies between them
        return
    if without := utterance.force(utterance.words[[neighbour]], slice(both[0], both[-1] + 1)):
        ratio = _gains(utterance, path, without).sum() / np.sum(path.words == word)
        if ratio < utterance.thresholds.edge_share * utterance.speaker_ratio:
            path.paste(without, neighbour)
