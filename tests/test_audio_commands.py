"""Audio from the commands of wav.scp."""

import shutil
import struct

import numpy as np
import pytest
import soundfile
from audio_files import RATE, read, tone, write
from helpers import kikitori

from kikitori.base.errors import KikitoriError
from kikitori.config.settings import load_config
from kikitori.io.audio import read_clip
from kikitori.io.media.converters import NotAConverter, parse_pipeline
from kikitori.io.sets import read_source


@pytest.mark.parametrize("stated", [0, 100, 0x7FFFFFFF, 0xFFFFFFFF])
def test_command_is_read_to_the_end_whatever_its_header_says(tmp_path, stated):
    soundfile.write(tmp_path / "a.wav", tone(), 16000)
    data = (tmp_path / "a.wav").read_bytes()
    (tmp_path / "stream").write_bytes(data[:40] + struct.pack("<I", stated) + data[44:])
    np.testing.assert_allclose(read(f"cat {tmp_path}/stream |"), tone(), atol=1e-4)


def test_failing_command_shows_id_status_and_message():
    with pytest.raises(KikitoriError, match=r"(?s)rec .*status 7.*\nno tape"):
        read("echo no tape >&2; exit 7 |")


@pytest.mark.parametrize(
    "command", ["{} | cat |", "{} | cat | head -c 1000 |", "({} | cat) | cat |", "{} | cat; true |"]
)
def test_failure_anywhere_in_a_pipeline_is_an_error(tmp_path, command):
    half = f"sh -c 'head -c 9000 {write(tmp_path / 'a.wav')}; echo read error >&2; exit 3'"
    with pytest.raises(KikitoriError, match=r"(?s)rec .*status 3.*\nread error"):
        read(command.format(half))


@pytest.mark.parametrize("writer", ["cat {}", "cat {} | cat", "(trap '' PIPE; LC_ALL=C exec cat {})"])
def test_reader_that_has_had_enough_is_no_failure(tmp_path, writer):
    source = f"{writer.format(write(tmp_path / 'a.wav'))} | head -c {44 + 2 * RATE} |"
    np.testing.assert_array_equal(read(source), read(tmp_path / "a.wav", end=1))


def data_dir(folder, source):
    folder.mkdir(exist_ok=True)
    (folder / "wav.scp").write_text(f"u1 {source}\n")
    (folder / "text").write_text("u1 hello\n")
    return folder


def samples_of(folder):
    (utterance,) = read_source(folder, load_config().data).utterances
    return read_clip(utterance.clip, RATE) / 32768


@pytest.mark.parametrize(
    "line",
    [
        "flac -c -d -s /corpus/a.flac |",
        "/opt/kaldi/tools/sph2pipe_v2.5/sph2pipe -f wav -p -c 1 /corpus/a.sph |",
        "$KALDI_ROOT/tools/sph2pipe_v2.5/sph2pipe -f wav a.wv1 | sox -t wav - -t wav - speed 0.9 |",
        "sox --vol 1.2 -t wav 'my recordings/a (1).wav' -r 16k -b 16 -e signed -t wav - remix 1 trim 0.5 =2|",
        'ffmpeg -v 8 -i "a b.mp3" -ar 16000 -ac 1 -af "pan=mono|c0=c1" -f wav pipe:1 < /dev/null 2>/dev/null |',
        "gunzip -c a.wav.gz | wav-copy - - |",
        "cat a.wav | wav-reverberate --shift-output=true --impulse-response='sox rirs/1.wav -r 8000 -t wav - |' - - |",
        "mpg123 -q -w - a.mp3 |",
    ],
)
def test_usual_lines_are_allowed(line):
    assert len(parse_pipeline(line)) == 1 + (" | " in line)


