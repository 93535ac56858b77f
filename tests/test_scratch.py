"""Scratch folders: none is left for good, and none is taken from a command that still runs."""

import subprocess
import sys

import pytest

from kikitori.io.scratch import scratch_folder

HOLDER = """
import sys
from kikitori.io.scratch import scratch_folder
with scratch_folder() as folder:
    (folder / "feats.ark").write_bytes(b"features")
    print(folder, flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr("tempfile.tempdir", None)
    return tmp_path


def test_the_folder_of_a_killed_command_is_swept_and_that_of_a_live_one_is_not(temporary):
    with subprocess.Popen([sys.executable, "-c", HOLDER], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        held = temporary / holder.stdout.readline().decode().strip()
        with scratch_folder():
            assert (held / "feats.ark").exists()
        holder.kill()
    assert (held / "feats.ark").exists()
    with scratch_folder():
        assert not held.parent.exists()
    assert not list(temporary.iterdir())


def test_a_folder_goes_after_an_error_and_one_inside_another_is_left_alone(temporary):
    with pytest.raises(ZeroDivisionError), scratch_folder() as outer:
        with scratch_folder() as inner:
            assert outer.is_dir()
        assert not inner.exists()
        print(1 / 0)
    assert not list(temporary.iterdir())


def test_what_only_has_such_a_name_stays(temporary):
    with scratch_folder() as folder:
        name = folder.parent.name
    (temporary / name / "scratch").mkdir(parents=True)
    (temporary / "theirs/scratch").mkdir(parents=True)
    (temporary / "theirs/kikitori.lock").touch()
    (temporary / f"{name}link").symlink_to(temporary / "theirs")
    before = sorted(temporary.rglob("*"))
    with scratch_folder():
        pass
    assert sorted(temporary.rglob("*")) == before
