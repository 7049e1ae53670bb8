"""Recovery and coverage for the Ricker and binned fits, and the true size of the tests of density dependence."""

import sys

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import gradmatch as gm

from simulations.shared.field_designs import BOUNDS, KINNERET, NO_DEPENDENCE, SALPS, kinneret, salps

RUNS = 500


def scored(fit: gm.LikelihoodFit, truth: dict, label: str) -> pd.DataFrame:
    table = fit.conf_int().assign(truth=pd.Series(truth), label=label, converged=fit.converged)
    return table.assign(covers=table.eval("lower <= truth <= upper")).rename_axis("parameter").reset_index()


def ricker(seed: int) -> pd.DataFrame:
    counts, options = kinneret(seed), {"step": 7, "period": 365, "harmonics": 2}
    ways = ("integrate", "single", "drop", "interpolate")
    return pd.concat(scored(gm.fit_ricker(counts, gaps=way, **options), KINNERET, way) for way in ways)


def binned(seed: int) -> pd.DataFrame:
    fits = {name: gm.fit_binned(*salps(seed, truth), upper_bounds=BOUNDS, period=52) for name, truth in SALPS.items()}
    return pd.concat(scored(fit, SALPS[name], name) for name, fit in fits.items())


def size(seed: int, drift: float, weeks: int) -> dict:
    """With 19 replicates the bootstrap test is exact at 5%, if its null distribution is right."""
    fit = gm.fit_ricker(kinneret(seed, NO_DEPENDENCE | {"beta": drift}, weeks), step=7, period=365, harmonics=2)
    test = fit.test_density_dependence(19, seed=seed, workers=1)
    rejects = {"chi-squared": test.p_chi_squared <= 0.05, "bootstrap": test.p_bootstrap <= 0.05}
    return {"drift": drift, "weeks": weeks, **rejects, "failed refits": np.isnan(test.simulated).mean()}


if __name__ == "__main__":
    for name in sys.argv[1:] or ("ricker", "binned", "size"):
        if name == "size":
            designs = [(0.09, 1288), (0.0, 1288), (0.0, 150)]
            rows = Parallel(-1)(delayed(size)(seed, *design) for design in designs for seed in range(300))
            print(pd.DataFrame(rows).groupby(["drift", "weeks"]).mean().round(3).to_string())
            continue
        runs = pd.concat(
            Parallel(-1)(delayed({"ricker": ricker, "binned": binned}[name])(seed) for seed in range(RUNS))
        )
        groups = runs.groupby(["label", "parameter"], sort=False)
        table = groups[["truth", "estimate", "covers", "converged"]].mean().assign(sd=groups["estimate"].std())
        print(table.to_string(float_format="{:.4g}".format), flush=True)
