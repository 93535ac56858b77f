"""Decoding with FFmpeg, through PyAV. Importing this module takes time, so it is imported only when needed."""

import contextlib
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import av
import numpy as np
import soxr

from kikitori.base.arrays import Array
from kikitori.io.media.spool import Spool, UnusableAudio, Window

# These name other files or addresses, or make sound from a script.
_INDIRECT = {"concat", "dash", "hls", "image2", "imf", "lavfi", "rtp", "rtsp", "sap", "sbg", "sdp", "vobsub"}
_UNTIMED = {"aac", "ac3", "amr", "eac3", "loas", "mp3"}  # FFmpeg counts their times, and guesses their length
_STATING_LENGTH = {"aiff", "ape", "asf", "avi", "caf", "flac", "flv", "matroska", "mov", "nistsphere", "tta", "wv"}
_FLAGS = {
    "aac": "+noparse",  # its parser hides where in the file each packet was found, and so the holes
    "avi": "+sortdts",  # takes the times from the index; otherwise it counts the packets that it finds
}
_EXACT_SECONDS = 0.001
_JITTER_SECONDS = 0.06  # times in a sound file are off by less than this
_PADDING_SECONDS = 0.2  # that an encoder adds at the two ends
_LENGTH_SLACK_SECONDS = 0.3  # and its stated length by less than this
_LEAP_SECONDS = 60  # where no length is stated, a longer leap in the times is a change of clock
_FRAMING_BYTES = 300  # the most that the header of an Ogg page or of a Matroska cluster takes
_BATCH_FRAMES = 1 << 16
_SAMPLE_TYPES = {"u8": "u1", "s16": "i2", "s32": "i4", "s64": "i8", "flt": "f4", "dbl": "f8"}
_MAX_RATE = 768_000
_HEARD_FRAMES = 30_000  # of each sound track, to choose among them; ten minutes or more
_SPEECH_RANGE = 12.0  # dB from quiet frames to loud ones; hiss and hum have less
_QUIETEST_POWER = 1e-8
# Before version 19, PyAV refuses a file whose tags are not UTF-8 unless it is given this. 19 lacks the option.
_LENIENT_TAGS: dict[str, Any] = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}


def decode(
    parts: Sequence[Window], source: str, to_the_end: bool = False, stated: float = 0.0
) -> tuple[Spool, float, tuple[int, int]]:
    """The parts joined, in the first's rate and channels; the seconds lost; and which of how many tracks it is.

    If `to_the_end`, the size in a WAV header is ignored. `stated` is the seconds in an MP3's header, if any.
    """
    track, reason = _Track(source), "it has no sound"
    for part in parts:
        try:
            with _open(part, None, to_the_end) as container:
                if len(container.streams.audio) == 1:
                    _decode_part(container, container.streams.audio[0], track, stated)
                indices = [stream.index for stream in container.streams.audio]
            if len(indices) > 1:
                chosen = _track_with_speech(part, indices)
                with _open(part) as container:
                    _decode_part(container, container.streams[chosen], track, stated)
                track.among = (indices.index(chosen), len(indices))
        except (av.FFmpegError, ValueError) as error:
            reason = getattr(error, "strerror", None) or str(error)
            if len(parts) > 1:  # its length is unknown, and with it every later time
                raise UnusableAudio(f"{source} is several recordings joined, and one is damaged: {reason}") from None
            if track.spool:
                raise UnusableAudio(f"{source} is damaged: {reason}") from None
    track.flush(last=True)
    if not track.spool:
        raise UnusableAudio(f"{source} is not readable audio: {reason}")
    return track.spool, track.lost, track.among


def _track_with_speech(file: Window, indices: Sequence[int]) -> int:
    """The one that FFmpeg would play, unless that has only silence or steady noise."""
    file.seek(0)
    with _open(file) as container:
        ordered = sorted(indices, key=lambda index: index != container.streams.best("audio").index)
    for index in ordered:
        file.seek(0)
        with contextlib.suppress(av.FFmpegError, ValueError), _open(file) as container:
            frames = itertools.islice(container.decode(container.streams[index]), _HEARD_FRAMES)
            levels = [10 * np.log10(_samples(frame).var() + _QUIETEST_POWER) for frame in frames]
            if levels and np.ptp(np.percentile(levels, (10, 99))) > _SPEECH_RANGE:
                break
    else:
        index = ordered[0]
    file.seek(0)
    return index


