"""Work directories that earlier releases wrote go on working.

Each archive in stored/ is a finished run of its release on `write_corpus`, with its times. The logs were emptied, and
the folder's path was replaced by @ROOT@. Release 2's final system is a combination.
"""

import os
import shutil

import numpy as np
import pytest
from helpers import ROOT, WORDS, error_rate, kikitori, stages_run, write_tone_set


def write_corpus(folder):
    random = np.random.default_rng(3)
    write_tone_set(folder / "train", ["s0", "s1", "s2", "s3"], 7, random)
    write_tone_set(folder / "test", ["t0"], 4, random)
    (folder / "lexicon.txt").write_text("".join(f"{word} {phones}\n" for word, phones in WORDS.items()))


@pytest.fixture(params=[1, 2])
def stored(request, tmp_path):
    write_corpus(tmp_path)
    shutil.unpack_archive(ROOT / f"tests/stored/work_{request.param}.tar.xz", tmp_path, filter="data")
    for path in (path for path in tmp_path.glob("work/**/*") if path.is_file() and b"@ROOT@" in path.read_bytes()):
        time = path.stat().st_mtime_ns
        path.write_bytes(path.read_bytes().replace(b"@ROOT@", bytes(tmp_path)))
        os.utime(path, ns=(time, time))
    return tmp_path


def run(folder, *flags, ok=True):
    return kikitori("run", "--work", "work", "--config", "small.conf", *flags, cwd=folder, ok=ok)


def test_its_final_system_gives_the_stored_hypotheses(stored):
    kikitori("transcribe", stored / "work/exp/final", stored / "test", "-o", stored / "hyp.txt")
    assert (stored / "hyp.txt").read_text() == (stored / "work/exp/final/decode_test/hyp.txt").read_text()
    kikitori("export", stored / "work/exp/final", stored / "export")
    assert "Aligned 4 utterances" in kikitori("align", stored / "export", stored / "test", stored / "aligned")


@pytest.mark.slow
def test_a_run_goes_on_from_any_stage_without_overwrite(stored):
    before = (stored / "work/exp/final/decode_test/hyp.txt").read_text()
    assert stages_run(run(stored, "--stage", 10)) == [10, 11, 12]
    assert (stored / "work/exp/final/decode_test/hyp.txt").read_text() == before
    assert {0, 3, 7} <= set(stages_run(run(stored, "--stage", 0)))
    assert error_rate(stored / "work/exp/final/decode_test") < 10


def test_what_its_user_edited_or_added_stays(stored):
    edited, added = stored / "work/exp/sat/passes.tsv", stored / "work/exp/tri/notes.txt"
    for path in (edited, added):
        path.write_text("mine")
        os.utime(path, (later := (stored / "work/exp/RESULTS").stat().st_mtime + 3600, later))
    refusal = run(stored, "--stage", 3, ok=False)
    for path in (edited, added):
        assert f"{path.relative_to(stored)} exists" in refusal
        assert path.read_text() == "mine"
