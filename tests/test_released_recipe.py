"""A folder that `kikitori init` made with an earlier release, on today's library.

stored/release_1.tar.xz has that release's recipe, and a work directory that it took to stage 4 on the tone corpus.
"""

import ast
import importlib
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest
from helpers import FULL, ROOT, error_rate, flags_of, hypotheses_of, stages_run

from kikitori.released import MOVED

MADE_IN = b"/tmp/release"


@pytest.fixture
def release(tmp_path, tones):
    with tarfile.open(ROOT / "tests/stored/release_1.tar.xz") as tar:
        for member in filter(tarfile.TarInfo.isfile, tar):
            path, content = tmp_path / member.name, tar.extractfile(member).read()
            content = content.replace(MADE_IN + b"/tones", bytes(tones["--train"].parent))
            content = content.replace(MADE_IN + b"/bin", bytes(Path(sys.executable).parent))
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content.replace(MADE_IN, bytes(tmp_path)))
            path.chmod(member.mode)
    return tmp_path


def run(*words):
    done = subprocess.run(list(map(str, words)), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert done.returncode == 0 and "Traceback" not in done.stdout, done.stdout
    return done.stdout


def test_from_stage_0_with_an_edited_script(release, full, full_flags):
    script = release / "recipe/steps/05_tree.py"
    script.write_text(script.read_text().replace('"tree: %d leaves', '"my own edit: %d leaves'))
    words = (release / "recipe/run.sh", *flags_of(full_flags), "--work", release / "new")
    output = run(*words)
    assert stages_run(output) == list(range(13)) and "my own edit" in output
    assert hypotheses_of(release / "new") == {k: v for k, v in hypotheses_of(full).items() if "combined" not in str(k)}
    assert stages_run(run(*words)) == []


def test_from_stage_5_of_its_own_work_directory(release, tones):
    (release / "more.conf").write_text(FULL)
    configs = ("--config", tones["--config"], "--config", release / "more.conf")
    output = run(release / "recipe/run.sh", "--work", release / "work", "--stage", 5, *configs)
    assert stages_run(output) == list(range(5, 13))
    assert error_rate(release / "work/exp/final/decode_test") < 5


def test_its_corpus_scripts_and_job_commands(release):
    run(release / "recipe/run.sh", "--corpus", "demo", "--work", release / "demo", "--stop-stage", 0)
    assert len((release / "demo/data/train/text").read_text().splitlines()) == 460
    run(sys.executable, release / "recipe/utils/run.py", "JOB=1:2", release / "log.JOB", "echo", "job", "JOB")
    assert "job 2" in (release / "log.2").read_text()


def test_every_name_that_its_scripts_import_is_there(release):
    scripts = [ast.parse(path.read_text()) for path in (release / "recipe").rglob("*.py")]
    imports = [node for tree in scripts for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    ours = {ast.unparse(node) for node in imports if node.module.startswith("kikitori")}
    assert len(ours) > 100
    run(sys.executable, "-c", os.linesep.join(ours))


@pytest.mark.parametrize("old", MOVED)
def test_a_name_that_never_was_is_still_an_error(old):
    assert not hasattr(importlib.import_module(f"kikitori.{old}"), "never_was")
