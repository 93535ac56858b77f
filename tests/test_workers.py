"""workers.py on a Slurm on loopback, and on stand-ins for the other schedulers."""

import os
import signal
import socket
import ssl
import subprocess
import sys
import threading
from pathlib import Path

import pool_jobs
import psutil
import pytest
from helpers import ROOT, hypotheses_of, run_recipe, start_recipe, wait_until
from local_slurm import queue, submissions

from kikitori.base.errors import KikitoriError
from kikitori.jobs.cluster import minutes_of, options_of, site_of
from kikitori.jobs.pool.handle import running_pool
from kikitori.jobs.pool.launchers import Plan, allocated_slots
from kikitori.jobs.pool.settings import keys_of, make_keys
from kikitori.jobs.runner import Jobs

WORKERS = str(ROOT / "utils" / "workers.py")
SHORT = "merged.passes = 2\nsat.passes = 2\nmmi.passes = 1\ndecode.systems =\n"


@pytest.fixture(autouse=True)
def importable(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent), prepend=os.pathsep)


@pytest.fixture
def slurm(cluster, monkeypatch):
    monkeypatch.setenv("SLURM_CONF", cluster["SLURM_CONF"])
    yield [WORKERS, "slurm", "--mem", "900M"]
    assert wait_until(lambda: not queue(cluster), 60)


def numbered(count, **shared):
    return [{"number": number, **shared} for number in range(count)]


def both_arrived(jobs, folder):
    return wait_until(lambda: len(set(found := jobs.map(folder / "x", pool_jobs.where, numbered(2)))) == 2 and found)


def test_one_submission_gives_warm_workers_that_add_as_a_tree_and_admit_no_stranger(slurm, cluster, tmp_path):
    before, folder = submissions(cluster), tmp_path / "JOB's $(dir) 100%"
    with Jobs(2, slurm) as jobs:
        both_arrived(jobs, folder)
        assert both_arrived(jobs, folder) == both_arrived(jobs, folder)
        assert submissions(cluster) == before + 1
        total = jobs.total(folder / "x", pool_jobs.term, numbered(5))
        assert total.terms == (((0, 1), (2, 3)), 4)
        assert os.getpid() not in total.adders

        (private,) = folder.glob(".workers-*")
        assert not any(path.stat().st_mode & 0o077 for path in (private, *private.glob("*.pem")))
        ours = [
            process for process in psutil.process_iter(["cmdline"]) if str(private) in (process.info["cmdline"] or ())
        ]
        ports = {c.laddr.port for process in ours for c in process.net_connections() if c.status == psutil.CONN_LISTEN}
        assert len(ports) == 3  # the scheduler and two workers, and no dashboard
        make_keys(tmp_path)
        for address in (("127.0.0.1", port) for port in ports):
            assert [is_greeted(address, keys) for keys in (private, tmp_path, None)] == [True, False, False]

        with pytest.raises(KikitoriError, match=r"(?s)Job 1 failed.*x.1.log.*ZeroDivision"):
            jobs.total(folder / "x", pool_jobs.divide, numbered(2))
    assert not list(folder.glob(".workers-*"))


def test_a_worker_loads_only_what_the_pool_was_given_to_warm_it_up(slurm, tmp_path):
    with running_pool(slurm, 1, tmp_path, pool_jobs.warm_up), Jobs(1, slurm) as jobs:
        warm_ups, packages = jobs.call(tmp_path / "x", pool_jobs.loaded)
    assert warm_ups == 1
    assert not packages & {"driver", "stage", "hmm"}


def is_greeted(address, keys):
    context = keys_of(keys).get_connection_args("client")["ssl_context"] if keys else ssl.create_default_context()
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    try:
        with socket.create_connection(address, 20) as plain, context.wrap_socket(plain) as connection:
            return bool(connection.recv(1))
    except (ssl.SSLError, ConnectionError):
        return False


@pytest.mark.slow
@pytest.mark.parametrize("fate", ["killed", "time limit"])
def test_a_lost_worker_is_replaced_and_its_job_done_again(slurm, cluster, tmp_path, fate):
    def strike():
        wait_until((tmp_path / "stalled").exists)
        process, job = (tmp_path / "stalled").read_text().split()
        if fate == "killed":
            os.kill(int(process), signal.SIGKILL)
        else:
            subprocess.run(["scontrol", "update", f"JobId={job}", "EndTime=now+1"], env=cluster, check=True)

    before = submissions(cluster)
    with Jobs(1, slurm) as jobs:
        threading.Thread(target=strike).start()
        assert jobs.total(tmp_path / "x", pool_jobs.stall_once, numbered(3, folder=tmp_path)) == 6
    assert submissions(cluster) == before + 2
    assert fate == "killed" or queue(cluster, "-tTIMEOUT")


@pytest.mark.slow
def test_a_stopped_driver_empties_the_queue_and_the_next_gives_a_local_runs_hypotheses(slurm, cluster, tones, tmp_path):
    local, work, flags = tmp_path / "local", tmp_path / "a work", ("--cmd", "workers.py slurm --mem 900M", "--nj", 2)
    run_recipe(tones, local, settings=SHORT)
    for number, sign in ((signal.SIGKILL, "exp/mono/log"), (signal.SIGINT, "exp/merged/log")):
        run = start_recipe(tones, work, *flags, "--config", tmp_path / "local.conf", env=cluster)
        wait_until((work / sign).exists)
        run.send_signal(number)
        assert "Traceback" not in run.communicate(timeout=90)[0]
        assert run.returncode
        assert wait_until(lambda: not queue(cluster) and not list(work.glob("exp/log/.workers-*")), 60)
    before = submissions(cluster)
    run_recipe(tones, work, *flags, "--config", tmp_path / "local.conf", env=cluster)
    assert hypotheses_of(work) == hypotheses_of(local)
    assert submissions(cluster) == before + 1


