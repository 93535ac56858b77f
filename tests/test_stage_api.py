"""Scripts on kikitori.stage: what they may import, what they declare, and what the console shows of them."""

import ast
import contextlib
import dataclasses
import logging
import os
import pty
import re
import shutil
import subprocess
import sys
import termios

import numpy as np
import pytest
from helpers import ROOT, error_rate, flags_of, kikitori, run_recipe, stages_run, swap

from kikitori import stage
from kikitori.base.errors import KikitoriError, examples
from kikitori.config.declarations import read_spec
from kikitori.driver.console import stage_messages
from kikitori.hmm.storage import load_model
from kikitori.hmm.tree import find_pdfs
from kikitori.io.files import listed
from kikitori.train.clustering import grow_by_rule, grow_tree, split_gains
from kikitori.train.contexts import ContextStats
from kikitori.train.questions import phonetic_questions

SCRIPTS = [*ROOT.glob("steps/*.py"), *ROOT.glob("local/*.py")]
MANUAL = (ROOT / "docs/stage-api.md").read_text()


@pytest.mark.parametrize("path", SCRIPTS, ids=lambda path: path.name)
def test_scripts_are_short_and_use_only_the_public_api(path):
    nodes = list(ast.walk(ast.parse(path.read_text())))
    for node in nodes:
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith("kikitori") for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("kikitori"):
            assert node.module == "kikitori.stage"
            assert {alias.name for alias in node.names} <= set(stage.__all__)
        elif isinstance(node, ast.Attribute) and node.attr.startswith("_"):
            assert ast.unparse(node.value) == "self"
    assert path.parent.name == "local" or len(path.read_text().splitlines()) <= 70


def test_the_example_that_grows_the_tree_another_way(recipe, work, trained):
    swap(recipe, "05_random_tree.py", re.search(r"## An example.*?```python\n(.*?)```", MANUAL, re.S)[1])
    output = recipe("--stage", 5)
    assert stages_run(output)[:3] == [5, 6, 7]
    assert "grow randomised trees" in output
    assert error_rate(work / "exp/final/decode_test") < 5
    first = load_model(work / "exp/tree").tree
    assert len(first.columns) > 40
    assert not np.array_equal(first.answers, load_model(trained / "exp/tree").tree.answers)

    output = recipe("--stage", 4, "--stop-stage", 5, settings="[my]\nseed = 2")
    assert "again because my.seed" in output
    assert not np.array_equal(first.answers, load_model(work / "exp/tree").tree.answers)
    assert "work.conf:1: my.seed is 'x', but must be a whole" in recipe(settings="my.seed = x", ok=False)
    assert "Did you mean my.seed" in recipe(settings="my.sed = 1", ok=False)

    (recipe.steps / "05_random_tree.py").unlink()  # its options are still in exp/run.conf
    environment = {**os.environ, "KIKITORI_ROOT": str(recipe.steps.parent)}
    assert stages_run(kikitori("run", "--work", work, "--stage", 5, "--stop-stage", 5, env=environment)) == [5]


def test_a_shell_script_depends_on_the_files_that_it_declares(recipe, work, tmp_path):
    swap(
        recipe,
        "11_mine.sh",
        f"#!/bin/sh\n#: inputs: @standard extra/{{a,b}}\n#: outputs: exp/mine\n"
        f"#: option: my.list: file = {tmp_path}/list\n"
        'cat "$2"/extra/* > "$2/exp/mine"\n',
    )
    only = ("--stage", 10, "--stop-stage", 11, "--dry-run")
    assert "extra/a, and no stage makes it" in recipe("--stage", 11, ok=False)
    (work / "extra").mkdir()
    for path in (work / "extra/a", work / "extra/b", tmp_path / "list"):
        path.write_text("1")
    recipe("--stage", 11, "--stop-stage", 11)
    assert (work / "exp/mine").read_text() == "11"
    assert "would run only if" in recipe(*only)
    for path in (work / "extra/b", tmp_path / "list"):
        path.write_text("2")
        assert re.search(rf"Stage 11 \(rover\) would run: .*{path.name} changed", recipe(*only))


