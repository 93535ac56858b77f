"""Keeping a pool at its size: python -m kikitori.jobs.pool.keeper FOLDER COUNT workers.py SCHEDULER [options]"""

import asyncio
import contextlib
import itertools
import logging
import os
import signal
import socket
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import dask
from distributed import Scheduler

from kikitori.base.errors import KikitoriError, counted, describe_os_error
from kikitori.io.files import remove, write_lines
from kikitori.jobs.cluster import options_of, site_of
from kikitori.jobs.machine import manage_memory
from kikitori.jobs.pool.handle import ADDRESS, FAILURE
from kikitori.jobs.pool.launchers import Launcher, Plan, choose_launcher
from kikitori.jobs.pool.settings import CONNECT_SECONDS, configure, keep_quiet, keys_of, make_keys, without_web_server
from kikitori.jobs.pool.worker import UNREACHABLE
from kikitori.jobs.progress import ERASE_LINE

log = logging.getLogger("kikitori.jobs.pool.keeper")

_LOOK_SECONDS = 0.25
_START_SECONDS = 10 * CONNECT_SECONDS  # from a worker's first line to its arrival; imports may be slow on a shared disk
_TELL_SECONDS = (60, 600)


@dataclass
class _Asked:
    started: float = 0.0  # when its log was first seen
    arrived: bool = False


class Keeper:
    def __init__(self, scheduler: Scheduler, plan: Plan, launcher: Launcher, count: int) -> None:
        self._scheduler = scheduler
        self._plan = plan
        self._launcher = launcher
        self._count = min(count, launcher.limit)
        self._asked: dict[str, _Asked] = {}
        self._numbers = itertools.count(1)
        self._failures = 0  # of workers that never arrived, since the last one that did
        self._tell_at = time.monotonic() + _TELL_SECONDS[0]

    async def tend(self) -> None:
        """Ask for those that are missing, and write off those that are gone."""
        wanted = self._count - len(self._asked) if self._failures <= self._plan.site.retries else 0
        while wanted > 0 and (names := await self._launcher.start([self._new_name() for _ in range(wanted)])):
            self._asked |= {name: _Asked() for name in names}
            wanted -= len(names)
        ended = await self._launcher.ended([name for name, request in self._asked.items() if not request.arrived])
        present = {worker.name for worker in self._scheduler.workers.values()}
        now = time.monotonic()
        for name, request in list(self._asked.items()):
            if name in present:
                self._failures, request.arrived = self._failures * request.arrived, True
            elif request.arrived:
                log.info("The worker %s is gone, and another is asked for.", name)
                await self._write_off(name)
            elif text := self._log_of(name):
                request.started = request.started or now
                if name in ended or UNREACHABLE in text or now - request.started > _START_SECONDS:
                    await self._never_arrived(name, text, bool(present))
            elif name in ended:
                await self._never_arrived(name, "", bool(present))
        if not present and now > self._tell_at:
            self._tell_at = now + _TELL_SECONDS[1]
            log.info("Waiting for the first of %s to leave the queue.", counted(self._count, "worker"))

    def _new_name(self) -> str:
        return f"worker{next(self._numbers)}"

    def _log_of(self, name: str) -> str:
        path = self._plan.logs / f"{name}.log"
        return path.read_text(errors="replace") if path.exists() else ""

    async def _write_off(self, name: str) -> None:
        del self._asked[name]
        await self._launcher.stop(name)

    async def _never_arrived(self, name: str, text: str, others_work: bool) -> None:
        await self._write_off(name)
        self._failures += 1
        if UNREACHABLE in text:
            problem = (
                f"The worker {name} cannot reach the driver at {self._plan.address}. Set 'host' in conf/cluster.conf "
                "to a name of this machine that the nodes know, or run inside an allocation. Or use --cmd slurm.py, "
                "which needs no network."
            )
        else:
            problem = f"The worker {name} ended before it arrived; see {self._plan.logs}. Or try --cmd slurm.py."
            problem += "".join(f"\n    {line}" for line in text.splitlines()[-8:])
        if not others_work and (UNREACHABLE in text or self._failures > self._plan.site.retries):
            raise KikitoriError(problem)
        log.warning("%s", problem)


async def _keep(folder: Path, count: int, words: list[str], stopped: asyncio.Event) -> None:
    site, logs = site_of(words), folder.parent / "workers"
    logs.mkdir(exist_ok=True)
    for stale in logs.glob("worker*"):
        stale.unlink()
    keep_quiet(logs / "scheduler.log")
    make_keys(folder)
    dask.config.set({"distributed.scheduler.allowed-failures": site.retries})
    scheduler = await Scheduler(
        protocol="tls",
        host="0.0.0.0",
        port=0,
        security=keys_of(folder),
        dashboard=False,
        dashboard_address="127.0.0.1:0",
    )
    without_web_server(scheduler)
    write_lines(folder / ADDRESS, [f"tls://{socket.gethostname()}:{scheduler.port}"])
    address = f"tls://{site.host or socket.gethostname()}:{scheduler.port}"
    plan = Plan(words[1], site, options_of(words), address, folder, logs)
    launcher = choose_launcher(plan)
    keeper = Keeper(scheduler, plan, launcher, count)
    try:
        while not stopped.is_set():
            await keeper.tend()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(stopped.wait(), _LOOK_SECONDS)
    finally:
        await launcher.stop()


async def _main(folder: Path, count: int, words: list[str]) -> None:
    stopped = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, stopped.set)
    try:
        await _keep(folder, count, words, stopped)
    except (KikitoriError, OSError) as error:
        write_lines(folder / FAILURE, [describe_os_error(error) if isinstance(error, OSError) else str(error)])
        await stopped.wait()
    remove(folder)  # even if the driver was killed
    os._exit(0)  # Dask would take seconds to wind down


if __name__ == "__main__":
    logging.getLogger("kikitori").addHandler(handler := logging.StreamHandler())
    logging.getLogger("kikitori").setLevel(logging.INFO)
    handler.setFormatter(logging.Formatter(ERASE_LINE * sys.stderr.isatty() + "  %(message)s"))
    configure()
    manage_memory()
    asyncio.run(_main(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3:]))
