"""How long a new user waits, beside the release b79ac07: each command's compiling, and `make demo` in a fresh clone.

It clones the last commit, so commit first. `--tests` also times `make test`, with and without compiled kernels.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from simulations import ROOT
from simulations.shared import reference

RELEASE = "b79ac07"
STUDY = """
seed = 1
replicates = 2
[truth]
birth = { form = "ricker", per_capita = 7, scale = 600 }
death = { form = "linear", per_capita = 0.2 }
delay = 14
[design]
length = 100
capture_probability = 0.2
[estimators.fit]
refine = true
"""
APHIDS = "aphids.csv --columns aphids,ladybirds"
# Each is run beside the files of docs/data. The work is kept short, which does not change what is compiled.
COMMANDS = {
    "demo": "demo",
    "fit --refine": "fit flies.csv --delay 14 --refine",
    "simulate": "simulate study.toml",
    "study": "study study.toml --workers 1",
    "system": f"system {APHIDS} --model predator-prey --seed 1",
    "system, beside MARSS": f"system {APHIDS} --model predator-prey --model marss --holdout 0 --seed 1",
    "census": "census warblers.csv --seed 1",
    "ricker": "ricker diatoms.csv --step week --bootstrap 19 --seed 1",
    "binned": "binned salps.csv --bin class --covariate stratification --upper-bounds 0,3,17,80,inf",
    "marss": "marss warblers.csv --log",
    "marss --search": "marss plankton.csv --log --series algae,grazers --search --bootstrap 10 --seed 1",
    "compare --delay": "compare flies.csv --delay 14 --effort 0.01 --seed 1",
    "forecast --delay": "forecast flies.csv --delay 14 --origins 1 --seed 1",
    "forecast --system": f"forecast {APHIDS} --system predator-prey --horizon 2 --origins 1 --seed 1",
}


def timed(command: list, clone: Path, kernels: str, folder: Path | None = None) -> tuple[float, float] | None:
    """Seconds on the clock and of the processor, unless it fails. Kernels are kept in the clone's folder `kernels`.

    In a `folder`, the command has one core and this environment's libraries.
    """
    settings = {
        "NUMBA_CACHE_DIR": str(clone / kernels),
        "MPLCONFIGDIR": str(clone / "fonts"),
        "GRADMATCH_REFERENCE": str(reference.FOLDER),
    }
    if folder:
        settings |= {"PYTHONPATH": str(clone), "LOKY_MAX_CPU_COUNT": "1", "OMP_NUM_THREADS": "1"}
    unwanted = ("PYTHONPATH", "MAKEFLAGS", "PYTHONDONTWRITEBYTECODE")
    inherited = {name: value for name, value in os.environ.items() if name not in unwanted}
    start, used = time.perf_counter(), sum(os.times()[2:4])
    done = subprocess.run(command, cwd=folder or clone, env=inherited | settings, capture_output=True, text=True)
    if done.returncode:
        print(f"{' '.join(command[-8:])} failed in {clone.name}: {(done.stdout + done.stderr).strip()[-300:]}")
        if "test" not in command:  # the release fails on reference files that are newer than it
            return None
    return time.perf_counter() - start, sum(os.times()[2:4]) - used


@contextmanager
def cloned(commit: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        clone = Path(folder, commit[:7])
        subprocess.run(["git", "clone", "--quiet", "--no-checkout", ROOT, clone], check=True)
        subprocess.run(["git", "checkout", "--quiet", "--detach", commit], cwd=clone, check=True)
        yield clone


def compiling(commit: str, names: list[str]) -> Iterator[tuple[str, float]]:
    """The processor's time for a first run, less that for a second."""
    with cloned(commit) as clone:
        (folder := clone / "work").mkdir()
        (folder / "study.toml").write_text(STUDY)
        for path in (ROOT / "docs/data").glob("*.csv"):
            (folder / path.name).write_bytes(path.read_bytes())
        # Neither Python's own compiling nor matplotlib's list of fonts is to be counted.
        timed([sys.executable, "-m", "compileall", "-q", str(clone / "gradmatch")], clone, "kernels", folder)
        timed([sys.executable, "-c", "import matplotlib.pyplot"], clone, "kernels", folder)
        for k, name in enumerate(names):
            command = [sys.executable, "-m", "gradmatch", *COMMANDS[name].split(), "--out"]
            first = timed([*command, f"first-{k}"], clone, f"kernels-{k}", folder)
            if first and (second := timed([*command, f"second-{k}"], clone, f"kernels-{k}", folder)):
                yield f"{name}: compiling", first[1] - second[1]
                yield f"{name}: second run", second[1]


def making(commit: str, tests: bool) -> Iterator[tuple[str, float]]:
    with cloned(commit) as clone:
        if demo := timed(["make", "demo"], clone, "kernels"):
            yield "make demo: on the clock", demo[0]
        if tests:
            timed(["make", ".venv/installed"], clone, "kernels")
            for run in ("first", "second"):
                seconds = timed(["make", "test"], clone, "kernels-tests")
                yield from zip((f"{run} make test: on the clock", f"{run} make test: processor"), seconds, strict=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3, help="the median of this many is shown")
    parser.add_argument("--only", nargs="+", choices=COMMANDS, help="time these commands alone, and install nothing")
    parser.add_argument("--tests", action="store_true")
    parser.add_argument("--cached", action="store_true", help="pip has the packages, so skip the untimed installation")
    asked = parser.parse_args()
    commits = (RELEASE, subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=ROOT, text=True).strip())
    for commit in () if asked.cached or asked.only else commits:
        list(making(commit, tests=False))
    found = defaultdict(lambda: defaultdict(list))
    for turn in range(asked.rounds):
        for commit in commits:
            made = () if asked.only else making(commit, asked.tests and turn == 0)
            for name, seconds in (*compiling(commit, asked.only or list(COMMANDS)), *made):
                found[name][commit].append(seconds)
    print(f"{'Seconds':<36}{RELEASE:>9}{'now':>9}")
    for name, runs in found.items():
        print(
            f"{name:<36}", *(f"{statistics.median(runs[each]):8.1f}" if runs[each] else f"{'-':>8}" for each in commits)
        )
