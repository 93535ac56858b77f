"""Attributes measured from alignments and audio. They are model-labelled: no listener has judged them."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from kikitori.augment.signals import POWER_SHIFT_SECONDS, short_time_power
from kikitori.base.arrays import Array
from kikitori.features.spectrum import frame_seconds
from kikitori.features.voice import VOICE_RATE, voiced_measures
from kikitori.hmm.labels import PhoneSpans, phone_spans
from kikitori.hmm.model import Model
from kikitori.io.ark import Location, read_at, read_scp, write_ark, write_scp
from kikitori.io.audio import Clip, read_clip, resample
from kikitori.io.datadir import read_data_dir, read_people
from kikitori.io.text import write_table
from kikitori.jobs.runner import Jobs
from kikitori.lang.lexicon import SILENCE_ID
from kikitori.train.alignment import AlignedFrames
from kikitori.train.dataset import Batch, Dataset, Shard
from kikitori.train.statistics import member_posteriors

SNR_STEP = 3.0  # dB
_LOWEST_SNR, _HIGHEST_SNR = -15.0, 45.0
_MIN_PAUSE_FRAMES = 10
_VOICE_SECONDS = 4  # of each utterance are enough for a speaker's pitch and tilt


@dataclass
class _Measured:
    utterances: dict[str, dict[str, float]] = field(default_factory=dict)
    phone_snrs: dict[str, Location] = field(default_factory=dict)


def measure_attributes(data: Dataset, source: Path, model: Model, folder: Path, jobs: Jobs) -> None:
    """Write utt2* and spk2* tables and phone_snr.scp into `folder`. `source` is the set's data directory."""
    clips = {utterance.key: utterance.clip for utterance in read_data_dir(source).utterances}
    mixed = read_scp(source / "mixed.scp") if (source / "mixed.scp").exists() else {}
    tasks = [
        {"shard": shard, "model": model, "folder": folder.absolute()}
        | {"audio": {item.key: (clips[item.key], mixed.get(item.key)) for batch in shard for item in batch.items}}
        for shard in data.shards(jobs.count)
    ]
    parts = jobs.map(folder / "log" / "measure", _measure, tasks)
    write_scp(folder / "phone_snr.scp", {key: place for part in parts for key, place in part.phone_snrs.items()})
    measured = {key: values for part in parts for key, values in part.utterances.items()}
    for name in ("length", "silence_before", "silence_after", "speech_length", "likelihood", "snr", "phone_rate"):
        write_table(folder / f"utt2{name}", {key: f"{values[name]:.3f}" for key, values in measured.items()})

    people = read_people(source)
    person = {item.speaker: people[item.key] for item in data.items}
    by_person = defaultdict(list)
    for item in data.items:
        if item.key in measured:
            by_person[person[item.speaker]].append(measured[item.key])
    write_table(folder / "spk2utterances", {speaker: len(by_person[who]) for speaker, who in person.items()})
    for name, of in (("pitch", "pitch"), ("pitch_range", "pitch_range"), ("tilt", "tilt"), ("rate", "phone_rate")):
        values = {who: [row[of] for row in rows if of in row] for who, rows in by_person.items()}
        write_table(
            folder / f"spk2{name}", {s: f"{np.median(values[w]):.3f}" for s, w in person.items() if values.get(w)}
        )


def _measure(shard: Shard, model: Model, audio: Mapping[str, tuple[Clip, Location | None]], folder: Path) -> _Measured:
    result = _Measured()
    for batch in shard:
        snrs = _measure_batch(batch, model, audio, result.utterances)
        result.phone_snrs |= write_ark(folder / f"phone_snr.{batch.number}.ark", snrs)
    return result


def _measure_batch(
    batch: Batch, model: Model, audio: Mapping[str, tuple[Clip, Location | None]], found: dict[str, dict[str, float]]
) -> Iterator[tuple[str, Array]]:
    """Fill `found`, and yield for each frame the SNR of its phone, in whole dB."""
    shift, rate = frame_seconds(model.front_end.options), model.front_end.options.sample_rate
    labels, features = batch.labels(), batch.features(model.front_end)
    posteriors = AlignedFrames.of(batch, model.topology).posteriors(model)
    for item, start in zip(batch.items, batch.offsets.tolist(), strict=False):
        if item.alignment is None:
            continue
        spans = phone_spans(model.topology, labels[start : start + item.frames])
        speech = np.flatnonzero(spans.phones != SILENCE_ID)
        first, last = (spans.starts[speech[0]], (spans.starts + spans.lengths)[speech[-1]]) if len(speech) else (0, 0)
        of_item = posteriors.select((posteriors.frames >= start) & (posteriors.frames < start + item.frames))
        clip, mixed = audio[item.key]
        samples = read_clip(clip, rate)
        powers = next(read_at([mixed])) if mixed else short_time_power(samples, rate)[:, None]
        centres = np.arange(item.frames) * shift + model.front_end.options.frame_length_ms / 2000
        snr, phone_snrs = signal_to_noise(
            powers[np.minimum(centres / POWER_SHIFT_SECONDS, len(powers) - 1).astype(int)], spans
        )
        found[item.key] = {
            "length": item.frames * shift,
            "silence_before": first * shift,
            "silence_after": (item.frames - last) * shift,
            "speech_length": (last - first) * shift,
            "likelihood": member_posteriors(model.mixtures, features, of_item).log_likelihood / item.frames,
            "snr": snr,
            "phone_rate": len(speech) / max(spans.lengths[speech].sum() * shift, shift),
        }
        voiced = voiced_measures(
            resample(samples[int(first * shift * rate) :][: _VOICE_SECONDS * rate], rate, VOICE_RATE)
        )
        if len(voiced):
            low, middle, high = np.percentile(voiced[:, 0], (25, 50, 75))
            found[item.key] |= {"pitch": middle, "pitch_range": 12 * np.log2(high / low), "tilt": voiced[:, 1].mean()}
        yield item.key, np.repeat(SNR_STEP * np.round(phone_snrs / SNR_STEP), spans.lengths).astype(np.int32)


def signal_to_noise(powers: Array, spans: PhoneSpans) -> tuple[float, Array]:
    """In dB, of the utterance and of each phone.

    `powers` is (frames, 2) for speech and noise apart, which is exact, or (frames, 1) for their sum. Then the noise
    is taken to be steady at its level in the pauses, or in the quietest tenth of the frames if there are no pauses.
    """
    speech = powers[:, 0].astype(np.float64)
    if powers.shape[1] == 2:
        noise = powers[:, 1].astype(np.float64)
    else:
        pauses = speech[np.repeat(spans.phones == SILENCE_ID, spans.lengths)]
        quiet = pauses if len(pauses) >= _MIN_PAUSE_FRAMES else np.sort(speech)[: len(speech) // 10 + 1]
        noise = np.full(len(speech), np.minimum(quiet, 4 * np.median(quiet)).mean())  # a stray edge of speech is loud
        speech = speech - noise

    def decibels(signal: Array, floor: Array) -> Array:
        return np.asarray(
            np.clip(10 * np.log10(np.maximum(signal, 1e-12) / np.maximum(floor, 1e-9)), _LOWEST_SNR, _HIGHEST_SNR)
        )

    by_phone = decibels(np.add.reduceat(speech, spans.starts), np.add.reduceat(noise, spans.starts))
    return float(decibels(speech.sum(), noise.sum())), by_phone
