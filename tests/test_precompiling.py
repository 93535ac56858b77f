"""Compiling kernels ahead of their use."""

import json
import os
import pkgutil
import subprocess
import sys

import pytest

from kikitori.base.paths import recipe_directory
from kikitori.kernels import compiled, precompiling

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


def test_compiling_is_announced_once_for_each_cache(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(compiled, "KERNEL_CACHE", tmp_path)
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
    assert said.startswith("(16, 3)") and not {"numba.np.arraymath", "scipy.linalg"} & set(said.split())


def test_every_listed_type_survives_the_round_trip():
    listed = json.loads(precompiling.LISTING.read_text())
    arguments = [own for entries in listed.values() for _, signature in entries for own in signature]
    again = [precompiling.described(precompiling.type_from(own)) for own in arguments]
    assert json.loads(json.dumps(again)) == arguments and len(arguments) > 100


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
        assert not stale and len(idle) <= 4 * (task == "aligning"), f"run utils/list_kernels.py: {idle}"
