"""The decorators for numba kernels, and the cache of their machine code."""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, serialize, types
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys

from kikitori.io.files import atomic_file, cache_directory

Function = TypeVar("Function", bound=Callable[..., Any])

# A kernel's entry depends on its own file, and on these, which are compiled into kernels elsewhere.
_SHARED_SOURCES = (
    "kernels/compiled.py",
    "kernels/simd.py",
    *(f"hmm/{name}.py" for name in ("scores", "graph", "tree", "hashing", "dag")),
)
_CHECKSUM_BYTES = 32

CACHE_ROOT = os.environ.get("NUMBA_CACHE_DIR") or str(cache_directory())


@functools.cache
def _digest(*paths: Path) -> str:
    versions = f"{numba.__version__} {sys.version}".encode()
    return hashlib.sha256(b"".join([versions, *(path.read_bytes() for path in paths)])).hexdigest()[:12]


def _kernel_cache() -> Path:
    """A writable folder, also for a read-only install or home."""
    name = f"kernels-{_digest(*(Path(__file__).parents[1] / name for name in _SHARED_SOURCES))}"
    for folder in (Path(CACHE_ROOT), Path(tempfile.gettempdir()) / f"kikitori-{os.getuid()}"):
        with contextlib.suppress(OSError):
            folder.mkdir(0o700, parents=True, exist_ok=True)
            if folder == Path(CACHE_ROOT) or folder.lstat().st_uid == os.getuid():  # others can write to /tmp too
                (folder / name).mkdir(exist_ok=True)
                if os.access(folder / name, os.W_OK):
                    return folder / name
    return Path(tempfile.mkdtemp(prefix="kikitori-"))


KERNEL_CACHE = _kernel_cache()


class _Unpickler(pickle.Unpickler):
    """An entry names the module of each of numba's helpers that it holds, for globals that machine code never reads.

    Importing those would bring in half of the compiler, and scipy.linalg.
    """

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if (module, name) != ("numba.core.environment", "_rebuild_env"):
            return found
        return lambda home, *rest: found("numba" if home.startswith("numba.") else home, *rest)


class _Entries:
    """One checksummed file for each signature and CPU model, in place of numba's index.

    Jobs that update that index at the same time can leave it pointing at code for another signature or another CPU.
    """

    def __init__(self, function: Callable[..., Any], variant: str) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}.{variant}"
        self._source = _digest(Path(function.__code__.co_filename))

    def _path(self, key: Any) -> Path:
        return KERNEL_CACHE / f"{self._name}-{hashlib.sha256(f'{self._source} {key}'.encode()).hexdigest()[:24]}"

    def load(self, key: Any) -> Any:
        with contextlib.suppress(OSError):
            data = self._path(key).read_bytes()
            if hashlib.sha256(data[_CHECKSUM_BYTES:]).digest() == data[:_CHECKSUM_BYTES]:
                return _Unpickler(io.BytesIO(data[_CHECKSUM_BYTES:])).load()
        return None

    def save(self, key: Any, entry: Any) -> None:
        data = serialize.dumps(entry)
        with contextlib.suppress(OSError), atomic_file(self._path(key)) as file:
            file.write(hashlib.sha256(data).digest() + data)


class _Cache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any], variant: str) -> None:
        settings: Any = numba.config
        previous, settings.CACHE_DIR = settings.CACHE_DIR, str(KERNEL_CACHE)
        try:
            super().__init__(function)
        finally:
            settings.CACHE_DIR = previous
        self._cache_file: Any = _Entries(function, variant)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Machine code needs only numba's runtime. The compiler takes 0.4 s to load, and can wait for a miss."""
        rtsys.initialize(target_context)
        return cast(Any, self)._load_overload(sig, target_context)


class _Inner(CPUDispatcher):
    """A kernel as other kernels call it: no wrapper for Python, and no variant for each constant or kind of integer."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, targetoptions={**options, "no_cpython_wrapper": True})
        self._cache = _Cache(function, "inner")

    def get_call_template(self, args: Any, kws: Any) -> Any:
        plain = map(types.unliteral, args)
        return super().get_call_template(tuple(types.int64 if own == types.int32 else own for own in plain), kws)


class _Kernel(CPUDispatcher):
    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, targetoptions=options)
        self._cache = _Cache(function, "outer")

    def load(self, signature: tuple[Any, ...]) -> None:
        """From the cache, if it is there."""
        if signature not in self.overloads and (found := self._cache.load_overload(signature, self.targetctx)):
            self.targetctx.insert_user_function(found.entry_point, found.fndesc, [found.library])
            self.add_overload(found)

    @functools.cached_property
    def _inner(self) -> _Inner:
        return _Inner(self.py_func, self.targetoptions)

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self._inner)


def _compile(function: Function, **options: Any) -> Function:
    return cast(
        Function, _Kernel(function, {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True} | options)
    )


def kernel(function: Function) -> Function:
    return _compile(function)


def hot_kernel(function: Function) -> Function:
    """A kernel that allocates nothing, and so needs no reference counting in its inner loops."""
    return _compile(function, _nrt=False)


def loop_body(function: Function) -> Function:
    """A hot kernel that LLVM puts into its caller. Passing it a few tuples of arrays would take as long as its work."""
    return _compile(function, _nrt=False, forceinline=True)


def inline_kernel(function: Function) -> Function:
    return _compile(function, inline="always")
