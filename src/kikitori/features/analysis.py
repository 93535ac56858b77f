"""All that is stored of a recording: its static features, and the encoder's rows if there is one."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from kikitori.base.arrays import Array
from kikitori.base.options import FeatureOptions
from kikitori.features.cepstra import stream_features
from kikitori.features.encoders.stream import EncoderStream
from kikitori.features.pitch import PitchStream


class Analysis(NamedTuple):
    static: Array  # (frames, cepstra), and then any pitch features
    encoded: Array | None


def analyse(blocks: Iterable[Array], options: FeatureOptions, key: str = "") -> Analysis:
    """The samples are read once. Only pitch holds them whole, at 8 kHz. `key` seeds the dither."""
    encoder = EncoderStream(options) if options.encoder else None
    pitch = PitchStream(options) if options.pitch == "on" else None

    def shared() -> Iterator[Array]:
        for block in blocks:
            for listener in (stream for stream in (encoder, pitch) if stream):
                listener.add(block)
            yield block

    static = stream_features(shared(), options, key)
    static = np.hstack([static, pitch.finish(len(static))]) if pitch else static
    return Analysis(np.ascontiguousarray(static), encoder.finish() if encoder else None)
