"""Opening a recording: with libsndfile where that reads all of it rightly, else with FFmpeg."""

import contextlib
import functools
import itertools
import os
import re
import stat
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import PurePath

import soundfile

from kikitori.base.arrays import Array
from kikitori.io.media import headers, opus
from kikitori.io.media.commands import command_output
from kikitori.io.media.spool import MAX_HOURS, Bytes, Spool, UnusableAudio, Window, system_bytes, too_long

_SLIGHT_SECONDS = 0.01  # no word is lost with so little
_SHORT_READ_SECONDS = 0.1  # a decoder may hold back its last block
_KEPT_SPOOLS, _KEPT_BYTES = 16, 4 << 30  # in one process; the latest is kept whatever its size
_SEARCHED_BYTES = 1 << 24
_BLOCK_FRAMES = 1 << 18
_VORBIS_PAGE_FRAMES = 255 * 1024  # the most that a page holds, in blocks of the usual sizes
_CLOCK_TICK_NS = 20_000_000
_CLIPPED_SIZE = re.compile(r"^ *(?:data|SSND|Data Size) *: (\d+) \(should be (\d+)\)", re.MULTILINE)

_spools: dict["Recording", Spool] = {}  # the one that was used last comes last


class _Stream(soundfile.SoundFile):
    """soundfile seeks after every read of a file that can seek, and each seek disturbs an MP3 decoder."""

    def seekable(self) -> bool:
        return False


