"""Audio from the commands of wav.scp."""

import struct

import numpy as np
import pytest
import soundfile
from audio_files import RATE, read, tone, write

from kikitori.base.errors import KikitoriError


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
