"""Getting workers started: from a scheduler's queue, or on the nodes of an allocation that we are in."""

import asyncio
import itertools
import os
import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from dask_jobqueue.lsf import LSFJob
from dask_jobqueue.pbs import PBSJob
from dask_jobqueue.sge import SGEJob
from dask_jobqueue.slurm import SLURMJob

from kikitori.base.errors import KikitoriError
from kikitori.io.files import write_lines
from kikitori.jobs.cluster import REFUSAL_REMEDY, Resources, Site, minutes_of
from kikitori.jobs.processes import Child, end_group, start_child
from kikitori.jobs.protocol import Request
from kikitori.jobs.slurm_queue import ENDED, Place, SlurmQueue
from kikitori.jobs.task import exports

_DEFAULT_MEMORY = "2GiB"  # dask-jobqueue insists on one


class Plan(NamedTuple):
    scheduler: str
    site: Site
    request: Request
    address: str
    folder: Path  # the pool's own
    logs: Path

    def job(self, name: str) -> Any:
        """As dask-jobqueue makes it. For Slurm the resources are flags of sbatch, as they are in slurm.py."""
        kind = {"slurm": SLURMJob, "sge": SGEJob, "pbs": PBSJob, "lsf": LSFJob}[self.scheduler]
        wanted = self.site.resources(self.request)
        log = shlex.quote(str(self.logs / f"{name}.log"))
        return kind(
            self.address,
            name,
            cores=wanted.threads,
            processes=1,
            memory=f"{wanted.megabytes}MiB" if wanted.mem else _DEFAULT_MEMORY,
            job_name="kikitori",
            python=shlex.quote(sys.executable),
            worker_command="kikitori.jobs.pool.worker",
            worker_extra_args=["--keys", shlex.quote(str(self.folder))],
            job_script_prologue=[f"exec >> {log} 2>&1 < /dev/null", 'echo "# On $(hostname)"', *exports()],
            **_directives(self.scheduler, wanted, self.site.options),
        )

    def script(self, name: str) -> Path:
        write_lines(self.folder / f"{name}.sh", [self.job(name).job_script()])
        return self.folder / f"{name}.sh"


def _directives(scheduler: str, wanted: Resources, options: str) -> dict[str, Any]:
    if scheduler == "slurm":
        return {"job_directives_skip": [""], "job_extra_directives": []}
    hours, minutes = divmod(minutes_of(wanted.time), 60) if wanted.time else (0, 0)
    extra = {"sge": ["-S /bin/bash", "-o /dev/null"], "pbs": ["-j oe", "-o /dev/null"], "lsf": ["-o /dev/null"]}
    skipped = [] if wanted.time else ["h_rt=", "walltime=", "-W "]
    found = {"queue": wanted.partition or None, "walltime": f"{hours}:{minutes:02d}" + ":00" * (scheduler != "lsf")}
    if scheduler == "sge" and wanted.mem:
        found["resource_spec"] = f"mem_free={wanted.megabytes}M"
    return found | {
        "job_directives_skip": skipped,
        "job_extra_directives": extra[scheduler] + [options] * bool(options),
    }


class Launcher(Protocol):
    limit: int  # of workers

    async def start(self, names: Sequence[str]) -> Sequence[str]:
        """Returns those that were asked for now."""

    async def ended(self, names: Sequence[str]) -> Sequence[str]:
        """Those that are known to be over."""

    async def stop(self, name: str | None = None) -> None:
        """One, or all."""


class SlurmLauncher:
    """One job array for all that are asked for together."""

    limit = sys.maxsize

    def __init__(self, plan: Plan) -> None:
        self._plan, self._queue = plan, SlurmQueue(plan.site, plan.site.sbatch_flags(plan.request))
        self._places: dict[str, Place] = {}

    async def start(self, names: Sequence[str]) -> Sequence[str]:
        if not (names := names[: self._queue.room()]):
            return []
        scripts = [self._plan.script(name) for name in names]
        array = await asyncio.to_thread(self._queue.submit, self._plan.folder / f"{names[0]}.array.sh", scripts)
        self._places |= {name: Place(array, index) for index, name in enumerate(names) if array}
        return names if array else []

    async def ended(self, names: Sequence[str]) -> Sequence[str]:
        states = await asyncio.to_thread(self._queue.poll, [self._places[name] for name in names])
        return [name for name in names if states.get(self._places[name]) in ENDED]

    async def stop(self, name: str | None = None) -> None:
        await asyncio.to_thread(self._queue.cancel, self._places[name] if name else None)


