"""Telling recordings from the other files of a folder."""

import codecs
import os
import re
from pathlib import Path

from kikitori.io.media.spool import Bytes, Window, system_bytes

AUDIO_SUFFIXES = (
    *(".wav", ".flac", ".ogg", ".opus", ".mp3", ".sph", ".aif", ".aiff", ".au", ".m4a", ".aac", ".ac3", ".aifc"),
    *(".amr", ".ape", ".awb", ".bwf", ".caf", ".gsm", ".m4b", ".mka", ".mp2", ".mpga", ".nist", ".oga", ".rf64"),
    *(".shn", ".snd", ".spx", ".w64", ".wave", ".weba", ".wma", ".wv", ".3g2", ".3ga", ".3gp", ".3gpp", ".asf"),
    *(".avi", ".flv", ".m2ts", ".m4v", ".mkv", ".mov", ".mp4", ".mpeg", ".mpg", ".mts", ".ogv", ".webm", ".wmv"),
)

_AUDIO = re.compile(
    rb"(RIFF|RIFX|RF64|BW64)....WAVE|FORM....AIF|riff\x2e\x91|fLaC[\0\x80]|OggS\0|ID3[\x02-\x04]|NIST_1A\n|#!AMR"
    rb"|caff\0|\.snd\0|....ftyp(M4A|M4B|3gp|mp4|isom|qt)|\x1aE\xdf\xa3|0&\xb2u\x8ef",
    re.DOTALL,
)
_OTHER = re.compile(
    rb"%PDF|\x89PNG|\xff\xd8\xff|GIF8|II\*\0|MM\0\*|BM....\0\0\0\0|RIFF....WEBP|PK[\x03\x05]|\x1f\x8b|BZh|\xfd7zXZ"
    rb"|7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd|.{257}ustar|\xd0\xcf\x11\xe0|\x7fELF|\x93NUMPY|SQLite|ooBinaryFile",
    re.DOTALL,
)
_CONTROL = re.compile(rb"[\0-\x08\x0e-\x19]")


def may_be_audio(path: Path) -> bool:
    """By its suffix, or else by its content. A file that may not be read counts, so that it is reported."""
    if path.suffix.lower() in AUDIO_SUFFIXES:
        return not os.path.isdir(system_bytes(str(path)))  # noqa: PTH112 (pathlib takes no bytes)
    if not os.path.isfile(system_bytes(str(path))):  # noqa: PTH113
        return False
    try:
        data = Bytes(os.open(system_bytes(str(path)), os.O_RDONLY))
        head = data.read(0, 4096)
    except OSError:
        return True
    if _AUDIO.match(head):
        return True
    if _OTHER.match(head) or head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or not _CONTROL.search(head):
        return False
    from kikitori.io.media import ffmpeg

    return ffmpeg.has_sound(Window(data))
