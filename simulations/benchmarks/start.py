"""How long a new user waits, beside the release d9386b8: `make demo` in a fresh clone, and each command's first run.

It clones the last commit, so commit first. `--tests` also times `make test`, with and without compiled kernels.
"""

import argparse
import os
import statistics
import subprocess
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from simulations import ROOT
from simulations.shared import reference

RELEASE = "d9386b8"
COMMANDS = {
    "fit --refine, simulated": ["fit", "demo/flies.csv", "--delay", "14", "--refine"],
    "fit --refine, Nicholson": ["fit", reference.FOLDER / "data/nicholson_adults.csv", "--delay", "14", "--refine"],
    "marss": ["marss", ROOT / "docs/data/warblers.csv", "--log"],
}


def timed(command: list, clone: Path, kernels: str, check: bool = True) -> tuple[float, float]:
    """Seconds on the clock and of the processor. Compiled kernels are kept in the clone's folder `kernels`."""
    settings = {
        "NUMBA_CACHE_DIR": str(clone / kernels),
        "MPLCONFIGDIR": str(clone / "fonts"),
        "GRADMATCH_REFERENCE": str(reference.FOLDER),
    }
    inherited = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "MAKEFLAGS")}
    start, used = time.perf_counter(), sum(os.times()[2:4])
    done = subprocess.run(command, cwd=clone, env=inherited | settings, capture_output=True, text=True)
    if done.returncode:
        print(f"{command} failed:\n{done.stdout[-1000:]}{done.stderr[-1000:]}")
        if check:
            raise SystemExit(1)
    return time.perf_counter() - start, sum(os.times()[2:4]) - used


def visit(commit: str, tests: bool) -> Iterator[tuple[str, tuple[float, float]]]:
    with tempfile.TemporaryDirectory() as folder:
        clone = Path(folder)
        subprocess.run(["git", "clone", "--quiet", "--no-checkout", ROOT, clone], check=True)
        subprocess.run(["git", "checkout", "--quiet", "--detach", commit], cwd=clone, check=True)
        yield "make demo", timed(["make", "demo"], clone, "kernels")
        for k, (name, arguments) in enumerate(COMMANDS.items()):
            if (clone / arguments[1]).exists():
                for run in ("first", "second"):
                    yield f"{run} {name}", timed([".venv/bin/gradmatch", *arguments], clone, f"kernels-{k}")
        if tests:
            timed(["make", ".venv/installed"], clone, "kernels")
            for run in ("first", "second"):  # the release fails on reference files that are newer than it
                yield f"{run} make test", timed(["make", "test"], clone, "kernels-tests", check=commit != RELEASE)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3, help="the median of this many is shown")
    parser.add_argument("--tests", action="store_true")
    parser.add_argument("--cached", action="store_true", help="pip has the packages, so skip the untimed installation")
    asked = parser.parse_args()
    commits = (RELEASE, subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=ROOT, text=True).strip())
    for commit in () if asked.cached else commits:
        next(visit(commit, tests=False))
    found = defaultdict(lambda: defaultdict(list))
    for turn in range(asked.rounds):
        for commit in commits:
            for name, seconds in visit(commit, asked.tests and turn == 0):
                found[name][commit].append(seconds)
    print(f"{'Seconds':<34}{RELEASE:>9}{'now':>9}{'ratio':>7}{'CPU ratio':>11}")
    for name, runs in found.items():
        before, now = ([statistics.median(each) for each in zip(*runs[commit], strict=True)] for commit in commits)
        print(f"{name:<34}{before[0]:9.1f}{now[0]:9.1f}{now[0] / before[0]:7.2f}{now[1] / before[1]:11.2f}")