def is_unbroken(file: Window, container_format: str, seconds: float) -> bool:
    """Whether the packets follow each other without a hole, and last so long. None is decoded."""
    with contextlib.suppress(av.FFmpegError, ValueError), _open(file, container_format) as container:
        stream, holes = container.streams.best("audio"), _Holes(container_format)
        ticks = sum(packet.duration or 0 for packet in container.demux(stream) if not holes.before(packet, 1.0))
        return not holes.found and 0 <= ticks * stream.time_base - seconds + _EXACT_SECONDS < _PADDING_SECONDS
    return False


def has_sound(file: Window) -> bool:
    with contextlib.suppress(av.FFmpegError, ValueError), _open(file) as container:
        return bool(container.streams.audio) and next(container.decode(audio=0), None) is not None
    return False


def _open(file: Window, container_format: str | None = None, to_the_end: bool = False) -> Any:
    options = {"format_whitelist": _formats(), "protocol_whitelist": "none"}
    options |= {"ignore_length": "1"} if to_the_end else {}  # PyAV 19 warns of an option that a format lacks
    options |= {"fflags": _FLAGS[container_format]} if container_format in _FLAGS else {}
    container = av.open(file, "r", container_format, container_options=options, **_LENIENT_TAGS)
    if container_format or (found := container.format.name) not in _FLAGS:
        return container
    container.close()
    file.seek(0)
    return _open(file, found)


@functools.cache
def _formats() -> str:
    return ",".join(sorted(av.formats_available - _INDIRECT))


class _Track:
    """Collects decoded frames, whose rate and channels may change on the way."""

    def __init__(self, source: str) -> None:
        self.source, self.seconds, self.lost = source, 0.0, 0.0
        self.among = (0, 1)
        self.spool: Spool | None = None
        self._form = (0, 0)
        self._batch: list[Array] = []
        self._batched = 0
        self._converter: Any = None

    def add(self, samples: Array, rate: int, pause: float) -> None:
        """After `pause` seconds of silence."""
        form = rate, samples.shape[1]
        if not 0 < rate <= _MAX_RATE:
            raise ValueError(f"a sample rate of {rate} Hz")
        if form != self._form or pause or not self.spool:
            self.flush(last=True)
            self._form, self.spool = form, self.spool or Spool(self.source, *form)
            self.spool.skip(round(pause * self.spool.rate))
            same = rate == self.spool.rate
            self._converter = None if same else soxr.ResampleStream(rate, self.spool.rate, self.spool.channels)
        self._batch.append(samples)
        self._batched += len(samples)
        self.seconds += pause + len(samples) / rate
        if self._batched >= _BATCH_FRAMES:
            self.flush()

    def flush(self, last: bool = False) -> None:
        if self.spool:
            samples = np.concatenate([np.zeros((0, self._form[1]), np.float32), *self._batch])
            self._batch, self._batched = [], 0
            if samples.shape[1] != self.spool.channels:
                samples = samples.mean(axis=1, keepdims=True).repeat(self.spool.channels, axis=1)
            self.spool.append(self._converter.resample_chunk(samples, last=last) if self._converter else samples)


def _samples(frame: Any) -> Array:
    """Frames by channels, as float32 with a full scale of 1."""
    name, channels, count = frame.format.name, frame.layout.nb_channels, frame.samples
    kind = _SAMPLE_TYPES[name.removesuffix("p")]
    if not name.endswith("p"):
        samples = np.frombuffer(frame.planes[0], kind, count * channels).reshape(-1, channels).copy()
    elif channels >= 8:  # PyAV looks for the end of the planes past the 8 that a frame has room for
        return _samples(av.AudioResampler(frame.format.packed, frame.layout, frame.sample_rate).resample(frame)[0])
    else:
        samples = np.empty((count, channels), kind)
        for channel, plane in enumerate(frame.planes):
            samples[:, channel] = np.frombuffer(plane, kind, count)
    if kind[0] == "f":
        return samples.astype(np.float32, copy=False)
    return (samples.astype(np.float32) - 128 * (kind == "u1")) / np.float32(2 ** (8 * samples.itemsize - 1))