@pytest.mark.parametrize(
    "line",
    [
        "touch RAN; cat a.wav |",
        "cat a.wav && touch RAN |",
        "cat $(touch RAN) |",
        'cat "`touch RAN`" |',
        "cat a.wav > RAN |",
        "cat a.wav 2> RAN |",
        "cat a.wav | tee RAN |",
        "cat a.wav | sh |",
        "cat a.wav || touch RAN |",
        "cat 'a.wav |",
        "LD_PRELOAD=x.so cat a.wav |",
        "gunzip a.wav.gz |",
        "flac -d -f a.flac |",
        "flac -d -c -o RAN a.flac |",
        "sph2pipe -f wav a.sph RAN |",
        "sox a.wav RAN.wav |",
        "sox a.wav RAN.wav trim 0 1 |",
        "sox '|touch RAN' -t wav - |",
        "sox list.m3u -t wav - |",
        "sox 'list.m3[u]' -t wav - |",
        "sox a.wav -t wav - spectrogram -o RAN |",
        "sox a.wav -t wav - rate 8k noiseprof RAN |",
        "sox --effects-file x a.wav -t wav - |",
        "ffmpeg -i a.wav -y RAN.wav -f wav - |",
        "ffmpeg -i http://127.0.0.1:1/a.wav -f wav - |",
        "ffmpeg -f lavfi -i sine -f wav - |",
        "ffmpeg -i a.wav -af volume=2,ametadata=print:file=RAN -f wav - |",
        "ffmpeg -report -i a.wav -f wav - |",
        "wav-copy 'touch RAN |' - |",
        "wav-reverberate --impulse-response='touch RAN |' a.wav - |",
        "wav-reverberate --impulse-response='./sox a/b.wav -t wav - |' a.wav - |",
    ],
)
def test_anything_else_is_refused(line):
    with pytest.raises(NotAConverter):
        parse_pipeline(line)


def test_validate_runs_a_strangers_command_only_when_allowed(tmp_path):
    data = data_dir(tmp_path / "data", f"touch {tmp_path}/RAN; cat {write(tmp_path / 'a.wav')} |")
    refusal = kikitori("validate", data, "--fix", ok=False)
    assert "wav.scp:1" in refusal
    assert "--allow-commands" in refusal
    assert not (tmp_path / "RAN").exists()
    assert not (data / ".backup").exists()
    kikitori("validate", data, "--allow-commands")
    assert (tmp_path / "RAN").exists()


def test_program_that_comes_with_the_data_is_not_run(tmp_path):
    data = data_dir(tmp_path / "data", f"{tmp_path}/data/cat {write(tmp_path / 'a.wav')} |")
    (data / "cat").write_text(f"#!/bin/sh\ntouch {tmp_path}/RAN\n")
    (data / "cat").chmod(0o755)
    np.testing.assert_array_equal(samples_of(data), read(tmp_path / "a.wav"))
    assert not (tmp_path / "RAN").exists()


@pytest.mark.parametrize("line", ["flac -c -d -s {} |", "sox {} -t wav - | sox -t wav - -t wav - trim 0 8 |"])
def test_converters_run_without_a_shell(tmp_path, monkeypatch, line):
    if not (program := shutil.which(line.split()[0])):
        pytest.skip(f"needs {line.split()[0]}")
    (tmp_path / line.split()[0]).symlink_to(program)
    monkeypatch.setenv("PATH", str(tmp_path))
    data = data_dir(tmp_path / "data", line.format(write(tmp_path / "a.flac")))
    np.testing.assert_array_equal(samples_of(data), read(tmp_path / "a.flac"))


def test_sphere_is_read_where_sph2pipe_is_missing(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    path = write(tmp_path / "a.sph", np.column_stack([tone(), tone(hertz=900)]), format="NIST")
    data = data_dir(tmp_path / "data", f"/opt/kaldi/tools/sph2pipe_v2.5/sph2pipe -f wav -p -c 2 {path} |")
    np.testing.assert_allclose(samples_of(data), tone(hertz=900), atol=1e-4)


def test_recording_within_an_archive(tmp_path):
    first, second = (write(tmp_path / f"{hertz}.wav", tone(hertz=hertz)).read_bytes() for hertz in (440, 900))
    (tmp_path / "wav.ark").write_bytes(b"u0 " + first + b"u1 " + second + b"u2 " + first)
    data = data_dir(tmp_path / "data", f"wav.ark:{len(first) + 6}")
    np.testing.assert_array_equal(samples_of(data), read(tmp_path / "900.wav"))
    with pytest.raises(KikitoriError, match="not the start"):
        read(f"{tmp_path}/wav.ark:7")
