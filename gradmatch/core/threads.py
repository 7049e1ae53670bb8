"""Keeping BLAS to one thread.

Our matrices are small, so more threads only wait on each other and crowd out parallel workers.
One thread also makes rounding, and so every result, the same for any number of cores.
"""

import ctypes
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

_P = ParamSpec("_P")
_R = TypeVar("_R")
_ACCELERATE = "/System/Library/Frameworks/Accelerate.framework/Accelerate"
_BLAS_THREADING_SINGLE_THREADED = 1  # from Accelerate's thread_api.h


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found too)

    return ThreadpoolController()


@cache
def _accelerate() -> Any:
    """Apple's BLAS, which threadpoolctl cannot limit. None unless it has a switch of its own, as from macOS 15."""
    try:
        library = ctypes.CDLL(_ACCELERATE) if sys.platform == "darwin" else None
    except OSError:
        return None
    return library if hasattr(library, "BLASSetThreading") else None


@contextmanager
def accelerate_limited() -> Iterator[None]:
    """Keep Accelerate to one thread. That holds for the calling thread alone, so each worker must ask for it."""
    if (library := _accelerate()) is None:
        yield
        return
    usual = library.BLASGetThreading()
    library.BLASSetThreading(_BLAS_THREADING_SINGLE_THREADED)
    try:
        yield
    finally:
        library.BLASSetThreading(usual)


def single_threaded(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Run `function` with one BLAS thread."""

    @wraps(function)
    def limited(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with _controller().limit(limits=1, user_api="blas"), accelerate_limited():
            return function(*args, **kwargs)

    return limited