class Recording:
    """The true form of a recording, and the way to its samples."""

    def __init__(self, source: str, output: Bytes | None = None) -> None:
        self.source, self._output = source, output
        self.rate = self.channels = self.frames = 0
        self.missing_seconds = 0.0
        self.track = (0, 1)
        self._ffmpeg: Callable[[], tuple[Spool, float, tuple[int, int]]] | None = None
        self._seeks = True
        self._is_plain_opus = False
        with self._reading():
            data = _open_bytes(source, output)
            self._examine(data)
            if self.frames and not output and (share := _share_cut_off(data)):
                self.missing_seconds = max(self.missing_seconds, share * self.frames / self.rate)
        if self.missing_seconds < _SLIGHT_SECONDS:
            self.missing_seconds = 0.0
        if not self.frames:
            raise UnusableAudio(f"{source} is empty or truncated")
        if self.frames > MAX_HOURS * 3600 * self.rate:
            raise too_long(source)

    def read(self, first: int, counts: Iterable[int]) -> Iterator[Array]:
        """Consecutive blocks of float32 frames by channels, with a full scale of 1."""
        with self._reading():
            # A seek in compressed audio is slow or inexact, so it is decoded once and kept.
            if self._ffmpeg or (first and not self._seeks):
                spool = self._spool()
                for count in counts:
                    yield spool.read(first, count)
                    first += count
                return
            if self._is_plain_opus and not first and (counts := list(counts)) == [self.frames]:
                data = _open_bytes(self.source, self._output)
                if (whole := opus.decode_whole(data, self.rate, self.channels, self.frames)) is not None:
                    yield whole
                    return
            with self._sound(soundfile.SoundFile if self._seeks else _Stream) as sound:
                if first:
                    # libsndfile lands in the wrong place when it seeks into the last page of Vorbis.
                    safe = max(self.frames - _VORBIS_PAGE_FRAMES, 0) if sound.subtype == "VORBIS" else first
                    sound.seek(min(first, safe))
                    if first > safe:
                        sound.read(first - safe, dtype="float32")
                for count in counts:
                    block = sound.read(count, dtype="float32", always_2d=True)
                    if count - len(block) > _SHORT_READ_SECONDS * self.rate:
                        raise UnusableAudio(f"{self.source} is damaged: part of it cannot be decoded")
                    yield block

    def _examine(self, data: Bytes) -> None:
        wav = headers.wav_layout(data)
        if wav and headers.wav_is_understated(data, wav, is_stream=bool(self._output)):
            return self._use_ffmpeg(to_the_end=True)
        try:
            sound = self._sound(soundfile.SoundFile)
        except (soundfile.SoundFileError, TypeError):  # the latter for a name that ends in .raw
            if re.match(rb"(?s)NIST_1A.*law,embedded-shorten", data.read(0, 1024)):
                raise UnusableAudio(
                    f"{self.source} is mu-law compressed with shorten. Put sph2pipe on PATH, and read the file in "
                    "wav.scp with: sph2pipe -f wav FILE |"
                ) from None
            return self._use_ffmpeg()
        with sound:
            self.rate, self.channels, self.frames = sound.samplerate, sound.channels, sound.frames
            self._seeks = sound.seekable() and not sound.subtype.startswith("MPEG")
            if sound.subtype == "OPUS" and opus.is_plain(data):
                self._is_plain_opus = True
            elif sound.format in ("MP3", "OGG"):
                self._examine_stream(data, sound)
            elif sound.format == "FLAC":
                self._examine_flac(data, sound)
            elif not 0 < sound.frames < 2**62:  # libsndfile gives the largest count for a length that it does not know
                self._use_ffmpeg()
            elif not wav:
                self.missing_seconds = max(_stated_frames(data, sound) - self.frames, 0) / self.rate

    def _examine_stream(self, data: Bytes, sound: soundfile.SoundFile) -> None:
        """libsndfile passes over what is lost of these, and stops at a joint or at a length that it has guessed."""
        from kikitori.io.media import ffmpeg

        seconds = self.frames / self.rate
        starts = headers.joined_parts(data)
        if len(starts) > 1 or not ffmpeg.is_unbroken(Window(data), sound.format.lower(), seconds):
            self._use_ffmpeg(starts, stated=seconds)

    def _examine_flac(self, data: Bytes, sound: soundfile.SoundFile) -> None:
        with contextlib.suppress(soundfile.SoundFileError):
            # Short files that are joined often have the same length.
            is_single = data.size > _SEARCHED_BYTES or len(headers.joined_parts(data)) == 1
            if is_single and headers.flac_ends_as_stated(data, self.frames) and sound.seek(self.frames - 1):
                return
        stated = self.frames
        self._use_ffmpeg(headers.joined_parts(data))
        if self.frames == stated and not self.missing_seconds:
            self._ffmpeg = None

    def _use_ffmpeg(self, starts: Sequence[int] = (0,), to_the_end: bool = False, stated: float = 0.0) -> None:
        from kikitori.io.media import ffmpeg

        source, opened = self.source, functools.partial(_open_bytes, self.source, self._output)
        suffix = "" if self._output else PurePath(source).suffix
        name = "audio" + (suffix if re.fullmatch(r"\.[A-Za-z0-9]+", suffix) else "")  # formats with no header need it

        def decode() -> tuple[Spool, float, tuple[int, int]]:
            data = opened()
            parts = [Window(data, start, end, name) for start, end in itertools.pairwise([*starts, data.size])]
            return ffmpeg.decode(parts, source, to_the_end, stated)

        self._ffmpeg = decode
        spool, lost, self.track = decode()
        self.rate, self.channels, self.frames = spool.rate, spool.channels, spool.frames
        self.missing_seconds += lost
        self._keep(spool)

    def _spool(self) -> Spool:
        spool = _spools.pop(self, None)
        if not spool and self._ffmpeg:
            spool = self._ffmpeg()[0]
        elif not spool:
            spool = Spool(self.source, self.rate, self.channels)
            for block in self.read(0, block_sizes(self.frames, _BLOCK_FRAMES)):
                spool.append(block)
        self._keep(spool)
        return spool

    def _keep(self, spool: Spool) -> None:
        _spools[self] = spool
        for oldest in list(_spools)[:-1]:
            if len(_spools) > _KEPT_SPOOLS or sum(kept.size for kept in list(_spools.values())) > _KEPT_BYTES:
                _spools.pop(oldest, None)

    def _sound(self, kind: type[soundfile.SoundFile]) -> soundfile.SoundFile:
        if self._output:
            return kind(Window(self._output))
        return kind(system_bytes("./-" if self.source == "-" else self.source))  # libsndfile's name for standard input

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except soundfile.SoundFileError as error:
            raise UnusableAudio(f"{self.source} is damaged: {error}") from None
        except OSError as error:
            raise UnusableAudio(f"{self.source} cannot be read: {error.strerror}") from None


