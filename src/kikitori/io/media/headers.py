"""The lengths that files state. Decoders take them on trust, and would pass over a cut end or a part of the sound."""

import re
import struct
from typing import NamedTuple

from kikitori.io.media.spool import Bytes

_ASF, _ASF_PROPERTIES = b"0&\xb2u\x8ef", b"\xa1\xdc\xab\x8cG\xa9"  # the starts of their GUIDs
_PADDING_BYTES = 1024  # so little after a WAV file's samples is not taken for more of them
_CHUNK_NAME = re.compile(rb"[A-Za-z_][\w ]{3}")
# Two patterns that begin with fixed bytes are searched ten times as fast as one with a choice.
_FILE_STARTS = (rb"(?s)fLaC(?<!FLAC....fLaC)[\0\x80]\0\0\x22", rb"(?s)OggS\0\x02\0{8}.{14}(OpusHead|\x01vorbis)")
_TRAILERS = (b"ID3", b"TAG", b"APETAGEX", b"LIST", b"id3 ")


class WavLayout(NamedTuple):
    start: int  # of the samples
    stated: int  # their size
    bytes_per_second: int


def wav_layout(data: Bytes) -> WavLayout | None:
    if not re.match(rb"(?s)RIFF....WAVE", data.read(0, 12)):
        return None
    position, speed = 12, 0
    while len(header := data.read(position, 20)) >= 8:
        name, size = struct.unpack_from("<4sI", header)
        if name == b"data":
            return WavLayout(position + 8, size, speed)
        if name == b"fmt ":
            speed = int.from_bytes(header[16:], "little")
        elif not any(name):
            break
        position += 8 + size + size % 2
    return None


def wav_is_understated(data: Bytes, wav: WavLayout, is_stream: bool) -> bool:
    """Whether more samples follow the stated ones, as when a recorder stopped before it updated the header."""
    padding = 0 if is_stream else _PADDING_BYTES
    end = wav.start + wav.stated
    left = data.size - end
    if left <= (max(padding, wav.stated % 2) if wav.stated else 0):
        return False
    if data.read(end, 4) == b"RIFF":  # another file is joined on
        return True
    for position in (end, end + 1):  # not every writer pads a chunk of odd size
        head = data.read(position, 8)
        fits = _CHUNK_NAME.match(head) and int.from_bytes(head[4:], "little") <= left
        if fits or head.startswith(_TRAILERS):
            return False
    return not padding or any(data.read(at, 1 << 16).strip(b"\0") for at in range(end, end + left, 1 << 16))


def stated_size(data: Bytes) -> int:
    """The size that an RF64, Wave64, AVI, CAF or ASF file gives itself; 0 for any other."""
    head, size = data.read(0, 8192), 0
    if head.startswith((b"RF64", b"BW64")):
        size = 8 + int.from_bytes(head[20:28], "little")
    elif head.startswith(b"riff"):
        size = int.from_bytes(head[16:24], "little")
    elif head.startswith(b"RIFF") and head[8:12] == b"AVI ":
        size = 8 + int.from_bytes(head[4:8], "little")
    elif head.startswith(b"caff") and (at := head.find(b"data\0\0")) > 0:
        size = at + 12 + int.from_bytes(head[at + 4 : at + 12], "big")
    elif head.startswith(_ASF) and (at := head.find(_ASF_PROPERTIES)) > 0:
        size = int.from_bytes(head[at + 40 : at + 48], "little")
    return 0 if is_placeholder(size) else size


def is_placeholder(size: int) -> bool:
    """Programs that write to a pipe state a size near the largest, signed or unsigned."""
    return size > 2**48 or any(-(2**24) <= size - limit < 128 for limit in (2**31, 2**32))


def flac_ends_as_stated(data: Bytes, frames: int) -> bool:
    """Whether the block that the header makes the last lies at the end of the file (RFC 9639)."""
    head = data.read(0, 18)
    block = int.from_bytes(head[10:12], "big")
    largest = int.from_bytes(head[15:18], "big") or 1 << 16
    if not head.startswith(b"fLaC") or head[8:10] != head[10:12] or not block or (frames - 1) // block > 0x10FFFF:
        return False
    number = chr((frames - 1) // block).encode(errors="surrogatepass")  # blocks are numbered in UTF-8's way
    tail = data.read(max(data.size - largest - 128, 0), largest + 128)  # an ID3 tag may follow
    return any(tail.startswith(number, found.start() + 4) for found in re.finditer(b"\xff\xf8", tail))


def joined_parts(data: Bytes) -> list[int]:
    """Where each file starts, of several FLAC or Ogg files that were joined. FFmpeg would stumble over the joints."""
    step = 1 << 20
    chunks = ((at, data.read(at, step + 64)) for at in range(0, data.size, step))
    starts = {
        at + found.start() for at, chunk in chunks for start in _FILE_STARTS for found in re.finditer(start, chunk)
    }
    return [0, *sorted(starts)[1:]]
