"""Warm workers on this machine. A job always goes to the same worker, which keeps its data from pass to pass."""

import contextlib
import logging
import multiprocessing
import os
import shlex
import signal
import sys
import time
from collections.abc import Sequence
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

from kikitori.jobs.channel import Channel
from kikitori.jobs.machine import limit_threads
from kikitori.jobs.progress import Meter, share_count
from kikitori.jobs.signals import die_with_parent
from kikitori.jobs.task import Outcome, Task, failure, perform, save_task, task_command

_SECONDS_BETWEEN_LOOKS = 0.3


class Workers:
    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._processes: list[Any] = []
        self._pipes: list[Channel] = []

    def run(self, tasks: Sequence[Task], logs: Sequence[Path], folder: Path, first: int = 1) -> list[Any]:
        """The jobs count from `first`. A failed task is saved in `folder`, so that it can be run again by hand."""
        while len(self._pipes) < min(self._limit, len(tasks)):
            self._start()
        with Meter(logs[0].name.partition(".")[0], share_count(task.arguments for task in tasks)) as meter:
            return self._collect(tasks, logs, folder, first, meter)

    def _collect(
        self, tasks: Sequence[Task], logs: Sequence[Path], folder: Path, first: int, meter: Meter
    ) -> list[Any]:
        values: list[Any] = [None] * len(tasks)
        running: dict[Any, int] = {}

        def submit(index: int) -> None:
            if index < len(tasks):
                pipe = self._pipes[index % self._limit]
                running[pipe] = index
                with contextlib.suppress(ConnectionError):  # a dead worker shows when its answer is read
                    pipe.send((tasks[index], logs[index]))

        for index in range(self._limit):
            submit(index)
        while running:
            while not (ready := wait(list(running), _SECONDS_BETWEEN_LOOKS)):
                meter.show_shares()
            pipe: Any = ready[0]
            index = running.pop(pipe)
            try:
                outcome: Outcome | None = pipe.receive()
            except (EOFError, OSError):
                outcome = None
            if outcome is None or outcome.failed:
                self.close()
                with contextlib.suppress(OSError), logs[index].open("a") as log:  # the disk may be full
                    save_task(folder, index + first, tasks[index])
                    print("# To run it again:", shlex.join(task_command(folder, str(index + first))), file=log)
                raise failure(index + first, logs[index], outcome)
            values[index] = outcome.value
            submit(index + self._limit)
        return values

    def interrupt(self) -> None:
        """From another thread: the job that is running fails."""
        for process in self._processes:
            process.kill()

    def close(self) -> None:
        for process, pipe in zip(self._processes, self._pipes, strict=True):
            process.kill()
            process.join()
            pipe.close()
        self._processes, self._pipes = [], []

    def _start(self) -> None:
        ours, theirs = Channel.pair()
        self._pipes.append(ours)
        sys.stdout.flush()
        process = multiprocessing.get_context("fork").Process(target=_serve, args=(theirs, self._pipes), daemon=True)
        process.start()
        theirs.close()
        self._processes.append(process)


def _serve(pipe: Channel, inherited: Sequence[Channel]) -> None:
    die_with_parent()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C the parent ends the workers
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    for other in inherited:
        other.close()
    sys.stdout, sys.stderr = sys.__stdout__ or sys.stdout, sys.__stderr__ or sys.stderr
    logging.getLogger("kikitori").handlers = [logging.StreamHandler()]  # to the job's log, and not the stage's
    limit_threads()
    where = f"{os.getpid()} on {os.uname().nodename}"
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            task, log = pipe.receive()
            with log.open("wb") as file:  # by descriptor, to catch what C libraries print too
                os.dup2(file.fileno(), 1)
                os.dup2(file.fileno(), 2)
            os.write(1, f"# {task.function.__module__}.{task.function.__name__} in worker {where}\n".encode())
            started = time.monotonic()
            outcome = perform(task)
            sys.stdout.flush()
            os.write(
                1, f"# Ended with status {int(outcome.failed)} after {time.monotonic() - started:.2f} s\n".encode()
            )
            pipe.send(outcome)
