"""Learning the phones from a flat start, and placing the words with them.

The model is kept weak until it has found the text: a sharp one finds support for any alignment, and never leaves the
first that it meets. Several starts are tried in turn, until the text fits clearly better than its words in reverse.
"""

import itertools
import logging
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.ndimage import binary_opening, maximum_filter1d, uniform_filter1d

from kikitori.aligner.bootstrap.model import (
    Phones,
    Take,
    Window,
    ends_of,
    expect,
    likelihoods_of,
    reestimate,
    sentence_pauses,
)
from kikitori.aligner.bootstrap.speech import STEP
from kikitori.base.arrays import Array

log = logging.getLogger(__name__)

MINUTE = 2000  # coarse frames, in which all lengths here are
_REACH, _LEARNING = 2 * MINUTE, 30 * MINUTE  # from each end of a recording; in all
_WEAK, _SHARP = 0.5, 0.9
_PASSES, _LAST_PASSES = 16, 4
_FIRST_REACHES = (200, 600)
_LONGEST_PREFACE = 3 * MINUTE // 2
_TAKES_SEARCHED, _TRIALS, _TRIALS_AT_ONCE = 4, 320, 32
_LEAST_CONTRAST = 0.1  # of the log-likelihood of a frame: failed starts reach 0.05, and good ones 0.17 or more
_ALL = 1000  # dimensions
_LONGEST_STEP = 8  # states from one frame to the next; more is a leap
_LONGEST_SOUND = 12  # in a gap; more may be untranscribed speech
_FIT_FRAMES, _NEAR_FAULT = 50, 30


def learn_phones(takes: Sequence[Take], count: int, persist: bool = True) -> Phones | None:
    """A model of `count` phones, or None if no start takes hold. Unless `persist`, only the quick ones are tried."""
    order = np.random.default_rng(0).permutation(len(takes))
    lengths = np.cumsum([min(len(takes[index].centres), 2 * _REACH) for index in order])
    takes = [takes[index] for index in order[: np.searchsorted(lengths, _LEARNING) + 1]]
    windows = ends_of(takes, _REACH)
    for number, model in enumerate(itertools.islice(_starts(takes, count), None if persist else 2), 1):
        model, fit = _sharpen(windows, model, count)
        # The control is trained too, or a model that had learnt a wrong alignment by heart would pass.
        contrast = fit - _sharpen([window.control for window in windows], model, count)[1]
        log.info("Start %d: the text fits better than its reverse by %.3f per frame.", number, contrast)
        if contrast >= _LEAST_CONTRAST:
            return model
    return None


def _starts(takes: Sequence[Take], count: int) -> Iterator[Phones]:
    # From the ends inward, which faults in the middle do not disturb.
    yield _grow(lambda reach: ends_of(takes, reach), _FIRST_REACHES[0], _REACH, count)
    # All at once, which does not depend on the ends.
    yield _grow(lambda reach: ends_of(takes, reach), _REACH, _REACH, count)
    # From one end alone, with the text beginning at each pause in turn, as it does after a spoken title.
    trials = sorted(
        (rank, first, index, backward, skip)
        for index, take in enumerate(takes[:_TAKES_SEARCHED])
        for backward in (False, True)
        for rank, skip in enumerate(_prefaces(take, backward))
        for first in _FIRST_REACHES
    )[:_TRIALS]
    for start in range(0, len(trials), _TRIALS_AT_ONCE):
        some = trials[start : start + _TRIALS_AT_ONCE]
        found = [_trial(takes[index], backward, skip, first, count) for _, first, index, backward, skip in some]
        model = max(found, key=lambda pair: pair[0])[1]
        for _ in range(_LAST_PASSES):
            model, _ = reestimate(ends_of(takes, _REACH), model, count, _ALL, _WEAK)
        yield model


