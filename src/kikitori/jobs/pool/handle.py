"""Starting a pool, finding the one that the driver has started, and ending it."""

import contextlib
import importlib.util
import os
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from kikitori.base.errors import KikitoriError
from kikitori.io.files import remove
from kikitori.jobs.cluster import options_of, site_of
from kikitori.jobs.processes import end_group, start_child

SCHEDULERS = ("slurm", "sge", "pbs", "lsf")
ADDRESS, FAILURE = "address", "failure"  # what the keeper writes into the pool's folder
WARM_UP = "warm-up"  # a pickled function in that folder, which each worker calls once
_VARIABLE = "KIKITORI_POOL"


def is_pool(command: Sequence[str]) -> bool:
    return bool(command) and Path(command[0]).name == "workers.py"


def check_pool(command: Sequence[str]) -> None:
    if len(command) < 2 or command[1] not in SCHEDULERS:
        raise KikitoriError(f"workers.py needs a scheduler first, one of {', '.join(SCHEDULERS)}: 'workers.py slurm'.")
    site_of(command).resources(options_of(command))
    if not all(map(importlib.util.find_spec, ("distributed", "dask_jobqueue", "cryptography"))):
        raise KikitoriError("workers.py needs Dask: pip install 'kikitori[cluster]'. Or use --cmd slurm.py.")


@contextlib.contextmanager
def running_pool(
    command: Sequence[str], count: int, logs: Path, warm_up: Callable[[], object] | None = None
) -> Iterator[Path]:
    """Its private folder. The processes that start meanwhile use it too. It does not wait for a worker.

    Each worker calls `warm_up` before its first job, so that what this loads need not be loaded again for each stage.
    """
    if os.environ.get(_VARIABLE) and Path(os.environ[_VARIABLE]).is_dir():
        yield Path(os.environ[_VARIABLE])
        return
    check_pool(command)
    logs.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix=".workers-", dir=logs.absolute()))
    keeper = None
    try:
        if folder.stat().st_mode & 0o077:
            raise KikitoriError(f"{logs} cannot keep the workers' keys private. Use another --work, or slurm.py.")
        (folder / WARM_UP).write_bytes(pickle.dumps(warm_up))
        keeper = start_child([sys.executable, "-m", "kikitori.jobs.pool.keeper", str(folder), str(count), *command])
        os.environ[_VARIABLE] = str(folder)
        import kikitori.jobs.pool.client  # noqa: F401 (once, for all the stages that are forked)

        yield folder
    finally:
        os.environ.pop(_VARIABLE, None)
        if keeper:
            end_group(keeper)
        remove(folder)


@contextlib.contextmanager
def open_client(command: Sequence[str], count: int, logs: Path) -> Iterator[Any]:
    with running_pool(command, count, logs) as folder:
        from kikitori.jobs.pool.client import PoolClient

        with contextlib.closing(PoolClient(folder)) as client:
            yield client
