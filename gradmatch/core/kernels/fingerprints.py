"""A digest of all that numba builds into a kernel: its code, the functions that it calls and the constants they read.

It is taken from the objects in memory, which are what numba compiles, and not from files that may have changed since.
"""

import hashlib
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import types

_LIBRARIES = {"llvmlite", "numba", "numpy", "scipy", *sys.stdlib_module_names}


def fingerprint(value: Any) -> str:
    """The same in every process, for the same kernel or the same types of arguments."""
    return hashlib.sha256("\0".join(_parts(value, set())).encode()).hexdigest()[:12]


def _parts(value: Any, seen: set[Any]) -> Iterator[str]:
    inner: Any = ()
    if hasattr(value, "py_func"):
        yield "kernel"
        inner = [sorted(value.options.items()), *_contents(value.py_func, seen)]
    elif isinstance(value, FunctionType) and value.__module__.partition(".")[0] not in _LIBRARIES:
        yield value.__name__
        if value not in seen:  # in compiled code, an `overload` in the same module may stand for it
            beside = [each for each in value.__globals__.values() if isinstance(each, FunctionType)]
            inner = [*_contents(value, seen), *(each for each in beside if each.__module__ == value.__module__)]
    elif isinstance(value, CodeType):
        yield value.co_code.hex()
        inner = [value.co_names, value.co_varnames, value.co_consts]
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {value.tobytes().hex()}"
    elif isinstance(value, set | frozenset):
        yield repr(sorted(map(repr, value)))
    elif isinstance(value, tuple | list | types.BaseTuple):
        yield f"{len(value)} items"
        inner = [getattr(value, "instance_class", type(value)), *value]
    elif isinstance(value, type | ModuleType | FunctionType):
        yield f"{getattr(value, '__module__', '')}.{value.__name__}"
        inner = [*getattr(value, "_fields", ()), *getattr(value, "_field_defaults", {}).values()]  # of a named tuple
    elif hasattr(value, "__wrapped__"):  # an intrinsic
        inner = [value.__wrapped__]
    else:
        yield repr(value)
    for each in inner:
        yield from _parts(each, seen)


def _contents(function: Any, seen: set[Any]) -> list[Any]:
    """A function's code and the values that it can read, or only its name if it has been met before."""
    if function in seen:
        return [function.__name__]
    seen.add(function)
    names = list(dict.fromkeys(_names(function.__code__)))
    found = [function.__globals__[name] for name in names if name in function.__globals__]
    found += [cell.cell_contents for cell in function.__closure__ or ()]
    modules = set()
    for each in found:  # which grows, to follow `package.module.name`
        if isinstance(each, ModuleType) and each.__name__.partition(".")[0] not in _LIBRARIES and each not in modules:
            modules.add(each)
            found += [vars(each)[name] for name in names if name in vars(each)]
    return [function.__code__, function.__defaults__, *found]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
