"""Running the jobs of a request as shell commands on this machine."""

import os
import time
from pathlib import Path

from kikitori.jobs.machine import available_cores
from kikitori.jobs.processes import Child, end_group, start_child
from kikitori.jobs.protocol import Request, positive_option


def run_request(request: Request) -> list[int]:
    """Returns the jobs that failed."""
    limit = positive_option(request, "max-jobs-run", available_cores())
    waiting = list(reversed(request.jobs))
    running: dict[int, tuple[int, float, Child]] = {}
    failed = []
    try:
        while waiting or running:
            while waiting and len(running) < limit:
                job = waiting.pop()
                process = _start(request, job)
                running[process.pid] = (job, time.monotonic(), process)
            pid, status = os.wait()
            job, started, process = running.pop(pid)
            process.returncode = os.waitstatus_to_exitcode(status)
            with Path(request.for_job(request.log, job)).open("a") as log:
                print(f"# Ended with status {process.returncode} after {time.monotonic() - started:.2f} s", file=log)
            if process.returncode:
                failed.append(job)
    finally:
        for _, _, process in running.values():
            end_group(process)
    return sorted(failed)


def _start(request: Request, job: int) -> Child:
    command = request.for_job(request.command, job)
    path = Path(request.for_job(request.log, job))
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w") as log:
        print(f"# {command}", file=log, flush=True)
        return start_child(["bash", "-o", "pipefail", "-c", command], log=log)


def run_one(request: Request, job: int, folder: Path, environment: dict[str, str]) -> list[int]:
    """On a worker, as if in the process that made the request."""
    os.chdir(folder)
    os.environ.update(environment)
    return run_request(request._replace(jobs=range(job, job + 1)))
