"""Voice activity detection: telling speech from pauses and other sound, with no model.

It works on the loudness of each frame, which is a log energy such as c0, and has two cues:

- Modulation tells stretches of speech from noise, music and silence: in speech, loudness rises and falls with the
  syllables. See `speech_stretches`.
- Level tells words from the pauses between them. See `loud_frames`.

`speech_frames` uses both. `shift` is always the time from one frame to the next, in seconds.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, minimum_filter1d, uniform_filter1d

from kikitori.base.arrays import Array


@dataclass(frozen=True)
class ActivityThresholds:
    """Times are in seconds."""

    # Level. Models with `normalise_frames = speech` were trained with these two, so they must not change.
    percentiles: tuple[float, float] = (5, 95)  # of loudness, for the background and for loud speech
    speech_level: float = 0.4  # of the way from the one to the other
    level_window: float = 20.0  # of speech share one threshold, since a recording may have several voices
    widest_range: float = 40.0  # dB; what lies further below speech is digital silence, and not the background

    # Modulation.
    syllable: tuple[float, float] = (0.07, 0.35)  # changes that are faster or slower do not count
    modulation_window: float = 1.0
    reference_stretch: float = 3.0  # the most deeply modulated stretch of this length is taken to be speech
    least_modulation: float = 0.35  # as a share of that stretch's
    shortest_speech: float = 0.5

    # Pauses.
    longest_pause: float = 3.0  # that is ordinary; half as much at either end of the speech
    cutting_pause: float = 0.3  # the width of the quiet point at which a recording is cut

    # Silence: how much more frames differ when they lie far apart than when their windows only just do not overlap.
    lags: tuple[float, float] = (0.03, 0.2)
    silent_ratio: float = 1.5  # stationary noise has 1, and speech about 5


THRESHOLDS = ActivityThresholds()


def frames_in(seconds: float, shift: float) -> int:
    return max(1, round(seconds / shift))


def runs_of(mask: Array) -> Array:
    """(runs, 2): the first frame and the end of each run of True."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def loud_level(values: Array) -> float:
    """That of loud speech, among the powers, amplitudes or decibels of frames."""
    return float(np.percentile(values, THRESHOLDS.percentiles[1]))


def loud_frames(loudness: Array) -> Array:
    """A mask of the frames that are well above the background, in audio that is known to hold speech. Never empty."""
    quiet, loud = np.percentile(loudness, THRESHOLDS.percentiles)
    return np.asarray(loudness >= quiet + THRESHOLDS.speech_level * (loud - quiet))


def modulation(loudness: Array, shift: float) -> Array:
    """The depth of the rise and fall around each frame. A median, so that a bang or an edit counts little."""
    fast, slow = (uniform_filter1d(loudness, frames_in(seconds, shift)) for seconds in THRESHOLDS.syllable)
    step = frames_in(THRESHOLDS.syllable[0] / 2, shift)
    width = frames_in(THRESHOLDS.modulation_window, shift * step)
    depth = median_filter(np.abs(fast - slow)[::step], width, mode="mirror")
    return np.repeat(depth, step)[: len(loudness)]


def modulated_frames(depth: Array, shift: float) -> Array:
    """A mask of the frames whose `modulation` is deep enough for speech. Never empty."""
    reference = minimum_filter1d(depth, frames_in(THRESHOLDS.reference_stretch, shift)).max()
    return np.asarray(depth >= THRESHOLDS.least_modulation * reference)


def with_pauses(speech: Array, shift: float) -> Array:
    """The mask with its ordinary pauses filled in, but nothing of longer ones."""
    width = _odd_width(THRESHOLDS.longest_pause, shift)
    return np.asarray(minimum_filter1d(maximum_filter1d(speech, width), width))


def speech_stretches(loudness: Array, shift: float) -> Array:
    """A mask of the speech with its ordinary pauses, without long noise, music or silence."""
    width = _odd_width(THRESHOLDS.shortest_speech, shift)
    lasting = minimum_filter1d(modulated_frames(modulation(loudness, shift), shift), width)
    return with_pauses(maximum_filter1d(lasting, width), shift)


def speech_frames(decibels: Array, shift: float) -> Array:
    """A mask of the speech without its pauses, in a recording of any length: the loud frames of `speech_stretches`."""
    speech = np.zeros(len(decibels), bool)
    stretches = np.flatnonzero(speech_stretches(decibels, shift))
    if not len(stretches):
        return speech
    level = uniform_filter1d(decibels, frames_in(THRESHOLDS.lags[0], shift))
    for frames in np.array_split(stretches, max(1, round(len(stretches) * shift / THRESHOLDS.level_window))):
        floor = loud_level(level[frames]) - THRESHOLDS.widest_range
        speech[frames] = loud_frames(np.maximum(level[frames], floor))
    return speech


def is_silent(static: Array, shift: float) -> bool:
    """Is there only stationary sound in these (frames, cepstra)?"""
    close, far = (frames_in(seconds, shift) for seconds in THRESHOLDS.lags)
    if len(static) < 2 * far:
        return False
    changes = [np.mean((static[lag:, :4] - static[:-lag, :4]) ** 2, axis=0) for lag in (close, far)]
    return bool((changes[1] <= THRESHOLDS.silent_ratio * changes[0]).all())


def find_pauses(loudness: Array, shift: float, lengths: tuple[float, float]) -> list[int]:
    """The quietest frames at which to cut, so that each piece lasts between the two `lengths`, in seconds."""
    shortest, longest = (frames_in(seconds, shift) for seconds in lengths)
    smooth = np.convolve(loudness, np.hanning(frames_in(THRESHOLDS.cutting_pause, shift) + 2), "same")
    cuts = [0]
    while len(loudness) - cuts[-1] > longest:
        earliest = cuts[-1] + shortest
        latest = min(cuts[-1] + longest, len(loudness) - shortest)
        cuts.append(earliest + int(smooth[earliest:latest].argmin()))
    return cuts[1:]


def _odd_width(seconds: float, shift: float) -> int:
    return 2 * frames_in(seconds / 2, shift) + 1
