"""Checking a data directory against its audio."""

import dataclasses
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from kikitori.errors import raise_if_any
from kikitori.io.audio import AudioInfo, Clip, UnusableAudio, probe
from kikitori.io.datadir import DataDir, Utterance
from kikitori.jobs.runner import Jobs
from kikitori.jobs.sharding import split_evenly

log = logging.getLogger(__name__)

_OVERSHOOT_SECONDS = 0.5  # a segment may end this far past its recording, and is then clipped


class CheckedSet(NamedTuple):
    data: DataDir
    seconds: dict[str, float]
    rates: dict[str, int]


def check_audio(data: DataDir, shortest: Callable[[Utterance], float], jobs: Jobs, log_name: Path) -> CheckedSet:
    """Skip the utterances whose audio is unusable or lasts less than `shortest` says that it must."""
    clips = list({u.clip.recording: u.clip for u in data.utterances}.values())
    tasks = [{"clips": shard} for shard in split_evenly(clips, [1] * len(clips), jobs.count)]
    recordings = {key: info for part in jobs.map(log_name, _probe_all, tasks) for key, info in part.items()}
    kept, skipped, seconds, rates, problems, mixed = [], dict(data.skipped), {}, {}, [], 0
    for utterance in data.utterances:
        key, clip, info = utterance.key, utterance.clip, recordings[utterance.clip.recording]
        if isinstance(info, str):
            skipped[key] = info
            continue
        end = info.seconds if clip.end is None else clip.end
        if max(end, clip.start) > info.seconds + _OVERSHOOT_SECONDS:
            problems.append(
                f"{utterance.where}: segment {key} reaches {max(end, clip.start):.2f} s, but recording "
                f"{clip.recording} is {info.seconds:.2f} s long. Correct the time, or remove the segment."
            )
        elif clip.channel is not None and clip.channel >= info.channels > 1:
            problems.append(
                f"{utterance.where}: {key} asks for channel {clip.channel}, but the recording has channels 0 to "
                f"{info.channels - 1}. Choose one of those."
            )
        elif (duration := min(end, info.seconds) - clip.start) < shortest(utterance):
            skipped[key] = f"{max(duration, 0):.3f} s is too short for its transcript"
        else:
            kept.append(utterance)
            seconds[key], rates[key] = duration, info.rate
            mixed += info.channels > 1 and clip.channel is None
    raise_if_any(problems)
    if mixed:
        log.info("%d utterances have several channels, which are mixed down; --channel picks one.", mixed)
    return CheckedSet(dataclasses.replace(data, utterances=kept, skipped=skipped), seconds, rates)


def _probe_all(clips: Sequence[Clip]) -> dict[str, AudioInfo | str]:
    found: dict[str, AudioInfo | str] = {}
    for clip in clips:
        try:
            found[clip.recording] = probe(clip)
        except UnusableAudio as error:
            found[clip.recording] = str(error)
    return found
