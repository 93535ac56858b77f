"""A site's settings for Slurm, from conf/cluster.conf."""

import dataclasses
import re
import shlex
from dataclasses import dataclass
from pathlib import Path

from kikitori.errors import KikitoriError
from kikitori.io.text import read_rows
from kikitori.jobs.protocol import Request, positive_option

_REQUEST_OPTIONS = ("mem", "num-threads", "max-jobs-run", "time", "partition", "config")
_LOWEST = {"retries": 0, "file_delay": 0, "array_size": 1}


@dataclass(frozen=True)
class Site:
    partition: str = ""
    mem: str = ""
    time: str = ""
    options: str = ""
    retries: int = 2
    file_delay: int = 60
    array_size: int = 1000

    def sbatch_flags(self, request: Request) -> list[str]:
        """An option of the request goes before the site's."""
        if unknown := [name for name in request.options if name not in _REQUEST_OPTIONS]:
            raise KikitoriError(
                f"slurm.py has no option --{unknown[0]}. Put sbatch's own under 'options' in conf/cluster.conf."
            )
        values = {name: request.options.get(name, getattr(self, name)) for name in ("partition", "mem", "time")}
        if not re.fullmatch(r"(\d+[KMGT]?B?)?", values["mem"], re.IGNORECASE):
            raise KikitoriError(f"'{values['mem']}' is no amount of memory. Write it as 2G or 1500M.")
        threads = f"--cpus-per-task={positive_option(request, 'num-threads', 1)}"
        return [*shlex.split(self.options), threads, *(f"--{name}={value}" for name, value in values.items() if value)]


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
