"""The files that `transcribe` and `align` write."""

import dataclasses
import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from kikitori.api.results import Span
from kikitori.api.sets import Done
from kikitori.base.errors import KikitoriError
from kikitori.io.annotations import Interval, Tier, annotation_bytes, layer_name, plain_suffix, without_overlap
from kikitori.io.audio import is_command, probe
from kikitori.io.ctm import TimedWord, sorted_ctm_lines
from kikitori.io.ledger import Purpose
from kikitori.io.ownership import result_of
from kikitori.io.sets import SourceSet
from kikitori.io.store import FORMAT_VERSION

SUFFIXES = {"textgrid": ".TextGrid", "eaf": ".eaf", "srt": ".srt", "vtt": ".vtt", "json": ".json"}
_CUE_CHARACTERS, _CUE_SECONDS, _CUE_PAUSE = 84, 7.0, 0.8  # two lines, as subtitles are usually kept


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
        {"id": u.key, "recording": u.clip.recording, "speaker": u.speaker, "start": u.clip.start, "text": result.text}
        | dataclasses.asdict(result)
        | {"problems": [problem.as_dict() for problem in result.problems]}
        for u, result in done
    ]
    content = {"format": "transcripts", "version": FORMAT_VERSION, "utterances": utterances}
    return json.dumps(content, indent=1, ensure_ascii=False)


def as_file(done: Done, format: str, original: Path | None, encoding: str, aligned: bool) -> bytes:
    """Of one recording. A TextGrid or ELAN file is a copy of an `original` of that kind, with our tiers added."""
    if format == "json":
        return f"{as_json(done)}\n".encode(errors="replace")
    clip, by_speaker = done[0][0].clip, defaultdict(list)
    for pair in done:
        by_speaker[pair[0].speaker].append(pair)
    named = original is not None or len(by_speaker) > 1
    tiers = []
    for speaker, results in by_speaker.items():
        prefix = f"{speaker} - " if len(by_speaker) > 1 else ""
        voice = speaker if named and speaker != clip.recording else ""
        if format in ("srt", "vtt"):
            tiers.append(Tier(speaker, [cue for _, transcript in results for cue in _cues(transcript.words)], voice))
        else:
            tiers += [tier._replace(name=prefix + tier.name, speaker=voice) for tier in _tiers(results, aligned)]
    copied = original if format in ("textgrid", "eaf") and original and plain_suffix(original) == f".{format}" else None
    media = None if is_command(clip.source) else Path(clip.source)
    return annotation_bytes(format, tiers, probe(clip).seconds, media, copied, encoding)


def _tiers(done: Done, aligned: bool) -> Iterator[Tier]:
    """Of one speaker. An utterance that overlaps another goes whole onto further tiers."""
    words = [_intervals(transcript.words) for _, transcript in done]
    for number, layer in enumerate(without_overlap(words)):
        if not aligned:
            yield Tier(layer_name("text", number), [cue for index in layer for cue in _cues(done[index][1].words)])
        yield Tier(layer_name("words", number), [word for index in layer for word in words[index]])
        if aligned:
            yield Tier(layer_name("phones", number), [phone for i in layer for phone in _intervals(done[i][1].phones)])
    problems = [problem for _, transcript in done for problem in transcript.problems]
    if problems:
        yield Tier("problems", [Interval(p.start, p.end, f"[{p.kind}] {p.text}".rstrip()) for p in problems])


def _intervals(spans: Sequence[Span]) -> list[Interval]:
    return [Interval(span.start, span.end, span.label) for span in spans]


def _cues(words: Sequence[Span]) -> Iterator[Interval]:
    cue: Interval | None = None
    for word in words:
        if cue and (
            word.start - cue.end > _CUE_PAUSE
            or word.end - cue.start > _CUE_SECONDS
            or len(cue.text) + len(word.label) >= _CUE_CHARACTERS
            or (cue.text.endswith((".", "?", "!", "。")) and cue.end - cue.start > _CUE_SECONDS / 4)
        ):
            yield cue
            cue = None
        cue = Interval(cue.start, word.end, f"{cue.text} {word.label}") if cue else _intervals([word])[0]
    if cue:
        yield cue
