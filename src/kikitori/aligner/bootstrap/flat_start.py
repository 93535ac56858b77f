"""Learning the phones from long recordings and their transcripts alone.

The model is kept weak until it has found the text: a sharp one finds support for any alignment, and never leaves the
first that it meets. Several starts are tried in turn, until the text fits clearly better than its words in reverse.
"""

import itertools
import logging
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from kikitori.aligner.bootstrap.coarse import sentence_pauses
from kikitori.aligner.bootstrap.model import (
    Excerpt,
    LinearModel,
    TranscribedSpeech,
    forward_backward,
    likelihood_ratio,
    reestimate,
)
from kikitori.aligner.bootstrap.thresholds import BOOTSTRAP, coarse_frames

log = logging.getLogger(__name__)

Ends = Callable[[float], list[Excerpt]]  # the excerpts for a reach in seconds


def learn_phones(recordings: Sequence[TranscribedSpeech], phones: int, persist: bool) -> LinearModel | None:
    """From the first of the recordings. None if every start fails; unless `persist`, only the quick ones are tried."""
    lengths = np.cumsum([min(len(recording.centres), 2 * coarse_frames(BOOTSTRAP.reach)) for recording in recordings])
    recordings = recordings[: int(np.searchsorted(lengths, coarse_frames(BOOTSTRAP.training_seconds))) + 1]

    def ends(reach: float) -> list[Excerpt]:
        return [excerpt for recording in recordings for excerpt in recording.ends(coarse_frames(reach))]

    excerpts = ends(BOOTSTRAP.reach)
    for number, start in enumerate(itertools.islice(_starts(recordings, ends, phones), None if persist else 2), 1):
        model, fit = _train(excerpts, start, BOOTSTRAP.sharp_spread)
        # The reverse is trained on too, or a model that had learnt a wrong alignment by heart would pass.
        _, chance = _train([excerpt.reversed_text for excerpt in excerpts], model, BOOTSTRAP.sharp_spread)
        log.info("Start %d: the text fits better than its reverse by %.3f per frame.", number, fit - chance)
        if fit - chance >= BOOTSTRAP.least_ratio:
            return model
    return None


def _starts(recordings: Sequence[TranscribedSpeech], ends: Ends, phones: int) -> Iterator[LinearModel]:
    # From the ends inward, which faults in the middle do not disturb.
    yield _grow(ends, BOOTSTRAP.first_reaches[0], BOOTSTRAP.reach, phones)
    # All at once, which does not depend on the ends.
    yield _grow(ends, BOOTSTRAP.reach, BOOTSTRAP.reach, phones)
    # From one end alone, with the text beginning at each pause in turn, as it does after a spoken title.
    trials = sorted(
        (rank, first_reach, index, at_end, preface)
        for index, recording in enumerate(recordings[: BOOTSTRAP.searched_recordings])
        for at_end in (False, True)
        for rank, preface in enumerate(_prefaces(recording, at_end))
        for first_reach in BOOTSTRAP.first_reaches
    )[: BOOTSTRAP.trials]
    results = (_trial(recordings[i], at_end, preface, reach, phones) for _, reach, i, at_end, preface in trials)
    while some := list(itertools.islice(results, BOOTSTRAP.trials_in_a_start)):
        _, best = max(some, key=lambda result: result[0])
        yield _train(ends(BOOTSTRAP.reach), best, BOOTSTRAP.weak_spread)[0]


def _prefaces(recording: TranscribedSpeech, at_end: bool) -> list[int]:
    """The lengths that untranscribed speech at one end may have."""
    pauses = sentence_pauses(recording.speech.is_pause)
    length = len(recording.centres)
    prefaces = length - pauses[::-1] if at_end else pauses
    return [0, *prefaces[prefaces < min(coarse_frames(BOOTSTRAP.longest_preface), length // 2)].tolist()]


def _trial(
    recording: TranscribedSpeech, at_end: bool, preface: int, first_reach: float, phones: int
) -> tuple[float, LinearModel]:
    """A model from one end of one recording, after its likelihood ratio."""
    length = len(recording.centres)

    def one_end(reach: float) -> list[Excerpt]:
        far = min(preface + coarse_frames(reach), length)
        frames = slice(length - far, length - preface) if at_end else slice(preface, far)
        return [Excerpt(recording, frames, not at_end, at_end)]

    trained_reach, judged_reach = BOOTSTRAP.trial_reaches
    model = _grow(one_end, first_reach, trained_reach, phones)
    model, _ = reestimate(one_end(trained_reach), model, BOOTSTRAP.sharp_spread)
    (excerpt,) = one_end(judged_reach)
    return likelihood_ratio(excerpt, model, forward_backward(excerpt, model)), model


def _grow(ends: Ends, first_reach: float, last_reach: float, phones: int) -> LinearModel:
    """From a flat start, while the excerpts lengthen and the model sees more and more of the spectrum's detail."""
    model, _ = reestimate(ends(first_reach), LinearModel.flat(phones), BOOTSTRAP.weak_spread, BOOTSTRAP.first_dimension)
    reaches = np.geomspace(first_reach, last_reach, BOOTSTRAP.growing_passes)
    for dimension, reach in enumerate(reaches, BOOTSTRAP.first_dimension):
        model, _ = reestimate(ends(reach), model, BOOTSTRAP.weak_spread, dimension)
    return model


def _train(excerpts: Sequence[Excerpt], model: LinearModel, spread: float) -> tuple[LinearModel, float]:
    for _ in range(BOOTSTRAP.final_passes):
        model, fit = reestimate(excerpts, model, spread)
    return model, fit
