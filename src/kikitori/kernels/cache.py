"""The cache of the kernels' machine code: one file with a checksum for each kernel, signature and CPU model.

numba's own cache looks only at the file that a kernel is in. It also keeps an index, which jobs that compile at the
same time can leave pointing at code for another signature or another CPU.
"""

import contextlib
import hashlib
import io
import os
import pickle
import sys
import tempfile
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, serialize
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

from kikitori.io.files import atomic_file, cache_directory
from kikitori.kernels.dependencies import dependency_digest

_FORMAT_VERSION = 2
_CHECKSUM_BYTES = 32

CACHE_ROOT = os.environ.get("NUMBA_CACHE_DIR") or str(cache_directory())


def _cache_folder() -> Path:
    """A writable folder for this compiler, also with a read-only install or home."""
    versions = (_FORMAT_VERSION, sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    name = f"kernels-{dependency_digest(versions)[:12]}"
    for folder in (Path(CACHE_ROOT), Path(tempfile.gettempdir()) / f"kikitori-{os.getuid()}"):
        with contextlib.suppress(OSError):
            folder.mkdir(0o700, parents=True, exist_ok=True)
            if folder == Path(CACHE_ROOT) or folder.lstat().st_uid == os.getuid():  # others can write to /tmp too
                (folder / name).mkdir(exist_ok=True)
                if os.access(folder / name, os.W_OK):
                    return folder / name
    return Path(tempfile.mkdtemp(prefix="kikitori-"))


KERNEL_CACHE = _cache_folder()


class KernelCache(caching.NullCache):
    """The entries of one kernel. numba calls the two public methods."""

    def __init__(self, kernel: Any, typing_rule: Any) -> None:
        """`typing_rule` is the function that gives the kernels that it calls their signatures."""
        self._kernel = kernel
        self._typing_rule = typing_rule

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            data = self._path(sig).read_bytes()
        except OSError:
            return None
        checksum, entry = data[:_CHECKSUM_BYTES], data[_CHECKSUM_BYTES:]
        if hashlib.sha256(entry).digest() != checksum:
            return None
        # Machine code needs only numba's runtime. The compiler takes 0.4 s to load, and can wait for a miss.
        rtsys.initialize(target_context)
        return CompileResult._rebuild(target_context, *_Unpickler(io.BytesIO(entry)).load())

    def save_overload(self, sig: Any, cres: Any) -> None:
        if not cres.library.has_dynamic_globals:  # such code holds addresses of this process
            entry = serialize.dumps(cres._reduce())
            with contextlib.suppress(OSError), atomic_file(self._path(sig)) as file:
                file.write(hashlib.sha256(entry).digest() + entry)

    def _path(self, signature: Any) -> Path:
        kernel = self._kernel
        cpu = kernel.targetctx.codegen().magic_tuple()
        digest = dependency_digest(kernel, tuple(signature), cpu, self._typing_rule)
        return KERNEL_CACHE / f"{kernel.__module__}.{kernel.__name__}-{digest}"


class _Unpickler(pickle.Unpickler):
    """An entry names the module of each of numba's helpers that it holds, for globals that machine code never reads.

    Importing those would bring in half of the compiler, and scipy.linalg.
    """

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if (module, name) != ("numba.core.environment", "_rebuild_env"):
            return found
        return lambda home, *rest: found("numba" if home.startswith("numba.") else home, *rest)
