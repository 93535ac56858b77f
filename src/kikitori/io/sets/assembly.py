"""From the transcript of each recording to a set: ids, speakers and labels."""

import dataclasses
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

from kikitori.base.errors import counted, examples
from kikitori.io.audio import Clip
from kikitori.io.datadir import DataDir, Utterance, data_dir_of, is_label_table
from kikitori.io.sets.files import as_id
from kikitori.io.sets.transcripts import Transcription, untranscribed

_SOUND_FOLDERS = re.compile(r"^((audios?|wavs?|clips|media|recordings|sounds?|data)/)+", re.IGNORECASE)


def as_set(
    chosen: Sequence[Transcription],
    id_of: Callable[[Path], str],
    transcribed: bool,
    skipped: dict[str, str],
    problems: list[str],
) -> DataDir:
    """Adds to `skipped` and `problems`."""
    utterances: dict[str, Utterance] = {}
    owners: dict[str, Path] = {}
    labels: dict[str, dict[str, str]] = defaultdict(dict)
    annotations = {}
    folders = {id_of(own.recording or own.path).partition("/")[0] for own in chosen}
    for own in chosen:
        path = own.recording or own.path
        name = id_of(path)
        if owners.setdefault(name, path) != path:
            problems.append(f"{path}: {owners[name].name} has the same id, {name}. Rename or remove one.")
            continue
        if own.tiers:
            annotations[name] = own.path
        if not own.stretches and transcribed:
            skipped[name] = f"{own.path}: it has no interval with text"
        # Where transcripts lie apart, a folder such as clips/ only holds the sound, and is no speaker.
        apart = own.path.parent != path.parent
        inner = _SOUND_FOLDERS.sub("", name) if apart else name
        in_folder = "/" in inner and not (own.kind == "table" and len(folders) == 1 and inner == name)
        fallback = inner.partition("/")[0] if in_folder else name
        stretches = own.stretches or untranscribed(path).stretches * (not transcribed)
        for stretch, speaker in zip(stretches, [*own.speakers(name, fallback), fallback], strict=False):
            key = name if stretch.end is None else f"{name}-{round(1000 * stretch.start):08d}"
            if stretch.end is None and key in utterances:
                first = utterances[key].where
                problems.append(f"{stretch.where}: {path.name} is also at {first}. Keep one row.")
                continue
            while key in utterances:
                key += "+"
            if own.kind == "table" and not stretch.words and transcribed:
                skipped[key] = f"{stretch.where}: the row has no text"
                continue
            clip = Clip.of_file(path, name)._replace(start=stretch.start, end=stretch.end)
            utterances[key] = Utterance(key, as_id(speaker), stretch.words * transcribed, clip, stretch.where)
            for column, value in (stretch.labels or {}).items():
                labels[re.sub(r"\W+", "_", column)][key] = as_id(value)
    data = data_dir_of(list(utterances.values()))
    skipped = {key + "+" * (key in utterances): reason for key, reason in skipped.items()}
    tables = dict(_label_table(name, values, data.speakers) for name, values in labels.items())
    tables = {name: table for name, table in tables.items() if is_label_table(name)}
    return dataclasses.replace(data, skipped=skipped, kind=_described(chosen), labels=tables, annotations=annotations)


def _label_table(name: str, values: dict[str, str], speakers: dict[str, str]) -> tuple[str, dict[str, str]]:
    """By speaker, if it never changes within one."""
    pairs = {(speakers[key], value) for key, value in values.items()}
    return (f"spk2{name}", dict(pairs)) if len(dict(pairs)) == len(pairs) else (f"utt2{name}", values)


def _described(chosen: Sequence[Transcription]) -> str:
    kinds = Counter(own.kind for own in chosen if own.kind != "table")
    tables = sorted({own.path.name for own in chosen if own.kind == "table"})
    parts = [counted(count, f"{kind} file") for kind, count in kinds.items()] + [f"the table {name}" for name in tables]
    tiers = list(dict.fromkeys(f'"{tier}"' for own in chosen for tier in own.tiers if tier))
    return f"recordings with {' and '.join(parts) or 'no transcripts'}" + (
        f" (tiers: {examples(tiers, 6)})" if tiers else ""
    )
