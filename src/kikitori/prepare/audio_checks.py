"""Checking a data directory against its audio."""

import dataclasses
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from kikitori.errors import KikitoriError, raise_if_any
from kikitori.io.audio import AudioInfo, Clip, UnusableAudio, probe, read_blocks
from kikitori.io.datadir import DataDir, Utterance
from kikitori.jobs.runner import Jobs
from kikitori.jobs.sharding import split_evenly
from kikitori.options import FeatureOptions

log = logging.getLogger(__name__)

_OVERSHOOT_SECONDS = 0.5  # a segment may end this far past its recording, and is then clipped


class CheckedSet(NamedTuple):
    data: DataDir
    seconds: dict[str, float]
    rates: dict[str, int]


def shortest_seconds(phones: int, states: int, features: FeatureOptions) -> float:
    """The least audio that gives each state of so many phones a frame."""
    return (features.frame_length_ms + (max(1, states * int(phones)) - 1) * features.frame_shift_ms) / 1000


def check_audio(
    data: DataDir,
    shortest: Callable[[Utterance], float],
    jobs: Jobs,
    log_name: Path,
    problems: list[str] | None = None,
    thorough: bool = False,
) -> CheckedSet:
    """Skip the utterances whose audio is unusable or lasts less than `shortest` says that it must.

    Problems are added to `problems`, or raised if there is no such list. If `thorough`, all the audio is decoded, and a
    failing command costs only its own utterances.
    """
    clips = list({u.clip.recording: u.clip for u in data.utterances}.values())
    tasks = [{"clips": shard, "thorough": thorough} for shard in split_evenly(clips, [1] * len(clips), jobs.count)]
    recordings = {key: info for part in jobs.map(log_name, _probe_all, tasks) for key, info in part.items()}
    kept, skipped, seconds, rates, mixed = [], dict(data.skipped), {}, {}, 0
    found: list[str] = [] if problems is None else problems
    for utterance in data.utterances:
        key, clip, info = utterance.key, utterance.clip, recordings[utterance.clip.recording]
        if isinstance(info, str):
            skipped[key] = f"{utterance.where}: {info}"
            continue
        end = info.seconds if clip.end is None else clip.end
        if max(end, clip.start) > info.seconds + _OVERSHOOT_SECONDS:
            found.append(
                f"{utterance.where}: segment {key} reaches {max(end, clip.start):.2f} s, but recording "
                f"{clip.recording} is {info.seconds:.2f} s long. Correct the time, or drop such segments with "
                "kikitori validate --fix."
            )
        elif clip.channel is not None and clip.channel >= info.channels > 1:
            found.append(
                f"{utterance.where}: {key} asks for channel {clip.channel}, but the recording has channels 0 to "
                f"{info.channels - 1}. Choose one of those."
            )
        elif (duration := min(end, info.seconds) - clip.start) < shortest(utterance):
            skipped[key] = f"{utterance.where}: {max(duration, 0):.3f} s is too short for its transcript"
        else:
            kept.append(utterance)
            seconds[key], rates[key] = duration, info.rate
            mixed += info.channels > 1 and clip.channel is None
    if problems is None:
        raise_if_any(found)
    if mixed:
        log.info("%d utterances have several channels, which are mixed down; --channel picks one.", mixed)
    return CheckedSet(dataclasses.replace(data, utterances=kept, skipped=skipped), seconds, rates)


def _probe_all(clips: Sequence[Clip], thorough: bool) -> dict[str, AudioInfo | str]:
    found: dict[str, AudioInfo | str] = {}
    for clip in clips:
        try:
            found[clip.recording] = info = probe(clip)
            for _ in read_blocks(Clip(clip.recording, clip.source), info.rate) if thorough else ():
                pass
        except KikitoriError as error:
            if not thorough and not isinstance(error, UnusableAudio):
                raise
            found[clip.recording] = " ".join(str(error).split()).rstrip(".")
    return found
