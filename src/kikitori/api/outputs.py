"""The files that `transcribe` and `align` write."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path

from kikitori.api.cues import aligned_cues, cue_times, cues
from kikitori.api.sets import Done
from kikitori.api.tiers import aligned_tiers, by_speaker, heard_tiers
from kikitori.base.errors import KikitoriError
from kikitori.io.annotations import Copy, Interval, Tier, annotation_bytes, joined, plain_suffix
from kikitori.io.annotations.authorship import kind_of
from kikitori.io.audio import Clip, is_command, probe
from kikitori.io.ctm import TimedWord, sorted_ctm_lines
from kikitori.io.ledger import Purpose
from kikitori.io.ownership import result_of
from kikitori.io.sets import SourceSet
from kikitori.io.store import FORMAT_VERSION

SUFFIXES = {"textgrid": ".TextGrid", "eaf": ".eaf", "srt": ".srt", "vtt": ".vtt", "json": ".json"}


def by_recording(done: Done) -> dict[str, Done]:
    grouped: dict[str, Done] = defaultdict(list)
    for pair in done:
        grouped[pair[0].clip.recording].append(pair)
    return grouped


def files_for_recordings(
    data: SourceSet, formats: Mapping[str, str], folder: Path, source: Path | None = None
) -> tuple[dict[str, Path], dict[Path, Purpose]]:
    """The file in `folder` for each recording of `formats`, named as the recording is; and each file's purpose."""
    audio = {utterance.clip.recording: utterance.clip.source for utterance in data.utterances}
    paths = {recording: _path_in(folder, data.names[recording], format) for recording, format in formats.items()}
    if len(set(paths.values())) < len(paths):
        ((shared, _),) = Counter(paths.values()).most_common(1)
        raise KikitoriError(f"The results of two recordings would both be {shared}. Rename one of them.")
    return paths, {path: result_of(audio[recording], folder, source) for recording, path in paths.items()}


def _path_in(folder: Path, name: str, format: str) -> Path:
    """A slash makes a subfolder, but no name can lead out of the folder."""
    *folders, stem = (part if part.strip(".") else f"%{len(part)}" for part in name.split("/"))
    return folder.joinpath(*folders, stem + SUFFIXES[format])


def as_ctm(done: Done, tier: str, sides: Mapping[str, tuple[str, str]]) -> Iterator[str]:
    """`sides` has the file and channel that a recording goes by, where that is not its id."""
    tracks = []
    for utterance, transcript in done:
        clip = utterance.clip
        words = [TimedWord(s.label, s.start, s.end - s.start, s.confidence) for s in getattr(transcript, tier)]
        tracks.append((*sides.get(clip.recording, (clip.recording, str((clip.channel or 0) + 1))), words))
    return iter(sorted_ctm_lines(tracks))


def as_json(done: Done) -> str:
    utterances = [
        {
            "id": utterance.key,
            "recording": utterance.clip.recording,
            "speaker": utterance.speaker,
            "start": utterance.clip.start,
            "text": result.text,
            "words": list(map(vars, result.words)),
            "phones": [vars(p) | {"word": word} for p, word in zip(result.phones, result.word_of_phone, strict=True)],
            "duration": result.duration,
            "problems": [problem.as_dict() for problem in result.problems],
        }
        for utterance, result in done
    ]
    content = {"format": "transcripts", "version": FORMAT_VERSION, "utterances": utterances}
    return json.dumps(content, indent=1, ensure_ascii=False)


def usual_format(data: SourceSet, recording: str, otherwise: str) -> str:
    """That of the user's own ELAN file or TextGrid."""
    return next((format for format in ("eaf", "textgrid") if copy_of(data, recording, format, "")), otherwise)


def copy_of(data: SourceSet, recording: str, format: str, encoding: str) -> Copy | None:
    """If the user's file is of that format."""
    original = data.annotations.get(recording)
    return Copy(original, encoding) if original and plain_suffix(original) == f".{format}" else None


def media_of(clip: Clip) -> Path | None:
    return None if is_command(clip.source) else Path(clip.source)


def as_file(done: Done, format: str, data: SourceSet, encoding: str, path: Path | None, aligned: bool) -> bytes:
    """Of one recording, to be written to `path`. If the user's own file is of that format, this is a copy of it."""
    if format == "json":
        return f"{as_json(done)}\n".encode(errors="replace")
    clip = done[0][0].clip
    copy = copy_of(data, clip.recording, format, encoding)
    if format in ("srt", "vtt"):
        copy = copy._replace(times=cue_times(done)) if copy and aligned else None
        tiers = [
            Tier(tier.name, list(aligned_cues(results) if aligned else _heard_cues(results)), tier.speaker)
            for tier, results in by_speaker(done)
        ]
    elif aligned:
        original = data.annotations.get(clip.recording, Path())
        has_tiers = plain_suffix(original) in (".eaf", ".textgrid")
        spoken = (
            [tier for tier in data.speech_tiers[clip.recording] if tier.intervals] if has_tiers and not copy else []
        )
        tiers = [Tier(tier.name, joined(tier.intervals), tier.speaker) for tier in spoken]
        tiers += aligned_tiers(done, as_children=has_tiers and format == "eaf")
        copy = copy and copy._replace(replaces=lambda tier: tier.moved is not None and kind_of(tier.name) != "hits")
    else:
        tiers = list(heard_tiers(done))
    return annotation_bytes(format, tiers, probe(clip).seconds, media_of(clip), copy, path and path.parent)


def _heard_cues(done: Done) -> Iterator[Interval]:
    return (cue for _, transcript in done for cue in cues(transcript.words))
