#!/usr/bin/env python3
"""Run jobs on Slurm: slurm.py [options] [JOB=1:N] LOG COMMAND ...

JOB is replaced by each job's number in the log's name and in the command.

  --mem 2G  --time 4:00:00  --partition NAME   for each job, in place of the site's settings
  --num-threads N                              cores for each job
  --max-jobs-run N                             jobs that may run at once
  --config FILE                                the site's settings (default: conf/cluster.conf)
"""

import sys
from pathlib import Path

from kikitori.driver.console import command
from kikitori.jobs.cluster import read_site
from kikitori.jobs.protocol import parse_request, require_success
from kikitori.jobs.slurm import SlurmRun


def main() -> None:
    if sys.argv[1:] in (["-h"], ["--help"]):
        print(__doc__)
        return
    with command():
        request = parse_request(sys.argv[1:])
        site = read_site(
            Path(request.options.get("config") or Path(__file__).resolve().parents[1] / "conf/cluster.conf")
        )
        require_success(request, SlurmRun(request, site).run())


if __name__ == "__main__":
    main()
