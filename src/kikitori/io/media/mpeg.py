"""The frames of an MP3 file. They carry no times, so only a count of them gives the length and shows what is lost."""

import functools
import io
import re
from typing import NamedTuple

from kikitori.io.media.spool import Bytes, Window

_KILOBITS = {  # by whether it is MPEG-1, and the layer
    (True, 2): (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384),
    (True, 3): (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    (False, 2): (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
    (False, 3): (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
}
_LENGTH_HEADER = re.compile(rb"(?:Xing|Info)\0\0\0[\x01\x03\x05\x07\x09\x0b\x0d\x0f](....)|VBRI.{10}(....)", re.DOTALL)
_SYNC = re.compile(rb"\xff(?=[\xe2-\xfd])|ID3[\x02-\x04]\0")
_STEP = 1 << 16


class Frame(NamedTuple):
    size: int
    samples: int
    rate: int


class Run(NamedTuple):
    """Frames that follow each other with nothing between."""

    start: int
    end: int
    frames: int
    frame: Frame
    stated: int | None  # the count in a length header, which is an extra frame at the start of a file
    junk: int  # bytes before it that are neither frames nor tags

    @property
    def seconds(self) -> float:
        return self.frames * self.frame.samples / self.frame.rate


@functools.lru_cache(maxsize=1024)
def _frame(header: bytes) -> Frame | None:
    """From the first three bytes of a frame of layer 2 or 3."""
    if len(header) < 3 or header[0] != 0xFF or header[1] < 0xE0:
        return None
    version, layer, speed, clock = header[1] >> 3 & 3, 4 - (header[1] >> 1 & 3), header[2] >> 4, header[2] >> 2 & 3
    if version == 1 or layer not in (2, 3) or speed in (0, 15) or clock == 3:
        return None
    rate = (44100, 48000, 32000)[clock] // {3: 1, 2: 2, 0: 4}[version]
    samples = 576 if layer == 3 and version != 3 else 1152
    return Frame(
        samples * 125 * _KILOBITS[version == 3, layer][speed - 1] // rate + (header[2] >> 1 & 1), samples, rate
    )


def find_runs(data: Bytes) -> list[Run]:
    file, size = io.BufferedReader(Window(data), _STEP), data.size
    runs: list[Run] = []
    position = junk = 0
    while position < size:
        head = data.read(position, 64)
        if tag := _tag_size(head):
            position += tag
        elif first := _frame(head[:3]):
            stated = _LENGTH_HEADER.search(head)
            file.seek(end := position)
            frames = 0
            while (frame := _frame(file.read(3))) and frame.rate == first.rate and end + frame.size <= size:
                body = file.read(frame.size - 3)
                if frames and (b"Xing" in body[:40] or b"Info" in body[:40]) and _LENGTH_HEADER.search(body[:61]):
                    break
                end, frames = end + frame.size, frames + 1
            if frames >= 3 or (frames and not junk):  # two in a row turn up by chance
                count = int.from_bytes(stated[1] or stated[2], "big") if stated else None
                runs.append(Run(position, end, frames - bool(stated), first, count, junk))
                position, junk = end, 0
            else:
                position, junk = position + 1, junk + 1
        else:
            found = _SYNC.search(data.read(position + 1, 1028))
            step = 1 + (found.start() if found else 1024)
            position, junk = position + step, junk + step
    return runs


def _tag_size(head: bytes) -> int:
    if head.startswith(b"ID3") and len(head) >= 10 and max(head[6:10]) < 0x80:
        return 10 + sum(byte << shift for byte, shift in zip(head[6:10], (21, 14, 7, 0), strict=True))
    if head.startswith(b"APETAGEX") and len(head) >= 32:
        return 32 + (int.from_bytes(head[12:16], "little") if head[23] & 0x20 else 0)
    return 128 if head.startswith(b"TAG") else 0


def lost_frames(runs: list[Run]) -> tuple[list[int], float]:
    """How many frames were lost before each run, and the seconds that are missing at the ends of the files."""
    lost, cut = [0] * len(runs), 0.0
    firsts = [index for index, run in enumerate(runs) if index == 0 or run.stated is not None]
    for first, end in zip(firsts, [*firsts[1:], len(runs)], strict=True):
        own = runs[first:end]
        found = sum(run.frames for run in own)
        frame_size = sum(run.end - run.start for run in own) / max(found, 1)
        lost[first + 1 : end] = [max(round(run.junk / frame_size), 1) if run.junk else 0 for run in own[1:]]
        if own[0].stated is None:
            continue
        short, guessed = own[0].stated - found, sum(lost[first:end])
        if guessed and 0 <= short <= 4 * guessed + 2:  # the header knows better than the size of the holes
            for index in range(first + 1, end):
                share = round(short * lost[index] / max(guessed, 1))
                short, guessed, lost[index] = short - share, guessed - lost[index], share
        else:
            cut += max(short - guessed, 0) * own[0].frame.samples / own[0].frame.rate
    return lost, cut


def repaired(data: Bytes, runs: list[Run], lost: list[int]) -> Bytes:
    """The frames alone, with a silent one for each that was lost."""
    result, position = Bytes.temporary(), 0
    for run, count in zip(runs, lost, strict=True):
        sync, kind, speed, mode = data.read(run.start, 4)
        silent = bytes([sync, kind | 1, speed, mode]).ljust(run.frame.size, b"\0")  # | 1: no checksum
        for _ in range(count):
            position = result.write(position, silent)
        for start in range(run.start, run.end, _STEP):
            position = result.write(position, data.read(start, min(_STEP, run.end - start)))
    return result
