"""Compiling on a second core. numba compiles one kernel at a time in a process, so this takes another process."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

# For each open `second_process_allowed` block, the process started for each module.
_started: list[dict[str, subprocess.Popen[bytes]]] = []


@contextmanager
def second_process_allowed() -> Iterator[None]:
    """For the command line alone: a library should start no process unasked. None outlives the block."""
    _started.append({})
    try:
        yield
    finally:
        for process in _started.pop().values():
            process.kill()  # numba writes its cache atomically
            process.wait()


def compile_ahead(module: str) -> None:
    """Have ``module.compile_now()`` run meanwhile. If that fails or is late, the caller compiles as usual."""
    if not _started or module in _started[-1]:
        return
    from gradmatch.core.parallel import worker_count  # joblib is slow to import

    if worker_count(None) > 1:
        code = f"import gc; gc.disable(); import {module}; {module}.compile_now()"
        with suppress(OSError):
            _started[-1][module] = subprocess.Popen(
                [sys.executable, "-P", "-c", code], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )
