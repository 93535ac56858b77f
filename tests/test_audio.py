import struct

import numpy as np
import pytest
import soundfile

from kikitori.errors import KikitoriError
from kikitori.io.audio import Clip, UnusableAudio, probe, read_clip


def tone(rate=16000, hertz=440):
    return 0.3 * np.sin(2 * np.pi * hertz * np.arange(rate) / rate)


def read(source, **fields):
    return read_clip(Clip("rec", str(source), **fields), 16000) / 32768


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


@pytest.mark.parametrize("stated", [0, 100, 0x7FFFFFFF, 0xFFFFFFFF])
def test_command_is_read_to_the_end_whatever_its_header_says(tmp_path, stated):
    soundfile.write(tmp_path / "a.wav", tone(), 16000)
    data = (tmp_path / "a.wav").read_bytes()
    (tmp_path / "stream").write_bytes(data[:40] + struct.pack("<I", stated) + data[44:])
    np.testing.assert_allclose(read(f"cat {tmp_path}/stream |"), tone(), atol=1e-4)


def test_failing_command_shows_id_status_and_message():
    with pytest.raises(KikitoriError, match=r"(?s)rec .*status 7.*\nno tape"):
        read("echo no tape >&2; exit 7 |")


@pytest.mark.parametrize("suffix", ["wav", "flac"])
@pytest.mark.parametrize("share", [0, 0.001, 0.5])
def test_empty_or_truncated_file_is_unusable(tmp_path, suffix, share):
    path = tmp_path / f"a.{suffix}"
    soundfile.write(path, np.random.default_rng(0).uniform(-0.5, 0.5, 32000), 16000)
    assert probe(Clip("a", str(path))) == (16000, 1, 2.0)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(UnusableAudio):
        read(path)
