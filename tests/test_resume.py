"""Runs that are killed, interrupted, doubled or given another stage."""

import os
import re
import resource
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
from helpers import (
    ROOT,
    error_rate,
    flags_of,
    hypotheses_of,
    kikitori,
    run_recipe,
    stages_run,
    start_recipe,
    wait_until,
    write_tone_set,
)

from kikitori.config.declarations import recipe_specs
from kikitori.io.ark import read_scp
from kikitori.jobs.runner import Jobs
from kikitori.kernels import compiled


def children_in(work):
    """The live processes that have the work directory on their command line: forks of the driver keep it."""
    listing = subprocess.run(["ps", "-eo", "args", "-ww"], capture_output=True, text=True, check=True).stdout
    return [line for line in listing.splitlines() if f"--work {work}" in line]


@pytest.mark.slow
def test_sigkill_at_seeded_points_changes_no_hypothesis(full, full_flags, tmp_path):
    random = np.random.default_rng(0)
    points = [
        "data/train_multi/log/features.1.log",
        f"exp/mono/log/passes.{random.integers(2, 6)}.*",
        "exp/ali/log/align.1.log",
        f"exp/merged/log/passes.{random.integers(2, 4)}.*",
        f"exp/sat/log/passes.{random.integers(2, 4)}.*",
        f"exp/mmi/log/passes.{random.integers(1, 3)}.*",
        "exp/ensemble/N*/log/map.*",
        f"exp/room_hall/work/chain/exp/sat/log/passes.{random.integers(2, 4)}.*",
        "exp/mmi/decode_test_noisy_5/log/decode.2.*",
    ]
    outputs = []
    for point in points:
        run = start_recipe(full_flags, tmp_path, "--nj", 2)
        wait_until(lambda point=point, run=run: any(tmp_path.glob(point)) or run.poll() is not None)
        run.kill()
        outputs.append(run.communicate()[0])
        assert run.returncode == -signal.SIGKILL, outputs[-1]
    outputs.append(run_recipe(full_flags, tmp_path, "--nj", 2))
    assert hypotheses_of(tmp_path) == hypotheses_of(full)
    assert (tmp_path / "exp/mmi/model.npz").read_bytes() == (full / "exp/mmi/model.npz").read_bytes()
    assert {"mono", "merged", "sat"} <= set(re.findall(r"(\w+): resuming after pass", "".join(outputs)))
    assert not list(tmp_path.glob("exp/**/work"))


def test_checkpoints_of_other_options_are_not_resumed(trained, tones, tmp_path):
    (tmp_path / "other.conf").write_text("mono.gaussians = 50\nmono.passes = 500")
    run = start_recipe(tones, tmp_path, "--config", tmp_path / "other.conf")
    wait_until((tmp_path / "exp/mono/work/passes/checkpoint.json").exists)
    assert "Another run" in run_recipe(tones, tmp_path, ok=False)
    run.send_signal(signal.SIGINT)
    assert "Interrupted" in (output := run.communicate()[0])
    assert "Traceback" not in output
    assert not children_in(tmp_path)
    assert "resuming" not in run_recipe(tones, tmp_path, "--stop-stage", 3)
    assert (tmp_path / "exp/mono/model.npz").read_bytes() == (trained / "exp/mono/model.npz").read_bytes()


def test_a_write_that_fails_names_the_job_and_the_next_run_goes_on(trained, tones, tmp_path):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))

    output = run_recipe(tones, tmp_path, ok=False, preexec_fn=small_disk)
    assert re.search(r"File too large.*\n\(Job \d; its log is .*features", output), output
    assert not (tmp_path / "data/train/feats.scp").exists()
    assert stages_run(run_recipe(tones, tmp_path))[0] == 2
    assert hypotheses_of(tmp_path) == hypotheses_of(trained)
    assert not list(tmp_path.rglob("*.partial"))


def test_any_program_with_kaldis_protocol_runs_the_jobs(work, trained, tones, tmp_path):
    site = tmp_path / "site.sh"
    site.write_text(f'#!/bin/sh\necho "$@" >> {tmp_path}/requests\nexec {sys.executable} {ROOT}/utils/run.py "$@"\n')
    site.chmod(0o755)
    run_recipe(tones, work, "--stage", 5, "--stop-stage", 5, "--cmd", f"{site} --mem 1G")
    assert (work / "exp/tree/model.npz").read_bytes() == (trained / "exp/tree/model.npz").read_bytes()
    assert (
        len(re.findall(r"^--mem 1G JOB=1:\d \S+(lda|contexts|tree).JOB.log", (tmp_path / "requests").read_text(), re.M))
        == 3
    )


