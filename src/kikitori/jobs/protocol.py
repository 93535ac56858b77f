"""Kaldi's protocol for job commands: `$cmd [options] [JOB=1:N] log command ...`."""

import re
import shlex
from collections.abc import Sequence
from typing import NamedTuple

from kikitori.base.errors import KikitoriError

USAGE = "[--option value ...] [JOB=1:N] LOG COMMAND ..."
STOPPED_MARK = "# Stopped:"  # starts the last line of a log, where a job command says why the job could not finish
_RANGE = re.compile(r"(\w+)=(\d+)(?::(\d+))?")
_BARE_OPTIONS = ("-V",)
_TWO_VALUE_OPTIONS = ("-pe",)


class Request(NamedTuple):
    options: dict[str, str]  # by name, without the dashes
    variable: str  # "" for a single job
    jobs: range
    log: str
    command: str  # a line for bash

    def for_job(self, text: str, job: int) -> str:
        return text.replace(self.variable, str(job)) if self.variable else text


def parse_request(arguments: Sequence[str]) -> Request:
    rest = list(arguments)
    options: dict[str, str] = {}
    variable, jobs = "", range(1, 2)
    while rest:
        if match := _RANGE.fullmatch(rest[0]):
            variable, jobs = match[1], range(int(match[2]), int(match[3] or match[2]) + 1)
            if not jobs or not jobs.start:
                raise KikitoriError(f"{rest[0]}: jobs count upward from 1, as in JOB=1:4.")
            del rest[0]
        elif rest[0].startswith("-"):
            name, equals, value = rest.pop(0).partition("=")
            count = 0 if equals or name in _BARE_OPTIONS else 2 if name in _TWO_VALUE_OPTIONS else 1
            options[name.lstrip("-")] = value or " ".join(rest[:count])
            del rest[:count]
        else:
            break
    if len(rest) < 2:
        raise KikitoriError(f"Expected: {USAGE}")
    if len(jobs) > 1 and variable not in rest[0]:
        raise KikitoriError(f"{rest[0]}: the jobs would share one log. Put {variable} in its name.")
    return Request(options, variable, jobs, rest[0], " ".join(map(_shell_word, rest[1:])))


def _shell_word(argument: str) -> str:
    """By the protocol, an argument without spaces is shell syntax (so `|` is a pipe), and one with spaces is a word."""
    return shlex.quote(argument) if not argument or re.search(r"\s", argument) else argument


def positive_option(request: Request, name: str, default: int) -> int:
    value = request.options.get(name, str(default))
    if not value.isdecimal() or not int(value):
        raise KikitoriError(f"--{name} {value}: give a whole number above 0.")
    return int(value)


def require_success(request: Request, failed: Sequence[int]) -> None:
    if failed:
        log = request.for_job(request.log, failed[0])
        raise KikitoriError(f"{len(failed)} of {len(request.jobs)} jobs failed. See {log}.")