class QueueLauncher:
    """One job for each, submitted and cancelled by dask-jobqueue."""

    limit = sys.maxsize

    def __init__(self, plan: Plan) -> None:
        self._plan, self._jobs = plan, dict[str, Any]()

    async def start(self, names: Sequence[str]) -> Sequence[str]:
        job = self._jobs[names[0]] = self._plan.job(names[0])
        try:
            await job.start()
        except FileNotFoundError:
            raise KikitoriError(f"{job.submit_command} is not on PATH. Run on a node that has it.") from None
        except (RuntimeError, ValueError) as error:
            raise KikitoriError(f"{job.submit_command} refused a worker: {error}\n{REFUSAL_REMEDY}") from None
        return names[:1]

    async def ended(self, names: Sequence[str]) -> Sequence[str]:
        return []

    async def stop(self, name: str | None = None) -> None:
        for chosen in [name] if name else list(self._jobs):
            await self._jobs.pop(chosen).close()


class AllocationLauncher:
    """Each slot is the command that runs a program on its node."""

    def __init__(self, plan: Plan, slots: list[list[str]]) -> None:
        self._plan = plan
        self._free = slots
        self.limit = len(slots)
        self._running: dict[str, tuple[list[str], Child]] = {}

    async def start(self, names: Sequence[str]) -> Sequence[str]:
        for name in names:
            slot = self._free.pop(0)
            with (self._plan.logs / f"{name}.launch").open("w") as log:
                self._running[name] = slot, start_child([*slot, "/bin/bash", str(self._plan.script(name))], log=log)
        return names

    async def ended(self, names: Sequence[str]) -> Sequence[str]:
        return [name for name in names if self._running[name][1].poll() is not None]

    async def stop(self, name: str | None = None) -> None:
        stopped = [self._running.pop(chosen) for chosen in ([name] if name else list(self._running))]
        await asyncio.gather(*(asyncio.to_thread(end_group, process) for _, process in stopped))
        self._free += [slot for slot, _ in stopped]


def choose_launcher(plan: Plan) -> Launcher:
    if slots := allocated_slots(plan.scheduler):
        return AllocationLauncher(plan, slots)
    return SlurmLauncher(plan) if plan.scheduler == "slurm" else QueueLauncher(plan)


def allocated_slots(scheduler: str) -> list[list[str]]:
    """One for each core of the allocation that this process is in, the nodes taking turns."""
    get, nodes = os.environ.get, list[tuple[list[str], int]]()
    if scheduler == "slurm" and get("SLURM_JOB_ID") and (listing := get("SLURM_JOB_CPUS_PER_NODE")):
        counts = [int(n) for n, times in re.findall(r"(\d+)(?:\(x(\d+)\))?", listing) for _ in range(int(times or 1))]
        step = ["srun", "--nodes=1", "--ntasks=1", "--overlap", "--whole", "--cpu-bind=none"]
        nodes = [([*step, f"--relative={number}"], count) for number, count in enumerate(counts)]
    elif scheduler == "pbs" and (listing := get("PBS_NODEFILE")):
        lines = Path(listing).read_text().split()
        nodes = [(["pbsdsh", "-n", str(n), "--"], 1 if lines[1:] else int(get("NCPUS", 1))) for n in range(len(lines))]
    elif scheduler == "lsf" and (words := get("LSB_MCPU_HOSTS", "").split()):
        nodes = [(["blaunch", host], int(count)) for host, count in zip(words[::2], words[1::2], strict=True)]
    elif scheduler == "sge" and (listing := get("PE_HOSTFILE")):
        rows = [line.split() for line in Path(listing).read_text().splitlines() if line.strip()]
        nodes = [(["qrsh", "-inherit", row[0]], int(row[1])) for row in rows]
    if len(nodes) == 1 and scheduler != "slurm":  # then we are on it; salloc may leave us on the login node
        nodes = [([], nodes[0][1])]
    turns = itertools.zip_longest(*([command] * count for command, count in nodes))
    return [slot for turn in turns for slot in turn if slot is not None]
