#!/usr/bin/env python3
"""Run jobs on workers that last for the whole run: workers.py slurm|sge|pbs|lsf [options] [JOB=1:N] LOG COMMAND ...

As --cmd, it asks the scheduler for --nj workers. Called by a stage script, it runs the command on those; called alone,
on workers of its own. JOB is replaced by each job's number in the log's name and in the command.

  --mem 2G  --time 4:00:00  --partition NAME   for each worker, in place of the site's settings
  --config FILE                                the site's settings (default: conf/cluster.conf)
"""

import os
import sys
from pathlib import Path

from kikitori.driver.console import command
from kikitori.jobs.pool.handle import check_pool
from kikitori.jobs.protocol import parse_request, require_success
from kikitori.jobs.runner import Jobs
from kikitori.jobs.shell import run_one


def main() -> None:
    if sys.argv[1:] in (["-h"], ["--help"]):
        print(__doc__)
        return
    with command():
        check_pool(words := [__file__, *sys.argv[1:2]])
        request = parse_request(sys.argv[2:])
        words += [f"--{name}={value}" for name, value in request.options.items()]
        logs = Path(request.for_job(request.log, request.jobs[0])).parent
        shared = {"request": request, "folder": Path.cwd(), "environment": dict(os.environ)}
        with Jobs(len(request.jobs), words) as jobs:
            failed = jobs.map(logs / "workers" / "shell", run_one, [{"job": job, **shared} for job in request.jobs])
        require_success(request, [job for jobs in failed for job in jobs])


if __name__ == "__main__":
    main()
