"""Each script of local/experiments/ on the tiny corpus, which stands in for every real one."""

import ast
import importlib
import re
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT, WORDS

from kikitori import experiments
from kikitori.experiments.consonants import accuracy, rank
from kikitori.io.tsv import read_tsv

PUBLIC_MODULES = ("kikitori", "kikitori.stage", "kikitori.experiments")
SCRIPTS = sorted([*ROOT.glob("local/**/*.py"), *ROOT.glob("steps/*.py")])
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


def call(name, folder, *flags):
    command = [sys.executable, ROOT / f"local/experiments/{name}.py", f"--work={folder}", f"--corpora={folder}", *flags]
    return subprocess.run(command, capture_output=True, text=True)


def run(name, tones, recordings, folder, settings):
    (corpus := folder / "corpus").mkdir()
    shutil.copytree(tones["--train"], corpus / "train")
    (corpus / "train/spk2gender").write_text("".join(f"s{i} {'fm'[i % 2]}\n" for i in range(8)))
    (corpus / "test").symlink_to(tones["--test"])
    names = {"k": "B", "s": "N", "m": "M"}  # the experiment on codebooks looks for these consonants
    (corpus / "lexicon.txt").write_text("".join(f"{w} {' '.join(names.get(p, p) for p in w)}\n" for w in WORDS))
    for real in ("an4", "librispeech", "speechocean", "japanese-words"):
        (folder / real).symlink_to(corpus)
    for kind in ("noise", "rooms"):
        (folder / kind).symlink_to(recordings / kind)
    (folder / "small.conf").write_text(SMALL + settings)
    done = call(name, folder, f"--config={folder}/small.conf", "--seeds=1", "--nj=1")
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
        errors = rates(rows, part=part)
        assert errors["8 clusters, random"] == errors["8 clusters, random 0"] < 40
        assert errors["2 clusters, cosine"] < 40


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
    errors = rates(rows, corpus="default", set="test_room_hall")
    for system in ("run.sh --room auto", "run.sh --room FILE", "transcribe --room auto"):
        assert errors[system] < errors["no adaptation"]
    errors = rates(rows, corpus="an4", set="test_room_hall")
    assert errors["extended with CMS"] < errors["CMS"]


@pytest.mark.slow
def test_vocabulary(tones, recordings, tmp_path):
    rows = run("vocabulary", tones, recordings, tmp_path, "lda.dimension = 16\nmerged.gaussians = 150")
    assert rates(rows, part="digits")["neighbours, smoothed"] < 30
    assert "ordinary model" in rates(rows, part="words")
    assert {row["set"] for row in rows if row["part"] == "tokens"} == {"1", "2", "5", "10", "20"}


@pytest.mark.slow
def test_codebooks(tones, recordings, tmp_path):
    rows = run("codebooks", tones, recordings, tmp_path, "lda.dimension = 16\nmerged.gaussians = 150")
    for row in (row for row in rows if row["part"] == "recognition"):
        assert min(float(row[column].split()[0]) for column in ("top_1", "speaker_adapted")) > 60
    assert rates(rows, part="systems")["semicontinuous"] < 20


def test_an_answer_that_a_short_list_lacks_is_no_hit():
    ranks = [rank(heard, "B") for heard in (["B"], ["D", "B"], ["D"], [])]
    assert [accuracy(ranks, top).split()[0] for top in (1, 2, 3)] == ["25.0", "50.0", "50.0"]


@pytest.mark.parametrize("name", ["results.tsv", "plot.png"])
def test_a_file_of_the_users_is_refused_before_any_work(tmp_path, name):
    (folder := tmp_path / "exp/experiments/factors").mkdir(parents=True)
    (folder / name).write_text("mine")
    done = call("factors", tmp_path, "--corpus=demo")
    assert done.returncode == 1
    assert f"{folder / name} exists" in done.stderr
    assert {path.name: path.read_text() for path in folder.iterdir()} == {name: "mine"}


def test_results_are_replaced_until_the_user_changes_them(tmp_path):
    results, without_corpus = tmp_path / "exp/experiments/factors/results.tsv", ("factors", tmp_path, "--part=voice")
    assert [call(*without_corpus).returncode for _ in range(2)] == [0, 0]
    results.write_text("my notes")
    assert "was changed" in call(*without_corpus).stderr
    assert results.read_text() == "my notes"


def private_uses(source):
    """Imports from Kikitori that no public module offers, and attributes with an underscore of any object but self."""
    public = {name: importlib.import_module(name).__all__ for name in PUBLIC_MODULES}
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (a.name for a in node.names if a.name.startswith("kikitori") and a.name not in public)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("kikitori"):
            yield from (f"{node.module}.{a.name}" for a in node.names if a.name not in public.get(node.module, ()))
        elif isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr) and ast.unparse(node.value) != "self":
            yield ast.unparse(node)


def test_private_uses_are_recognised():
    source = "import kikitori.io; from kikitori.stage import Stage, script; from kikitori.lang import arpa; stage._x"
    expected = ["kikitori.io", "kikitori.stage.script", "kikitori.lang.arpa", "stage._x"]
    assert list(private_uses(source)) == expected


@pytest.mark.parametrize("path", SCRIPTS, ids=lambda path: str(path.relative_to(ROOT)))
def test_scripts_use_only_public_names(path):
    assert list(private_uses(path.read_text())) == []


def test_the_manual_has_every_public_name():
    members = [name for kind in (experiments.Experiment, experiments.Run) for name in vars(kind) if name[0] != "_"]
    manual = (ROOT / "docs/experiments.md").read_text()
    assert [name for name in experiments.__all__ + members if not re.search(rf"`{name}\b", manual)] == []
