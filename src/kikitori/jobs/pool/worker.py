"""A worker of a pool: python -m kikitori.jobs.pool.worker ADDRESS --name NAME --keys FOLDER

Its jobs run in a fork, which lasts as long as a stage. So a kernel never holds up the heartbeat, a crash costs the job
and not the worker, and nothing that one stage has cached can reach the next.
"""

import argparse
import asyncio
import os
import pickle
import signal
import sys
import threading
import time
from pathlib import Path
from typing import Any

from distributed import Worker

from kikitori.jobs.machine import limit_threads, manage_memory
from kikitori.jobs.pool.handle import WARM_UP
from kikitori.jobs.pool.settings import CONNECT_SECONDS, configure, keys_of, without_web_server
from kikitori.jobs.task import Killed, Task
from kikitori.jobs.workers import Workers

UNREACHABLE = "# Could not reach the driver"
_LAST_SECONDS = 5  # the signal that ends a worker may reach its fork first

_forks: dict[str, Workers] = {}  # by client
_forks_lock = threading.Lock()


def run_job(client: str, shared: bytes, private: bytes, job: int, log: Path, folder: Path) -> bytes:
    """The result is pickled, so that Dask only has to pass it on."""
    with _forks_lock:
        for other in _forks.keys() - {client}:
            _forks.pop(other).close()
        fork = _forks.setdefault(client, Workers(1))
    try:
        return pickle.dumps(fork.run([_Packed(shared, private)], [log], folder, job)[0], -1)  # type: ignore[list-item]
    except Killed:
        time.sleep(_LAST_SECONDS)
        raise


def add_packed(first: bytes, second: bytes) -> bytes:
    return pickle.dumps(pickle.loads(first) + pickle.loads(second), -1)


class _Packed:
    """A task that only the fork unpacks."""

    def __init__(self, shared: bytes, private: bytes) -> None:
        self.parts, self.arguments = (shared, private), dict[str, Any]()

    def __reduce__(self) -> tuple[Any, ...]:
        return unpack, self.parts


def unpack(shared: bytes, private: bytes) -> Task:
    function, arguments = pickle.loads(shared)
    return Task(function, arguments | pickle.loads(private))


def stop_jobs(client: str) -> None:
    with _forks_lock:
        if fork := _forks.get(client):
            fork.interrupt()


async def _serve(address: str, name: str, keys: Path) -> None:
    try:
        worker = await Worker(
            address,
            name=name,
            nthreads=1,
            memory_limit=0,
            security=keys_of(keys),
            dashboard=False,
            dashboard_address="127.0.0.1:0",
            death_timeout=CONNECT_SECONDS,
        )
    except (OSError, RuntimeError) as error:
        sys.exit(f"{UNREACHABLE} at {address}: {error}")
    without_web_server(worker)
    await worker.finished()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("address")
    parser.add_argument("--name", required=True)
    parser.add_argument("--keys", type=Path, required=True)
    arguments = parser.parse_known_args()[0]  # dask-jobqueue adds limits, which do not apply
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    limit_threads()
    manage_memory()
    configure()
    if warm_up := pickle.loads((arguments.keys / WARM_UP).read_bytes()):
        warm_up()
    asyncio.run(_serve(arguments.address, arguments.name, arguments.keys))
    os._exit(0)  # without waiting for a job whose result nobody wants


if __name__ == "__main__":
    main()
