"""utils/slurm.py against a real Slurm, and against a scripted one for the faults that are hard to cause."""

import os
import signal
import subprocess
import sys

import pytest
from helpers import ROOT, hypotheses_of, run_recipe, stages_run, start_recipe, wait_until
from local_slurm import queue, submissions

SLURM = [sys.executable, ROOT / "utils" / "slurm.py"]
SHORT = "merged.passes = 2\nmerged.stc_updates = 0\nsat.passes = 1\nsat.fmllr_updates = 0\n"
SHORT += "mmi.passes = 1\ndecode.systems =\n"

# Each submission takes the next line of `plan`: what happens to the job, and the state that squeue then gives.
SBATCH = """#!/bin/bash
echo "$@" >> submitted
number=$(wc -l < submitted)
read -r action state < <(sed -n "${number}p" plan)
script=${*: -1}
case $action in
  run) SLURM_ARRAY_TASK_ID=0 bash "$script" ;;
  late) (sleep 1; SLURM_ARRAY_TASK_ID=0 bash "$script") > /dev/null 2>&1 & ;;
  queued) (until [ -e asked ]; do sleep 0.1; done; sleep 1; SLURM_ARRAY_TASK_ID=0 bash "$script") > /dev/null 2>&1 & ;;
  unanswered|accepted) [ "$action" = accepted ] && echo "$number 0 $state" >> queue && {
      (sleep 1; SLURM_ARRAY_JOB_ID=$number SLURM_ARRAY_TASK_ID=0 bash "$script") > /dev/null 2>&1 & }
    echo "sbatch: error: Batch job submission failed: Socket timed out on send/recv operation" >&2; exit 1 ;;
  twice) for id in "$number" 1; do SLURM_ARRAY_JOB_ID=$id SLURM_ARRAY_TASK_ID=0 bash "$script"; done ;;
  full) echo "sbatch: error: QOSMaxSubmitJobPerUserLimit" >&2; exit 1 ;;
  refuse) echo "invalid partition" >&2; exit 1 ;;
esac
[ "$state" = - ] || echo "$number 0 $state" >> queue
echo "$number;cluster"
"""