def test_kept_decodes_follow_what_a_script_adds_to_its_declaration(recipe, work):
    text = (recipe.steps / "10_decode.py").read_text().replace("#: options:", "#: option: my.n: int = 1\n#: options:")
    swap(recipe, "10_mine.py", text.replace("decode.search()", "decode.search(); stage.note(f'n={stage.config.my.n}')"))
    from_9 = ("--stage", 9, "--stop-stage", 10)
    assert recipe(*from_9).count("n=1") == 3
    assert recipe(*from_9, settings="decode.systems = mmi tri").count("n=1") == 1
    assert not (work / "exp/sat/decode_test").exists()
    assert recipe(*from_9, settings="decode.systems = mmi tri\nmy.n = 2").count("n=2") == 2


def test_a_system_that_is_no_longer_made_goes_but_one_written_by_hand_stays(recipe, work):
    text = (recipe.steps / "07_refine.py").read_text()
    body = (
        "    import shutil\n    shutil.copy(stage.work / 'exp/merged/model.npz', stage.work / 'exp/sat')\n    return\n"
    )
    swap(recipe, "07_mine.py", text.replace("-> None:\n", f"-> None:\n{body}"))
    recipe("--stage", 7, "--stop-stage", 7)
    assert (work / "exp/sat/model.npz").exists()
    assert not (work / "exp/mmi").exists()


def test_a_step_taken_twice_does_not_resume_from_itself(recipe, work):
    text = (recipe.steps / "06_merge.py").read_text()
    again = "    model, data = trainer.train(model, data, options)\n    trainer.save"
    swap(recipe, "06_twice.py", text.replace("    trainer.save", again))
    before = (work / "exp/merged/model.npz").read_bytes()
    assert "resuming" not in recipe("--stage", 6, "--stop-stage", 6)
    assert (work / "exp/merged/model.npz").read_bytes() != before


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("#: inputs: @modle:tri", "@model:name"),
        ("#: inputs: data/{training}/text", "{train}"),
        ("#: outputs: 'open", "quotation"),
        ("#: option: depth = 3", "my.NAME: TYPE"),
    ],
)
def test_a_wrong_declaration_names_its_line(tmp_path, line, message):
    (tmp_path / "05_x").write_text(f"#!/bin/sh\n{line}\n")
    with pytest.raises(KikitoriError, match=f"(?i)05_x:2: .*{re.escape(message)}"):
        read_spec(5, tmp_path / "05_x")


def test_declarations_in_any_line_ends_and_a_misspelt_option(recipe, tmp_path):
    (tmp_path / "05_x").write_bytes(b"# Stage 5: mine.\r\n#: inputs: 'a b' x.{1,2} # why\r\n#: options:\r\n")
    spec = read_spec(5, tmp_path / "05_x")
    assert (spec.summary, spec.inputs, spec.options) == ("mine", ("a b", "x.1", "x.2"), ())
    assert spec.outputs == ("exp/tree/model.json", "exp/tree/model.npz")
    swap(recipe, "05_x", "#!/bin/sh\n#: options: tre\n")
    assert "Did you mean tree?" in recipe("--stage", 5, ok=False)


