"""The decorators for numba kernels, and where their machine code is cached."""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from kikitori.io.files import cache_directory

Function = TypeVar("Function", bound=Callable[..., Any])

# numba notices an edit only in a kernel's own file. These files are compiled into kernels elsewhere.
_SHARED_SOURCES = ("compiled.py", *(f"hmm/{name}.py" for name in ("simd", "scores", "graph", "tree", "hashing", "dag")))


CACHE_ROOT = os.environ.get("NUMBA_CACHE_DIR") or str(cache_directory())


def _kernel_cache() -> str:
    """A writable folder, also for a read-only install or home. numba keys its entries by CPU model."""
    digest = hashlib.sha256(b"".join((Path(__file__).parent / name).read_bytes() for name in _SHARED_SOURCES))
    folder = Path(CACHE_ROOT) / f"kernels-{digest.hexdigest()[:12]}"
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return str(folder) if os.access(folder, os.W_OK) else tempfile.mkdtemp(prefix="kikitori-")


_CACHE = _kernel_cache()


def _compile(function: Function, **options: Any) -> Function:
    settings: Any = numba.config
    previous, settings.CACHE_DIR = settings.CACHE_DIR, _CACHE
    try:
        return cast(Function, numba.njit(cache=True, error_model="numpy", **options)(function))
    finally:
        settings.CACHE_DIR = previous


def kernel(function: Function) -> Function:
    return _compile(function)


def hot_kernel(function: Function) -> Function:
    """A kernel that allocates nothing, and so needs no reference counting in its inner loops."""
    return _compile(function, _nrt=False)


def inline_kernel(function: Function) -> Function:
    return _compile(function, inline="always")
