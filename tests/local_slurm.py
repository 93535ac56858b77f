"""A Slurm of one node on loopback, in a scratch folder."""

import contextlib
import os
import socket
import subprocess

from helpers import wait_until


def queue(cluster, *flags):
    words = ["squeue", "-a", "-h", "-r", "-o%i", *flags]
    return subprocess.run(words, env=cluster, capture_output=True, text=True, check=True).stdout.split()


def submissions(cluster):
    """How many the controller has taken so far."""
    words = ["squeue", "-a", "-h", "-tall", "-o%F"]
    return len(set(subprocess.run(words, env=cluster, capture_output=True, text=True, check=True).stdout.split()))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextlib.contextmanager
def running_slurm(folder):
    """Yields the environment for its clients."""
    host = socket.gethostname().partition(".")[0]
    settings = {
        "ClusterName": "kikitori",
        "SlurmctldHost": f"{host}(127.0.0.1)",
        "SlurmctldPort": free_port(),
        "SlurmdPort": free_port(),
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
        "AuthInfo": f"socket={folder}/socket",
        "ProctrackType": "proctrack/linuxproc",
        "TaskPlugin": "task/none",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU",
        "SchedulerParameters": "batch_sched_delay=0,sched_min_interval=0",
        "SlurmdParameters": "config_overrides",
        "StateSaveLocation": folder,
        "SlurmdSpoolDir": folder / "spool",
        "SlurmctldPidFile": folder / "controller.pid",
        "SlurmdPidFile": folder / "node.pid",
        "NodeName": f"{host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=2000",
        "PartitionName": "main Nodes=ALL Default=YES",
    }
    (folder / "spool").mkdir()
    others = "PartitionName=hidden Nodes=ALL Hidden=YES\nPartitionName=short Nodes=ALL MaxTime=1\n"
    (folder / "slurm.conf").write_text("".join(f"{key}={value}\n" for key, value in settings.items()) + others)
    (folder / "key").write_bytes(os.urandom(128))
    (folder / "key").chmod(0o400)
    environment = {**os.environ, "SLURM_CONF": str(folder / "slurm.conf")}
    munge = [
        "munged",
        "-F",
        "-f",
        f"--socket={folder}/socket",
        *(f"--{n}-file={folder}/{n}" for n in ("key", "pid", "seed")),
    ]
    with (folder / "daemons.log").open("w") as log, contextlib.ExitStack() as stack:
        for command in (munge, ["slurmctld", "-D"], ["slurmd", "-D"]):
            daemon = stack.enter_context(subprocess.Popen(command, env=environment, stdout=log, stderr=log))
            stack.callback(daemon.terminate)
            wait_until((folder / "socket").exists, 20)
        wait_until(
            lambda: (
                "idle"
                in subprocess.run(["sinfo", "-h", "-o%T"], env=environment, capture_output=True, text=True).stdout
            ),
            60,
        )
        yield environment