def test_a_rule_that_takes_the_best_gain_grows_the_kernels_tree(config):
    random = np.random.default_rng(0)
    contexts = np.unique(random.integers(0, 4, (300, 7)) * [0, 1, 1, 1, 0, 1, 0], axis=0).astype(np.int32)
    counts, means = random.integers(5, 60, (len(contexts), 1)), random.normal(size=(len(contexts), 3))
    stats = ContextStats(contexts, counts * np.hstack([np.ones_like(counts), means, means**2 + 1]))
    roots, floor = np.arange(4)[:, None], np.full(3, 0.01)
    questions = phonetic_questions([frozenset([0, 1]), frozenset([1, 2])], 4)

    def best(rows, _depth):
        gains = split_gains(stats, rows, questions, floor, config.tree.min_occupancy)
        return int(gains.argmax()) if gains.max() > 0 else None

    def cells(tree):
        pdfs = find_pdfs(tree, contexts)
        return {frozenset(np.flatnonzero(pdfs == pdf).tolist()) for pdf in pdfs}

    greedy = grow_tree(stats, roots, questions, floor, dataclasses.replace(config.tree, mdl_penalty=0))
    assert len(cells(greedy)) > 20
    assert cells(grow_by_rule(stats, roots, questions, best)) == cells(greedy)
    with pytest.raises(KikitoriError, match="does not split"):
        grow_by_rule(stats, roots, questions, lambda *_: 0)


def test_the_console_has_one_line_for_each_stage_and_a_reason_only_for_a_repeat(tones, tmp_path):
    lines = run_recipe(tones, tmp_path / "w", "--stop-stage", 10).splitlines()
    stages = [line for line in lines if not line.startswith("  ")]
    assert len(stages) == 11
    assert all(re.fullmatch(r"Stage \d+ \(\w+\): [a-z].+ \[[\d.]+ s(; nothing to do)?\]", s) for s in stages)
    assert [n for n, line in enumerate(stages) if "nothing to do" in line] == [8]
    assert len(lines) < 16
    assert lines[1].startswith("  train: ")
    assert "Decoding test with sat" in (tmp_path / "w/exp/log/10_decode.log").read_text()
    output = run_recipe(tones, tmp_path / "w", "--stop-stage", 5, settings="tree.leaves = 30")
    assert output.count("because") == 1
    assert "again because tree.leaves changed]" in output


def test_a_terminal_gets_a_bar_with_the_time_left(work, tones, tmp_path):
    (tmp_path / "slow.conf").write_text("mono.passes = 150")
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    flags = [*flags_of(tones), "--config", tmp_path / "slow.conf", "--work", work, "--stage", "3", "--stop-stage", "3"]
    with subprocess.Popen([sys.executable, "-m", "kikitori", "run", *flags], stdout=theirs, stderr=theirs):
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError):
            while chunk := os.read(ours, 4096):
                shown += chunk
    os.close(ours)
    assert re.search(r"Stage 3 \(bootstrap\), mono +\d+%.*\d\d:\d\d left", shown.decode())


def test_a_note_that_cuts_a_list_short_names_the_log_that_has_it(tmp_path, monkeypatch):
    logger = logging.getLogger("kikitori")
    monkeypatch.setattr(logger, "handlers", [])
    monkeypatch.setattr(logger, "level", logger.level)
    with stage_messages(tmp_path / "log", tmp_path / "notes"):
        logger.warning("Lost %s.", examples(list("abcde")))
    assert (
        tmp_path / "notes"
    ).read_text() == f"  Warning: Lost a, b, c and 2 more. The whole list is in {tmp_path / 'log'}.\n"
    assert "a, b, c, d, e" in (tmp_path / "log").read_text()


def test_a_long_list_goes_to_a_file(tmp_path):
    assert listed(list("abcde"), tmp_path / "all") == f"a, b, c and 2 more, listed in {tmp_path / 'all'}"
    assert (tmp_path / "all").read_text().split() == list("abcde")
    assert listed(list("abc"), tmp_path / "all") == "a, b, c"
    assert not (tmp_path / "all").exists()


def test_with_the_original_gone_a_script_that_declares_nothing_depends_on_everything(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "steps", tmp_path / "steps")
    for name in ("installed_recipe", "recipe_directory"):
        monkeypatch.setattr(f"kikitori.config.declarations.{name}", lambda: tmp_path)
    (script := tmp_path / "steps/05_tree.py").write_text("#!/bin/sh\n")
    spec = read_spec(5, script)
    assert {"exp/ali/ali.scp", "data/{set}/feats.scp"} <= set(spec.inputs)
    assert spec.options == ("*",)
