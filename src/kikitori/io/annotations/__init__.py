"""Timed transcripts as people keep them: Praat's TextGrid, ELAN, SubRip and WebVTT.

Read tiers.py first: it has what each format is read into.
"""

from collections.abc import Sequence
from pathlib import Path

from kikitori.base.errors import KikitoriError
from kikitori.io.annotations.elan import read_elan
from kikitori.io.annotations.elan_writer import elan_text
from kikitori.io.annotations.subtitles import read_subtitles, subtitle_text
from kikitori.io.annotations.textgrid import read_textgrid, textgrid_text
from kikitori.io.annotations.tiers import Annotation, Interval, Tier, joined, layer_name, without_overlap

__all__ = [
    "ANNOTATION_SUFFIXES",
    "Annotation",
    "Interval",
    "Tier",
    "annotation_bytes",
    "joined",
    "layer_name",
    "plain_suffix",
    "read_annotation",
    "without_overlap",
]

ANNOTATION_SUFFIXES = (".textgrid", ".eaf", ".srt", ".vtt")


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
    raise KikitoriError(f"{path}: this is no annotation file. Give a .TextGrid, .eaf, .srt or .vtt file.")


def annotation_bytes(
    format: str,
    tiers: Sequence[Tier],
    duration: float,
    media: Path | None = None,
    original: Path | None = None,
    encoding: str = "",
) -> bytes:
    """A file in UTF-8: a new one, or a copy of `original`, which is read with `encoding`, with the tiers added.

    `media` is the absolute path of the recording. The tiers that are added depend on no other.
    """
    if format == "textgrid":
        text = textgrid_text(tiers, duration, original, encoding)
    elif format == "eaf":
        text = elan_text(tiers, media, original, encoding)
    elif format in ("srt", "vtt"):
        text = subtitle_text(tiers, duration, original, encoding, format == "vtt")
    else:
        raise ValueError(f"unknown format {format}")
    return text.encode(errors="replace")  # a name from the file system may hold bytes that are no text
