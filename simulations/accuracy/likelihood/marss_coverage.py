"""How often the default intervals of a drifting random walk, seen with error, hold the truth and the next counts.

python -m simulations.accuracy.likelihood.marss_coverage [SERIES [SERIES_TO_FORECAST [YEARS RATIO]]]
"""

import sys
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

import gradmatch as gm

TREND, PROCESS, HORIZONS = -0.02, 0.01, np.array([1, 5, 10])
RUNS, FORECASTS = [*map(int, sys.argv[1:2]), 250][0], [*map(int, sys.argv[2:3]), 100][0]
CELLS = [(int(sys.argv[3]), float(sys.argv[4]))] if sys.argv[3:] else product((20, 30, 50), (0.2, 2, 10))


def run(years: int, ratio: float, k: int) -> dict[str, float]:
    random = np.random.default_rng([years, round(10 * ratio), k])
    state = 6 + np.cumsum(random.normal(TREND, PROCESS**0.5, years))
    fit = gm.fit_marss(state + random.normal(0, (ratio * PROCESS) ** 0.5, years), starts=3, workers=1)
    found = {"wild": float(any("wild" in warning for warning in fit.warnings))}
    for method in ("profile", "hessian"):
        limits = fit.conf_int(method=method)
        for name, truth in (("U", TREND), ("Q", PROCESS)):
            found[f"{method} {name}"] = limits.lower[f"{name}[y1]"] <= truth <= limits.upper[f"{name}[y1]"]
    states = fit.state_table()
    found["states"] = ((states["lower"] <= state) & (state <= states["upper"])).mean()
    found["states, parameters known"] = (np.abs(states["estimate"] - state) <= ndtri(0.975) * states["se"]).mean()
    # Given the true state, the chance that a future count falls within the limits is known, so none is drawn.
    mean, sd = state[-1] + TREND * HORIZONS, np.sqrt(PROCESS * (HORIZONS + ratio))
    for level in (0.8, 0.95) if k < FORECASTS and years != 30 and ratio != 2 else ():
        rows = fit.forecast(HORIZONS[-1], level=level, seed=k).iloc[HORIZONS - 1]
        chances = ndtr((rows["upper"] - mean) / sd) - ndtr((rows["lower"] - mean) / sd)
        found |= {f"{level:.0%} at {steps}": chance for steps, chance in zip(HORIZONS, chances, strict=True)}
    return found


if __name__ == "__main__":
    for years, ratio in CELLS:
        runs = 100 * pd.DataFrame([run(years, ratio, k) for k in range(RUNS)], dtype=float)
        table = runs.agg(["mean", "sem"]).round(1).to_string()
        print(f"{years} years, R / Q = {ratio}: percentages", table, sep="\n", flush=True)
