"""Whether a comparison is fair to the census and to Gompertz's model, on counts that follow the latter.

``python -m simulations.accuracy.likelihood.census_row [SERIES]``. The census is offered a covariate that has no effect.
"""

import sys

import numpy as np
import pandas as pd

import gradmatch as gm

YEARS = 35
AS_MAP = {
    "next": {"n": "n * (K / n)^pull"},
    "parameters": {"K": {"lower": 0}, "pull": {"lower": 0, "upper": 1}},
    "process": {"n": {"noise": "environmental"}},
    "observations": {"n": {"error": "lognormal", "slips": False}},
}


def trial(seed: int) -> dict[str, float]:
    random, logs = np.random.default_rng([21, seed]), np.zeros(YEARS + 20)
    for year in range(1, len(logs)):
        logs[year] = 0.6 * logs[year - 1] + random.normal(0, 0.2)
    counts = np.round(300 * np.exp(logs[-YEARS:] + random.normal(0, 0.15, YEARS)))
    table = pd.DataFrame({"year": np.arange(YEARS), "n": counts, "idle": random.normal(size=YEARS)})
    extra, census = {"map": gm.fit_system(table, AS_MAP, seed=1)}, {"count": "n", "covariates": ["idle"]}
    fits = gm.compare(table, models=["gompertz", "census"], census=census, extra=extra, seed=1).fits
    row, own = fits["Gompertz state-space"], fits["census"]
    lead, charge = row.aic - own.aic, 2 * (own.n_params - len(own.params))
    return {"gap": fits["map"].loglik - row.loglik, "charged": lead, "uncharged": lead + charge}


if __name__ == "__main__":
    found = pd.DataFrame(map(trial, range(int(sys.argv[1]) if sys.argv[1:] else 40)))
    gap = found["gap"]
    print(f"Gompertz's map less the Gompertz row, in log-likelihood, over {len(found)} series of {YEARS} years:")
    print(f"  mean {gap.mean():.2f}, median size {gap.abs().median():.2f}, from {gap.min():.2f} to {gap.max():.2f}")
    for name in ("charged", "uncharged"):
        print(f"The census, {name} for its choice, leads by over 2 in AIC in {(found[name] > 2).sum()} series.")
