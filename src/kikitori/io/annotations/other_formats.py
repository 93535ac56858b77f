"""Timed transcripts that are only read: Whisper's JSON, CHAT, and Advanced SubStation."""

import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from kikitori.base.errors import KikitoriError
from kikitori.io.annotations.tiers import Annotation, Turn, by_speaker, checked
from kikitori.io.text import decode_text, read_lines, read_unzipped

_BULLET = re.compile(r"\x15(?:%\w+:\"[^\"]*\"_)?(\d+)_(\d+)-?\x15")  # CHAT's mark of a time, in milliseconds


class NoTranscript(KikitoriError):
    """The file is sound, but holds something else."""


def read_whisper(path: Path, encoding: str) -> Annotation:
    """Also as WhisperX, stable-ts and whisper.cpp write it."""
    text = decode_text(path, read_unzipped(path), encoding).strip("\ufeff\x1a")
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        kind = KikitoriError if re.search('"(segments|transcription|text)"', text) else NoTranscript
        raise kind(f"{path}:{getattr(error, 'lineno', 1)}: the JSON is damaged or cut off. Save it again.") from None
    segments = content.get("segments", content.get("transcription")) if isinstance(content, dict) else None
    if not isinstance(segments, list):
        raise NoTranscript(f'{path}:1: this is not a transcript as Whisper writes it, which has a list "segments".')
    return by_speaker(_segment(segment, f"{path}: segment {number}") for number, segment in enumerate(segments, 1))


def _segment(segment: Any, where: str) -> Turn:
    try:
        if "offsets" in segment:
            start, end = (segment["offsets"][key] / 1000 for key in ("from", "to"))
        else:
            start, end = float(segment["start"]), float(segment["end"])
        return str(segment.get("speaker") or ""), checked(start, max(start, end), segment["text"].strip(), where)
    except (KeyError, TypeError, ValueError, AttributeError):
        raise KikitoriError(f"{where} needs a start, an end and a text. Correct the file.") from None


def read_substation(path: Path, encoding: str) -> Annotation:
    import pysubs2

    lines = read_lines(path, encoding)
    events = [(n, line) for n, line in enumerate(lines, 1) if line.strip().startswith("Dialogue:")]
    if not any(line.strip().lower() == "[events]" for line in lines):
        raise KikitoriError(f"{path}:1: there are no [Events], so this is no SubStation file. Save it again.")
    turns = []
    for number, line in events:  # one by one, to know the line
        try:
            if line.count(",") < 9:
                raise ValueError
            (event,) = pysubs2.SSAFile.from_string(f"[Events]\n{line}", "ass")
        except ValueError:
            raise KikitoriError(f"{path}:{number}: expected ten fields, with two times. Correct the line.") from None
        if not event.is_drawing:
            turns.append(
                (event.name, checked(event.start / 1000, event.end / 1000, event.plaintext, f"{path}:{number}"))
            )
    return by_speaker(turns)


def read_chat(path: Path, encoding: str) -> Annotation:
    """What was audible. Utterances without times lie between those of their neighbours."""
    import pylangacq

    lines = [line.rstrip() for line in read_lines(path, encoding)]
    starts = [number for number, line in enumerate(lines, 1) if line.startswith("*")]
    if "@Begin" in lines and "@End" not in lines:
        raise KikitoriError(f"{path}:{len(lines)}: there is no @End, so the file is cut off. Copy or save it again.")
    chat = pylangacq.CHAT.from_strs(["\n".join(filter(None, lines))], strict=False)
    utterances = [utterance for utterance in chat.utterances() if utterance.participant]
    if len(utterances) != len(starts) or not starts:
        raise KikitoriError(f"{path}:1: this is not CHAT, in which an utterance starts as *PAR: does. Correct it.")
    names = {person.code: person.name for person in chat.headers()[0].participants}
    media = (chat.headers()[0].media or {}).get("filename")

    def turns() -> Iterator[Turn]:
        times = [_BULLET.findall((u.tiers or {}).get(u.participant or "", "")) for u in utterances]
        reached = 0.0
        for index, (utterance, marks) in enumerate(zip(utterances, times, strict=True)):
            if marks:
                start, end = int(marks[0][0]) / 1000, (reached := int(marks[-1][1]) / 1000)
            else:
                start, end = reached, next((int(later[0][0]) / 1000 for later in times[index:] if later), math.inf)
            code = utterance.participant or ""
            yield (
                names.get(code) or code,
                checked(start, max(start, end), utterance.audible or "", f"{path}:{starts[index]}"),
            )

    return by_speaker(turns())._replace(media=[media] if media else [])
