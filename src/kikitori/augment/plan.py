"""Which copies stage 1 makes: which utterance goes into which set, in which condition."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

from kikitori.augment.sources import Sources
from kikitori.base.options import AugmentOptions
from kikitori.io.audio import Clip
from kikitori.io.datadir import Utterance


class Condition(NamedTuple):
    noise: str = "clean"
    snr: float = math.inf
    noise_clip: Clip | None = None
    room: str = "dry"
    room_clip: Clip | None = None
    seen: bool = True  # in training
    speed: float = 1.0


class Copy(NamedTuple):
    original: Utterance
    utterance: Utterance  # with its new id and speaker; its clip is still the original's
    condition: Condition


def kept_apart(rooms: Sources, options: AugmentOptions) -> Sources:
    """Where training and test both draw on one flat folder, every third room, from the first, is for the test alone."""
    if rooms.train != rooms.test or not (options.train_copies and options.test_copies):
        return rooms
    test = dict(list(rooms.test.items())[::3])
    return Sources({name: clip for name, clip in rooms.train.items() if name not in test}, test)


def training_copies(
    utterances: Sequence[Utterance], noises: Sources, rooms: Sources, options: AugmentOptions
) -> list[Copy]:
    """Each copy deals the conditions out in turn: clean, every noise at every SNR, every room. Each speed adds a copy.

    A copy has speakers of its own, so that the originals are normalised and adapted as clean speech.
    """
    conditions, rooms = [Condition()], kept_apart(rooms, options)
    conditions += [Condition(name, snr, clip) for name, clip in noises.train.items() for snr in options.train_snrs]
    conditions += [Condition(room=name, room_clip=clip) for name, clip in rooms.train.items()]
    count = options.train_copies * (len(conditions) > 1)
    copies = [Copy(utterance, utterance, Condition()) for utterance in utterances if options.keep_clean or not count]
    for speed in sorted(set(options.speeds) - {1}):
        copies += [_copy(utterance, f"speed{speed:g}", Condition(speed=speed)) for utterance in utterances]
    for number in range(count):
        turn = number * max(1, len(conditions) // options.train_copies)
        for index, utterance in enumerate(utterances):
            copies.append(_copy(utterance, f"copy{number + 1}", conditions[(index + turn) % len(conditions)]))
    return copies


def noisy_test_sets(
    name: str, utterances: Sequence[Utterance], noises: Sources, rooms: Sources, options: AugmentOptions
) -> dict[str, list[Copy]]:
    """New sets by name. The noises are dealt out to the speakers, and one person in one noise is a speaker."""
    speakers = {speaker: index for index, speaker in enumerate(sorted({u.speaker for u in utterances}))}
    kinds = list(noises.test.items())
    count = min(options.test_copies, len(noises.test))
    sets, rooms = {}, kept_apart(rooms, options)
    for snr in options.test_snrs if count else ():
        sets[f"{name}_noisy_{snr:g}"] = [
            _copy(utterance, noise, Condition(noise, snr, clip, seen=noise in noises.train))
            for number in range(count)
            for utterance in utterances
            for noise, clip in [kinds[(speakers[utterance.speaker] * count + number) % len(kinds)]]
        ]
    for room, clip in rooms.test.items() if options.test_copies else ():
        condition = Condition(room=room, room_clip=clip, seen=room in rooms.train)
        sets[f"{name}_room_{room}"] = [Copy(utterance, utterance, condition) for utterance in utterances]
    return sets


def _copy(original: Utterance, prefix: str, condition: Condition) -> Copy:
    renamed = dataclasses.replace(original, key=f"{prefix}-{original.key}", speaker=f"{prefix}-{original.speaker}")
    return Copy(original, renamed, condition)
