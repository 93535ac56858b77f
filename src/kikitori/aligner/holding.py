"""Holding a path to the word boundaries that a user has set. The words on both sides are aligned anew."""

import itertools

import numpy as np

from kikitori.aligner.search import BestPath
from kikitori.aligner.utterance import ScoredUtterance
from kikitori.base.arrays import Array

_NEAR_FRAMES = 2  # so little is left to the last fitting of the edges
_FRAMES_PER_PHONE = 6  # that words need, for a stretch to be long enough for them


def held(utterance: ScoredUtterance, path: BestPath, doubtful: Array) -> tuple[BestPath, Array]:
    """It changes `path`. A word that the user has placed is no longer doubtful."""
    frames = len(path.labels)
    stops = [(0, 0), *((word + side, min(max(frame, 0), frames)) for word, side, frame in utterance.hints.pins)]
    stops.append((len(utterance.words), frames))
    for (word, side, _), before, pin, after in zip(utterance.hints.pins, stops, stops[1:], stops[2:], strict=False):
        taken = np.flatnonzero(path.words == word)
        if not len(taken) or abs((taken[0], taken[-1] + 1)[side] - pin[1]) > _NEAR_FRAMES:
            _force_around(
                utterance, path, _foothold(utterance, path, pin, before), pin, _foothold(utterance, path, pin, after)
            )
        doubtful[word] = False
    return path, doubtful


def _foothold(
    utterance: ScoredUtterance, path: BestPath, pin: tuple[int, int], limit: tuple[int, int]
) -> tuple[int, int]:
    """Toward the `limit`, the nearest position and frame of the path that leave room for the words in between."""
    position, frame = pin
    forward = limit > pin
    for other in range(position + 2, limit[0]) if forward else range(position - 2, limit[0], -1):
        if len(taken := np.flatnonzero(path.words == other - forward)):
            edge = int(taken[-1] + 1 if forward else taken[0])
            needed = (
                _FRAMES_PER_PHONE * utterance.phone_counts(utterance.words[slice(*sorted((position, other)))]).sum()
            )
            if frame + needed <= edge <= limit[1] if forward else limit[1] <= edge <= frame - needed:
                return other, edge
    return limit


def _force_around(utterance: ScoredUtterance, path: BestPath, *stops: tuple[int, int]) -> None:
    """Both sides, or neither."""
    parts = []
    for (first_word, first), (end_word, end) in itertools.pairwise(stops):
        if first >= end and first_word == end_word:
            continue
        forced = utterance.force(utterance.words[first_word:end_word], slice(first, end)) if first < end else None
        if forced is None:
            return
        parts.append((forced, first_word))
    for forced, first_word in parts:
        path.paste(forced, first_word)
