"""Encoding a recording of any length, a window at a time."""

from typing import TYPE_CHECKING

import numpy as np
import soxr

from kikitori.base.arrays import Array
from kikitori.base.options import FeatureOptions
from kikitori.features.activity import loud_level
from kikitori.features.encoders.files import encoder_folder

if TYPE_CHECKING:
    from kikitori.features.encoders.networks import Network

ROW_SECONDS = 0.02
RATE = 16000
_HOP, _SHORTEST = 320, 400  # the last is the fewest samples that give a row
_WINDOW, _CONTEXT = 1000, 100  # in rows. Of a window, the context at an inner edge is heard but not kept.
_LEVEL = 0.1  # the RMS, of full scale, to which the loud frames of a window are brought


class EncoderStream:
    """Takes samples in blocks. Row j is centred 20 j ms after the centre of the first frame of the cepstra."""

    def __init__(self, options: FeatureOptions) -> None:
        self._network = _network(options)
        self._converter = soxr.ResampleStream(options.sample_rate, RATE, 1) if options.sample_rate != RATE else None
        lead = round(options.frame_length_ms * RATE / 2000) - self._network.centre
        self._samples, self._skip = np.zeros(max(-lead, 0), np.float32), max(lead, 0)
        self._rows: list[Array] = []

    def add(self, block: Array, last: bool = False) -> None:
        block = block.astype(np.float32, copy=False)
        block = self._converter.resample_chunk(block, last=last) if self._converter else block
        self._samples = np.concatenate([self._samples, block[self._skip :]])
        self._skip = max(self._skip - len(block), 0)
        while len(self._samples) > _WINDOW * _HOP:
            self._encode(self._samples[: _WINDOW * _HOP], _WINDOW - _CONTEXT)
            self._samples = self._samples[(_WINDOW - 2 * _CONTEXT) * _HOP :]

    def finish(self) -> Array:
        """(rows, width) float16."""
        self.add(np.zeros(0), last=True)
        self._converter = None  # see PitchStream.finish
        self._encode(np.pad(self._samples, (0, max(_SHORTEST - len(self._samples), 0))), None)
        return np.concatenate(self._rows)

    def _encode(self, samples: Array, end: int | None) -> None:
        rows = self._network(at_level(samples))[_CONTEXT if self._rows else 0 : end]
        self._rows.append(standardised(rows).astype(np.float16))


def _network(options: FeatureOptions) -> "Network":
    folder = encoder_folder(options)
    from kikitori.features.encoders.networks import load_network

    return load_network(folder, options.encoder_layer, options.encoder_checksum)


def at_level(samples: Array) -> Array:
    """Whisper hears the gain of a recording, which the cepstra do not."""
    frames = samples[: len(samples) // _HOP * _HOP].reshape(-1, _HOP)
    loud = loud_level(frames.std(axis=1))
    return np.asarray((samples - samples.mean()) * np.float32(_LEVEL / max(loud, 1.0)))


def standardised(rows: Array) -> Array:
    """As the next layer would see them. It tames the few rows in which a transformer parks huge values."""
    return np.asarray((rows - rows.mean(axis=1, keepdims=True)) / (rows.std(axis=1, keepdims=True) + 1e-5))
