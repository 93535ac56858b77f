"""A digest of everything that goes into a kernel's machine code.

numba copies into a kernel the kernels that it calls, the constants that it reads and the layout of its named tuples,
whichever files they are in. So the digest follows the kernel's global names, and theirs in turn. It is made from the
objects in memory, and ignores comments, docstrings, line numbers and the names of local variables.
"""

import dis
import functools
import hashlib
import inspect
import sys
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import types
from numba.core.datamodel import default_manager

# These are not followed. Their versions are part of the name of the cache's folder.
_LIBRARIES = {"numba", "llvmlite", "numpy", *sys.stdlib_module_names}
_LOAD_GLOBAL = dis.opmap["LOAD_GLOBAL"]


def dependency_digest(*roots: Any) -> str:
    """The roots may be kernels, numba's types and plain values."""
    texts: list[str] = []
    seen: dict[int, tuple[int, Any]] = {}  # by id: the place of its text, and the object, to keep the id in use
    waiting = list(roots)
    while waiting:
        value = waiting.pop()
        if callable(value):  # it may be reached many times, or from itself
            if id(value) in seen:
                texts.append(f"as {seen[id(value)][0]}")
                continue
            seen[id(value)] = len(texts), value
        text, parts = _describe(value)
        texts.append(f"{text} with {len(parts)}")
        waiting += parts
    return hashlib.sha256("\n".join(texts).encode()).hexdigest()[:24]


def _describe(value: Any) -> tuple[str, list[Any]]:
    """A text that stands for the value, and the other values that it is made of."""
    if isinstance(value, (int, float, str)):
        return repr(value), []
    if isinstance(value, (tuple, list)):
        return "sequence", [type(value), *value]
    if isinstance(value, np.ndarray):
        return f"{value.dtype} {value.shape} {value.strides} {hashlib.sha256(value.tobytes()).hexdigest()}", []
    if isinstance(value, ModuleType):
        return value.__name__, []
    if isinstance(value, types.BaseTuple):  # its text has the types of its fields, but not their names
        return str(value), [getattr(value, "instance_class", None), *getattr(value, "types", ())]
    if isinstance(value, types.Type):
        return str(value), [] if _in_library(type(value).__module__) else [type(default_manager.lookup(value))]
    if not (callable(value) and hasattr(value, "__qualname__")):
        return repr(value), []

    name = f"{getattr(value, '__module__', 'numpy')}.{value.__qualname__}"
    if _in_library(name):
        return name, []
    if isinstance(value, FunctionType):
        text, reached = _describe_code(value.__code__, value)
        return f"{name} {text}", [*reached, value.__defaults__, *(c.cell_contents for c in value.__closure__ or ())]
    if hasattr(value, "_fields"):  # the class of a named tuple
        return f"{name} {value._fields} {value._field_defaults}", []
    if inspect.isclass(value):
        return name, [item for item in vars(value).items() if item[0] == "__init__" or not item[0].startswith("_")]
    # A kernel or an intrinsic.
    return f"{name} {getattr(value, 'targetoptions', '')}", [getattr(value, "__wrapped__", None)]


def _describe_code(code: CodeType, function: FunctionType) -> tuple[str, list[Any]]:
    """Of the function, or of one that is defined inside it."""
    reached = []
    for name in _global_names(code):
        reached.append(value := function.__globals__.get(name))  # None for a builtin
        if isinstance(value, ModuleType) and not _in_library(value.__name__):
            reached += [vars(value)[attribute] for attribute in code.co_names if attribute in vars(value)]
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            reached.append(_describe_code(constant, function))
        else:
            reached.append(None if constant == function.__doc__ else constant)
    return f"{code.co_code.hex()} {code.co_names} {code.co_varnames[: code.co_argcount]}", reached


@functools.cache
def _global_names(code: CodeType) -> list[str]:
    """`dis.get_instructions` would take longer than loading the machine code.

    An instruction's second byte has twice the index of its name, modulo 256.
    """
    instructions = zip(code.co_code[::2], code.co_code[1::2], strict=True)
    indices = {argument // 2 for operation, argument in instructions if operation == _LOAD_GLOBAL}
    return [name for index, name in enumerate(code.co_names) if index % 128 in indices]


def _in_library(dotted_name: str) -> bool:
    return dotted_name.partition(".")[0] in _LIBRARIES
