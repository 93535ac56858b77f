"""The cache of kernels, and compiling them ahead of their use."""

import json
import os
import pkgutil
import shutil
import subprocess
import sys
from pathlib import Path
from types import ModuleType

import pytest

from kikitori.base.paths import recipe_directory
from kikitori.kernels import cache, precompiling

AHEAD = """
import sys, pathlib
from kikitori.kernels import precompiling
precompiling.LISTING = pathlib.Path(sys.argv[1])
precompiling.available_cores = lambda: 2
from kikitori.hmm import graph, hashing
precompiling.compile_ahead("task", 1)
list(precompiling.load_ahead("task"))
assert not hashing.new_table.signatures
precompiling.compile_ahead("task", 2)
list(precompiling.load_ahead("task"))
assert hashing.new_table.signatures
hashing.new_table(1), graph.new_arc_list(1)
print([(len(own.stats.cache_hits), len(own.stats.cache_misses)) for own in (hashing.new_table, graph.new_arc_list)])
"""

# A kernel that reaches another file's helper, constants, intrinsic and tuples.
PARTS = """
from typing import NamedTuple
import numpy as np
from numba.extending import intrinsic
from kikitori.kernels.compiled import inline_kernel, kernel

OFFSET = 1
FACTOR = 2
TABLE = np.array([10, 20])
UNUSED = 0

class Given(NamedTuple):
    left: int
    right: int

class Made(NamedTuple):
    low: int
    high: int

@intrinsic
def combine(typing, a, b):
    return a(a, b), lambda context, builder, signature, arguments: builder.add(*arguments)

@inline_kernel
def scaled(value, extra=0):
    return FACTOR * value + extra

@kernel
def helper(value):
    "Says what it does."
    result = scaled(value)
    return combine(result, TABLE[0])
"""
CALLER = """
import parts
from parts import OFFSET, Given, Made
from kikitori.kernels.compiled import kernel

@kernel
def caller(given):
    return parts.helper(given.left) + OFFSET + Made(100, 200).low

print(caller(Given(3, 4)), len(caller.stats.cache_misses))
"""
EDITS = {
    "a constant": ("OFFSET = 1", "OFFSET = 2", 118),
    "a helper's helper": ("FACTOR * value", "FACTOR + value", 116),
    "its constant": ("FACTOR = 2", "FACTOR = 3", 120),
    "its default": ("extra=0", "extra=5", 122),
    "an array": ("[10, 20]", "[30, 20]", 137),
    "an intrinsic": ("builder.add", "builder.mul", 161),
    "an argument's fields": ("left: int\n    right: int", "right: int\n    left: int", 119),
    "a tuple that it makes": ("low: int\n    high: int", "high: int\n    low: int", 217),
}


@pytest.fixture
def run_caller(tmp_path, monkeypatch, capsys):
    """Imports both files afresh, as a new process would. Gives the result, and whether it had to be compiled."""
    monkeypatch.setattr(cache, "KERNEL_CACHE", tmp_path)

    def run(parts):
        for name, text in (("parts", parts), ("caller", CALLER)):
            monkeypatch.setitem(sys.modules, name, module := ModuleType(name))
            exec(text, vars(module))
        value, misses = map(int, capsys.readouterr().out.split())
        return value, bool(misses)

    return run


@pytest.mark.parametrize(("old", "new", "expected"), EDITS.values(), ids=EDITS)
def test_a_kernel_is_compiled_again_after_an_edit_of_anything_that_it_reaches(run_caller, old, new, expected):
    assert run_caller(PARTS) == (117, True)
    assert run_caller(PARTS.replace(old, new)) == (expected, True)


def test_other_edits_compile_nothing(run_caller):
    assert run_caller(PARTS) == (117, True)
    edited = "# A comment.\n" + PARTS.replace("UNUSED = 0", "UNUSED = 1").replace("Says", "Tells")
    assert run_caller(edited.replace("result", "product")) == (117, False)


