"""From the transcript of each recording to a set: ids, speakers and labels."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from kikitori.base.errors import counted, examples
from kikitori.io.annotations import Tier
from kikitori.io.audio import Clip
from kikitori.io.datadir import DataDir, Utterance, data_dir_of, is_label_table
from kikitori.io.sets.files import as_id, stem_of
from kikitori.io.sets.transcripts import Transcription, untranscribed

_SOUND_FOLDERS = re.compile(r"^((audios?|wavs?|clips|media|recordings|sounds?|data)/)+", re.IGNORECASE)


@dataclass(frozen=True)
class SourceSet(DataDir):
    """A set, and the user's files that it was read from."""

    # By recording id: its path in the set without the suffix, spaces and all. In a data directory, the id itself.
    names: dict[str, str] = field(default_factory=dict)
    inputs: frozenset[Path] = frozenset()  # every table, transcript and recording, as an absolute path
    speech_tiers: dict[str, list[Tier]] = field(default_factory=dict)  # by recording; also those with no text yet


def as_set(
    root: Path, chosen: Sequence[Transcription], unused: Mapping[Path, str], transcribed: bool, problems: list[str]
) -> SourceSet:
    """`unused` has the reason for each file that gives no utterance. Adds to `problems`."""
    names = _names({*(transcription.recording for transcription in chosen), *unused}, root)
    ids = _ids(names)
    skipped = {ids[path]: reason for path, reason in unused.items()}
    utterances: dict[str, Utterance] = {}
    paths: dict[str, Path] = {}
    labels: dict[str, dict[str, str]] = defaultdict(dict)
    annotations = {}
    speech_tiers = {}
    one_folder = len({ids[transcription.recording].partition("/")[0] for transcription in chosen}) == 1
    for transcription in sorted(chosen, key=lambda transcription: ids[transcription.recording]):
        path = transcription.recording
        recording = ids[path]
        if paths.setdefault(recording, path) != path:
            problems.append(f"{path}: {paths[recording].name} has the same id, {recording}. Rename or remove one.")
            continue
        if transcription.kind not in ("text", "table"):
            annotations[recording] = transcription.path
            speech_tiers[recording] = transcription.speech_tiers
        if not transcription.passages and transcribed:
            what = "only drafts that nobody has checked" if transcription.drafts else "no interval with text"
            skipped[recording] = f"{transcription.path}: it has {what}"
        elif not transcription.passages:
            transcription = untranscribed(path)
        speakers = transcription.speakers(recording, _default_speaker(transcription, recording, one_folder))
        for passage, speaker in zip(transcription.passages, speakers, strict=True):
            is_whole = (passage.start, passage.end) == (0, None)
            key = recording if is_whole else f"{recording}-{round(1000 * passage.start):08d}"
            if is_whole and key in utterances and transcription.kind == "table":
                problems.append(f"{passage.where}: {path.name} is also at {utterances[key].where}. Keep one row.")
                continue
            while key in utterances:
                key += "+"
            if transcription.kind == "table" and not passage.words and transcribed:
                skipped[key] = f"{passage.where}: the row has no text"
                continue
            clip = Clip.of_file(path, recording)._replace(start=passage.start, end=passage.end)
            tier = passage.speaker if isinstance(passage.speaker, Tier) else None
            words = passage.words if transcribed else ()
            utterances[key] = Utterance(
                key, as_id(speaker), words, clip, passage.where, tier, passage.text, passage.earlier
            )
            for column, value in (passage.labels or {}).items():
                labels[re.sub(r"\W+", "_", column)][key] = as_id(value)
    data = data_dir_of(list(utterances.values()))
    tables = dict(_label_table(name, values, data.speakers) for name, values in labels.items())
    return SourceSet(
        data.utterances,
        data.transcripts,
        data.speakers,
        skipped={f"{key}+" if key in utterances else key: reason for key, reason in skipped.items()},
        kind=_described(chosen),
        labels={name: table for name, table in tables.items() if is_label_table(name)},
        annotations=annotations,
        speech_tiers=speech_tiers,
        names={recording: names[path] for recording, path in paths.items()},
    )


def _names(paths: Collection[Path], root: Path) -> dict[Path, str]:
    """Paths in the set, without suffix. Files outside it go by their names, with folders only if those are needed."""
    relative = {path: Path(os.path.relpath(path, root)) for path in paths}
    outside = [path for path in paths if relative[path].parts[:1] in ((), ("..",))]
    if len({path.stem for path in outside}) == len(outside):
        relative |= {path: Path(path.name) for path in outside}
    else:
        top = os.path.commonpath([os.path.abspath(path.parent) for path in outside])  # noqa: PTH100 (links stay)
        relative |= {path: Path(os.path.relpath(path, top)) for path in outside}
    return {path: stem_of(name).as_posix() if name.name.strip(".") else "_" for path, name in relative.items()}


def _ids(names: Mapping[Path, str]) -> dict[Path, str]:
    """An id has no spaces. Where "a b" would then be "a_b", which is there too, it is "a_b+"."""
    plain = {name: "/".join(map(as_id, name.split("/"))) for name in names.values()}
    by_id: dict[str, str] = {}
    for name in sorted(plain, key=lambda name: (plain[name] != name, name)):
        key = plain[name]
        while by_id.setdefault(key, name) != name:
            key += "+"
    by_name = {name: key for key, name in by_id.items()}
    return {path: by_name[name] for path, name in names.items()}


def _default_speaker(transcription: Transcription, recording: str, one_folder: bool) -> str:
    """The subfolder, or else the recording itself."""
    # Where transcripts lie apart, a folder such as clips/ only holds the sound, and is no speaker.
    apart = transcription.path.parent != transcription.recording.parent
    inner = _SOUND_FOLDERS.sub("", recording) if apart else recording
    holds_all_rows = transcription.kind == "table" and one_folder and inner == recording
    return inner.partition("/")[0] if "/" in inner and not holds_all_rows else recording


def _label_table(name: str, values: dict[str, str], speakers: dict[str, str]) -> tuple[str, dict[str, str]]:
    """By speaker, if it never changes within one."""
    pairs = {(speakers[key], value) for key, value in values.items()}
    return (f"spk2{name}", dict(pairs)) if len(dict(pairs)) == len(pairs) else (f"utt2{name}", values)


def _described(chosen: Sequence[Transcription]) -> str:
    kinds = Counter(transcription.kind for transcription in chosen if transcription.kind != "table")
    tables = sorted({transcription.path.name for transcription in chosen if transcription.kind == "table"})
    parts = [counted(count, f"{kind} file") for kind, count in kinds.items()] + [f"the table {name}" for name in tables]
    tiers = list(dict.fromkeys(f'"{tier}"' for transcription in chosen for tier in transcription.tiers if tier))
    description = f"recordings with {' and '.join(parts) or 'no transcripts'}"
    return f"{description} (tiers: {examples(tiers, 6)})" if tiers else description
