"""Compiling kernels with numba, and saying so."""

import gc
from collections.abc import Callable
from functools import cached_property, partial, update_wrapper
from threading import get_ident
from typing import Any

from numba import config, njit, typeof
from numba.core import event
from numba.extending import typeof_impl

from gradmatch.core.kernels.ahead import compile_ahead
from gradmatch.core.kernels.cache import cached_dispatcher, seal
from gradmatch.core.kernels.fingerprints import fingerprint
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


# What each thread has compiled and not yet sealed. numba writes its files only after it has told its listeners.
_unsealed: dict[int, list[tuple[Any, Any]]] = {}


def _with_room_for_calls(function: Callable[[Any], Any], argument: Any) -> Any:
    """Python keeps calls in blocks of 16 kB, and gives a block back to the system whenever it is left.

    numba's deep calls cross an edge so often that this took up to a fifth of its time. This call's frame is just over
    half a megabyte, so it gets a block of a whole one.
    """
    return function(argument)


_with_room_for_calls.__code__ = _with_room_for_calls.__code__.replace(co_stacksize=70_000)


class Kernel:
    """A function that is compiled when it is first called, from Python or from another kernel."""

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        update_wrapper(self, function)
        self.py_func, self.options = function, options
        self._dispatchers: list[Any] = []  # if threads make one each, all use the first

    @property
    def dispatcher(self) -> Any:
        """numba's own. It is made late, when all that the fingerprint must cover has been defined."""
        if not self._dispatchers:
            version = fingerprint((self, self.py_func.__code__.co_firstlineno))
            dispatcher = cached_dispatcher(self.py_func, self.options, version)
            dispatcher.compile = partial(_with_room_for_calls, dispatcher.compile)
            self._dispatchers.append(dispatcher)
        return self._dispatchers[0]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        try:
            return self.dispatcher(*args, **kwargs)
        except OSError:
            if not _unsealed.pop(get_ident(), None):
                raise
            return self(*args, **kwargs)  # something was compiled, and the disk had no room for it
        finally:
            if _unsealed:
                for dispatcher, signature in _unsealed.pop(get_ident(), ()):
                    seal(dispatcher, signature)


class Helper(Kernel):
    """A kernel for others to call. It must neither make an array nor return one, since it counts no references.

    It is built into its callers, so for them it is compiled with no way in from Python, and is not kept. Those are a
    third of the time to compile a small function.
    """

    @cached_property
    def built_in(self) -> Any:
        return njit(**self.options, no_cpython_wrapper=True, _nrt=False)(self.py_func)


@typeof_impl.register(Kernel)
def _as_dispatcher(kernel: Kernel, _: Any) -> Any:
    return typeof(kernel.built_in if isinstance(kernel, Helper) else kernel.dispatcher)


class _Listener(event.Listener):
    """Notes each kernel that is compiled, and names those that are called from Python."""

    depth = 0  # numba compiles on one thread at a time
    paused = False

    def on_start(self, happening: Any) -> None:
        self.depth += 1
        dispatcher = happening.data["dispatcher"]
        package, _, module = dispatcher.py_func.__module__.partition(".")
        if self.depth == 1 and package == "gradmatch":
            self.paused = gc.isenabled()
            gc.disable()  # numba makes millions of objects, and searching them for garbage took a tenth of its time
            purpose = next(text for part, text in _PURPOSES.items() if module.startswith(part))
            fate = "Later runs reuse it." if dispatcher.stats.cache_path else _NOT_KEPT
            say_once(f"Compiling {purpose} for this computer. {fate}")
            if dispatcher.stats.cache_path and module.startswith("rates."):  # a rate fit's checks will simulate it
                compile_ahead("gradmatch.dynamics.solver")

    def on_end(self, happening: Any) -> None:
        self.depth -= 1
        if self.paused and not self.depth:
            self.paused = False
            gc.enable()
        if "-" in happening.data["dispatcher"].py_func.__qualname__:  # only ours have a version in their names
            _unsealed.setdefault(get_ident(), []).append((happening.data["dispatcher"], happening.data["args"]))


event.register("numba:compile", _Listener())


def compiler(kind: type[Kernel] = Kernel, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator. numba keeps the result beside the source or, if that is read-only, in the user's cache.

    `options` are numba's.
    """
    options = {"nogil": True, "no_cfunc_wrapper": True, **options}
    return lambda function: function if config.DISABLE_JIT else kind(function, options)