@pytest.mark.parametrize(("file", "constant"), [("lang/lexicon.py", "NO_WORD"), ("hmm/topology.py", "OUTSIDE")])
def test_the_librarys_kernels_follow_the_constants_of_other_files(tmp_path, file, constant):
    def digests():
        program = "from kikitori.hmm import expand, hashing; from kikitori.kernels.dependencies import *\n"
        program += "print(dependency_digest(expand._expand), dependency_digest(hashing.new_table))"
        environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", program], env=environment).split()

    shutil.copytree(Path(cache.__file__).parents[1], tmp_path / "kikitori")
    expanding, hashing = digests()
    source = tmp_path / "kikitori" / file
    source.write_text(f"{source.read_text()}{constant} -= 1\n")
    expanding_after, hashing_after = digests()
    assert expanding_after != expanding
    assert hashing_after == hashing


def test_compiling_is_announced_once_for_each_cache(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(cache, "KERNEL_CACHE", tmp_path)
    monkeypatch.setattr(precompiling, "marks_folder", precompiling.marks_folder.__wrapped__)
    with caplog.at_level("INFO"):
        for task in ("aligning", "aligning", "training"):
            precompiling.compile_ahead(task, 1)
    assert caplog.text.count("Compiling") == 2


def test_listed_kernels_are_ready_even_after_a_run_with_one_job_and_a_stale_entry_does_no_harm(tmp_path):
    entries = [["kikitori.hmm.hashing:gone", []], ["kikitori.hmm.hashing:new_table", ["int64"]]]
    (tmp_path / "list").write_text(json.dumps({"task": [*entries, ["kikitori.hmm.graph:new_arc_list", []]]}))
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    done = subprocess.run(
        [sys.executable, "-c", AHEAD, tmp_path / "list"], env=environment, capture_output=True, check=False
    )
    assert done.stdout.decode().strip() == "[(0, 0), (0, 1)]", done.stderr.decode()


def test_a_cached_kernel_loads_without_the_compiler():
    program = "from kikitori.hmm.hashing import new_table; import sys; print(new_table(1).shape, *sys.modules)"
    for _ in range(2):
        said = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert said.startswith("(16, 3)")
    assert not {"numba.np.arraymath", "scipy.linalg"} & set(said.split())


def test_every_listed_type_survives_the_round_trip():
    listed = json.loads(precompiling.LISTING.read_text())
    arguments = [argument for entries in listed.values() for _, signature in entries for argument in signature]
    again = [precompiling.described(precompiling.type_from(argument)) for argument in arguments]
    assert json.loads(json.dumps(again)) == arguments
    assert len(arguments) > 100


@pytest.mark.slow
def test_the_listing_has_only_what_the_commands_use(tones, tmp_path):
    recipe, audio = recipe_directory(), tmp_path / "a.wav"
    audio.write_bytes(next(tones["--train"].parent.glob("**/*.wav")).read_bytes())
    audio.with_suffix(".txt").write_text("me")
    data = [word for flag in ("--train", "--test", "--lexicon") for word in (flag, tones[flag])]
    commands = {
        "training": ["run", *data, "--config", recipe / "conf/baseline.conf"],
        "aligning": ["align", "english", audio, "aligned"],
        "transcribing": ["transcribe", "exp/final", audio],
    }
    for task, listed in json.loads(precompiling.LISTING.read_text()).items():
        subprocess.run(
            [sys.executable, recipe / "utils/list_kernels.py", "--record", task, *commands[task]],
            cwd=tmp_path,
            check=True,
        )
        used = [json.loads(line.split(" ", 1)[1]) for line in (tmp_path / task).read_text().splitlines()]
        idle = [name for name, signature in listed if [name, signature] not in used]
        stale = [name for name in idle if name in dict(used) or not pkgutil.resolve_name(name)]
        # Tones are not English, so they give the aligner no boundaries to refine and no speech to adapt to.
        assert not stale, f"run utils/list_kernels.py: {idle}"
        assert len(idle) <= 4 * (task == "aligning"), f"run utils/list_kernels.py: {idle}"
