"""Checking a data directory against its audio."""

import dataclasses
import logging
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from kikitori.base.errors import KikitoriError, counted, examples, raise_if_any
from kikitori.base.options import FeatureOptions
from kikitori.io.audio import AudioInfo, Clip, UnusableAudio, probe, read_blocks, sound_fault
from kikitori.io.datadir import DataDir, Utterance
from kikitori.jobs.runner import Jobs
from kikitori.jobs.sharding import split_evenly
from kikitori.prepare.speaker_channels import with_speakers_channels

log = logging.getLogger(__name__)

_OVERSHOOT_SECONDS = 0.5  # a segment may end this far past its recording, and is then clipped
_MISSING_SHARE = 0.1  # a recording that lacks more has lost part of its transcript; less is a header that overstates
_TRACKS = (
    "%s has %d sound tracks. Track %d, counted from 0, is used. To use track N, take it out: "
    "ffmpeg -i FILE -map 0:a:N FILE.wav"
)


class CheckedSet(NamedTuple):
    data: DataDir
    seconds: dict[str, float]
    rates: dict[str, int]
    silent: Sequence[Utterance] = ()  # among the skipped


class _Probed(NamedTuple):
    info: AudioInfo
    faults: dict[Clip, str]
    is_faulty: bool  # all of the recording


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
    retiming: bool = False,
) -> CheckedSet:
    """Skip the utterances whose audio is unusable or silent, or lasts less than `shortest` says that it must.

    Problems are added to `problems`, or raised if there is no such list. If `thorough`, all the audio is decoded, and a
    failing command costs only its own utterances. With `retiming`, an utterance whose times are rough is kept wherever
    they lie, since its speech may be elsewhere.
    """
    data = with_speakers_channels(data, jobs, log_name.with_name("channels"))
    by_recording = defaultdict(list)
    for utterance in data.utterances:
        by_recording[utterance.clip.recording].append(utterance.clip)
    shards = split_evenly(list(by_recording.values()), [len(clips) for clips in by_recording.values()], jobs.count)
    parts = jobs.map(log_name, _probe_all, [{"recordings": shard, "thorough": thorough} for shard in shards])
    recordings = {key: probed for part in parts for key, probed in part.items()}
    kept = []
    skipped = dict(data.skipped)
    seconds = {}
    rates = {}
    silent = []
    mixed = set[str]()
    short = dict[str, str]()
    tracks = dict[str, tuple[int, int]]()
    found = [] if problems is None else problems
    for utterance in data.utterances:
        key, clip, probed = utterance.key, utterance.clip, recordings[utterance.clip.recording]
        if isinstance(probed, str):
            skipped[key] = f"{utterance.where}: {probed}"
            continue
        info, fault = probed.info, probed.faults.get(clip, "")
        end = info.seconds if clip.end is None else clip.end
        past = max(end, clip.start) - info.seconds - _OVERSHOOT_SECONDS
        cut_off = info.missing_seconds > max(_OVERSHOOT_SECONDS, _MISSING_SHARE * info.seconds)
        may_move = retiming and utterance.has_rough_times and not probed.is_faulty
        if 0 < past <= info.missing_seconds or (cut_off and clip.end is None and utterance.words):
            skipped[key] = (
                f"{utterance.where}: the recording is truncated or damaged, and lacks {info.missing_seconds:.1f} s"
            )
        elif past > 0 and not utterance.has_rough_times:
            found.append(
                f"{utterance.where}: segment {key} reaches {max(end, clip.start):.2f} s, but recording "
                f"{clip.recording} is {info.seconds:.2f} s long. Correct the time, or remove the segment."
            )
        elif clip.channel is not None and clip.channel >= info.channels > 1:
            found.append(
                f"{utterance.where}: {key} asks for channel {clip.channel}, but the recording has channels 0 to "
                f"{info.channels - 1}. Choose one of those."
            )
        elif (duration := min(end, info.seconds) - clip.start) < shortest(utterance) and not may_move:
            what = "is too short for its transcript" if utterance.words else "is shorter than one frame"
            what += f", since the recording ends at {info.seconds:.2f} s" * (past > 0)
            skipped[key] = f"{utterance.where}: {max(duration, 0):.3f} s {what}"
        elif fault and (utterance.words or "--channel" in fault) and not may_move:
            skipped[key] = f"{utterance.where}: silent, since {fault}"
            silent.append(dataclasses.replace(utterance, clip=clip._replace(end=clip.start + duration)))
        else:
            kept.append(utterance)
            seconds[key], rates[key] = duration, info.rate
            mixed |= {clip.recording} if info.channels > 1 and clip.channel is None else set()
            short |= (
                {clip.recording: f"{clip.recording} ({info.missing_seconds:.2f} s)"} if info.missing_seconds else {}
            )
            tracks |= {clip.source: info.track} if info.track[1] > 1 else {}
            if fault and not may_move:
                log.warning("%s: %s.", utterance.where, fault)
    if problems is None:
        raise_if_any(found)
    if mixed:
        log.info("The channels of %s are mixed down; --channel picks one.", counted(len(mixed), "recording"))
    for source, (number, count) in tracks.items():
        log.warning(_TRACKS, source, count, number)
    if short:
        log.warning(
            "Used as far as they play, though they lack some of what their headers promise: %s.",
            examples(list(short.values())),
        )
    return CheckedSet(dataclasses.replace(data, utterances=kept, skipped=skipped), seconds, rates, silent)


def _probe_all(recordings: Sequence[Sequence[Clip]], thorough: bool) -> dict[str, _Probed | str]:
    found: dict[str, _Probed | str] = {}
    for clips in recordings:
        whole = Clip(clips[0].recording, clips[0].source)
        try:
            info = probe(whole)
            possible = (clip for clip in clips if info.channels == 1 or (clip.channel or 0) < info.channels)
            ordered = sorted(possible, key=lambda clip: clip.start)
            faults = {clip: fault for clip in ordered if (fault := sound_fault(clip))}
            is_faulty = bool(faults and sound_fault(whole._replace(channel=next(iter(faults)).channel)))
            found[whole.recording] = _Probed(info, faults, is_faulty)
            for _ in read_blocks(whole, info.rate) if thorough else ():
                pass
        except KikitoriError as error:
            if not thorough and not isinstance(error, UnusableAudio):
                raise
            found[whole.recording] = " ".join(str(error).split()).rstrip(".")
    return found
