"""The noises and rooms of stage 1, for training and for testing: the user's recordings, or made ones."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kikitori.augment import signals
from kikitori.base.errors import KikitoriError
from kikitori.io.audio import AUDIO_SUFFIXES, Clip, probe, read_blocks, read_clip, sound_fault, write_audio
from kikitori.io.datadir import Utterance

MAX_RESPONSE_SECONDS = 60
_RATE = 16000
_NOISE_SECONDS = 30
_BABBLE_UTTERANCES, _BABBLE_STREAMS = 40, 8
_TRAINING_T60S, _TEST_T60 = (0.2, 0.35, 0.5, 0.7), 0.45


class Sources(NamedTuple):
    """Clips by name. A test name that training lacks is unseen."""

    train: dict[str, Clip]
    test: dict[str, Clip]


def find_noises(folder: Path) -> Sources:
    """From train/ and test/. In a flat folder each recording is cut in two, so that the two share no sample."""
    if (folder / "train").is_dir():
        return _from_subfolders(folder)
    clips = _recordings(folder)
    middles = {name: probe(clip).seconds / 2 for name, clip in clips.items()}
    return Sources(*({n: c._replace(**{edge: middles[n]}) for n, c in clips.items()} for edge in ("end", "start")))  # type: ignore[arg-type]


def find_rooms(folder: Path) -> Sources:
    """From train/ and test/. A flat folder gives all its rooms to both; see `kept_apart`."""
    found = _from_subfolders(folder) if (folder / "train").is_dir() else Sources(*[_recordings(folder)] * 2)
    return Sources(*({name: response_clip(Path(clip.source)) for name, clip in part.items()} for part in found))


def response_clip(path: Path, channel: int = -1) -> Clip:
    """One channel, the first unless another is named: mixing them would add a comb filter that no microphone heard."""
    clip = Clip.of_file(path)._replace(channel=max(channel, 0))
    if probe(clip).seconds > MAX_RESPONSE_SECONDS:
        raise KikitoriError(f"{path} lasts over {MAX_RESPONSE_SECONDS} s, so it is no impulse response. Cut it.")
    if fault := sound_fault(clip):
        raise KikitoriError(f"{path}: {fault}. Give the room's impulse response.")
    return clip


def make_noises(folder: Path, speech: Sequence[Utterance], seed: int) -> Path:
    """Four noises to train on. The test has other samples of those, and two that are new."""
    random, length = np.random.default_rng([seed, 1]), _RATE * _NOISE_SECONDS
    chosen = random.permutation(len(speech))[: 2 * _BABBLE_UTTERANCES]
    for number, part in enumerate(("train", "test")):
        talkers = [read_clip(speech[i].clip, _RATE) for i in (chosen[number::2] if len(chosen) > 1 else chosen)]
        slopes = {"white": 0.0, "pink": 1.0, "brown": 2.0}
        noises = {name: signals.coloured_noise(length, _RATE, slope, random) for name, slope in slopes.items()}
        noises["babble"] = signals.babble(talkers, length, _BABBLE_STREAMS, random)
        if part == "test":
            noises["gusts"] = signals.gusts(signals.coloured_noise(length, _RATE, 1.5, random), _RATE, random)
            noises["hiss"] = signals.coloured_noise(length, _RATE, -0.5, random)
        for name, noise in noises.items():
            write_audio(folder / part / f"{name}.wav", noise * (3000 / max(noise.std(), 1e-10)), _RATE)
    return folder


def make_rooms(folder: Path, seed: int) -> Path:
    random = np.random.default_rng([seed, 2])
    rooms = {f"train/t60_{round(1000 * t60)}ms": t60 for t60 in _TRAINING_T60S} | {"test/simulated": _TEST_T60}
    for name, t60 in rooms.items():
        write_audio(folder / f"{name}.wav", 30000 * signals.simulated_room(t60, _RATE, random), _RATE)
    return folder


def recording_name(path: Path) -> str:
    """Fit for an id or a folder."""
    return re.sub(r"[^\w.-]+", "_", path.stem)


def _from_subfolders(folder: Path) -> Sources:
    return Sources(_recordings(folder / "train"), _recordings(folder / "test") if (folder / "test").is_dir() else {})


def _recordings(folder: Path) -> dict[str, Clip]:
    if not folder.is_dir():
        raise KikitoriError(f"{folder} is not a folder. Give a folder of recordings.")
    clips: dict[str, Clip] = {}
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() in AUDIO_SUFFIXES and not path.name.startswith("."):
            name, clip = recording_name(path), Clip(path.stem, str(path.absolute()))
            if name in clips or name == "clean":
                raise KikitoriError(f"{path}: the name {name} is taken. Rename the file.")
            if not any(block.any() for block in read_blocks(clip, probe(clip).rate)):
                raise KikitoriError(f"{path} is silent. Remove it.")
            clips[name] = clip
    if not clips:
        raise KikitoriError(f"{folder} has no audio files. Put some there, or in subfolders train/ and test/.")
    return clips
