"""Profile intervals of particle fits near a variance of zero: their coverage, and that of the exact profiles.

The series are 30 yearly counts of a Gompertz population, whose exact likelihood is known.
"""

import sys

import numpy as np
import pandas as pd
from scipy.optimize import minimize

import gradmatch as gm

SERIES = int(sys.argv[1]) if len(sys.argv) > 1 else 50
TIME = np.arange(30)
# The observation variance is a fifth of the process variance, and then ten times it.
TRUTHS = [gm.Gompertz(r=0.3, K=200, sigma=0.2, sigma_y=0.09), gm.Gompertz(r=0.3, K=200, sigma=0.07, sigma_y=0.22)]


def exact_maximum(logs: np.ndarray, held: dict[str, float]) -> float:
    """The greatest log-likelihood, up to a constant, with the mean found by generalised least squares."""
    names = [name for name in ("r", "sigma", "sigma_y") if name not in held]

    def cost(point: np.ndarray) -> float:
        p = held | dict(zip(names, np.exp(point), strict=True))
        covariance = p["sigma"] ** 2 / (2 * p["r"]) * np.exp(-p["r"] * np.abs(TIME[:, None] - TIME))
        covariance += p["sigma_y"] ** 2 * np.eye(len(TIME))
        weights = np.linalg.solve(covariance, np.ones(len(TIME)))
        left = logs - weights @ logs / weights.sum()
        return (left @ np.linalg.solve(covariance, left) + np.linalg.slogdet(covariance)[1]) / 2

    starts = [{"r": r, "sigma": sigma, "sigma_y": 0.25 - sigma} for r in (0.2, 1) for sigma in (0.05, 0.2)]
    bounds = [(-8, 4)] * len(names)
    return -min(minimize(cost, np.log([start[name] for name in names]), bounds=bounds).fun for start in starts)


if __name__ == "__main__":
    rows = []
    for truth in TRUTHS:
        for seed in range(SERIES):
            counts = truth.simulate(TIME, history=1, seed=seed)
            fit = gm.iterated_filtering(truth, counts, particles=300, final_particles=600, seed=seed, workers=1)
            top = exact_maximum(np.log(counts.count), {})
            for name in ("sigma", "sigma_y"):
                (lower, upper), true = fit.profile(name, workers=1).interval, truth.params[name]
                exact = top - exact_maximum(np.log(counts.count), {name: true}) < 1.92
                rows.append((truth.sigma_y, name, lower <= true <= upper, exact, lower == 0, upper == np.inf))
                print(seed, name, f"{fit.params[name]:.3f}, from {lower:.3f} to {upper:.3f}", file=sys.stderr)
    table = pd.DataFrame(rows, columns=["true sigma_y", "parameter", "covers", "exact covers", "from zero", "no upper"])
    print(table.groupby(["true sigma_y", "parameter"]).mean().round(2).to_string())