def test_first_job_runs_alone_until_its_kernels_are_compiled(tmp_path):
    site = tmp_path / "site.sh"
    site.write_text(f'echo "$1" >> {tmp_path}/requests\nexec {sys.executable} {ROOT}/utils/run.py "$@"\n')
    with Jobs(3, ["sh", str(site)], tmp_path / "marks") as jobs:
        for _ in range(2):
            assert jobs.map(tmp_path / "log", round, [{"number": n + 0.1} for n in range(3)]) == [0, 1, 2]
    assert (tmp_path / "requests").read_text().split() == ["JOB=1:1", "JOB=2:3", "JOB=1:3"]


def test_many_jobs_on_a_cold_damaged_or_unwritable_cache(tmp_path):
    code = "from kikitori.hmm.hashing import new_table as t; print(len(t(20)), sum(t.stats.cache_hits.values()))"

    def run_together(cache, count):
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(cache), "TMPDIR": str(tmp_path)}
        jobs = [
            subprocess.Popen([sys.executable, "-c", code], env=environment, stdout=subprocess.PIPE, text=True)
            for _ in range(count)
        ]
        return [job.communicate()[0].split() for job in jobs]

    assert [size for size, _ in run_together(tmp_path / "cache", 4)] == ["32"] * 4
    (entry,) = (tmp_path / "cache" / compiled.KERNEL_CACHE.name).glob("*new_table*")
    entry.write_bytes(entry.read_bytes()[:-100] + bytes(100))
    assert run_together(tmp_path / "cache", 1) + run_together(tmp_path / "cache", 1) == [["32", "0"], ["32", "1"]]
    assert run_together(entry / "not a folder", 1) == [["32", "0"]]


def test_one_speaker_uses_every_job_and_gets_one_transform(tones, tmp_path):
    write_tone_set(tmp_path / "train", ["only"], 40, np.random.default_rng(0))
    for jobs in (1, 3):
        run_recipe(tones | {"--train": tmp_path / "train"}, tmp_path / f"{jobs}", "--nj", jobs, "--stop-stage", 7)
    assert (tmp_path / "3/exp/sat/log/fmllr.3.log").exists()
    assert list(read_scp(tmp_path / "3/exp/sat/trans.scp")) == ["only"]
    assert (tmp_path / "1/exp/sat/trans.ark").read_bytes() == (tmp_path / "3/exp/sat/trans.ark").read_bytes()


def test_what_does_not_align_is_retried_and_then_listed(work, tones):
    text = work / "data/train/text"
    text.write_text(re.sub(r"s0-03 .*", "s0-03" + " kusa" * 90, text.read_text()))
    output = run_recipe(tones, work, "--stage", 4, "--stop-stage", 4, settings="train.beam = 0.001\nalign.check = no")
    assert "No alignment for 1 of 80 utterances: s0-03" in output
    assert (work / "exp/ali/failed").read_text() == "s0-03\n"


@pytest.mark.slow
def test_the_worked_example_of_swapping_a_stage(tones, tmp_path):
    recipe, work = tmp_path / "my recipe", tmp_path / "w"
    kikitori("init", recipe)
    assert "exists already" in kikitori("init", recipe, ok=False)

    def run():
        done = subprocess.run([recipe / "run.sh", *flags_of(tones), "--work", work], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return stages_run(done.stdout)

    assert len(run()) == 13
    assert run() == []
    example = re.search(r"## Swapping a stage.*?```sh\n(.*?)```", (ROOT / "docs/stages.md").read_text(), re.S)[1]
    subprocess.run(["bash", "-e", "-c", example], cwd=recipe, check=True)
    again = run()
    assert again[0] == 5
    assert {6, 7, 10, 12} < set(again)
    assert (work / "exp/tree/model.npz").read_bytes() == (work / "exp/ali/model.npz").read_bytes()
    assert error_rate(work / "exp/final/decode_test") < 10
    shutil.copy(recipe / "steps/05_keep.sh", recipe / "steps/05_other.sh")
    assert (
        "exactly one executable"
        in subprocess.run([recipe / "run.sh", "--work", work], capture_output=True, text=True).stderr
    )


@pytest.mark.parametrize("spec", recipe_specs(), ids=lambda spec: spec.name)
def test_each_script_lists_its_files(spec):
    (script,) = (ROOT / "steps").glob(f"{spec.number:02d}_{spec.name}.py")
    text = subprocess.run([sys.executable, script, "--help"], capture_output=True, text=True, check=True).stdout
    assert f"Stage {spec.number}:" in text
    assert all(name in text for name in (*spec.inputs, *spec.outputs))


def test_a_script_runs_alone(work, trained):
    shutil.rmtree(work / "exp/merged")
    subprocess.run([sys.executable, ROOT / "steps/06_merge.py"], cwd=work, check=True)
    assert (work / "exp/merged/model.npz").read_bytes() == (trained / "exp/merged/model.npz").read_bytes()


def test_a_run_that_names_no_data_goes_on_with_what_is_there(work, tones):
    output = kikitori("run", "--work", work, "--config", tones["--config"], "--stage", 12)
    assert stages_run(output) == [12]
    assert str(tones["--train"]) in (work / "exp/run.conf").read_text()
