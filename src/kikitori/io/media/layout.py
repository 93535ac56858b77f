"""Checking what files say about their length, which libsndfile takes on trust."""

import io
import re
import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from kikitori.io.media.spool import Bytes, Window

_ASF, _ASF_PROPERTIES = b"0&\xb2u\x8ef", b"\xa1\xdc\xab\x8cG\xa9"  # the starts of their GUIDs
_SEARCHED_BYTES = 1 << 24
_PADDING_BYTES = 1024  # so little after a WAV file's samples is not taken for more of them
_CHUNK_NAME = re.compile(rb"[A-Za-z_][\w ]{3}")
_TRAILERS = (b"ID3", b"TAG", b"APETAGEX", b"LIST", b"id3 ")
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class WavLayout(NamedTuple):
    start: int  # of the samples
    stated: int  # their size
    bytes_per_second: int


def wav_layout(data: Bytes) -> WavLayout | None:
    if not _is_wav(data, 0):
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


def _is_wav(data: Bytes, position: int) -> bool:
    head = data.read(position, 12)
    return head[:4] == b"RIFF" and head[8:] == b"WAVE"


def wav_is_understated(data: Bytes, wav: WavLayout, padding: int = _PADDING_BYTES) -> bool:
    """Whether more samples follow the stated ones, as when a recorder stopped before it updated the header."""
    end = wav.start + wav.stated
    left = data.size - end
    if left <= (max(padding, wav.stated % 2) if wav.stated else 0):
        return False
    for position in (end, end + 1):  # not every writer pads a chunk of odd size
        head = data.read(position, 8)
        fits = _CHUNK_NAME.match(head) and int.from_bytes(head[4:], "little") <= left
        if fits or head.startswith(_TRAILERS):
            return False
    return not padding or any(data.read(at, 1 << 16).strip(b"\0") for at in range(end, end + left, 1 << 16))


def state_true_size(stream: Bytes) -> None:
    """Correct the header of a WAV stream, whose writer could not know the length."""
    wav = wav_layout(stream)
    if not wav or len(wav_parts(stream)) > 1:
        return
    if wav.start + wav.stated > stream.size or wav_is_understated(stream, wav, padding=0):
        for position in (4, wav.start - 4):
            stream.write(position, struct.pack("<I", min(stream.size - position - 4, 0xFFFFFFFF)))


def wav_parts(data: Bytes) -> list[int]:
    """Where each WAV file starts, of several that were joined."""
    starts = [0]
    while _is_wav(data, following := starts[-1] + 8 + int.from_bytes(data.read(starts[-1] + 4, 4), "little")):
        starts.append(following)
    return starts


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


class OggLayout(NamedTuple):
    starts: list[int]  # of the links of a chain
    whole: bool  # no page is lost or damaged


def ogg_layout(data: Bytes) -> OggLayout:
    starts: list[int] = []
    expected: dict[int, int] = {}
    whole, opening = True, False
    for position, first, serial, number, _ in _ogg_pages(data):
        if first and not opening:
            starts.append(position)
        whole &= first or expected.get(serial) == number
        opening, expected[serial] = first, number + 1
    return OggLayout(starts or [0], whole)


def ogg_packets(data: Bytes) -> Iterator[tuple[int, bytes]]:
    """Each with the serial number of its stream. No page may be missing."""
    begun: dict[int, bytes] = {}
    for _, _, serial, _, page in _ogg_pages(data):
        start = end = 27 + page[26]
        for size in page[27:start]:
            end += size
            if size < 255:
                yield serial, begun.pop(serial, b"") + page[start:end]
                start = end
        begun[serial] = begun.get(serial, b"") + page[start:end]


def _ogg_pages(data: Bytes) -> Iterator[tuple[int, bool, int, int, bytes]]:
    """Each page with a right checksum, after its position, whether it opens a stream, serial and number (RFC 3533)."""
    file, position = io.BufferedReader(Window(data), 1 << 16), 0
    while len(header := file.read(27)) == 27:
        if header.startswith(b"OggS"):
            sizes = file.read(header[26])
            page = b"".join([header[:22], bytes(4), header[26:], sizes, file.read(sum(sizes))])
            # Ogg's checksum is zlib's with the bits in the other order, and without its inversions.
            checksum = zlib.crc32(page.translate(_REVERSED_BITS), 0xFFFFFFFF) ^ 0xFFFFFFFF
            if checksum.to_bytes(4, "big").translate(_REVERSED_BITS) == header[22:26]:
                serial, number = struct.unpack_from("<II", header, 14)
                yield position, bool(header[5] & 2), serial, number, page
                position += len(page)
                continue
        ahead = data.read(position + 1, 4096).find(b"OggS")
        position = file.seek(position + 1 + (4093 if ahead < 0 else ahead))


def flac_ends_as_stated(data: Bytes, frames: int) -> bool:
    """Whether the block that the header makes the last lies at the end of the file (RFC 9639)."""
    head = data.read(0, 18)
    block, largest = int.from_bytes(head[10:12], "big"), int.from_bytes(head[15:18], "big") or 1 << 16
    if not head.startswith(b"fLaC") or head[8:10] != head[10:12] or not block or (frames - 1) // block > 0x10FFFF:
        return False
    number = chr((frames - 1) // block).encode(errors="surrogatepass")  # blocks are numbered in UTF-8's way
    if data.size < _SEARCHED_BYTES and len(flac_parts(data)) > 1:  # short pieces often have the same length
        return False
    tail = data.read(max(data.size - largest - 128, 0), largest + 128)  # an ID3 tag may follow
    return any(tail.startswith(number, found.start() + 4) for found in re.finditer(b"\xff\xf8", tail))


def flac_parts(data: Bytes) -> list[int]:
    """Where each FLAC file starts, of several that were joined."""
    step, mark = 1 << 16, re.compile(b"fLaC[\0\x80]\0\0\x22")
    starts = [
        at + found.start() for at in range(0, data.size, step) for found in mark.finditer(data.read(at, step + 7))
    ]
    return [0, *starts[1:]]
