#!/usr/bin/env python3
"""Run jobs on this machine: run.py [--max-jobs-run N] [JOB=1:N] LOG COMMAND ...

JOB is replaced by each job's number in the log's name and in the command. Options that are meant for a cluster, such
as --mem, are accepted and ignored. When this script is the whole of $cmd, the stages use warm workers in its place.
"""

import sys

from kikitori.driver.console import command
from kikitori.jobs.protocol import parse_request, require_success
from kikitori.jobs.shell import run_request


def main() -> None:
    if sys.argv[1:] in (["-h"], ["--help"]):
        print(__doc__)
        return
    with command():
        request = parse_request(sys.argv[1:])
        require_success(request, run_request(request))


if __name__ == "__main__":
    main()
