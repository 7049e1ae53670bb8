"""Running a function of these scripts on the gradmatch of another checkout, such as an earlier release."""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from simulations import ROOT

# The scripts come from here, whatever the other checkout has under their name. Nothing else does.
_SERVER = f"""
import sys
sys.path.insert(0, {str(ROOT)!r})
import simulations
del sys.path[0]
from simulations.shared.checkouts import serve
serve()
"""


@contextmanager
def checkout(folder: str | Path) -> Iterator[Callable[..., Any]]:
    """Gives ``call(function, *arguments)``. All calls go to one process, so what the first compiles stays warm."""
    folder = Path(folder).resolve()
    if not (folder / "gradmatch/__init__.py").is_file():
        raise SystemExit(f"{folder} is not a checkout of gradmatch.")
    command, environment = [sys.executable, "-P", "-c", _SERVER], os.environ | {"PYTHONPATH": str(folder)}
    with subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:

        def call(function: Callable[..., Any], *arguments: Any) -> Any:
            module = sys.modules[function.__module__].__spec__.name  # which is not "__main__", even for a script
            pickle.dump((module, function.__name__, arguments), process.stdin)
            process.stdin.flush()
            if not process.stdout.peek():
                raise SystemExit(f"{function.__name__}{arguments} failed in {folder}.")
            return pickle.load(process.stdout)

        yield call


def serve() -> None:
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    while sys.stdin.buffer.peek():
        module, name, arguments = pickle.load(sys.stdin.buffer)
        pickle.dump(getattr(import_module(module), name)(*arguments), answers)
        answers.flush()
