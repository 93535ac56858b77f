"""Reading audio of every format, at its true length."""

import multiprocessing
import os
import signal
import struct
import subprocess
import sys
import tracemalloc
import zipfile

import av
import numpy as np
import pytest
import soundfile
from audio_files import CODECS, NOISE, RATE, encode, info, lag, read, tone, write

from kikitori.io.audio import Clip, UnusableAudio, may_be_audio, read_blocks, read_clip
from kikitori.io.media import ffmpeg, opus, recordings, spool


@pytest.mark.parametrize(
    ("container", "subtype", "tolerance"),
    [
        ("WAV", "PCM_U8", 1e-2),
        ("WAV", "PCM_24", 1e-6),
        ("WAV", "PCM_32", 1e-6),
        ("WAV", "FLOAT", 1e-6),
        ("WAV", "ULAW", 1e-2),
        ("WAVEX", "PCM_16", 1e-4),
        ("FLAC", "PCM_16", 1e-4),
        ("NIST", "PCM_16", 1e-4),
        ("OGG", "VORBIS", 2e-2),
        ("OGG", "OPUS", 2e-2),
        ("MP3", "MPEG_LAYER_III", 2e-2),
    ],
)
def test_formats_agree_to_their_precision(tmp_path, container, subtype, tolerance):
    path = tmp_path / "é tone.WAV"
    soundfile.write(path, tone(), 16000, subtype, format=container)
    assert np.std(read(path) - tone()) < tolerance


@pytest.mark.parametrize("rate", [8000, 22050, 44100, 48000])
def test_other_rates_are_resampled(tmp_path, rate):
    soundfile.write(tmp_path / "a.wav", tone(rate), rate)
    np.testing.assert_allclose(read(tmp_path / "a.wav")[200:-200], tone()[200:-200], atol=1e-3)


@pytest.mark.parametrize(("rate", "channels"), [(8000, 1), (12000, 1), (16000, 1), (24000, 2), (48000, 2)])
def test_quick_opus_decoder_agrees_with_libsndfile(tmp_path, rate, channels):
    path, samples = tmp_path / "a.opus", NOISE.reshape(-1, channels)[: rate + 123]
    soundfile.write(path, samples, rate, "OPUS", format="OGG", compression_level=0)
    expected = soundfile.read(path, dtype="float32", always_2d=True)[0]
    data = spool.Bytes(os.open(path, os.O_RDONLY))
    assert opus.is_plain(data)
    np.testing.assert_allclose(opus.decode_whole(data, rate, channels, len(expected)), expected, atol=1e-4)
    for wrong in (len(expected) // 2, 2 * len(expected)):
        assert opus.decode_whole(data, rate, channels, wrong) is None


def test_channels_and_segments(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.column_stack([tone(), tone(hertz=900)]), 16000)
    np.testing.assert_allclose(read(tmp_path / "a.wav"), (tone() + tone(hertz=900)) / 2, atol=1e-4)
    np.testing.assert_allclose(
        read(tmp_path / "a.wav", start=0.5, end=1.3, channel=1), tone(hertz=900)[8000:], atol=1e-4
    )


def test_extra_chunk_is_passed_over(tmp_path):
    soundfile.write(tmp_path / "a.wav", tone(), 16000)
    data = (tmp_path / "a.wav").read_bytes()
    body = data[8:36] + b"junk" + struct.pack("<I", 3) + b"abc\0" + data[36:]
    (tmp_path / "b.wav").write_bytes(b"RIFF" + struct.pack("<I", len(body)) + body)
    np.testing.assert_array_equal(read(tmp_path / "b.wav"), read(tmp_path / "a.wav"))


@pytest.mark.parametrize("suffix", ["m4a", "mp4", "3gp", "webm", "caf", "mka", "oga", "mov", "mp3", "wma", "aac"])
def test_containers_keep_length_and_time_and_segments_are_slices(tmp_path, suffix):
    path = (write if suffix == "mp3" else encode)(tmp_path / f"a.{suffix}")  # PyAV 19 misstates an MP3's delay
    found = info(path)
    assert found.seconds == pytest.approx(8, abs=0.13)
    assert found.missing_seconds == 0
    assert abs(lag(read(path), 6)) <= (1024 if suffix in ("wma", "aac") else 0)  # those two do not state their delay
    whole = read_clip(Clip("a", str(path)), found.rate)
    for start, end in [(5, 7), (1.25, 6), (0, 2), (7.5, 9)]:
        part = read_clip(Clip("a", str(path), start, end), found.rate)
        np.testing.assert_array_equal(part, whole[round(start * found.rate) : end * found.rate])


@pytest.mark.parametrize(
    ("container", "subtype"), [("WAV", "GSM610"), ("RF64", "PCM_16"), ("OGG", "VORBIS"), ("MP3", None), ("FLAC", None)]
)
def test_what_libsndfile_reads_rightly_keeps_its_samples(tmp_path, monkeypatch, container, subtype):
    monkeypatch.delattr(ffmpeg, "decode")
    path = write(tmp_path / "a", format=container, subtype=subtype)
    with soundfile.SoundFile(path) as sound:
        expected = sound.read(sound.frames, "float32")
    np.testing.assert_array_equal(read(path), expected)
    for start in (3, 7.75):
        np.testing.assert_array_equal(read(path, start=start), expected[int(start * RATE) :])


@pytest.mark.parametrize(("layout", "count"), [("stereo", 2), ("7.1(wide)", 8)])
def test_channels_of_a_container(tmp_path, layout, count):
    channels = np.column_stack([NOISE[n * RATE :][:RATE] for n in range(count)])
    path = encode(tmp_path / "a.mka", channels, "alac", layout=layout)
    np.testing.assert_allclose(read(path, channel=count - 1), channels[:, -1], atol=1e-4)


@pytest.mark.parametrize("suffix", ["m4a", "webm"])
def test_tags_that_are_not_utf8(tmp_path, suffix):
    path = encode(tmp_path / f"a.{suffix}")
    path.write_bytes(path.read_bytes().replace(b"Lavf", "été!".encode("latin-1")))
    assert info(path).seconds == pytest.approx(8, abs=0.1)


@pytest.mark.parametrize("suffix", ["opus", "webm"])
def test_gap_in_the_time_stamps_is_a_pause(tmp_path, suffix):
    with av.open(encode(tmp_path / f"a.{suffix}")) as whole, av.open(tmp_path / f"b.{suffix}", "w") as paused:
        stream = paused.add_stream_from_template(whole.streams.audio[0])
        for packet in (packet for packet in whole.demux() if packet.size):
            packet.pts = packet.dts = packet.pts + (packet.pts * packet.time_base > 3) * int(5 / packet.time_base)
            packet.stream = stream
            paused.mux(packet)
    assert info(tmp_path / f"b.{suffix}")[2:4] == (pytest.approx(13, abs=0.02), 0)
    assert lag(read(tmp_path / f"b.{suffix}"), 6) == pytest.approx(5 * RATE, abs=16)


def test_amr(tmp_path):
    frames = [b"\x3c" + np.random.default_rng(n).bytes(31) for n in range(100)]  # 20 ms each, at 12.2 kbit/s
    (tmp_path / "a.amr").write_bytes(b"#!AMR\n" + b"".join(frames))
    assert info(tmp_path / "a.amr")[:4] == (8000, 1, 2, 0)


def test_sphere_compressed_with_shorten(tmp_path):
    def rice(value, bits):
        return "0" * (value >> bits) + "1" + f"{value:032b}"[32 - bits :]

    samples = np.rint(NOISE[:4096] * 32768).astype(int)
    # 16 bits, 1 channel, blocks of 256, no prediction, no mean, no skipped bytes; the blocks; the end.
    bits = "".join(rice(9, 2) + rice(value, 9) for value in (5, 1, 256, 0, 0, 0))
    for block in samples.reshape(-1, 256).tolist():
        bits += rice(0, 2) + rice(10, 3) + "".join(rice(2 * x if x >= 0 else -2 * x - 1, 11) for x in block)
    bits += rice(4, 2) + "0" * 64
    header = (
        "NIST_1A\n   1024\nchannel_count -i 1\nsample_count -i 4096\nsample_rate -i 16000\nsample_n_bytes -i 2\n"
        "sample_byte_format -s2 01\nsample_coding -s26 pcm,embedded-shorten-v2.00\nend_head\n"
    )
    data = header.encode().ljust(1024) + b"ajkg\2" + np.packbits([int(bit) for bit in bits]).tobytes()
    (tmp_path / "a.sph").write_bytes(data)
    np.testing.assert_array_equal(read(tmp_path / "a.sph") * 32768, samples)
    (tmp_path / "b.sph").write_bytes(data.replace(b"26 pcm,", b"27 ulaw,").replace(b"end_head\n ", b"end_head\n"))
    with pytest.raises(UnusableAudio, match="sph2pipe"):
        read(tmp_path / "b.sph")


def test_times_in_a_film_count_from_its_first_picture(tmp_path):
    path = encode(tmp_path / "a.mkv", codec="flac", film=12, start=RATE)
    assert info(path)[:4] == (RATE, 1, 9, 0)
    assert lag(read(path), 2) == RATE


@pytest.mark.parametrize("suffix", ["mp3", "ogg", "opus", "flac", "wav"])
@pytest.mark.parametrize("cut", [4, 5])
def test_joined_files_are_read_to_the_end(tmp_path, suffix, cut):
    make = encode if suffix in ("opus", "flac") else write
    parts = [make(tmp_path / f"a.{suffix}", part).read_bytes() for part in np.split(NOISE, [cut * RATE])]
    (path := tmp_path / f"b.{suffix}").write_bytes(b"".join(parts))
    slack = {"mp3": 0.2, "wav": 0.002}.get(suffix, 0)  # players keep the padding or the header between the two
    assert info(path)[2:4] == pytest.approx((8, 0), abs=slack)
    assert abs(lag(read(path), 6)) <= slack * RATE


def test_chain_that_changes_rate_and_channels(tmp_path):
    soundfile.write(tmp_path / "b.ogg", np.column_stack([tone(8000)] * 2), 8000)
    (tmp_path / "c.ogg").write_bytes(write(tmp_path / "a.ogg").read_bytes() + (tmp_path / "b.ogg").read_bytes())
    assert info(tmp_path / "c.ogg")[:4] == (RATE, 1, pytest.approx(9, abs=0.03), 0)
    assert np.std(read(tmp_path / "c.ogg", start=8, end=9) - tone()) < 0.02


def test_mp3_of_varying_bit_rate_without_a_length_header(tmp_path):
    data = write(tmp_path / "a.mp3", np.r_[NOISE[:RATE], np.zeros(7 * RATE)]).read_bytes()
    (tmp_path / "b.mp3").write_bytes(data[data.index(data[:2], data.index(b"LAME")) :])
    assert soundfile.info(tmp_path / "b.mp3").duration < 5
    assert len(read(tmp_path / "b.mp3")) / RATE == info(tmp_path / "b.mp3").seconds == pytest.approx(8.1, abs=0.1)


def test_flac_from_a_pipe(tmp_path):
    path = encode(tmp_path / "a.flac", piped=True)
    assert info(path)[:4] == (RATE, 1, 8, 0)
    for source in (path, f"cat {path} |"):
        np.testing.assert_allclose(read(source), NOISE, atol=2e-5)


@pytest.mark.parametrize(
    ("stated", "missing"), [(0, 0), (RATE, 0), (16 * RATE + 100, 0), (20 * RATE, 2), (0x7FFFF000, 0), (0xFFFFFFFF, 0)]
)
def test_wav_is_as_long_as_its_samples(tmp_path, stated, missing):
    data = write(tmp_path / "a.wav").read_bytes()
    (tmp_path / "b.wav").write_bytes(data[:40] + struct.pack("<I", stated) + data[44:])
    assert info(tmp_path / "b.wav")[:4] == (RATE, 1, 8, missing)
    np.testing.assert_array_equal(read(tmp_path / "b.wav"), read(tmp_path / "a.wav"))


@pytest.mark.parametrize("trailer", [b"LIST\0\x10\0\0" + b"x" * 4096, b"ID3\3" + b"x" * 4096, b"TAG" + b"x" * 125])
def test_tags_after_a_wav_are_not_samples(tmp_path, trailer):
    (tmp_path / "b.wav").write_bytes(write(tmp_path / "a.wav").read_bytes() + trailer)
    assert info(tmp_path / "b.wav")[:4] == info(f"cat {tmp_path}/b.wav |")[:4] == (RATE, 1, 8, 0)


@pytest.mark.parametrize("suffix", ["m4a", "mp3"])
def test_segments_share_one_decode_also_in_forks(tmp_path, monkeypatch, suffix):
    path, made, start = encode(tmp_path / f"a.{suffix}"), [], spool.Spool.__init__
    monkeypatch.setattr(recordings, "_CLOCK_TICK_NS", 0)
    monkeypatch.setattr(spool.Spool, "__init__", lambda *arguments: made.append(start(*arguments)))
    whole = read(path)

    def check():
        for first in np.random.default_rng(os.getpid() % 2).integers(7 * RATE, size=200):
            assert info(path).rate == RATE
            assert np.array_equal(read(path, start=first / RATE, end=first / RATE + 1), whole[first:][:RATE])
        assert len(made) == 1

    check()
    forks = [multiprocessing.get_context("fork").Process(target=check) for _ in range(2)]
    for fork in forks:
        fork.start()
    assert [fork.join() or fork.exitcode for fork in forks] == [0, 0]


def test_killed_reader_leaves_no_file_and_wav_needs_no_ffmpeg(tmp_path):
    (tmp_path / "spool").mkdir()
    script = (
        "import os, sys; from kikitori.io.audio import Clip, probe\n"
        "probe(Clip('a', sys.argv[1])); assert 'av' not in sys.modules\n"
        "probe(Clip('a', sys.argv[2])); os.kill(os.getpid(), 9)"
    )
    sources = [write(tmp_path / "a.wav"), f"cat {encode(tmp_path / 'a.m4a')} |"]
    done = subprocess.run([sys.executable, "-c", script, *sources], env=os.environ | {"TMPDIR": f"{tmp_path}/spool"})
    assert done.returncode == -signal.SIGKILL
    assert not list((tmp_path / "spool").iterdir())


@pytest.mark.parametrize("source", ["{}.wav |", "{}.mka"])
def test_memory_does_not_follow_the_recording(tmp_path, source):
    samples = np.zeros(1000 * 3600)
    soundfile.write(tmp_path / "a.wav", samples, 1000)
    encode(tmp_path / "a.mka", samples, rate=1000)
    tracemalloc.start()
    clip = Clip("a", "cat " * source.endswith("|") + source.format(tmp_path / "a"))
    count, peak = sum(len(block) for block in read_blocks(clip, 1000)), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == len(samples)
    assert peak < len(samples)  # a quarter of its size as float32


@pytest.mark.parametrize("name", ["concat:other.m4a", "file:other.m4a", "-", "caf\udce9.x", "a%d.raw"])
@pytest.mark.parametrize("suffix", ["m4a", "flac"])
def test_name_is_only_a_name(tmp_path, monkeypatch, name, suffix):
    monkeypatch.chdir(tmp_path)
    encode(tmp_path / "other.m4a", tone())
    with pytest.raises(UnusableAudio):
        info(name)
    encode(tmp_path / f"a.{suffix}").rename(name)
    assert info(name).seconds == 8


def test_audio_is_known_by_its_content(tmp_path):
    for suffix in CODECS:
        assert may_be_audio(encode(tmp_path / f"a.{suffix}", tone()).rename(tmp_path / "take 1.bin")), suffix
    assert may_be_audio(write(tmp_path / "bare", format="MP3"))
    assert may_be_audio(write(tmp_path / "s", format="NIST"))
    with zipfile.ZipFile(tmp_path / "zipped", "w") as archive:
        archive.write(tmp_path / "bare", "a.mp3")
    others = [b"", b"ID3 tags\n", "音声".encode("utf-16"), b"%PDF-1.4\0", b"\x89PNG\r\n\x1a\n\0", bytes(5000)]
    for data in [*others, (tmp_path / "zipped").read_bytes(), np.random.default_rng(0).bytes(50000)]:
        (tmp_path / "other").write_bytes(data)
        assert not may_be_audio(tmp_path / "other"), data[:20]
    assert not may_be_audio(tmp_path)
