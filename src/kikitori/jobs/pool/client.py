"""Running a stage's tasks on a pool."""

import contextlib
import operator
import pickle
import time
import uuid
from collections.abc import Sequence
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

import cloudpickle
from distributed import Client, KilledWorker, wait

from kikitori.errors import KikitoriError
from kikitori.jobs.pool.handle import ADDRESS, FAILURE
from kikitori.jobs.pool.settings import configure, keep_quiet, keys_of
from kikitori.jobs.pool.worker import run_job, stop_jobs
from kikitori.jobs.progress import Meter
from kikitori.jobs.task import Task

_START_SECONDS = 120
_LOOK_SECONDS = 0.5


class PoolClient:
    def __init__(self, folder: Path) -> None:
        configure()
        keep_quiet()
        self._folder, self._name, self._busy = folder, uuid.uuid4().hex, False
        deadline = time.monotonic() + _START_SECONDS
        while not (folder / ADDRESS).exists():
            self._check(time.monotonic() < deadline)
            time.sleep(0.02)
        try:
            self._client = Client((folder / ADDRESS).read_text().strip(), security=keys_of(folder))
        except OSError:
            self._check(False)

    def close(self) -> None:
        if self._busy and self._client.status == "running":
            with contextlib.suppress(OSError):
                self._client.run(stop_jobs, self._name, on_error="ignore")
        self._client.close()

    def run(self, tasks: Sequence[Task], logs: Sequence[Path], folder: Path, summed: bool) -> list[Any]:
        """Job n goes to the same worker each time, unless another is idle. If `summed`, only the sum comes back."""
        first, self._busy = tasks[0], True
        names = [name for name, own in first.arguments.items() if all(t.arguments.get(name) is own for t in tasks)]
        payload = cloudpickle.dumps((first.function, {name: first.arguments[name] for name in names}))
        # As the result of a task, it reaches each worker once, and can be had again when workers are lost.
        shared, workers = self._client.submit(bytes, payload, pure=False), self._workers()
        futures = []
        for index, (task, log) in enumerate(zip(tasks, logs, strict=True)):
            own = pickle.dumps({name: value for name, value in task.arguments.items() if name not in names})
            arguments = (self._name, shared, own, index + 1, log, folder)
            futures.append(self._submit(workers, index, run_job, *arguments))
        level, stride = futures, 1
        while summed and len(level) > 1:
            pairs, stride = [level[start : start + 2] for start in range(0, len(level), 2)], 2 * stride
            level = [
                self._submit(workers, n * stride, operator.add, *p) if p[1:] else p[0] for n, p in enumerate(pairs)
            ]
        values = self._gather(level, futures, logs)
        self._busy = False
        return values

    def _submit(self, workers: Sequence[str], index: int, function: Any, *arguments: Any) -> Any:
        home = {"workers": [workers[index % len(workers)]], "allow_other_workers": True} if workers else {}
        return self._client.submit(function, *arguments, pure=False, **home)

    def _workers(self) -> list[str]:
        try:
            return sorted(self._client.nthreads())
        except (OSError, RuntimeError):
            self._check(False)
            raise

    def _gather(self, wanted: list[Any], jobs: list[Any], logs: Sequence[Path]) -> list[Any]:
        with Meter(logs[0].name.partition(".")[0], len(jobs)) as meter:
            while not all(own.status == "finished" for own in wanted):
                self._check(self._client.status == "running" and not any(own.cancelled() for own in wanted))
                for job, own in enumerate([*jobs, *wanted]):
                    if own.status == "error":
                        raise _explained(own.exception(), logs[min(job, len(logs) - 1)])
                with contextlib.suppress(TimeoutError, CancelledError):
                    wait(wanted, _LOOK_SECONDS)
                meter.show(sum(own.status == "finished" for own in jobs))
        return list(self._client.gather(wanted))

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
