"""Running a stage's tasks on a pool."""

import contextlib
import pickle
import time
import uuid
from collections.abc import Sequence
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

import cloudpickle
from distributed import Client, KilledWorker, wait
from distributed.versions import get_versions

from kikitori.base.errors import KikitoriError
from kikitori.jobs.pool.handle import ADDRESS, FAILURE
from kikitori.jobs.pool.settings import configure, keep_quiet, keys_of
from kikitori.jobs.pool.worker import add_packed, run_job, stop_jobs
from kikitori.jobs.progress import Meter
from kikitori.jobs.task import Task

_START_SECONDS = 120
_LOOK_SECONDS = 0.5
_FEW = 2  # jobs; so many are served sooner by the driver than by one another

get_versions()  # each connection needs what this imports, and each stage is a fork


class PoolClient:
    def __init__(self, folder: Path) -> None:
        configure()
        keep_quiet()
        self._folder = folder
        self._name = uuid.uuid4().hex
        self._busy = False
        deadline = time.monotonic() + _START_SECONDS
        while not (folder / ADDRESS).exists():
            self._check(time.monotonic() < deadline)
            time.sleep(0.02)
        try:
            address = (folder / ADDRESS).read_text().strip()
            self._client = Client(address, security=keys_of(folder), direct_to_workers=True)
        except OSError:
            self._check(False)
        self._client.scheduler_comm.interval = 0  # Dask would hold a step's second task back, to send more with it
        self._look_for_workers()

    def close(self) -> None:
        if self._busy and self._client.status == "running":
            with contextlib.suppress(OSError):
                self._client.run(stop_jobs, self._name, on_error="ignore")
        self._client.close()

    def run(self, tasks: Sequence[Task], logs: Sequence[Path], folder: Path, summed: bool) -> list[Any]:
        """Job n goes to the same worker each time, unless another is idle. If `summed`, the workers add up."""
        first, self._busy = tasks[0], True
        names = [name for name, value in first.arguments.items() if all(t.arguments.get(name) is value for t in tasks)]
        payload = cloudpickle.dumps((first.function, {name: first.arguments[name] for name in names}))
        # As the result of a task, it reaches each worker once, and can be had again when workers are lost.
        shared = self._client.submit(bytes, payload, pure=False) if len(tasks) > _FEW else payload
        futures = []
        for index, (task, log) in enumerate(zip(tasks, logs, strict=True)):
            private = pickle.dumps({name: value for name, value in task.arguments.items() if name not in names})
            arguments = (self._name, shared, private, index + 1, log, folder)
            futures.append(self._submit(index, run_job, *arguments))
        level, stride = futures, 1
        while summed and len(level) > 1 and len(tasks) > _FEW:
            pairs, stride = [level[start : start + 2] for start in range(0, len(level), 2)], 2 * stride
            level = [self._submit(n * stride, add_packed, *p) if p[1:] else p[0] for n, p in enumerate(pairs)]
        values = self._gather(level, futures, logs)
        self._busy = False
        return values

    def _submit(self, index: int, function: Any, *arguments: Any) -> Any:
        workers = self._workers
        home = {"workers": [workers[index % len(workers)]], "allow_other_workers": True} if workers else {}
        return self._client.submit(function, *arguments, pure=False, **home)

    def _look_for_workers(self) -> None:
        try:
            self._workers = sorted(self._client.nthreads())
        except (OSError, RuntimeError):
            self._check(False)
            raise

    def _gather(self, wanted: list[Any], jobs: list[Any], logs: Sequence[Path]) -> list[Any]:
        with Meter(logs[0].name.partition(".")[0], len(jobs)) as meter:
            while not all(future.status == "finished" for future in wanted):
                self._check(self._client.status == "running" and not any(future.cancelled() for future in wanted))
                for job, future in enumerate([*jobs, *wanted]):
                    if future.status == "error":
                        raise _explained(future.exception(), logs[min(job, len(logs) - 1)])
                self._look_for_workers()
                with contextlib.suppress(TimeoutError, CancelledError):
                    wait(wanted, _LOOK_SECONDS)
                meter.show(sum(future.status == "finished" for future in jobs))
        return [pickle.loads(result) for result in self._client.gather(wanted)]

    def _check(self, alive: bool) -> None:
        if (self._folder / FAILURE).exists():
            raise KikitoriError((self._folder / FAILURE).read_text().strip())
        if not alive:
            raise KikitoriError(
                f"The workers' scheduler has ended; see {self._folder.parent / 'workers'}. Run again to resume."
            )


def _explained(error: BaseException, log: Path) -> BaseException:
    if isinstance(error, KilledWorker):
        return KikitoriError(
            f"The job with the log {log} lost its worker {error.allowed_failures + 1} times. Give the workers more "
            "time or memory in conf/cluster.conf, or raise --nj, and run again to resume."
        )
    return error
