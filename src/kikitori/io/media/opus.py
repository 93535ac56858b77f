"""Whole Ogg Opus files (RFC 7845) through the libopus that comes with PyAV.

The copy inside soundfile's wheel takes four times as long, and FFmpeg's wrapper decodes only at 48 kHz.
"""

import ctypes
import functools
import struct
from typing import Any

import numpy as np

from kikitori.base.arrays import Array
from kikitori.io.media.layout import ogg_packets
from kikitori.io.media.spool import Bytes

_HEADER = struct.Struct("<8sxBH4xhB")  # mark, channels, samples to skip at 48 kHz, gain, mapping of channels
_LONGEST_PACKET = 5760  # samples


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
    """What libsndfile would read, given the form that it found. None leaves anything unusual to it."""
    packets = list(ogg_packets(data))
    if len(packets) < 3 or len(packets[0][1]) < _HEADER.size or any(own != packets[0][0] for own, _ in packets):
        return None
    mark, stated, skipped, gain, mapping = _HEADER.unpack_from(packets[0][1])
    if (mark, stated, gain, mapping) != (b"OpusHead", channels, 0, 0) or channels > 2 or not (library := _library()):
        return None
    state = ctypes.create_string_buffer(library.opus_decoder_get_size(channels))
    if library.opus_decoder_init(state, rate, channels):
        return None
    first, done = skipped * rate // 48000, 0
    samples = np.empty((first + frames + _LONGEST_PACKET, channels), np.float32)
    address, step = samples.ctypes.data, samples.strides[0]
    for _, packet in packets[2:]:
        if done >= first + frames or not packet:
            return None
        count = library.opus_decode_float(state, packet, len(packet), address + done * step, _LONGEST_PACKET, 0)
        if count <= 0:
            return None
        done += count
    return samples[first : first + frames] if done >= first + frames else None
