"""Compiling kernels with numba, and keeping them for later runs."""

from collections.abc import Callable
from typing import Any

from numba import njit
from numba.core import event

from gradmatch.core.progress import say_once


class _Announcer(event.Listener):
    def on_start(self, happening: Any) -> None:
        if happening.data["dispatcher"].py_func.__module__.startswith("gradmatch."):
            say_once("Compiling for this computer, which can take half a minute. It is kept for later runs.")

    def on_end(self, happening: Any) -> None:
        """Nothing needs saying."""


event.register("numba:compile", _Announcer())


def compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator. numba keeps the result beside the source or, if that is read-only, in the user's cache."""

    def compile_(function: Callable[..., Any]) -> Any:
        try:
            return njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:  # nowhere is writable, so each run compiles afresh
            return njit(nogil=True, **options)(function)

    return compile_
