"""Times for those words of some long recordings that a model from a flat start is sure of."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_opening, maximum_filter1d, uniform_filter1d

from kikitori.aligner.bootstrap.coarse import coarse_speech
from kikitori.aligner.bootstrap.flat_start import learn_phones
from kikitori.aligner.bootstrap.model import Excerpt, LinearModel, TranscribedSpeech, forward_backward, likelihood_ratio
from kikitori.aligner.bootstrap.thresholds import BOOTSTRAP, STEP, coarse_frames
from kikitori.base.arrays import Array
from kikitori.features.activity import runs_of
from kikitori.io.ark import read_at
from kikitori.lang.lexicon import LexiconArrays
from kikitori.train.dataset import Dataset


class WordTimes(NamedTuple):
    """Each row has a first frame and an end."""

    words: Array  # -1 for a word that has no sure time
    faults: Array  # stretches whose words are not known


def first_alignment(data: Dataset, lexicon: LexiconArrays, phones: int, persist: bool) -> dict[str, WordTimes]:
    """Of enough of the recordings to train on, from plain MFCCs. Of none if `learn_phones` fails."""
    wanted = coarse_frames(BOOTSTRAP.placed_seconds)
    least_reach, most_reach = map(coarse_frames, BOOTSTRAP.placed_reach)
    items = data.items
    recordings = {}
    covered = 0
    for item in (items[index] for index in np.random.default_rng(0).permutation(len(items))):
        if covered < wanted and (speech := coarse_speech(next(read_at([item.features])), data.options.mel_bins)):
            recordings[item.key] = TranscribedSpeech.of(speech, np.array(item.words), lexicon)
            covered += min(len(speech.frames), 2 * least_reach)
    if not recordings or not (model := learn_phones(list(recordings.values()), phones, persist)):
        return {}
    reach = int(np.clip(wanted / (2 * len(recordings)), least_reach, most_reach))
    return {key: _place_words(recording, model, reach) for key, recording in recordings.items()}


def _place_words(recording: TranscribedSpeech, model: LinearModel, reach: int) -> WordTimes:
    """Nothing is sure that lies further than `reach` from the ends."""
    silences = recording.chain.silences
    times = np.full((len(silences) - 1, 2), -1)
    fault_edges = [-1]
    for excerpt in recording.ends(reach):
        found = forward_backward(excerpt, model)
        if likelihood_ratio(excerpt, model, found) < BOOTSTRAP.least_ratio:
            continue
        frames = recording.speech.frames[excerpt.frames]
        in_silence = np.isin(found.states, silences)
        for start, end in runs_of(~_doubtful(excerpt, model, found.states, in_silence)):
            if len(spoken := start + np.flatnonzero(~in_silence[start:end])):
                words = np.maximum.accumulate(np.searchsorted(silences, found.states[spoken], "right") - 1)
                numbers = np.arange(words[0], words[-1] + 1)
                times[numbers, 0] = frames[spoken[np.searchsorted(words, numbers)]]
                times[numbers, 1] = frames[spoken[np.searchsorted(words, numbers, "right") - 1]] + STEP
                fault_edges += [frames[start], frames[end - 1] + STEP]
    last = recording.speech.frames[-1] + STEP - 1  # the last coarse frame may be short
    return WordTimes(np.minimum(times, last), np.reshape([*fault_edges, last + STEP], (-1, 2)))


def _doubtful(excerpt: Excerpt, model: LinearModel, states: Array, in_silence: Array) -> Array:
    """A mask of whole phrases near any sign of a fault, since a model trained on a wrong word would confirm it."""
    is_pause = excerpt.recording.speech.is_pause[excerpt.frames]
    fits = np.log(model.likelihoods(excerpt)[np.arange(len(states)), excerpt.recording.chain.phones[states]])
    jumps = np.abs(np.diff(states, prepend=states[0])) > BOOTSTRAP.longest_step
    untranscribed = binary_opening(in_silence & ~is_pause, np.ones(coarse_frames(BOOTSTRAP.longest_sound) + 1))
    mismatched = uniform_filter1d(np.where(is_pause, 0, fits), coarse_frames(BOOTSTRAP.fit_window)) < 0
    faults = jumps | untranscribed | mismatched
    faults[0] |= not excerpt.starts_text
    faults[-1] |= not excerpt.ends_text
    phrases = np.cumsum(is_pause & in_silence)
    return np.isin(phrases, phrases[maximum_filter1d(faults, 2 * coarse_frames(BOOTSTRAP.near_fault) + 1)])
