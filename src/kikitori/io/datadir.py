"""Kaldi data directories: wav.scp, text, utt2spk and segments."""

import logging
import re
from collections import defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from kikitori.base.errors import EXAMPLES, KikitoriError, counted, examples, raise_if_any
from kikitori.io.annotations.tiers import Tier
from kikitori.io.audio import Clip
from kikitori.io.corrections import Placed
from kikitori.io.readings import Slots
from kikitori.io.text import Row, parse_number, read_table, write_table
from kikitori.io.wav_scp import Commands, parse_recording

log = logging.getLogger(__name__)

KALDI_KIND = "a Kaldi data directory"
_CHANNELS = {"A": 0, "B": 1}
_NOT_LABELS = ("spk", "utt", "dur", "num_frames", "sample_rate", "uniq")
_MAX_LOSS = 0.1
_SIDES = "reco2file_and_channel"


@dataclass(frozen=True)
class Utterance:
    key: str
    speaker: str
    words: tuple[str, ...]
    clip: Clip
    where: str = ""  # the line that defines the clip, for messages
    # The rest is only known for the utterances of annotation files.
    tier: Tier | None = None  # without its intervals
    text: str = ""  # as its interval has it; empty if it is not just one interval
    earlier: tuple[Placed, ...] = ()  # its words in an earlier alignment, if the user has corrected that
    guessed_channel: bool = False

    @property
    def has_rough_times(self) -> bool:
        """Those of a data directory or a table are exact. Those that people and programs annotate are hints."""
        return self.tier is not None and (self.clip.start, self.clip.end) != (0, None)


@dataclass(frozen=True)
class DataDir:
    utterances: list[Utterance]  # those with both audio and a transcript
    transcripts: dict[str, list[str]]  # all of `text`: an utterance without audio still counts when scoring
    speakers: dict[str, str]  # for all of `text`
    skipped: dict[str, str]  # id -> reason
    kind: str = KALDI_KIND  # what the set was taken to be
    labels: dict[str, dict[str, str]] = field(default_factory=dict)  # utt2*, spk2* and span2* tables
    annotations: dict[str, Path] = field(default_factory=dict)  # by recording, the file that has its timed transcript
    sides: dict[str, tuple[str, str]] = field(default_factory=dict)  # by recording, its file and channel for a CTM
    readings: dict[str, Slots] = field(default_factory=dict)

    def select(self, keys: Container[str]) -> Self:
        def kept(table: Mapping[str, Any]) -> dict[str, Any]:
            return {key: value for key, value in table.items() if key in keys}

        speakers = set(kept(self.speakers).values())
        labels = {
            name: {who: table[who] for who in table if who in speakers} if name.startswith("spk") else kept(table)
            for name, table in self.labels.items()
        }
        tables = {name: kept(getattr(self, name)) for name in ("transcripts", "speakers", "skipped", "readings")}
        utterances = [utterance for utterance in self.utterances if utterance.key in keys]
        return replace(self, utterances=utterances, labels=labels, **tables)  # type: ignore[arg-type]


def has_table(folder: Path, name: str) -> bool:
    return (folder / name).exists() or (folder / f"{name}.gz").exists()


def read_data_dir(
    folder: Path,
    encoding: str = "",
    channel: int | None = None,
    commands: Commands = "any",
    problems: list[str] | None = None,
    transcribed: bool = True,
    heard: bool = True,
) -> DataDir:
    """Read and cross-check the tables, without opening any audio.

    Problems are added to `problems`, or raised if there is no such list. Unless `transcribed`, `text` is not read.
    Unless `heard`, wav.scp may be missing. `commands` are those that it may hold; stage 0 has checked its own sets.
    """
    for name in ("wav.scp", "text")[not heard : 1 + transcribed]:
        if not has_table(folder, name):
            raise KikitoriError(f"{folder}: there is no {name} here. A data directory needs wav.scp and text.")
    found: list[str] = [] if problems is None else problems
    clips = _read_clips(folder, encoding, channel, commands, found, heard)
    text = (
        read_table(folder / "text", encoding, found) if transcribed else {key: row for key, (_, row) in clips.items()}
    )
    transcripts = {key: row.fields[1:] if transcribed else [] for key, row in text.items()}
    speakers = _read_speakers(folder, encoding, text, found)
    if problems is None:
        raise_if_any(found)

    utterances = []
    skipped = {key: f"{row.where}: no transcript in text" for key, (_, row) in clips.items() if key not in text}
    for key in sorted(text):
        clip, row = clips.get(key, (None, text[key]))
        if clip is None:
            skipped[key] = f"{row.where}: no audio in wav.scp"
        else:
            utterances.append(Utterance(key, speakers[key], tuple(transcripts[key]), clip, row.where))
    return DataDir(utterances, transcripts, speakers, skipped)


