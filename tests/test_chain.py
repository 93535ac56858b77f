"""The ensemble's members and a room's model come from the scripts of stages 5 to 7, whatever those are."""

import re

import numpy as np
import pytest
from helpers import COMBINING, error_rate, run_recipe, stages_run, swap, write_tone_set

from kikitori.hmm.storage import load_model
from kikitori.hmm.tree import LEAF

# One question at each root, and no more: a tree that the standard stage never grows.
STUMPS = """#!/usr/bin/env python3
import numpy as np
from kikitori.stage import run_stage

def main(stage):
    config, data, aligned_by = stage.config, stage.training_data(), stage.load_model("ali")
    trainer = stage.trainer("tree")
    lda = trainer.estimate_lda(data, aligned_by, config.lda.dimension, config.lda.splice)
    contexts = trainer.count_contexts(data, aligned_by, 3, False, lda)
    rule = lambda node: int(np.argmax(node.gains)) if node.depth == 0 and node.gains.max() > 0 else None
    trainer.save(contexts.grow_tree_by(rule))

run_stage(5, main)
"""

MONOPHONES = """#!/bin/sh
set -eu
rm -rf "$2/exp/tree"
mkdir "$2/exp/tree"
cp "$2/exp/mono/model.npz" "$2/exp/mono/model.json" "$2/exp/tree/"
"""


def depth_of(folder):
    tree = load_model(folder).tree
    depths = np.zeros(len(tree.columns), int)
    for node in np.flatnonzero(tree.columns != LEAF):
        depths[[tree.yes[node], tree.no[node]]] = depths[node] + 1
    return depths.max()


def systems_of(work):
    return sorted(path.parent for path in (work / "exp/final/").glob("**/model.npz") if path.parent.name != "sketch")


def test_a_swapped_stage_5_reaches_every_model_of_final_and_a_room(recipe, work, trained, recordings):
    swap(recipe, "05_stumps.py", STUMPS)
    recipe("--stage", 5, settings=COMBINING)
    systems = systems_of(work)
    assert len(systems) == 4  # the base, twice, and two members
    assert [depth_of(system) for system in systems] == [1] * 4
    assert depth_of(trained / "exp/mmi") > 2
    assert error_rate(work / "exp/final/decode_test") < 5
    members = [load_model(system) for system in systems if system.name.startswith("N")]
    assert len({member.front_end.projection.shape for member in members}) == 2  # and they still differ

    recipe("--stage", 9, "--stop-stage", 9, "--room", recordings / "rooms/hall.wav")
    assert depth_of(work / "exp/room_hall") == 1
    assert not list(work.glob("exp/**/work"))


@pytest.mark.slow
def test_so_does_a_script_in_the_shell(recipe, work, recordings):
    swap(recipe, "05_monophones.sh", MONOPHONES)
    recipe("--stage", 5, "--stop-stage", 9, "--room", recordings / "rooms/hall.wav", settings=COMBINING)
    made = [work / "exp/mmi", work / "exp/room_hall", *work.glob("exp/ensemble/N*")]
    assert [depth_of(folder) for folder in made] == [0] * 4

    swap(recipe, "05_fails.sh", "#!/bin/sh\necho no such luck >&2\nexit 1\n")
    output = recipe("--stage", 9, "--room", recordings / "rooms/hall.wav", settings=COMBINING, ok=False)
    assert re.search(r"no such luck.*In training .*room_hall.*05_fails.sh", output, re.S)


def test_the_standard_tree_is_grown_again_for_sat(trained):
    merged, sat = (load_model(trained / "exp" / name).tree for name in ("merged", "sat"))
    assert not np.array_equal(merged.answers, sat.answers)


@pytest.mark.slow
def test_another_test_set_keeps_the_units_and_the_rooms_model(full_flags, tones, tmp_path):
    flags = {flag: full_flags[flag] for flag in (*tones, "--room", "--vocabulary")}
    settings, work = "ensemble.enabled = false", tmp_path / "work"
    run_recipe(flags, work, "--stop-stage", 9, settings=settings)
    kept = [work / "exp/units/positions.npz", work / "exp/room_hall/model.npz"]
    before = [path.stat().st_mtime_ns for path in kept]
    write_tone_set(tmp_path / "other", ["o"], 3, np.random.default_rng(5))
    output = run_recipe(flags | {"--test": tmp_path / "other"}, work, "--stop-stage", 9, settings=settings)
    assert 9 in stages_run(output)
    assert [path.stat().st_mtime_ns for path in kept] == before