@pytest.fixture
def scripted(tmp_path):
    for name, text in (
        ("sbatch", SBATCH),
        ("squeue", '#!/bin/sh\necho "$* $SQUEUE_PARTITION" >> asked; cat queue'),
        ("scancel", '#!/bin/sh\necho "$* $SCANCEL_STATE" >> cancelled'),
    ):
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    (tmp_path / "queue").touch()

    def run(plan, *options, site="file_delay = 0"):
        (tmp_path / "plan").write_text(plan.replace(", ", "\n") + "\n")
        (tmp_path / "site").write_text(site)
        words = [*SLURM, "--config", "site", *options, "JOB=3:3", "JOB.log", "echo", "JOB", ">>", "ran"]
        done = subprocess.run(
            words,
            cwd=tmp_path,
            env=os.environ
            | {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SQUEUE_PARTITION": "X", "SCANCEL_STATE": "X"},
            capture_output=True,
            text=True,
        )
        assert "Traceback" not in done.stderr
        assert not list(tmp_path.glob("kikitori-*"))
        return done.returncode, len((tmp_path / "submitted").read_text().splitlines()), done.stderr

    return run


def test_lost_jobs_are_submitted_again(scripted, tmp_path):
    assert scripted("skip NODE_FAIL, skip -, run COMPLETED")[:2] == (0, 3)
    assert (tmp_path / "ran").read_text() == "3\n"


def test_retries_are_bounded_and_a_job_without_a_status_is_no_success(scripted, tmp_path):
    assert scripted("skip COMPLETED, skip PREEMPTED, skip COMPLETED, run COMPLETED")[:2] == (1, 3)
    assert "lost 3 times" in (tmp_path / "3.log").read_text()


@pytest.mark.parametrize("state", ["TIMEOUT", "OUT_OF_MEMORY", "CANCELLED"])
def test_a_job_that_slurm_stopped_fails_at_once(scripted, tmp_path, state):
    assert scripted(f"skip {state}, run COMPLETED")[:2] == (1, 1)
    assert state in (tmp_path / "3.log").read_text()


def test_files_that_show_late_are_waited_for(scripted):
    assert scripted("late COMPLETED", site="file_delay = 60")[:2] == (0, 1)


@pytest.mark.parametrize(
    ("plan", "submitted"),
    [("accepted RUNNING, run -", 1), ("unanswered -, twice -", 2), ("full -, run -", 2)],
    ids=["accepted in silence", "accepted late", "a limit on submissions"],
)
def test_a_job_runs_once_whatever_became_of_a_submission(scripted, tmp_path, plan, submitted):
    assert scripted(plan)[:2] == (0, submitted)
    assert (tmp_path / "ran").read_text() == "3\n"


def test_only_our_jobs_are_asked_for_but_in_every_partition_of_the_named_cluster(scripted, tmp_path):
    status, _, message = scripted("skip PENDING main QOSMaxWallDurationPerJobLimit", site="options = -M far")
    assert status == 1
    assert "can never start the jobs: QOSMaxWall" in message
    asked, cancelled = (set((tmp_path / name).read_text().split()) for name in ("asked", "cancelled"))
    assert {"--clusters=far", f"--user={os.getuid()}"} < asked & cancelled
    assert "X" not in asked | cancelled
    assert "--all" in asked


@pytest.mark.parametrize(
    "row", ["main InvalidAccount", "main InvalidQOS", "main PartitionNodeLimit", "short,long PartitionTimeLimit"]
)
def test_a_job_whose_reason_can_pass_is_awaited_and_the_reason_is_told(scripted, tmp_path, row):
    status, submitted, message = scripted(f"queued PENDING {row}")
    assert (status, submitted) == (0, 1)
    assert f"wait in Slurm's queue: {row.split()[1]}" in message
    assert not (tmp_path / "cancelled").exists()


@pytest.mark.parametrize("reason", ["BadConstraints", "QOSMaxMemoryPerNode", "QOSMinGRES", "AccountNotAllowed"])
def test_a_job_whose_request_breaks_a_rule_is_cancelled(scripted, tmp_path, reason):
    status, _, message = scripted(f"queued PENDING main {reason}")
    assert status == 1
    assert f"can never start the jobs: {reason}" in message
    assert (tmp_path / "cancelled").exists()


def test_a_hidden_partition_causes_no_second_submission(cluster, tmp_path):
    (tmp_path / "site").write_text("file_delay = 0\npartition = hidden")
    before, words = submissions(cluster), [*SLURM, "--config", "site", "x.log", "eval", "sleep 5; echo once >> ran"]
    subprocess.run(words, cwd=tmp_path, env=cluster | {"SQUEUE_PARTITION": "main"}, check=True)
    assert submissions(cluster) == before + 1
    assert (tmp_path / "ran").read_text() == "once\n"


def test_a_job_that_can_never_start_is_not_awaited(cluster, tmp_path):
    words = [*SLURM, "--partition", "short", "--time", "10", "x.log", "true"]
    done = subprocess.run(words, cwd=tmp_path, env=cluster, capture_output=True, text=True, timeout=100)
    assert done.returncode == 1
    assert "PartitionTimeLimit" in done.stderr
    assert wait_until(lambda: not queue(cluster))


def test_options_reach_sbatch_and_its_refusal_reaches_the_user(scripted, tmp_path):
    site = "partition = long  # why\nmem = 1G\noptions = --account=speech --comment='a b'"
    status, _, message = scripted("refuse -", "--mem", "3G", "--num-threads", "2", "--max-jobs-run", "5", site=site)
    flags = (tmp_path / "submitted").read_text().split()
    assert {"--partition=long", "--mem=3G", "--cpus-per-task=2", "--array=0-0%5", "--account=speech"} < set(flags)
    assert status == 1
    assert "invalid partition" in message
    assert "--mem=1G" not in flags


@pytest.mark.slow
def test_stage_5_onward_on_slurm_gives_the_hypotheses_of_a_local_run(cluster, tones, tmp_path):
    local, work = tmp_path / "local", tmp_path / "JOB's $(dir) 100%"
    run_recipe(tones, local, settings=SHORT)
    run_recipe(tones, work, "--stop-stage", 4, settings=SHORT)
    output = run_recipe(
        tones, work, "--stage", 5, "--cmd", "slurm.py --mem 500M", "--nj", 2, settings=SHORT, env=cluster
    )
    assert stages_run(output) == list(range(5, 13))
    assert hypotheses_of(work) == hypotheses_of(local)
    assert "as Slurm job" in (work / "exp/mmi/log/denominator.2.log").read_text()
    on_slurm = ["as Slurm job" in path.read_text() for path in work.glob("exp/merged/log/*.2.log")]
    assert any(on_slurm)
    assert not all(on_slurm)  # a pass as brief as these is submitted only the first time


def test_a_cancelled_job_fails_the_request_and_ends_the_others(cluster, tmp_path):
    (tmp_path / "site").write_text("array_size = 2")
    run = subprocess.Popen(
        [*SLURM, "--config", "site", "JOB=1:4", "JOB.log", "sleep", "300"],
        cwd=tmp_path,
        env=cluster,
        stderr=subprocess.PIPE,
        text=True,
    )
    job = wait_until(lambda: [job for job in queue(cluster, "-tR") if job.endswith("_1")])[0]
    subprocess.run(["scancel", job], env=cluster, check=True)
    assert "See 2.log" in run.communicate(timeout=90)[1]
    assert run.returncode == 1
    assert "CANCELLED" in (tmp_path / "2.log").read_text()
    assert wait_until(lambda: not queue(cluster), 60)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=lambda number: number.name)
def test_stopping_the_driver_empties_the_queue(cluster, work, tones, tmp_path, number):
    (tmp_path / "held").write_text("options = --hold")  # so that the jobs cannot leave the queue by finishing
    run = start_recipe(tones, work, "--stage", 5, "--cmd", f"slurm.py --config {tmp_path}/held", env=cluster)
    wait_until(lambda: queue(cluster))
    run.send_signal(number)
    assert "Traceback" not in run.communicate(timeout=90)[0]
    assert run.returncode
    assert wait_until(lambda: not queue(cluster), 60)
