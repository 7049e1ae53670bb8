"""Keeping BLAS to one thread.

Our matrices are small, so more threads only wait on each other and crowd out parallel workers.
One thread also makes rounding, and so every result, the same for any number of cores.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

_P = ParamSpec("_P")
_R = TypeVar("_R")


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found too)

    return ThreadpoolController()


def single_threaded(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Run `function` with one BLAS thread."""

    @wraps(function)
    def limited(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with _controller().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return limited
