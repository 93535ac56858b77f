"""The decorators that make a function a kernel: numba compiles it when it is first called, and cache.py keeps it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba.core import types
from numba.core.registry import CPUDispatcher

from kikitori.kernels.cache import CACHE_ROOT, KERNEL_CACHE, KernelCache  # noqa: F401

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    return _compile(function)


def hot_kernel(function: Function) -> Function:
    """A kernel that allocates nothing, and so needs no reference counting in its inner loops."""
    return _compile(function, _nrt=False)


def loop_body(function: Function) -> Function:
    """A hot kernel that LLVM puts into its caller. Passing it a few tuples of arrays would take as long as its work."""
    return _compile(function, _nrt=False, forceinline=True)


def inline_kernel(function: Function) -> Function:
    """A small helper that numba copies into its caller before it infers types."""
    return _compile(function, inline="always")


def _compile(function: Function, **options: Any) -> Function:
    defaults = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    return cast(Function, _Kernel(function, defaults | options))


class _Kernel(CPUDispatcher):
    """A kernel as Python calls it."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, targetoptions=options)
        self._cache = KernelCache(self, _plain_type)

    def load(self, signature: tuple[Any, ...]) -> None:
        """From the cache, if it is there."""
        if signature not in self.overloads and (found := self._cache.load_overload(signature, self.targetctx)):
            self.targetctx.insert_user_function(found.entry_point, found.fndesc, [found.library])
            self.add_overload(found)

    @functools.cached_property
    def _inner(self) -> "_InnerKernel":
        return _InnerKernel(self.py_func, targetoptions={**self.targetoptions, "no_cpython_wrapper": True})

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self._inner)


class _InnerKernel(CPUDispatcher):
    """A kernel as other kernels call it. It needs no wrapper for Python, and so compiles sooner."""

    def __init__(self, function: Callable[..., Any], targetoptions: dict[str, Any]) -> None:
        super().__init__(function, targetoptions=targetoptions)
        self._cache = KernelCache(self, _plain_type)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        return super().get_call_template(tuple(map(_plain_type, args)), kws)


def _plain_type(kind: Any) -> Any:
    """The type of an argument from another kernel. numba would compile a variant for each constant and integer type."""
    kind = types.unliteral(kind)
    return types.int64 if kind == types.int32 else kind
