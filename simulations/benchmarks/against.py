"""One small case of every family of fit, timed here and in another checkout by turns. It uses public names only.

python -m simulations.benchmarks.against FOLDER [CASE ...]

The times are of the processor, on one worker, once everything has been compiled. Each is the least of its rounds, since
a busy machine can only add to it. A ratio above 1 means that this checkout is the slower.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import pandas as pd

import gradmatch as gm

from simulations import DOCS, ROOT
from simulations.shared.checkouts import checkout

DATA = DOCS / "data"
ROUNDS, SECONDS_A_TURN = 5, 0.3
BLOWFLY = {"P": 6.0, "N0": 600.0, "delta": 0.17, "sigma_p": 0.5, "sigma_d": 0.5, "sigma_y": 0.1}
LOTKA_VOLTERRA = {
    "equations": {"aphids": "aphids * (r - c * aphids - a * ladybirds)", "ladybirds": "ladybirds * (b * aphids - m)"},
    "parameters": {name: {"lower": 0} for name in "rcabm"},
}


@cache
def counts(name: str) -> object:
    return gm.read_counts(DATA / f"{name}.csv")


def rate_fit() -> object:
    return gm.fit_rates(counts("flies"), delay=14)


def system_fit() -> object:
    return gm.fit_system(DATA / "aphids.csv", gm.system_model("predator-prey", ["aphids", "ladybirds"]), seed=1)


def refined_fit() -> object:
    return gm.refine(kept(rate_fit))


def marss_fit() -> object:
    model = {"form": "shared-population", "populations": ["coast"] * 3}
    return gm.fit_marss(DATA / "seals.csv", model, log=True, workers=1)


def binned_fit() -> object:
    salps = pd.read_csv(DATA / "salps.csv", index_col="date", parse_dates=True)
    return gm.fit_binned(salps["class"], salps["stratification"], upper_bounds=[0, 3, 17, 80, None])


@cache
def kept(fit: Callable[[], object]) -> object:
    """For the cases that start from a fit, and do not time it."""
    return fit()


def study() -> None:
    plan = gm.Study("ricker", design={"capture_probability": 0.2}, replicates=6, seed=1)
    gm.run_study(plan, workers=1).table()


def save_and_load() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for fit in (rate_fit, marss_fit):
            gm.load(kept(fit).save(Path(folder, "fit.json")))


CASES: dict[str, Callable[[], object]] = {
    "read": lambda: gm.read_counts(DATA / "diatoms.csv"),
    "rates": rate_fit,
    "refine": refined_fit,
    "simex": lambda: gm.simex(kept(rate_fit), gm.PoissonSampling(0.2), refits=50, seed=1),
    "rate-forecast": lambda: kept(refined_fit).forecast(10, seed=1),
    "system-curves": system_fit,
    "system-formulas": lambda: gm.fit_system(DATA / "aphids.csv", LOTKA_VOLTERRA, seed=1),
    "system-forecast": lambda: kept(system_fit).forecast(5, seed=1),
    "log-arma": lambda: gm.fit_log_arma(counts("flies"), order=(2, 2)).conf_int(),
    "gompertz": lambda: gm.fit_gompertz(counts("warblers")).conf_int(),
    "ricker": lambda: gm.fit_ricker(counts("diatoms"), step="week", period="year").conf_int(),
    "binned": lambda: binned_fit().conf_int(),
    "xia-tong": lambda: gm.fit_xia_tong(counts("flies"), delay=14).conf_int(),
    "marss": lambda: marss_fit().conf_int(),
    "marss-posterior": lambda: kept(marss_fit).posterior(200, seed=1, workers=1),
    "particle-filter": lambda: gm.particle_filter(
        gm.Blowfly(delay=14, step=1, **BLOWFLY), counts("flies"), particles=1000, seed=1, workers=1
    ),
    "study": study,
    "save-and-load": save_and_load,
}


def warm(names: list[str]) -> list[str]:
    """Run each case once, and give those that ran. An older checkout lacks some of the names that they use."""
    ran = []
    for name in names:
        try:
            CASES[name]()
        except (AttributeError, TypeError) as error:
            print(f"{name} cannot run in {Path(gm.__file__).parents[1]}: {error}")
        else:
            ran.append(name)
    return ran


def seconds(name: str) -> float:
    start, calls = time.process_time(), 0
    while (spent := time.process_time() - start) < SECONDS_A_TURN:
        CASES[name]()
        calls += 1
    return spent / calls


def main(folder: str, *names: str) -> None:
    wanted = list(names or CASES)
    with checkout(ROOT) as here, checkout(folder) as there:
        with ThreadPoolExecutor() as pool:
            ran_here, ran_there = pool.map(lambda call: call(warm, wanted), (here, there))
        print(f"{'Seconds':<18}{'there':>9}{'here':>9}{'ratio':>7}")
        for name in [name for name in ran_here if name in ran_there]:
            turns = [(there(seconds, name), here(seconds, name)) for _ in range(ROUNDS)]
            theirs, ours = map(min, zip(*turns, strict=True))
            print(f"{name:<18}{theirs:9.4f}{ours:9.4f}{ours / theirs:7.2f}", flush=True)
    if ran_here != wanted:
        raise SystemExit("Some cases cannot run in this checkout.")


if __name__ == "__main__":
    if not sys.argv[1:] or set(sys.argv[2:]) - set(CASES):
        raise SystemExit(f"{__doc__}\nThe cases are {', '.join(CASES)}.")
    main(*sys.argv[1:])
