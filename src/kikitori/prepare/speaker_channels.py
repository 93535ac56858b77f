"""Giving each tier of an annotation file its own channel, where the recording has one for each speaker."""

import dataclasses
import itertools
import logging
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from kikitori.base.errors import examples
from kikitori.io.audio import Clip
from kikitori.io.channels import Spans, channels_of_speakers
from kikitori.io.datadir import DataDir, Utterance
from kikitori.jobs.runner import Jobs
from kikitori.jobs.sharding import split_evenly

log = logging.getLogger(__name__)


def with_speakers_channels(data: DataDir, jobs: Jobs, log_name: Path) -> DataDir:
    """Unless the user has chosen a channel."""
    turns: dict[Clip, dict[str, list[tuple[float, float]]]] = defaultdict(lambda: defaultdict(list))
    for utterance in data.utterances:
        if utterance.tier and (clip := utterance.clip).channel is None:
            turns[Clip(clip.recording, clip.source)][utterance.tier.name].append((clip.start, clip.end or math.inf))
    shared = [(clip, dict(speakers)) for clip, speakers in turns.items() if len(speakers) > 1]
    if not shared:
        return data
    tasks = [{"recordings": shard} for shard in split_evenly(shared, [1] * len(shared), jobs.count)]
    found = dict(itertools.chain(*jobs.map(log_name, _find, tasks)))
    if apart := [name for name, (channels, _) in found.items() if channels]:
        log.info("Each speaker is heard on a channel of their own in %s.", examples(apart))

    def placed(utterance: Utterance) -> Utterance:
        channels, is_guess = found.get(utterance.clip.recording, ({}, False))
        if not utterance.tier or utterance.tier.name not in channels:
            return utterance
        clip = utterance.clip._replace(channel=channels[utterance.tier.name])
        return dataclasses.replace(utterance, clip=clip, guessed_channel=is_guess)

    return dataclasses.replace(data, utterances=list(map(placed, data.utterances)))


def _find(recordings: Sequence[tuple[Clip, Mapping[str, Spans]]]) -> list[tuple[str, tuple[dict[str, int], bool]]]:
    return [(clip.recording, channels_of_speakers(clip, turns)) for clip, turns in recordings]
