"""Corrections of the edges that go by loudness alone, and so hold for every model.

A model that was trained on echoing or breathy speech has learnt that echo and breath belong to the word before them.
Times are in frames, and `level` is in decibels. The constants were chosen on half of VoxAngeles.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d
from scipy.special import softmax

from kikitori.base.arrays import Array
from kikitori.features.activity import frames_in


@dataclass(frozen=True)
class LoudnessThresholds:
    """Times are in seconds, and levels in decibels."""

    # Lag. Where sound dies away more slowly than it sets in, as in any room, a fall is found late.
    slope_span: float = 0.03
    steepest: float = 1  # percent of the recording's falls, and of its rises
    least_slope: float = 200.0  # for each second; where the level never changes so fast, it tells nothing
    depth: float = 9.0  # the lag is how much longer so many decibels take at the steepest fall than at the rise
    longest_lag: float = 0.015
    changes: tuple[float, float] = (0, 3)  # across an edge: at most this is a fall, and at least that a rise

    # Silence inside the last phone before a pause.
    onset: float = 0.3  # of the phone, in which it has its peak
    faint: float = 0.2  # of the way from the background to that peak
    longest_faint: float = 0.15

    # The knee at which the voice's steep fall gives way to echo, breath or the background.
    fall_span: float = 0.04
    tail_span: float = 0.08
    tail_weight: float = 0.5  # of the change after the knee, against the fall before it
    evidence: float = 0.5  # log odds for each decibel
    lead: float = 0.008  # of the word's end before the knee
    spread: float = 0.04  # of the Laplace prior around the end that was found
    reach: float = 0.25

    # The release of a stop.
    longest_closure: float = 0.32
    burst_rise: float = 8.0  # within `burst_span`; a breath swells more slowly
    burst_span: float = 0.03
    longest_burst: float = 0.15


THRESHOLDS = LoudnessThresholds()


def lag_of_falls(level: Array, shift: float) -> float:
    """In one recording. A single word is too little to tell, so take the median of a speaker's."""
    span = frames_in(THRESHOLDS.slope_span, shift)
    if len(level) <= span:
        return 0.0
    slopes = (level[span:] - level[:-span]) / span
    fall, rise = np.maximum(
        np.percentile([-slopes, slopes], 100 - THRESHOLDS.steepest, axis=1), THRESHOLDS.least_slope * shift
    )
    return float(np.clip(THRESHOLDS.depth * (1 / fall - 1 / rise), 0, THRESHOLDS.longest_lag / shift))


def falling(edges: Array, level: Array, shift: float) -> Array:
    """From 1 for an edge across which the level falls, to 0 for one across which it rises."""
    reach, centres = THRESHOLDS.slope_span / 2 / shift, np.arange(len(level)) + 0.5
    change = np.interp(edges + reach, centres, level) - np.interp(edges - reach, centres, level)
    return np.interp(change, THRESHOLDS.changes, (1, 0))


def smoothed(level: Array, shift: float) -> Array:
    return np.asarray(gaussian_filter1d(level, 0.01 / shift))


def fading_end(level: Array, start: float, end: float, limit: int, shift: float) -> float:
    """Of a phone that dies away into a pause, which lasts until `limit`. `level` is smoothed."""
    first = int(start)
    end = min(end, _silence_from(level, first, limit, shift))
    reach = THRESHOLDS.reach / shift
    frames = np.arange(max(first + frames_in(0.03, shift), int(end - reach)), min(limit, int(end + reach)))
    if not len(frames):
        return end
    fall = level[np.maximum(frames - frames_in(THRESHOLDS.fall_span, shift), first + 1)] - level[frames]
    tail = level[np.minimum(frames + frames_in(THRESHOLDS.tail_span, shift), limit - 1)] - level[frames]
    ends = frames + 0.5 - THRESHOLDS.lead / shift
    prior = np.abs(ends - end) * shift / THRESHOLDS.spread
    return float(softmax(THRESHOLDS.evidence * (fall - THRESHOLDS.tail_weight * np.abs(tail)) - prior) @ ends)


def _silence_from(level: Array, first: int, limit: int, shift: float) -> int:
    """The frame after the phone's peak from which it stays faint for long, or else `limit`."""
    width = frames_in(THRESHOLDS.longest_faint, shift)
    peak = first + int(level[first : min(limit, first + frames_in(THRESHOLDS.onset, shift))].argmax())
    after = level[peak:limit]
    background = np.percentile(after, 20)
    loudest = maximum_filter1d(after, width, origin=-(width // 2), mode="constant", cval=np.inf)
    faint = np.flatnonzero(loudest < background + THRESHOLDS.faint * (after[0] - background))
    return peak + int(faint[0]) + width // 3 if len(faint) else limit


def released_end(level: Array, start: float, end: float, limit: int, shift: float) -> float:
    """Of a stop before a pause: the end of its burst, if a long closure was taken for the pause."""
    first, span = int(start) + 1, frames_in(THRESHOLDS.burst_span, shift)
    longest = frames_in(THRESHOLDS.longest_burst, shift)
    closure = level[first : min(limit - span, first + frames_in(THRESHOLDS.longest_closure, shift) + span)]
    rises = np.flatnonzero(closure[span:] - closure[:-span] >= THRESHOLDS.burst_rise)
    if not len(rises) or first + rises[0] + span < end:
        return end
    burst = level[first + rises[0] : min(limit, first + rises[0] + longest)]
    peak = int(burst.argmax())
    faded = np.flatnonzero(burst[peak:] < burst[0] + THRESHOLDS.faint * (burst[peak] - burst[0]))
    return float(first + rises[0] + peak + faded[0]) if len(faded) else end
