"""Compiling kernels with numba, and saying so."""

from collections.abc import Callable
from typing import Any

from numba import njit
from numba.core import event
from numba.extending import is_jitted

from gradmatch.core.kernels.ahead import compile_ahead
from gradmatch.core.kernels.cache import keep_compiled
from gradmatch.core.progress import say_once

# What a user is told of the kernels in each part of the package. The first part that fits a module is used.
_PURPOSES = {
    "dynamics.solver": "the solver of delay equations",
    "likelihood.particle": "the particle filter",
    "likelihood.marss": "the Kalman filter of MARSS",
    "likelihood": "the likelihood",
    "": "the estimation of the true population sizes",
}
_NOT_KEPT = "There is nowhere to keep it: set NUMBA_CACHE_DIR to a folder that you can write to."


class _Announcer(event.Listener):
    """Names each kernel that is called from Python as it is compiled, but not the ones that it calls."""

    depth = 0  # numba compiles on one thread at a time

    def on_start(self, happening: Any) -> None:
        self.depth += 1
        dispatcher = happening.data["dispatcher"]
        package, _, module = dispatcher.py_func.__module__.partition(".")
        if self.depth == 1 and package == "gradmatch":
            purpose = next(text for part, text in _PURPOSES.items() if module.startswith(part))
            fate = "Later runs reuse it." if dispatcher.stats.cache_path else _NOT_KEPT
            say_once(f"Compiling {purpose} for this computer. {fate}")
            if dispatcher.stats.cache_path and module.startswith("rates."):  # a rate fit's checks will simulate it
                compile_ahead("gradmatch.dynamics.solver")

    def on_end(self, happening: Any) -> None:
        self.depth -= 1


event.register("numba:compile", _Announcer())


def compiler(*, allocates: bool = True, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator. numba keeps the result beside the source or, if that is read-only, in the user's cache.

    A kernel that neither makes nor returns an array should say so with `allocates`. It then needs no reference
    counts, which are much of what there is to compile.
    """
    options |= {"nogil": True, "no_cfunc_wrapper": True, "_nrt": allocates}

    def compile_(function: Callable[..., Any]) -> Any:
        kernel = njit(**options)(function)
        if is_jitted(kernel):  # it is not under NUMBA_DISABLE_JIT
            keep_compiled(kernel)
        return kernel

    return compile_