def read_sides(folder: Path, encoding: str, problems: list[str]) -> dict[str, tuple[str, str]]:
    rows = read_table(folder / _SIDES, encoding, problems) if has_table(folder, _SIDES) else {}
    problems += [
        f"{r.where}: expected 'recording file channel'. Correct the line." for r in rows.values() if len(r.fields) != 3
    ]
    return {key: (row.fields[1], row.fields[2]) for key, row in rows.items() if len(row.fields) == 3}


def is_label_table(name: str) -> bool:
    """Any utt2X, spk2X or span2X, but for the tables that only keep the books."""
    match = re.fullmatch(r"(?:utt|spk|span)2(\w+)", name)
    return match is not None and match[1] not in _NOT_LABELS


def read_label_tables(folder: Path, encoding: str = "", problems: list[str] | None = None) -> dict[str, dict[str, str]]:
    """By the name of the table. An id without a value is left out, and so unknown."""
    names = sorted({name for path in folder.iterdir() if is_label_table(name := path.name.removesuffix(".gz"))})
    tables = {name: read_table(folder / name, encoding, problems) for name in names}
    for row in (row for name in names if name.startswith("span") for row in tables[name].values()):
        if len(row.fields) % 3 != 1 or None in map(parse_number, row.fields[1::3] + row.fields[2::3]):
            error = row.error("expected an utterance and then 'start end label' for each span. Correct the line.")
            if problems is None:
                raise error
            problems.append(str(error))
    return {
        name: {k: " ".join(row.fields[1:]) for k, row in table.items() if row.rest} for name, table in tables.items()
    }


def data_dir_of(utterances: Sequence[Utterance]) -> DataDir:
    return DataDir(
        list(utterances), {u.key: list(u.words) for u in utterances}, {u.key: u.speaker for u in utterances}, {}
    )


def in_kaldi_order(data: DataDir) -> DataDir:
    """Kaldi wants utterances to sort as their speakers do. If they do not, each id gets its speaker in front."""
    for separator in ("", "-", "!"):  # the last sorts before any other character, as "ann" and "ann-lee" need
        ids = {key: f"{speaker}{separator}{key}" if separator else key for key, speaker in data.speakers.items()}
        speakers = [data.speakers[key] for key in sorted(ids, key=ids.__getitem__)]
        if speakers == sorted(speakers) and len(set(ids.values())) == len(ids):
            break

    def renamed(table: Mapping[str, Any]) -> dict[str, Any]:
        return {ids.get(key, key): value for key, value in table.items()}

    utterances = [replace(utterance, key=ids[utterance.key]) for utterance in data.utterances]
    labels = {name: table if name.startswith("spk") else renamed(table) for name, table in data.labels.items()}
    tables = {name: renamed(getattr(data, name)) for name in ("transcripts", "speakers", "skipped", "readings")}
    return replace(data, utterances=utterances, labels=labels, **tables)  # type: ignore[arg-type]


def write_data_dir(folder: Path, data: DataDir) -> None:
    clips = {u.key: u.clip for u in data.utterances}
    write_table(folder / "wav.scp", {clip.recording: clip.source for clip in clips.values()})
    write_table(folder / "text", {key: " ".join(words) for key, words in data.transcripts.items()})
    write_speaker_tables(folder, data.speakers)
    if all(clip == Clip(key, clip.source) for key, clip in clips.items()):
        (folder / "segments").unlink(missing_ok=True)
    else:
        write_table(folder / "segments", {key: _segment_line(clip) for key, clip in clips.items()})


def write_speaker_tables(folder: Path, speakers: Mapping[str, str]) -> None:
    write_table(folder / "utt2spk", speakers)
    by_speaker = defaultdict(list)
    for key in sorted(speakers):
        by_speaker[speakers[key]].append(key)
    write_table(folder / "spk2utt", {speaker: " ".join(keys) for speaker, keys in by_speaker.items()})