def archive_of(source: str) -> tuple[str, int] | None:
    """For `file.ark:offset`, by which Kaldi names a WAV file within an archive."""
    path, _, offset = source.rpartition(":")
    return (path, int(offset)) if path and offset.isdecimal() and not os.path.lexists(system_bytes(source)) else None


@functools.lru_cache(maxsize=1)
def _open_in_archive(source: str, path: str, offset: int) -> Recording:
    try:
        archive = _open_bytes(path, None)
        head = archive.read(offset, 8)
    except (OSError, OverflowError) as error:
        raise UnusableAudio(f"{source} cannot be read: {getattr(error, 'strerror', error)}") from None
    end = offset + 8 + int.from_bytes(head[4:], "little")
    if not head.startswith(b"RIFF") or end > archive.size:
        raise UnusableAudio(f"{source} is not the start of a whole WAV file")
    copy = Bytes.temporary()
    for position in range(offset, end, _SEARCHED_BYTES):
        copy.write(position - offset, archive.read(position, min(_SEARCHED_BYTES, end - position)))
    return Recording(source, copy)


def open_file(source: str) -> Recording:
    if place := archive_of(source):
        return _open_in_archive(source, *place)
    try:
        status = os.stat(system_bytes(source))  # noqa: PTH116 (pathlib takes no bytes)
    except (OSError, ValueError) as error:
        raise UnusableAudio(f"{source} cannot be read: {getattr(error, 'strerror', error)}") from None
    if not stat.S_ISREG(status.st_mode):
        raise UnusableAudio(f"{source} cannot be read: it is not an ordinary file")
    if not status.st_size:
        raise UnusableAudio(f"{source} is empty")
    # A file that has only just been written could change again without a new time, so it is not remembered.
    fresh = abs(time.time_ns() - status.st_ctime_ns) < _CLOCK_TICK_NS
    version = (status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    found = Recording(source) if fresh else _examined(source, version)
    if isinstance(found, str):
        raise UnusableAudio(found)
    return found


@functools.lru_cache(maxsize=4096)
def _examined(source: str, version: tuple[int, ...]) -> Recording | str:
    """A fault is remembered too, or each segment would decode the file up to it again."""
    try:
        return Recording(source)
    except UnusableAudio as error:
        return str(error)


@functools.lru_cache(maxsize=1)  # the segments of a recording are read one after another
def open_command(recording: str, source: str) -> Recording:
    return Recording(source, command_output(recording, source))


def block_sizes(total: int, size: int) -> Iterator[int]:
    return (min(size, total - start) for start in range(0, total, size))


def _open_bytes(source: str, output: Bytes | None) -> Bytes:
    return output or Bytes(os.open(system_bytes(source), os.O_RDONLY))


def _share_cut_off(data: Bytes) -> float:
    """The bytes that the header states and the file lacks, for each that it has."""
    size = data.size
    if wav := headers.wav_layout(data):
        size, stated = size - wav.start, 0 if headers.is_placeholder(wav.stated) else wav.stated
    else:
        stated = headers.stated_size(data)
    return max(stated - size, 0) / max(size, 1)


def _stated_frames(data: Bytes, sound: soundfile.SoundFile) -> float:
    """libsndfile cuts a stated length down to the size of the file, and says so only in its log."""
    if sound.format == "NIST":
        found = re.search(rb"sample_count -i (\d{1,18})", data.read(0, 1024))
        return int(found[1]) if found else 0
    sizes = _CLIPPED_SIZE.search(sound.extra_info)
    if not sizes or headers.is_placeholder(int(sizes[1])):
        return 0
    return sound.frames * int(sizes[1]) / max(int(sizes[2]), 1)
