"""Recordings in which each speaker has a channel of their own."""

from collections.abc import Mapping, Sequence

import numpy as np

from kikitori.base.arrays import Array
from kikitori.base.errors import KikitoriError
from kikitori.io.audio import Clip, probe, read_channels

_FRAME_SECONDS = 0.05
_LOUD_PERCENTILE = 95
_LEAD = 4.0  # dB by which a speaker's own channel is louder than the next, with their gains made equal
_MOST_ALIKE = 0.6  # correlation of the changes in loudness; above it, two channels hear the same sound
_LEAST_RANGE = 10.0  # dB from quiet to loud, on a channel with speech
_LEAST_SOLO_FRAMES = 10

Spans = Sequence[tuple[float, float]]


def hears_apart(clip: Clip, speakers: int) -> bool:
    """Are there so many channels, each with a sound of its own?"""
    try:
        return probe(clip).channels >= speakers and _are_unlike(_powers(clip)[:, :speakers])
    except KikitoriError:  # it is reported when the audio is checked
        return False


def channels_of_speakers(clip: Clip, turns: Mapping[str, Spans]) -> tuple[dict[str, int], bool]:
    """The channel of each speaker who has one, and whether that is only a guess from their order.

    A speaker's channel is the one that is loudest while nobody else speaks.
    """
    try:
        powers = _powers(clip) if probe(clip).channels > 1 else None
    except KikitoriError:
        powers = None
    if powers is None or not len(powers):
        return {}, False
    times = (np.arange(len(powers)) + 0.5) * _FRAME_SECONDS
    speaking = np.zeros((len(turns), len(powers)), bool)
    for row, spans in zip(speaking, turns.values(), strict=True):
        for span in spans:
            row[slice(*np.searchsorted(times, span))] = True
    solos = speaking & (speaking.sum(axis=0) == 1)
    even = powers / np.percentile(powers, _LOUD_PERCENTILE, axis=0)
    found = {}
    for speaker, solo in zip(turns, solos, strict=True):
        levels = 10 * np.log10(even[solo].sum(axis=0) + 1e-12)
        if solo.sum() >= _LEAST_SOLO_FRAMES and np.diff(np.sort(levels))[-1] >= _LEAD:
            found[speaker] = int(levels.argmax())
    if len(set(found.values())) > 1:
        return found, False
    overlap = solos.sum(axis=1).min() < speaking.sum(axis=1).min() / 2
    if overlap and len(turns) <= powers.shape[1] and _are_unlike(powers[:, : len(turns)]):
        return {speaker: channel for channel, speaker in enumerate(turns)}, True
    return {}, False


def _powers(clip: Clip) -> Array:
    """(frames, channels)."""
    width = max(round(_FRAME_SECONDS * probe(clip).rate), 1)
    blocks = (block[: len(block) // width * width] for block in read_channels(clip, 1000 * width))
    return np.concatenate([block.reshape(-1, width, block.shape[1]).var(axis=1) for block in blocks]) + 1e-12


def _are_unlike(powers: Array) -> bool:
    """Where there is sound, loudness rises and falls in each at other moments. A dead channel has no speaker."""
    levels = 10 * np.log10(powers)
    if len(levels) < _LEAST_SOLO_FRAMES:
        return False
    quiet, loud = np.percentile(levels, (5, _LOUD_PERCENTILE), axis=0)
    changes = np.diff(levels, axis=0)[(levels > (quiet + loud) / 2).any(axis=1)[1:]]
    return bool((loud - quiet).min() > _LEAST_RANGE and np.triu(np.corrcoef(changes.T), 1).max() < _MOST_ALIKE)
