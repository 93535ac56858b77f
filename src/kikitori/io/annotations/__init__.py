"""Timed transcripts as people keep them: Praat's TextGrid, ELAN, subtitles, CHAT and Whisper's files.

Read tiers.py first: it has what each format is read into.
"""

from collections.abc import Sequence
from pathlib import Path

from kikitori.base.errors import KikitoriError
from kikitori.io.annotations.elan import read_elan
from kikitori.io.annotations.elan_writer import elan_text
from kikitori.io.annotations.other_formats import read_chat, read_substation, read_whisper
from kikitori.io.annotations.subtitles import read_subtitles, retimed_text, subtitle_text
from kikitori.io.annotations.textgrid import read_textgrid, textgrid_text
from kikitori.io.annotations.tiers import Annotation, Copy, Interval, Tier, joined, layer_name, without_overlap

__all__ = [
    "ANNOTATION_SUFFIXES",
    "FORMAT_NAMES",
    "Annotation",
    "Copy",
    "Interval",
    "Tier",
    "annotation_bytes",
    "joined",
    "layer_name",
    "plain_suffix",
    "read_annotation",
    "without_overlap",
]

# Of transcripts of one recording that have the same words, the earliest here is used.
FORMAT_NAMES = {
    ".eaf": "ELAN",
    ".textgrid": "TextGrid",
    ".cha": "CHAT",
    ".vtt": "WebVTT",
    ".srt": "SubRip",
    ".ass": "SubStation",
    ".ssa": "SubStation",
    ".json": "Whisper",
}
ANNOTATION_SUFFIXES = tuple(FORMAT_NAMES)


def plain_suffix(path: Path) -> str:
    """In lower case, and the one before any .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def read_annotation(path: Path, encoding: str = "") -> Annotation:
    suffix = plain_suffix(path)
    if suffix == ".textgrid":
        return read_textgrid(path, encoding)
    if suffix == ".eaf":
        return read_elan(path, encoding)
    if suffix in (".srt", ".vtt"):
        return read_subtitles(path, encoding, suffix == ".vtt")
    if reader := {".cha": read_chat, ".ass": read_substation, ".ssa": read_substation, ".json": read_whisper}.get(
        suffix
    ):
        return reader(path, encoding)
    raise KikitoriError(f"{path}: this is no annotation file. Give a .TextGrid, .eaf, .srt or .vtt file.")


def annotation_bytes(
    format: str,
    tiers: Sequence[Tier],
    duration: float,
    media: Path | None = None,
    copy: Copy | None = None,
    folder: Path | None = None,
) -> bytes:
    """A file in UTF-8: a new one, or a `copy` with the tiers added. A copy of subtitles only gets new times.

    `media` is the absolute path of the recording, and `folder` is where the file will lie.
    """
    if format == "textgrid":
        text = textgrid_text(tiers, duration, copy)
    elif format == "eaf":
        text = elan_text(tiers, media, copy, folder)
    elif format in ("srt", "vtt"):
        text = retimed_text(copy, format == "vtt") if copy else subtitle_text(tiers, duration, format == "vtt")
    else:
        raise ValueError(f"unknown format {format}")
    return text.encode(errors="replace")  # a name from the file system may hold bytes that are no text