def check_losses(listing: Path, skipped: Mapping[str, str], total: int) -> None:
    """A few skipped utterances are worth a warning. Many mean that something else is wrong."""
    if len(skipped) > _MAX_LOSS * total:
        shown = "".join(f"  {key}: {skipped[key]}\n" for key in sorted(skipped)[:EXAMPLES])
        raise KikitoriError(
            f"{len(skipped)} of {counted(total, 'utterance')} cannot be used, which is over {_MAX_LOSS:.0%}:\n{shown}"
            f"They are listed in {listing}. Correct them, or take them out of the set."
        )
    if skipped:
        shown = examples(sorted(skipped))
        log.warning("Skipped %d of %s: %s; see %s.", len(skipped), counted(total, "utterance"), shown, listing)


def _segment_line(clip: Clip) -> str:
    channel = "" if clip.channel is None else clip.channel
    return f"{clip.recording} {clip.start} {-1 if clip.end is None else clip.end} {channel}"


def _read_clips(
    folder: Path, encoding: str, channel: int | None, commands: Commands, problems: list[str], heard: bool
) -> dict[str, tuple[Clip | None, Row]]:
    """Each utterance's clip (None if its recording is not listed), and the line that defines it."""
    recordings = read_table(folder / "wav.scp", encoding, problems) if has_table(folder, "wav.scp") else {}
    wholes = {}
    for key, row in recordings.items():
        try:
            whole = parse_recording(row, folder, commands if heard else "any")
            wholes[key] = whole if whole.channel is not None else whole._replace(channel=channel)
        except KikitoriError as error:
            problems.append(str(error))
    if not has_table(folder, "segments"):
        return {key: (wholes.get(key), row) for key, row in recordings.items()}

    clips: dict[str, tuple[Clip | None, Row]] = {}
    for key, row in read_table(folder / "segments", encoding, problems).items():
        try:
            recording, start, end, segment_channel = _parse_segment(row)
        except KikitoriError as error:
            problems.append(str(error))
            clips[key] = (None, row)
            continue
        clip = wholes.get(recording, None if heard else Clip(recording, "", channel=channel))
        if clip and segment_channel is not None and (clip.channel is None or clip.channel == channel):
            clip = clip._replace(channel=segment_channel)
        clips[key] = (clip and clip._replace(start=start, end=end), row)
    return clips


def _parse_segment(row: Row) -> tuple[str, float, float | None, int | None]:
    if len(row.fields) not in (4, 5):
        raise row.error("expected 'utterance recording start end [channel]'. Correct the line.")
    key, recording = row.fields[:2]
    start, end = map(parse_number, row.fields[2:4])
    if start is None or end is None:
        raise row.error(f"the times of segment {key} are not numbers. Give them in seconds.")
    if start < 0 or (end <= start and end != -1):
        raise row.error(f"segment {key} runs from {start:g} to {end:g} s. Correct the times.")
    channel = None
    if len(row.fields) == 5:
        channel = int(row.fields[4]) if row.fields[4].isdecimal() else _CHANNELS.get(row.fields[4].upper())
        if channel is None:
            raise row.error(f"segment {key} has channel {row.fields[4]}. Use a number from 0, or A or B.")
    return recording, start, None if end == -1 else end, channel


def _read_speakers(folder: Path, encoding: str, keys: Iterable[str], problems: list[str]) -> dict[str, str]:
    speakers = {}
    if has_table(folder, "utt2spk"):
        for key, row in read_table(folder / "utt2spk", encoding, problems).items():
            if len(row.fields) != 2:
                problems.append(
                    f"{row.where}: expected 'utterance speaker', with no space in either. Correct the line."
                )
            speakers[key] = row.fields[-1]
    elif has_table(folder, "spk2utt"):
        log.info("%s: no utt2spk; taking the speakers from spk2utt.", folder)
        rows = read_table(folder / "spk2utt", encoding, problems)
        speakers = {key: speaker for speaker, row in rows.items() for key in row.fields[1:]}
    keys = list(keys)
    if unknown := sum(key not in speakers for key in keys):
        log.info("%s: no utt2spk entry for %s; each counts as a speaker.", folder, counted(unknown, "utterance"))
    return {key: speakers.get(key, key) for key in keys}


def read_people(folder: Path) -> dict[str, str]:
    """By utterance, who speaks it. The copies that stage 1 made of a speaker are one person."""
    people = read_table(folder / "spk2uniq") if (folder / "spk2uniq").exists() else {}
    speakers = {key: row.fields[-1] for key, row in read_table(folder / "utt2spk").items()}
    return {key: people[speaker].rest if speaker in people else speaker for key, speaker in speakers.items()}
