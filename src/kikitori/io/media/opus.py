"""A short cut for plain Ogg Opus files (RFC 3533 and 7845), through the libopus that comes with PyAV.

No library is near it. For 500 s of speech it takes 0.4 s, soundfile 1.0 s, and FFmpeg, which decodes only at 48 kHz,
0.7 s before resampling. Without it the LibriSpeech baseline is a third slower. Any unusual file is left to those two.
"""

import ctypes
import functools
import io
import itertools
import struct
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from kikitori.base.arrays import Array
from kikitori.io.media.spool import Bytes, Window

_PAGE = struct.Struct("<4s2xqII4sB")  # mark, position at 48 kHz, stream, number, checksum, number of segments
_HEADER = struct.Struct("<8sxBH4xhB")  # mark, channels, samples to skip at 48 kHz, gain, mapping of channels
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_USUAL_PACKET, _LONGEST_PACKET = 960, 5760  # samples at 48 kHz


class _Page(NamedTuple):
    position: int
    sizes: bytes  # of its segments; one below 255 ends a packet
    body: bytes


def is_plain(data: Bytes) -> bool:
    """Is it one stream, with no page lost or damaged, and no gap in its time stamps?"""
    try:
        pages = [(page.position, len(page.sizes) - page.sizes.count(255)) for page in _pages(data)][2:]
    except ValueError:
        return False
    steps = [(end - start) / max(packets, 1) for (start, _), (end, packets) in itertools.pairwise([(0, 0), *pages])]
    return bool(steps) and set(steps[:-1]) <= {_USUAL_PACKET} and steps[-1] <= _USUAL_PACKET  # the last is trimmed


def _pages(data: Bytes) -> Iterator[_Page]:
    """Raises ValueError at one that is damaged, out of order or of another stream."""
    file = io.BufferedReader(Window(data), 1 << 16)
    expected = None
    while header := file.read(_PAGE.size):
        mark, position, stream, number, stated, count = _PAGE.unpack(header.ljust(_PAGE.size, b"\0"))
        sizes = file.read(count)
        body = file.read(sum(sizes))
        # Ogg's checksum is zlib's with the bits in the other order, and without its inversions.
        page = b"".join([header[:22], bytes(4), header[26:], sizes, body]).translate(_REVERSED_BITS)
        checksum = (zlib.crc32(page, 0xFFFFFFFF) ^ 0xFFFFFFFF).to_bytes(4, "big").translate(_REVERSED_BITS)
        if mark != b"OggS" or checksum != stated or expected not in (None, (stream, number)):
            raise ValueError
        expected = stream, number + 1
        yield _Page(position, sizes, body)


def _packets(data: Bytes) -> Iterator[bytes]:
    begun = b""
    for _, sizes, body in _pages(data):
        start = end = 0
        for size in sizes:
            end += size
            if size < 255:
                yield begun + body[start:end]
                begun, start = b"", end
        begun += body[start:end]


@functools.cache
def _library() -> Any:
    """None if PyAV was built without it. A name is also looked up in the libraries that a module needs."""
    import av.codec.codec

    try:
        library = ctypes.CDLL(av.codec.codec.__file__)
        pointer, integer = ctypes.c_void_p, ctypes.c_int32
        library.opus_decoder_init.argtypes = pointer, integer, integer
        library.opus_decode_float.argtypes = pointer, ctypes.c_char_p, integer, pointer, integer, integer
    except (OSError, AttributeError):
        return None
    return library


def decode_whole(data: Bytes, rate: int, channels: int, frames: int) -> Array | None:
    """What libsndfile would read of a file that `is_plain`, given the form that it found. None leaves it to that."""
    head, _, *packets = _packets(data)
    mark, stated, skipped, gain, mapping = _HEADER.unpack_from(head.ljust(_HEADER.size))
    if (mark, stated, gain, mapping) != (b"OpusHead", channels, 0, 0) or channels > 2 or not (library := _library()):
        return None
    state = ctypes.create_string_buffer(library.opus_decoder_get_size(channels))
    if library.opus_decoder_init(state, rate, channels):
        return None
    first, done = skipped * rate // 48000, 0
    samples = np.empty((first + frames + _LONGEST_PACKET, channels), np.float32)
    address, step = samples.ctypes.data, samples.strides[0]
    for packet in packets:
        if done >= first + frames or not packet:
            return None
        count = library.opus_decode_float(state, packet, len(packet), address + done * step, _LONGEST_PACKET, 0)
        if count <= 0:
            return None
        done += count
    return samples[first : first + frames] if done >= first + frames else None
