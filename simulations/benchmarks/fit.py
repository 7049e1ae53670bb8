"""The speed of a whole rate fit beside pyGAM's grid search, and how it grows with the series."""

import contextlib
import io
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial

import numpy as np
from pygam import LinearGAM, s
from threadpoolctl import threadpool_limits

import gradmatch as gm

from simulations import DOCS
from simulations.shared.timing import race, show

CULTURE = gm.DelayModel(gm.RickerRate(7, 600), gm.LinearRate(0.2), delay=14, process_noise=0.15)


def series(length: int) -> gm.Counts:
    true = CULTURE.simulate(2.0 * np.arange(length), history=500, start=-200, seed=1)
    return gm.Counts(true.time, np.random.default_rng(2).poisson(0.2 * true.count) / 0.2)


def against_pygam() -> None:
    counts = series(200)
    rows = gm.fit_rates(counts, delay=14).residual_table()
    x, y = rows[["delayed_count", "count"]].to_numpy() / 1000, rows["gradient"].to_numpy() / 1000

    def grid_search(deaths: str | None) -> None:
        model = LinearGAM(s(0, n_splines=24) + s(1, n_splines=24, constraints=deaths))
        # One BLAS thread is pyGAM's fastest setting too. It prints whenever a fit does not converge.
        with contextlib.redirect_stdout(io.StringIO()), threadpool_limits(1):
            model.gridsearch(x, y, lam=[np.logspace(-3, 3, 11)] * 2, progress=False)

    jobs = {
        "gradmatch, from counts to curves": lambda: gm.fit_rates(counts, delay=14),
        "pyGAM 11 x 11, deaths increasing": lambda: grid_search("monotonic_dec"),
        "pyGAM 11 x 11, no constraint": lambda: grid_search(None),
    }
    show(race(jobs), "gradmatch, from counts to curves")


def growth() -> None:
    print("\nFit and summary:  points   seconds   peak MB")
    for length in (2_000, 20_000, 200_000):
        counts = series(length)

        def job(counts: gm.Counts = counts) -> None:
            gm.fit_rates(counts, delay=14).summary()

        elapsed = race({"fit": job}, rounds=3)["fit"]
        tracemalloc.start()
        job()
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        print(f"{length:24,}{elapsed:10.3f}{peak:10.1f}")


def commands() -> None:
    def run(*words: str) -> None:
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run([sys.executable, "-m", "gradmatch", *words], cwd=folder, capture_output=True, check=True)

    fit = partial(run, "fit", str(DOCS / "data/flies.csv"), "--delay", "14")
    show(race({"gradmatch fit": fit, "gradmatch --help": partial(run, "--help")}, rounds=3), "gradmatch --help")


if __name__ == "__main__":
    against_pygam()
    growth()
    commands()
