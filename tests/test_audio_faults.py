"""Audio that is damaged, silent or refused."""

import av
import numpy as np
import pytest
from audio_files import CODECS, NOISE, RATE, encode, info, lag, read, write

from kikitori.base.errors import KikitoriError
from kikitori.io.audio import Clip, UnusableAudio, read_clip, resample, sound_fault
from kikitori.io.media import commands, recordings, spool


@pytest.mark.parametrize("suffix", ["wav", "flac", "aiff", "au", "nist", "rf64", "w64", "caf", "mp3", "webm", "wma"])
def test_half_a_file_says_what_is_missing(tmp_path, suffix):
    path = (encode if suffix in ("webm", "wma") else write)(tmp_path / f"a.{suffix}")
    data = path.read_bytes()
    path.write_bytes(data[: len(data) // 2])
    found = info(path)
    assert found.seconds == pytest.approx(4, abs=0.5)
    assert len(read(path)) == pytest.approx(found.seconds * RATE, abs=1)
    assert found.seconds + found.missing_seconds == pytest.approx(8, abs=0.3)
    for size in (0, 20):
        path.write_bytes(data[:size])
        with pytest.raises(UnusableAudio):
            read(path)


@pytest.mark.parametrize("suffix", ["mp3", "m4a", "opus", "oga", "aac", "webm"])
@pytest.mark.parametrize("noisy", [False, True])
def test_damage_is_reported_and_later_times_stay(tmp_path, suffix, noisy):
    path = encode(tmp_path / f"a.{suffix}", **({"cluster_time_limit": "1000"} if suffix == "webm" else {}))
    data, before = path.read_bytes(), read(path)
    start, size = len(data) * 3 // 10, len(data) // 25
    path.write_bytes(
        data[:start] + (np.random.default_rng(0).bytes(size) if noisy else bytes(size)) + data[start + size :]
    )
    assert 0.25 < info(path).missing_seconds < 2.1
    slack = {"aac": 1024, "mp3": 576, "webm": 16}.get(suffix, 0)  # the first two have no times, and may slip a frame
    for second in (4, 7):
        assert abs(lag(read(path), second) - lag(before, second)) <= slack


@pytest.mark.parametrize("codec", ["pcm_s16le", "libmp3lame", "ac3"])
def test_damage_to_an_avi_shifts_no_later_time(tmp_path, codec):
    rate = 48000 if codec == "ac3" else RATE
    path = encode(tmp_path / "a.avi", resample(NOISE, RATE, rate), codec, rate, film=8, piece=1024)
    data, before = path.read_bytes(), read(path)
    start, size = len(data) * 4 // 10, len(data) // 25
    path.write_bytes(data[:start] + bytes(size) + data[start + size :])
    for second in (1, 5, 7):
        assert lag(read(path), second) == lag(before, second)


def test_any_bytes_give_samples_or_a_clear_error(tmp_path):
    random, outcomes = np.random.default_rng(0), set()
    files = [encode(tmp_path / f"a.{suffix}", NOISE[:6000]) for suffix in CODECS]
    for path in files + [write(tmp_path / f"b.{suffix}", NOISE[:6000]) for suffix in ("wav", "ogg", "nist", "aiff")]:
        whole = path.read_bytes()
        for _ in range(20):
            at, size = random.integers(random.choice([64, 600, len(whole)])), random.choice([1, 4, 300])
            new = [random.bytes(size), bytes(size), b"\xff" * size, b""][random.integers(4)]
            path.write_bytes(whole[:at] + new + whole[at + size :] * int(random.random() < 0.9))
            try:
                samples = read_clip(Clip("a", str(path), random.choice([0, 0.1]), 1), info(path).rate)
                outcomes.add(bool(np.isfinite(samples).all()))
            except KikitoriError:
                outcomes.add("refused")
    assert outcomes == {True, "refused"}


def test_limit_on_length_holds_for_every_route(tmp_path, monkeypatch):
    for module in (spool, recordings, commands):
        monkeypatch.setattr(module, "MAX_HOURS", 1 / 3600)
    for source in (encode(tmp_path / "a.m4a"), encode(tmp_path / "a.mp3"), "cat /dev/zero |"):
        with pytest.raises(KikitoriError, match="limit for one recording"):
            info(source)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("list.m3u8", "#EXTM3U\n#EXT-X-TARGETDURATION:8\n#EXTINF:8,\n{}/a.aac\n#EXT-X-ENDLIST\n"),
        ("list.m4a", "ffconcat version 1.0\nfile a.aac\n"),
    ],
)
def test_playlists_are_refused(tmp_path, monkeypatch, name, text):
    monkeypatch.chdir(tmp_path)
    encode(tmp_path / "a.aac")
    (tmp_path / name).write_text(text.format(tmp_path))
    with av.open(name) as container:
        assert container.streams.audio
    with pytest.raises(UnusableAudio):
        read(name)


@pytest.mark.parametrize(
    ("channels", "channel", "fault"),
    [
        ([NOISE], None, ""),
        ([NOISE / 300], None, ""),
        ([np.r_[0 * NOISE, NOISE[:100]]], None, ""),
        ([NOISE, 0 * NOISE], None, ""),
        ([NOISE, -NOISE], 1, ""),
        ([0 * NOISE], None, "it is digital silence"),
        ([0 * NOISE + 0.2, 0 * NOISE], None, "it is digital silence"),
        ([NOISE, 0 * NOISE], 1, "channel 1 is digital silence; choose another with --channel"),
        ([NOISE, -NOISE], None, "cancel"),
        ([np.r_[NOISE / 100, NOISE], np.r_[NOISE[::-1] / 100, -0.95 * NOISE]], None, "--channel"),
    ],
)
def test_sound_faults(tmp_path, channels, channel, fault):
    found = sound_fault(Clip("a", str(write(tmp_path / "a.wav", np.column_stack(channels))), channel=channel))
    assert fault in found
    assert bool(found) == bool(fault)


@pytest.mark.parametrize("channels", [1, 2])
def test_sound_fault_stops_early_and_keeps_to_its_clip(tmp_path, channels):
    samples = np.column_stack([np.r_[np.zeros(RATE), NOISE, np.nan]] * channels)  # reading the last is an error
    path = write(tmp_path / "a.wav", samples, subtype="FLOAT")
    assert not sound_fault(Clip("a", str(path)))
    assert sound_fault(Clip("a", str(path), 0.2, 1))
