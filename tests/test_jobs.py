import os
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
from helpers import ROOT

from kikitori.base.errors import KikitoriError
from kikitori.jobs.runner import Jobs
from kikitori.jobs.sharding import split_evenly

RUN = ROOT / "utils" / "run.py"
COMMANDS = pytest.mark.parametrize("command", [(), (str(RUN), "--mem", "1G")], ids=["workers", "protocol"])


def job(action):
    print("working on", action, flush=True)
    if action == "die":
        os.kill(os.getpid(), signal.SIGKILL)
    if action == "refuse":
        raise KikitoriError("text:3: bad word")
    return 1 / 0 if action == "crash" else (action, os.getpid())


@pytest.fixture(autouse=True)
def importable(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"))


def run(*arguments, **options):
    return subprocess.run([sys.executable, RUN, *arguments], capture_output=True, text=True, **options)


def test_protocol_substitutes_quotes_and_pipes(tmp_path):
    assert (
        run(
            "--mem", "2G", "JOB=2:3", "log/x.JOB.log", "echo", "it's  JOB", "|", "tr", "i", "I", cwd=tmp_path
        ).returncode
        == 0
    )
    first, output, last = (tmp_path / "log/x.3.log").read_text().splitlines()
    assert first.startswith("# echo")
    assert output == "It's  3"
    assert "status 0" in last
    assert sorted(path.name for path in (tmp_path / "log").iterdir()) == ["x.2.log", "x.3.log"]


def test_protocol_reports_failures(tmp_path):
    done = run("JOB=1:3", "JOB.log", "test", "JOB", "!=", "2", cwd=tmp_path)
    assert done.returncode == 1
    assert "1 of 3 jobs failed. See 2.log" in done.stderr
    assert "share one log" in run("JOB=1:3", "x.log", "true", cwd=tmp_path).stderr


@COMMANDS
@pytest.mark.parametrize("name", ["plain", "JOB's $(touch ran) dir", "$(ran);"])
def test_results_come_in_order_with_a_log_each(tmp_path, monkeypatch, command, name):
    monkeypatch.chdir(tmp_path)
    with Jobs(2, command) as jobs:
        results = jobs.map(tmp_path / name / "x", job, [{"action": action} for action in "abcde"])
    assert [action for action, _ in results] == list("abcde")
    assert "working on d" in (tmp_path / name / "x.4.log").read_text()
    assert len(list((tmp_path / name).iterdir())) == 5
    assert not (tmp_path / "ran").exists()


def doubled_in_place(arrays):
    for array in arrays:
        array *= 2
    return arrays


def test_arrays_of_any_size_and_layout_reach_a_worker_and_come_back_writable(tmp_path):
    large = np.random.default_rng(0).normal(size=(1500, 1000))  # more than a socket holds
    arrays = [large, large.T[:7], np.asfortranarray(large[:3]), np.zeros((0, 3)), np.arange(5, dtype=np.int8)]
    with Jobs(2) as jobs:
        for result in jobs.map(tmp_path / "x", doubled_in_place, [{"arrays": arrays}] * 3):
            np.testing.assert_equal(doubled_in_place(result), [4 * array for array in arrays])


def test_workers_stay_warm(tmp_path):
    with Jobs(2) as jobs:
        first, second = (jobs.map(tmp_path / "x", job, [{"action": "a"}] * 2) for _ in range(2))
    assert first == second
    assert os.getpid() not in dict(first).values()


def test_released_workers_end_and_others_start_when_needed(tmp_path):
    with Jobs(1) as jobs:
        first = jobs.call(tmp_path / "x", os.getpid)
        jobs.release()
        assert not psutil.pid_exists(first)
        assert jobs.call(tmp_path / "x", os.getpid) not in (first, os.getpid())


@COMMANDS
@pytest.mark.parametrize(
    ("action", "message"),
    [
        ("die", r"Job 2 was killed.*x.2.log.*working on die"),
        ("crash", "Job 2 failed.*ZeroDivision"),
        ("refuse", "^text:3"),
    ],
)
def test_failed_job_is_named_with_the_end_of_its_log(tmp_path, command, action, message):
    with Jobs(2, command) as jobs, pytest.raises(KikitoriError, match=f"(?s){message}"):
        jobs.map(tmp_path / "x", job, [{"action": "a"}, {"action": action}])


def test_shards_are_consecutive_and_balanced():
    random = np.random.default_rng(0)
    for parts in (1, 2, 7, 500):
        weights = random.uniform(1, 30, 200)
        shards = split_evenly(range(200), weights, parts)
        assert [item for shard in shards for item in shard] == list(range(200))
        assert len(shards) == min(parts, 200)
        assert max(weights[shard].sum() for shard in shards) <= weights.sum() / parts + weights.max()


def test_a_command_that_quotes_nothing_and_drops_the_environment(tmp_path, monkeypatch):
    """As Kaldi's scripts do with the log's path, and a scheduler with the variables."""
    site = tmp_path / "site.sh"
    site.write_text('log=$(echo "$2" | sed s/JOB/1/); env -i /bin/sh -c "/bin/sh $4 1 > $log 2>&1"')
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("KIKITORI_CACHE", str(tmp_path / "my cache"))
    with Jobs(1, ["sh", str(site)]) as jobs:
        assert jobs.call(tmp_path / "my work/x", os.getenv, key="KIKITORI_CACHE") == str(tmp_path / "my cache")
    assert (tmp_path / "my work/x.1.log").exists()
    assert not list(tmp_path.glob(".kikitori-*"))


@pytest.mark.parametrize(("name", "status"), [("SIGINT", 130), ("SIGTERM", 143)])
def test_a_signal_that_lands_in_a_finaliser_still_ends_the_command(name, status):
    program = f"""
import signal
from kikitori.driver.console import command
from kikitori.jobs.signals import exit_if_signalled

class Dropping:
    def __del__(self):
        signal.raise_signal(signal.{name})

signal.signal(signal.SIGINT, signal.default_int_handler)
with command():
    Dropping()
    exit_if_signalled()
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == status
    assert "Traceback" not in done.stderr
