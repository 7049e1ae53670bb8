"""The bias and RMSE of default SIMEX beside those of the plain fit, for birth curves of different shapes.

Arguments: the number of series, then any names of populations.
"""

import sys
from dataclasses import replace

import numpy as np
import pandas as pd

import gradmatch as gm
from gradmatch.rates.accuracy import scoring_densities

from simulations.shared.scenarios import SCENARIOS, Poisson, Scenario, allee, hassell, hill, linear, power, quadratic

POPULATIONS = {name: SCENARIOS[name] for name in ("ricker", "allee", "plateau", "predation", "crowded")} | {
    # These three played no part in the choice of the method.
    "strong allee": Scenario((allee, 16, 450, 400), (linear, 0.2), 13, Poisson(1)),
    "hassell": Scenario((hassell, 12, 3000, 7), (power, 0.2, 3000, 0.2), 15.5, Poisson(1)),
    "hill, with gaps": Scenario((hill, 2.5, 800, 4), (quadratic, 0.22, 1e-5), 16, Poisson(1), missed=0.15),
}
PROBABILITIES = (0.05, 0.02, 0.01)
REFITS = 40  # far below the default, which adds a little to the RMSE of SIMEX and nothing to its bias


def scores(curves: np.ndarray, true: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Relative bias and RMSE of each curve. The bias is freed of what chance adds to a mean of so few series."""
    errors = (curves - true) / np.sqrt(np.mean(true**2, axis=1))[:, None]
    squared_bias = np.mean(errors.mean(axis=0) ** 2 - errors.var(axis=0, ddof=1) / len(errors), axis=1)
    return np.sqrt(np.maximum(squared_bias, 0)), np.sqrt(np.mean(errors**2, axis=(0, 2)))


def study(runs: int, names: list[str]) -> pd.DataFrame:
    rows = []
    for name in names:
        scenario = POPULATIONS[name]
        exact = [replace(scenario, sampling=gm.GaussianSampling(0)).observe(1000 + run) for run in range(runs)]
        x = scoring_densities(np.array([sizes for _, sizes in exact]))
        for p in PROBABILITIES:
            curves = []
            for run, (counts, _) in enumerate(exact):
                plain = gm.fit_rates(Poisson(p).sample(counts, seed=5000 + run), delay=scenario.delay)
                fits = plain, gm.simex(plain, Poisson(p), refits=REFITS, seed=run)
                curves.append([[curve._values(x) for curve in fit.curves] for fit in fits])
            true = np.array([rate(x) for rate in scenario.rates])
            (bias, rmse), (new_bias, new_rmse) = (scores(each, true) for each in np.swapaxes(curves, 0, 1))
            rows.append([name, p, *np.ravel([bias, new_bias, rmse, new_rmse], "F")])
    measures = [f"{curve} {m}" for curve in ("birth", "death") for m in ("bias", "SIMEX bias", "RMSE", "SIMEX RMSE")]
    return pd.DataFrame(rows, columns=["population", "p", *measures]).set_index(["population", "p"])


if __name__ == "__main__":
    table = study(int(sys.argv[1]) if sys.argv[1:] else 24, sys.argv[2:] or list(POPULATIONS))
    print(table.round(3).to_string())
    for measure in ("bias", "RMSE"):
        after, before = (np.hypot(table[f"birth {m}"], table[f"death {m}"]) for m in (f"SIMEX {measure}", measure))
        print(f"\nSIMEX over plain, {measure} of both curves together\n{(after / before).unstack().round(2)}")
