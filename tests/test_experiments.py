"""Each script of local/experiments/ on the tiny corpus, which stands in for every real one."""

import runpy
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT, WORDS

from kikitori.io.tsv import read_tsv

SMALL = """
mono.passes = 6
tri.passes = 2
merged.passes = 3
sat.passes = 3
mmi.passes = 1
mono.gaussians = 80
tri.gaussians = 120
sat.gaussians = 150
align.check = false
ensemble.vector_size = 32
units.codebook_sizes = 4 32 16
units.neighbours = 3
units.passes = 2
codebooks.size = 16
"""


def run(name, tones, recordings, folder, settings="", *flags):
    (corpus := folder / "corpus").mkdir()
    shutil.copytree(tones["--train"], corpus / "train")
    (corpus / "train/spk2gender").write_text("".join(f"s{i} {'fm'[i % 2]}\n" for i in range(8)))
    (corpus / "test").symlink_to(tones["--test"])
    names = {"k": "B", "s": "N", "m": "M"}  # the experiment on codebooks looks for these consonants
    (corpus / "lexicon.txt").write_text("".join(f"{w} {' '.join(names.get(p, p) for p in w)}\n" for w in WORDS))
    for own in ("an4", "librispeech", "speechocean", "japanese-words"):
        (folder / own).symlink_to(corpus)
    for own in ("noise", "rooms"):
        (folder / own).symlink_to(recordings / own)
    (folder / "small.conf").write_text(SMALL + settings)
    words = [
        "--corpora",
        folder,
        "--work",
        folder,
        "--config",
        folder / "small.conf",
        "--seeds",
        "1",
        "--nj",
        "1",
        *flags,
    ]
    done = subprocess.run(
        [sys.executable, ROOT / f"local/experiments/{name}.py", *words], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    assert (folder / "exp/experiments" / name / "plot.png").stat().st_size > 5000
    return read_tsv(folder / "exp/experiments" / name / "results.tsv")


def rates(rows, **wanted):
    return {row["system"]: float(row["wer"]) for row in rows if wanted.items() <= row.items()}


@pytest.mark.slow
def test_ensemble(tones, recordings, tmp_path):
    rows = run("ensemble", tones, recordings, tmp_path, "ensemble.clusters = 2\nlda.dimension = 16\ndecode.nbest = 10")
    assert rates(rows, part="paper")["own trees, cosine split: ROVER"] < 40
    for part in ("mixed", "speechocean"):
        own = rates(rows, part=part)
        assert own["8 clusters, random"] == own["8 clusters, random 0"] < 40 and own["2 clusters, cosine"] < 40


@pytest.mark.slow
def test_factors(tones, recordings, tmp_path):
    rows = run("factors", tones, recordings, tmp_path, "augment.test_snrs = 10\naugment.test_copies = 1")
    sizes = {(row["part"], row["system"]): int(row["distributions"]) for row in rows}
    assert sizes["noise", "proposed 1"] > sizes["noise", "shuffled proposed 1"]
    assert sizes["voice", "conventional 2"] > 1.5 * sizes["voice", "conventional 1"]
    assert max(rates(rows, part="voice").values()) < 30


@pytest.mark.slow
def test_reverb(tones, recordings, tmp_path):
    rows = run("reverb", tones, recordings, tmp_path, "lda.dimension = 16\nmerged.gaussians = 150")
    own = rates(rows, corpus="default", set="test_room_hall")
    assert (
        max(own["run.sh --room auto"], own["run.sh --room FILE"], own["transcribe --room auto"]) < own["no adaptation"]
    )
    own = rates(rows, corpus="an4", set="test_room_hall")
    assert own["extended with CMS"] < own["CMS"]


@pytest.mark.slow
def test_vocabulary(tones, recordings, tmp_path):
    rows = run("vocabulary", tones, recordings, tmp_path, "lda.dimension = 16\nmerged.gaussians = 150")
    assert rates(rows, part="digits")["neighbours, smoothed"] < 30 and "ordinary model" in rates(rows, part="words")
    assert {row["set"] for row in rows if row["part"] == "tokens"} == {"1", "2", "5", "10", "20"}


@pytest.mark.slow
def test_codebooks(tones, recordings, tmp_path):
    rows = run("codebooks", tones, recordings, tmp_path, "lda.dimension = 16\nmerged.gaussians = 150")
    for row in (row for row in rows if row["part"] == "recognition"):
        assert min(float(row[column].split()[0]) for column in ("top_1", "speaker_adapted")) > 60
    assert rates(rows, part="systems")["semicontinuous"] < 20


def test_an_answer_that_a_short_list_lacks_is_no_hit():
    script = runpy.run_path(str(ROOT / "local/experiments/codebooks.py"))
    ranks = [script["rank"](heard, "B") for heard in (["B"], ["D", "B"], ["D"], [])]
    assert [script["accuracy"](ranks, top).split()[0] for top in (1, 2, 3)] == ["25.0", "50.0", "50.0"]
