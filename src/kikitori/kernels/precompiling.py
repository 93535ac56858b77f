"""Compiling a command's kernels side by side, the first time that it runs with this cache and this kind of CPU.

kernels.json lists their signatures, the slowest first; utils/list_kernels.py writes it. A kernel that it lacks is
compiled when it is first called.
"""

import contextlib
import functools
import json
import logging
import pkgutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite.binding import get_host_cpu_name
from numba import types
from numba.np.numpy_support import as_dtype

from kikitori.io.files import write_lines
from kikitori.jobs.machine import available_cores
from kikitori.jobs.runner import Jobs
from kikitori.kernels import cache
from kikitori.kernels.dependencies import dependency_digest

log = logging.getLogger(__name__)

LISTING = Path(__file__).with_name("kernels.json")
_MOST_JOBS = 8  # by then the slowest kernel sets the time
_STALE = (ImportError, AttributeError, IndexError, TypeError, numba.NumbaError)  # a kernel was edited since its listing


def compile_ahead(task: str, job_count: int) -> None:
    """With one job, it only says why the task will be slow, and leaves the compiling ahead to a later run."""
    count = min(job_count, available_cores(), _MOST_JOBS)
    announced = marks_folder(task) / f"announced-{get_host_cpu_name()}"
    done = marks_folder(task) / f"compiled-{get_host_cpu_name()}"
    if done.exists() or (announced.exists() and count == 1):
        return
    if not announced.exists():
        log.info("Compiling what this command needs, once for this machine. That can take half a minute.")
    if count > 1:
        numba.njit(lambda size: np.zeros(size))(1)  # the compiler starts once, and not in each job
        entries = [{"name": name, "arguments": arguments} for name, arguments in _listed(task)]
        with tempfile.TemporaryDirectory() as folder, Jobs(count) as jobs:
            jobs.map(Path(folder) / "compiling", _compile, entries)
    with contextlib.suppress(OSError):
        write_lines(done if count > 1 else announced, [])


@functools.cache
def marks_folder(task: str) -> Path:
    """For files that note what has been compiled. It is another one after any change to the task's kernels."""
    kernels = []
    for name, _ in _listed(task):
        with contextlib.suppress(*_STALE):
            kernels.append(pkgutil.resolve_name(name))
    return cache.KERNEL_CACHE / f"{task}-{dependency_digest(str(_listed(task)), kernels)}"


def load_ahead(task: str) -> Iterator[None]:
    """One step for each kernel that is compiled already. Forks then need not each load it for themselves.

    In the AN4 baseline, that saves 180 loads and 1.7 s of CPU.
    """
    for name, arguments in _listed(task):
        with contextlib.suppress(*_STALE):
            pkgutil.resolve_name(name).load(tuple(map(type_from, arguments)))
        yield


def _listed(task: str) -> Any:
    """Pairs of a kernel's name and its arguments' types."""
    return json.loads(LISTING.read_bytes())[task]


def _compile(name: str, arguments: list[Any]) -> None:
    with contextlib.suppress(*_STALE):
        pkgutil.resolve_name(name).compile(tuple(map(type_from, arguments)))


def described(kind: Any) -> Any:
    """A numba type as JSON."""
    if hasattr(kind, "instance_class"):  # a named tuple
        return {f"{kind.instance_class.__module__}:{kind.instance_class.__name__}": list(map(described, kind))}
    if isinstance(kind, types.Array):
        element = as_dtype(kind.dtype)
        return [element.descr if element.names else element.name, kind.ndim, kind.layout, not kind.mutable]
    return as_dtype(kind).name


def type_from(description: Any) -> Any:
    if isinstance(description, dict):
        ((name, fields),) = description.items()
        return types.BaseTuple.from_types(list(map(type_from, fields)), pkgutil.resolve_name(name))
    if isinstance(description, list):
        element, *form = description
        element = element if isinstance(element, str) else list(map(tuple, element))
        return types.Array(numba.from_dtype(np.dtype(element)), *form)
    return numba.from_dtype(np.dtype(description))
