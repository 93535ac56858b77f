"""A site's settings for its scheduler, from conf/cluster.conf."""

import dataclasses
import itertools
import math
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from kikitori.base.errors import KikitoriError
from kikitori.io.text import read_rows
from kikitori.jobs.protocol import Request, parse_request, positive_option

REFUSAL_REMEDY = "Check --cmd, and conf/cluster.conf or its --config."
_REQUEST_OPTIONS = ("mem", "num-threads", "max-jobs-run", "time", "partition", "config")
_LOWEST = {"retries": 0, "file_delay": 0, "array_size": 1, "local_seconds": 0}
_MEGABYTES = {"K": 1 / 1024, "": 1, "M": 1, "G": 1024, "T": 1024**2}
_MEMORY = re.compile(r"(\d+)([KMGT]?)B?", re.IGNORECASE)


class Resources(NamedTuple):
    partition: str
    mem: str
    time: str
    threads: int

    @property
    def megabytes(self) -> int:
        match = _MEMORY.fullmatch(self.mem)
        return math.ceil(int(match[1]) * _MEGABYTES[match[2].upper()]) if match else 0


@dataclass(frozen=True)
class Site:
    partition: str = ""
    mem: str = ""
    time: str = ""
    options: str = ""
    retries: int = 2
    file_delay: int = 60
    array_size: int = 1000
    local_seconds: int = 5
    host: str = ""

    def resources(self, request: Request) -> Resources:
        """An option of the request goes before the site's."""
        if unknown := [name for name in request.options if name not in _REQUEST_OPTIONS]:
            raise KikitoriError(
                f"There is no option --{unknown[0]}. Put the scheduler's own under 'options' in conf/cluster.conf."
            )
        partition, mem, time = (request.options.get(name, getattr(self, name)) for name in Resources._fields[:3])
        if mem and not _MEMORY.fullmatch(mem):
            raise KikitoriError(f"'{mem}' is no amount of memory. Write it as 2G or 1500M.")
        return Resources(partition, mem, time, positive_option(request, "num-threads", 1))

    def sbatch_flags(self, request: Request) -> list[str]:
        *values, threads = self.resources(request)
        named = [f"--{name}={value}" for name, value in zip(Resources._fields, values, strict=False) if value]
        return [*shlex.split(self.options), f"--cpus-per-task={threads}", *named]


def minutes_of(time: str) -> int:
    """Rounded up, from any of the forms that Slurm takes."""
    if not (match := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", time)):
        raise KikitoriError(f"'{time}' is no time limit. Write it as 4:00:00.")
    parts = [int(field) for field in match[2].split(":")]
    hours, minutes, seconds = [*[0] * (not match[1] and len(parts) < 3), *parts, 0, 0][:3]
    return (24 * int(match[1] or 0) + hours) * 60 + minutes + math.ceil(seconds / 60)


def options_of(command: Sequence[str]) -> Request:
    """From the words of a $cmd of ours."""
    request = parse_request([*itertools.dropwhile(lambda word: not word.startswith("-"), command[1:]), "log", "true"])
    if request.log != "log":
        raise KikitoriError(f"--cmd: '{request.log}' is no option. See {Path(command[0]).name} --help.")
    return request


def site_of(command: Sequence[str]) -> Site:
    default = Path(command[0]).resolve().parents[1] / "conf/cluster.conf"
    return read_site(Path(options_of(command).options.get("config") or default))


def read_site(path: Path) -> Site:
    values, names = {}, [field.name for field in dataclasses.fields(Site)]
    for row in read_rows(path, None):
        name, equals, text = (part.strip() for part in row.text.partition("="))
        if row.text.startswith("#"):
            continue
        if not equals or name not in names:
            raise row.error(f"expected 'key = value', with one of the keys {', '.join(names)}.")
        try:
            words = shlex.split(" ".join(text.split()), comments=True)
        except ValueError:
            raise row.error("a quotation mark is not closed. Close it.") from None
        value = shlex.join(words) if name == "options" else " ".join(words)
        if name in _LOWEST and not (value.isdecimal() and int(value) >= _LOWEST[name]):
            raise row.error(f"{name} must be a whole number, at least {_LOWEST[name]}.")
        values[name] = int(value) if name in _LOWEST else value
    return Site(**values)  # type: ignore[arg-type]