def test_inside_an_allocation_nothing_is_submitted(slurm, cluster, tmp_path):
    before, words = submissions(cluster), [sys.executable, *slurm, "JOB=1:3", "JOB.log", "echo", "JOB:$PWD"]
    subprocess.run(["salloc", "--ntasks=2", "--mem=1500M", *words], cwd=tmp_path, check=True, timeout=200)
    assert f"3:{tmp_path}" in (tmp_path / "3.log").read_text()
    assert submissions(cluster) == before + 1
    assert len(list(tmp_path.glob("workers/workers/*.launch"))) == 2


@pytest.mark.slow
def test_workers_that_cannot_reach_the_driver_say_so(slurm, tmp_path):
    (tmp_path / "site").write_text("host = [::1]")  # the scheduler listens on IPv4 alone
    words = [*slurm, "--config", str(tmp_path / "site")]
    with Jobs(1, words) as jobs, pytest.raises(KikitoriError, match=r"cannot reach the driver.*slurm\.py"):
        jobs.map(tmp_path / "x", pool_jobs.term, numbered(1))


def test_workers_that_can_never_start_say_so(slurm, tmp_path):
    words = [*slurm, "--partition", "short", "--time", "10"]
    with Jobs(1, words) as jobs, pytest.raises(KikitoriError, match="PartitionTimeLimit"):
        jobs.map(tmp_path / "x", pool_jobs.term, numbered(1))


DIRECTIVES = {
    "sge": ["#$ -q long", "#$ -l mem_free=3072M", "#$ -l h_rt=26:30:00", "#$ -S /bin/bash", "#$ -P speech"],
    "pbs": ["#PBS -q long", "#PBS -l select=1:ncpus=1:mem=3072MB", "#PBS -l walltime=26:30:00", "#PBS -P speech"],
    "lsf": ["#BSUB -q long", "#BSUB -n 1", "#BSUB -M 3221226", "#BSUB -W 26:30", "#BSUB -P speech"],
}


@pytest.mark.parametrize("scheduler", DIRECTIVES)
def test_the_job_scripts_of_the_other_schedulers(scheduler, tmp_path):
    def script(*words):
        words = [WORKERS, scheduler, *words]
        return Plan(scheduler, site_of(words), options_of(words), "tls://driver:1", tmp_path, tmp_path).script("one")

    (tmp_path / "site").write_text("partition = long\ntime = 1-02:30\noptions = -P speech")
    lines = script("--mem", "3G", "--config", str(tmp_path / "site")).read_text().splitlines()
    first_command = next(number for number, line in enumerate(lines) if line and not line.startswith("#"))
    assert set(DIRECTIVES[scheduler]) < set(lines[:first_command])
    assert "0:00" not in script().read_text()
    assert not subprocess.run(["bash", "-n", script()]).returncode


@pytest.mark.slow
@pytest.mark.parametrize("scheduler", DIRECTIVES)
def test_those_scripts_start_a_worker_in_an_empty_environment(scheduler, tmp_path, monkeypatch):
    submit = (
        f'cat ${{1:--}} > {tmp_path}/job; cd /; env -i setsid /bin/bash {tmp_path}/job > /dev/null 2>&1 & echo "<$!>"'
    )
    cancel = f'echo "$1" > {tmp_path}/cancelled; kill "$1"'
    for name, text in {"qsub": submit, "bsub": submit, "qdel": cancel, "bkill": cancel}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    with Jobs(1, [WORKERS, scheduler]) as jobs:
        assert jobs.total(tmp_path / "a log/x", pool_jobs.divide, [{"number": 2}, {"number": 4}]) == 0.75
    assert (tmp_path / "cancelled").read_text().strip().isdecimal()


def test_the_slots_of_an_allocation(monkeypatch, tmp_path):
    (tmp_path / "pbs").write_text("a\na\nb\n")
    (tmp_path / "sge").write_text("a 2 all.q@a UNDEFINED\nb 1 all.q@b UNDEFINED\n")
    assert not any(map(allocated_slots, ("slurm", *DIRECTIVES)))
    variables = {"SLURM_JOB_ID": 7, "SLURM_JOB_CPUS_PER_NODE": "2(x2),1", "LSB_MCPU_HOSTS": "a 2 b 1"}
    for name, value in (variables | {"PBS_NODEFILE": tmp_path / "pbs", "PE_HOSTFILE": tmp_path / "sge"}).items():
        monkeypatch.setenv(name, str(value))
    assert [slot[-1] for slot in allocated_slots("slurm")] == [f"--relative={node}" for node in (0, 1, 2, 0, 1)]
    assert [slot[2] for slot in allocated_slots("pbs")] == ["0", "1", "2"]
    assert [slot[-1] for name in ("lsf", "sge") for slot in allocated_slots(name)] == list("abaaba")


def test_time_limits_are_read_as_slurm_reads_them():
    forms = {"90": 90, "90:30": 91, "2:05:00": 125, "1-2": 1560, "1-2:05": 1565, "1-0:00:01": 1441}
    assert {text: minutes_of(text) for text in forms} == forms
