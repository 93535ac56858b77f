"""Making and reading the files of the audio tests."""

import io

import av
import numpy as np
import scipy.signal
import soundfile

from kikitori.io.audio import Clip, probe, read_clip


def tone(rate=16000, hertz=440):
    return 0.3 * np.sin(2 * np.pi * hertz * np.arange(rate) / rate)


def read(source, **fields):
    return read_clip(Clip("rec", str(source), **fields), 16000) / 32768


RATE = 16000


NOISE = scipy.signal.lfilter([0.03], [1, -0.9], np.random.default_rng(0).standard_normal(8 * RATE))


CODECS = {
    "m4a": "aac",
    "mp4": "aac",
    "3gp": "aac",
    "aac": "aac",
    "webm": "libopus",
    "opus": "libopus",
    "caf": "alac",
    "mka": "flac",
    "oga": "flac",
    "flac": "flac",
    "mp3": "libmp3lame",
    "wma": "wmav2",
    "mov": "pcm_s24be",
}


class Pipe(io.BytesIO):
    def seekable(self):
        return False


def encode(path, samples=NOISE, codec=None, rate=RATE, piped=False, film=0, start=0, layout="mono", piece=0, **options):
    """`film` is the seconds of video, in which the sound begins at `start` samples. A packet has a `piece`."""
    target = Pipe() if piped else str(path)
    with av.open(target, "w", format=path.suffix[1:] if piped else None, options=options) as container:
        stream = container.add_stream(codec or CODECS[path.suffix[1:]], rate, layout=layout)
        stream.bit_rate = 48000
        if film:
            video = container.add_stream("mpeg4", 1, width=16, height=16)
            for picture in [av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8), "rgb24") for _ in range(film)]:
                container.mux(video.encode(picture))
            container.mux(video.encode())
        whole = np.rint(samples * 32768).astype(np.int16)
        for first in range(0, len(whole), piece or len(whole)):
            frame = av.AudioFrame.from_ndarray(whole[first:][: piece or None].reshape(1, -1), "s16", layout)
            frame.sample_rate, frame.pts = rate, start + first
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    if piped:
        path.write_bytes(target.getvalue())
    return path


def write(path, samples=NOISE, **options):
    soundfile.write(path, samples, RATE, **options)
    return path


def info(path):
    return probe(Clip("rec", str(path)))


def lag(samples, second):
    """By how many samples that second of NOISE comes late."""
    match = scipy.signal.correlate(samples, NOISE[second * RATE :][: RATE // 2], "valid")
    return int(match.argmax()) - second * RATE
