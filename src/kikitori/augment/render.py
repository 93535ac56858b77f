"""Writing the audio, the tables and the labels of a set of copies."""

import dataclasses
import functools
import logging
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from kikitori.augment import signals
from kikitori.augment.plan import Condition, Copy
from kikitori.base.arrays import Array
from kikitori.base.errors import counted
from kikitori.io.ark import Location, write_ark, write_scp
from kikitori.io.audio import Clip, UnusableAudio, read_clip, resample, write_audio
from kikitori.io.corrections import read_corrections, write_corrections
from kikitori.io.datadir import data_dir_of, read_label_tables
from kikitori.io.files import remove
from kikitori.io.readings import read_readings, write_readings
from kikitori.io.store import write_json
from kikitori.io.text import parse_number, read_numbers, write_table
from kikitori.jobs.runner import Jobs
from kikitori.jobs.sharding import make_batches, split_evenly
from kikitori.prepare.audio_checks import CheckedSet
from kikitori.prepare.sets import write_checked_set, write_labels

log = logging.getLogger(__name__)

_recording = functools.lru_cache(maxsize=64)(read_clip)


def write_copies(source: Path, folder: Path, copies: Sequence[Copy], seed: int, jobs: Jobs) -> None:
    """Beside the usual tables go the labels, and mixed.scp: the power of speech and of noise every 10 ms."""
    folder = folder.absolute()
    folder.mkdir(parents=True, exist_ok=True)
    remove(folder / "augmented")
    seconds, rates = read_numbers(source / "utt2dur"), read_numbers(source / "utt2sample_rate")
    paths = {c.utterance.key: folder / "augmented" / f"{i // 1000}" / f"{i}.wav" for i, c in enumerate(copies)}
    work = [(c, int(rates[c.original.key]), paths[c.utterance.key]) for c in copies if c.condition != Condition()]
    batches = list(enumerate(make_batches(work, [seconds[copy.original.key] for copy, _, _ in work]), 1))
    tasks = [
        {"batches": shard, "folder": folder, "seed": seed}
        for shard in split_evenly(batches, [1] * len(batches), jobs.count)
    ]
    powers = {
        key: place for part in jobs.map(folder / "log" / "augment", _render, tasks) for key, place in part.items()
    }

    copies = [copy for copy in copies if copy.condition == Condition() or copy.utterance.key in powers]
    utterances = [
        dataclasses.replace(
            u, clip=Clip(u.key, str(paths[u.key])) if u.key in powers else _own_recording(u.clip, u.key)
        )
        for _, u, _ in copies
    ]
    durations = {c.utterance.key: seconds[c.original.key] / c.condition.speed for c in copies}
    new_rates = {c.utterance.key: int(rates[c.original.key]) for c in copies}
    write_checked_set(folder, CheckedSet(data_dir_of(utterances), durations, new_rates))
    readings = read_readings(source)
    write_readings(folder, {c.utterance.key: readings[c.original.key] for c in copies if c.original.key in readings})
    earlier = read_corrections(source)
    corrected = [copy for copy in copies if copy.original.key in earlier]
    write_corrections(
        folder,
        {c.utterance.key: [w.on_clock(0, c.condition.speed) for w in earlier[c.original.key]] for c in corrected},
    )
    write_scp(
        folder / "mixed.scp", {c.utterance.key: powers[c.utterance.key] for c in copies if c.condition.noise_clip}
    )
    write_labels(folder, _labels(read_label_tables(source), copies))
    remove(folder / "room.json")
    if len(rooms := {copy.condition.room_clip for copy in copies}) == 1 and (room := rooms.pop()):
        write_json(folder / "room.json", "room", {"response": room.source})
    write_table(folder / "utt2uniq", {copy.utterance.key: copy.original.key for copy in copies})
    write_table(folder / "spk2uniq", {copy.utterance.speaker: copy.original.speaker for copy in copies})
    conditions = counted(len({copy.condition for copy in copies}), "condition")
    log.debug("%s: %s in %s.", folder.name, counted(len(copies), "utterance"), conditions)


def _own_recording(clip: Clip, key: str) -> Clip:
    return clip._replace(recording=key) if clip == Clip(clip.recording, clip.source) else clip


def _labels(inherited: Mapping[str, Mapping[str, str]], copies: Sequence[Copy]) -> dict[str, dict[str, str]]:
    labels = {}
    for name, table in inherited.items():
        field = "speaker" if name.startswith("spk2") else "key"
        pairs = ((getattr(copy.utterance, field), getattr(copy.original, field)) for copy in copies)
        labels[name] = {new: table[old] for new, old in pairs if old in table}
    conditions = {copy.utterance.key: copy.condition for copy in copies}
    for spans in (table for name, table in labels.items() if name.startswith("span2")):
        spans |= {
            key: _spans_at(line, conditions[key].speed) for key, line in spans.items() if conditions[key].speed != 1
        }
    if any(condition.noise_clip for condition in conditions.values()):
        labels["utt2noise"] = {key: condition.noise for key, condition in conditions.items()}
        labels["utt2snr"] = {key: f"{condition.snr:g}" for key, condition in conditions.items()}
    if rooms := {condition.room_clip for condition in conditions.values() if condition.room_clip}:
        times = {clip: signals.reverberation_time(_recording(clip, 16000), 16000) for clip in rooms}
        labels["utt2t60"] = {key: f"{times[c.room_clip] if c.room_clip else 0:.2f}" for key, c in conditions.items()}
    if not all(condition.seen for condition in conditions.values()):
        labels["utt2seen"] = {key: "seen" if condition.seen else "unseen" for key, condition in conditions.items()}
    return labels


def _spans_at(line: str, speed: float) -> str:
    """Of every three fields, the first two are times."""
    return " ".join(
        field if i % 3 == 2 else f"{(parse_number(field) or 0) / speed:.3f}" for i, field in enumerate(line.split())
    )


def _render(
    batches: Sequence[tuple[int, Sequence[tuple[Copy, int, Path]]]], folder: Path, seed: int
) -> dict[str, Location]:
    def render(batch: Sequence[tuple[Copy, int, Path]]) -> Iterator[tuple[str, Array]]:
        for (_, utterance, condition), rate, path in batch:
            try:
                speech = read_clip(utterance.clip, rate)
            except UnusableAudio as error:  # stage 2 lists it for the original set
                log.info("%s: %s", utterance.key, error)
                continue
            speech = resample(speech, round(rate * condition.speed), rate)
            if condition.room_clip:
                speech = signals.reverberate(speech, signals.from_direct_path(_recording(condition.room_clip, rate)))
            noise = np.zeros_like(speech)
            if condition.noise_clip:
                random = np.random.default_rng([seed, zlib.crc32(utterance.key.encode())])
                noise = signals.noise_at_snr(speech, _recording(condition.noise_clip, rate), condition.snr, random)
            write_audio(path, speech + noise, rate)
            yield utterance.key, np.column_stack([signals.short_time_power(part, rate) for part in (speech, noise)])

    locations: dict[str, Location] = {}
    for number, batch in batches:
        locations |= write_ark(folder / "augmented" / f"mixed.{number}.ark", render(batch))
    return locations