def _decode_part(container: Any, stream: Any, track: _Track, mp3_seconds: float) -> None:
    """Silence takes the place of what is lost, so that later times stay right."""
    name = container.format.name.split(",")[0]
    if stream.codec_context is None:
        raise ValueError("FFmpeg has no decoder for its sound")
    begins = (container.start_time or 0) / av.time_base
    stated = container.duration / av.time_base if name in _STATING_LENGTH and container.duration else 0.0
    if name == "mp3" and begins:  # it knows of the encoder's delay, so there is a header
        stated = mp3_seconds
    filmed = any(not video.disposition & video.disposition.attached_pic for video in container.streams.video)
    exact = name == "flac"
    clock = _Clock(track, begins if filmed else None, stated, _EXACT_SECONDS if exact else _JITTER_SECONDS)
    holes, is_untimed = _Holes(name), name in _UNTIMED
    reached, before = begins, track.seconds
    ticks = [float(other.time_base or 0) for other in container.streams]
    tick = ticks[stream.index]
    for packet in _packets(container, stream):
        packet_tick = ticks[packet.stream.index]
        seconds = (packet.duration or 0) * packet_tick
        if packet.pts is not None:
            reached = max(reached, packet.pts * packet_tick + seconds)
        if packet.stream is not stream:
            continue
        try:
            frames = packet.decode()
        except av.FFmpegError:
            clock.lose(0.0 if is_untimed else seconds)
            continue
        if frames or not is_untimed:
            lost = holes.before(packet, sum(frame.samples / max(frame.sample_rate, 1) for frame in frames))
            clock.lose(lost if is_untimed else 0.0)
            clock.gaps_are_losses = holes.found or name not in ("ogg", "matroska") or filmed
        for frame in frames:
            delay = _delay_left(stream, seconds, frame) if name == "matroska" and track.seconds == before else 0
            time = None if is_untimed or frame.pts is None else frame.pts * tick + delay / 48000
            clock.add(_samples(frame)[delay:], frame.sample_rate, time)
    found = max(reached - begins, track.seconds - before) if len(container.streams) > 1 else track.seconds - before
    # These count their length from time 0, wherever the recording begins.
    short = stated - found - (max(begins, 0) if name in ("matroska", "flv") else 0)
    if short > (_EXACT_SECONDS if exact else _LENGTH_SLACK_SECONDS):
        track.lost += short


def _delay_left(stream: Any, packet_seconds: float, first: Any) -> int:
    """FFmpeg removes too little of Opus's delay if Matroska states another rate than the 48 kHz of the decoder."""
    if "opus" not in stream.codec_context.name:
        return 0
    delay = int.from_bytes((stream.codec_context.extradata or b"")[10:12], "little")
    removed = round(packet_seconds * first.sample_rate) - first.samples
    return delay - removed if 0 < removed < delay < first.samples else 0


def _packets(container: Any, stream: Any) -> Iterator[Any]:
    """Of all streams, because a film is whole if any of them lasts as long as stated. A damaged end is the end."""
    try:
        yield from (packet for packet in container.demux() if packet.size)
    except (av.FFmpegError, IndexError):
        if container.format.name.split(",")[0] not in _STATING_LENGTH | _UNTIMED | {"ogg", "wav"}:
            raise
    last = av.Packet()  # an empty one draws out what the decoder still holds
    last.stream = stream
    yield last


class _Holes:
    """The bytes that are passed over between packets. In a stream without times, only they tell how much is lost."""

    def __init__(self, container_format: str) -> None:
        self._framing = 0 if container_format in _UNTIMED else _FRAMING_BYTES
        self._start = self._end = self._bytes = self._packets = 0
        self.found = False

    def before(self, packet: Any, seconds: float) -> float:
        """The seconds lost between the last packet that was given and this one, which lasts `seconds`."""
        count = 0
        if packet.pos is not None and packet.pos != self._start:  # those of an Ogg page share their position
            if self._bytes and packet.pos - self._end > self._framing:
                count = round((packet.pos - self._end) * self._packets / self._bytes)
                self.found = True
            self._start = self._end = packet.pos
        self._end += packet.size
        self._bytes += packet.size
        self._packets += 1
        return float(count * seconds)


class _Clock:
    """Puts frames at the times that their container gives them."""

    def __init__(self, track: _Track, origin: float | None, stated: float, jitter: float) -> None:
        self._track, self._origin, self._stated, self._jitter = track, origin, stated, jitter
        self._before, self._pending, self._started = track.seconds, 0.0, False
        self.gaps_are_losses = True  # in a sound file with no byte missing, the recorder only paused

    def lose(self, seconds: float) -> None:
        self._pending += max(seconds, 0.0)

    def add(self, samples: Array, rate: int, time: float | None) -> None:
        gap, track = self._pending, self._track
        if time is not None:
            if self._origin is None:
                self._origin = time - gap
            late = time - self._origin - (track.seconds - self._before)
            if time - self._origin > self._stated + 1 and late > _LEAP_SECONDS:
                self._origin += late - gap
            elif late > self._jitter or (gap and late > -self._jitter):
                gap = max(late, 0.0)
        track.lost += gap if (self._started and self.gaps_are_losses) or self._pending else 0.0  # sound may start late
        self._pending, self._started = 0.0, True
        track.add(samples, rate, gap)