def _prefaces(take: Take, backward: bool) -> list[int]:
    """The lengths that untranscribed speech at one end may have."""
    pauses, length = sentence_pauses(take.sketch.quiet), len(take.centres)
    skips = length - pauses[::-1] if backward else pauses
    return [0, *skips[skips < min(_LONGEST_PREFACE, length // 2)].tolist()]


def _trial(take: Take, backward: bool, skip: int, first: int, count: int) -> tuple[float, Phones]:
    """A model from one end of one recording, after a figure by which to rank it."""
    length = len(take.centres)

    def end_of(reach: int) -> list[Window]:
        far = min(skip + reach, length)
        return [
            Window(take, length - far, length - skip, False, True) if backward else Window(take, skip, far, True, False)
        ]

    model, _ = reestimate(end_of(MINUTE), _grow(end_of, first, MINUTE, count), count, _ALL, _SHARP)
    (window,) = end_of(3 * MINUTE // 2)
    fit, control = (expect(own, model, count).log_likelihood for own in (window, window.control))
    return (fit - control) / (window.end - window.start), model


def _grow(windows: Callable[[int], Sequence[Window]], first: int, last: int, count: int) -> Phones:
    """From a flat start, while the windows lengthen and the model sees more and more of the spectrum's detail."""
    model, _ = reestimate(windows(first), None, count, 6, _WEAK)
    for dimension, reach in enumerate(np.geomspace(first, last, _PASSES), 6):
        model, _ = reestimate(windows(int(reach)), model, count, dimension, _WEAK)
    return model


def _sharpen(windows: Sequence[Window], model: Phones, count: int) -> tuple[Phones, float]:
    for _ in range(_LAST_PASSES):
        model, fit = reestimate(windows, model, count, _ALL, _SHARP)
    return model, fit


def place_words(take: Take, model: Phones, reach: int) -> tuple[Array, Array]:
    """The first frame and the end of each word, or -1 unless it is sure; and the same of each stretch that is not sure.

    A model trained on a wrong word would go on to confirm it, so whole phrases are left out near any sign of a fault.
    So is all that lies further than `reach` from the ends.
    """
    count, (sketch, chain, *_) = len(model.priors), take
    spans, edges = np.full((len(chain.gaps) - 1, 2), -1), [-1]
    for window in ends_of([take], reach):
        found, control = (expect(own, model, count) for own in (window, window.control))
        states, own = found.states, slice(window.start, window.end)
        if found.log_likelihood - control.log_likelihood < _LEAST_CONTRAST * len(states):
            continue
        quiet, in_gap = sketch.quiet[own], np.isin(states, chain.gaps)
        fits = np.log(likelihoods_of(window, model, count)[np.arange(len(states)), chain.phones[states]])
        faults = (np.abs(np.diff(states, prepend=states[0])) > _LONGEST_STEP) | binary_opening(
            in_gap & ~quiet, np.ones(_LONGEST_SOUND + 1)
        )
        faults |= uniform_filter1d(np.where(quiet, 0, fits), _FIT_FRAMES) < 0
        faults[0], faults[-1] = faults[0] or not window.opens, faults[-1] or not window.closes
        phrases = np.cumsum(quiet & in_gap)
        doubtful = np.isin(phrases, phrases[maximum_filter1d(faults, 2 * _NEAR_FAULT + 1)])
        for start, end in np.flatnonzero(np.diff(~doubtful, prepend=False, append=False)).reshape(-1, 2):
            if len(spoken := start + np.flatnonzero(~in_gap[start:end])):
                words = np.maximum.accumulate(np.searchsorted(chain.gaps, states[spoken], "right") - 1)
                numbers, frames = np.arange(words[0], words[-1] + 1), sketch.frames[own][spoken]
                spans[numbers, 0] = frames[np.searchsorted(words, numbers)]
                spans[numbers, 1] = frames[np.searchsorted(words, numbers, "right") - 1] + STEP
                edges += [sketch.frames[own][start], sketch.frames[own][end - 1] + STEP]
    last = sketch.frames[-1] + STEP - 1  # the last coarse frame may be short
    return np.minimum(spans, last), np.reshape([*edges, last + STEP], (-1, 2))
