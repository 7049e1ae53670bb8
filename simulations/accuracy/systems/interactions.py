"""How often the tests of a map's curves reject at the 5% level, and how often a surface's bands cover the truth.

python -m simulations.accuracy.systems.interactions [RUNS] [SEED] [NAME ...]

Each population is ``n * exp(growth(n / 500, y))``, where y is a normal weather index or last year's n / 500.
"""

import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

import gradmatch as gm

LENGTHS = (35, 60, 100)
NOISES = ((0.15, 0.05), (0.1, 0.1), (0.08, 0.15))  # of the process and of the counts
SETTLING = 20


class Case(NamedTuple):
    """With no `form`, the test is of an interaction. `holds` says whether the hypothesis is true."""

    holds: bool
    growth: Callable
    second: str | None = "weather"
    form: str | None = None
    first: float | None = None  # a size from which the series starts at once


CASES = {
    "straight_sum": Case(True, lambda x, y: 0.6 * (1 - x) - 0.15 * y),
    "curved_sum": Case(True, lambda x, y: 0.4 * (1 - x**2.5) - 0.12 * np.expm1(0.8 * y)),
    "cycles_sum": Case(True, lambda x, y: 0.3 * (1 - x) + 1.7 * (1 - np.sqrt(y)), "n(t - 1)"),
    "product": Case(False, lambda x, y: 0.6 * (1 - x) - 0.15 * y - 0.25 * y * (x - 1)),
    "crowded_winters": Case(False, lambda x, y: 0.6 * (1 - x) - 0.5 * np.logaddexp(0, 3 * y) / 3 * x**2),
    "ricker": Case(True, lambda x, y: 1.8 * (1 - x), None, "ricker"),
    "gompertz": Case(True, lambda x, y: -0.3 * np.log(x), None, "gompertz"),
    "beverton_holt": Case(True, lambda x, y: np.log(1.6 / (1 + 0.6 * x)), None, "beverton-holt", 20),
    "ricker_as_gompertz": Case(False, lambda x, y: 0.5 * (1 - x), None, "gompertz", 20),
}


def population(case, length, noises, random):
    steps = length + SETTLING * (case.first is None)
    x, weather = np.full(steps, (case.first or 500) / 500), random.normal(size=steps)
    for k in range(steps - 1):
        y = weather[k] if case.second == "weather" else x[max(k - 1, 0)]
        x[k + 1] = x[k] * np.exp(case.growth(x[k], y) + random.normal(0, noises[0]))
    table = pd.DataFrame({"n": 500 * x * random.lognormal(0, noises[1], steps), "weather": weather})
    return table[-length:].assign(year=range(length))


def deer(random: np.random.Generator) -> pd.DataFrame:
    """The manual's example: deep snow hurts only a crowded herd. The process noise is 0.07 and the error 0.05."""
    case = Case(False, lambda x, y: 0.4 * (1 - x) - 0.1 * np.logaddexp(0, 3 * y) * x**2 + 0.1, first=150)
    table = population(case, 50, (0.07, 0.05), random)
    columns = {"year": 1975 + table["year"], "deer": table["n"], "snow": 100 + 30 * table["weather"]}
    return pd.DataFrame(columns).round().astype(int)


def trial(case, length, noises, random):
    shape = [["decreasing"], []] if case.second else ["decreasing"]
    arguments = ", ".join(filter(None, ["n", case.second]))
    model = {"next": {"n": f"n * exp(growth({arguments}))"}, "curves": {"growth": shape}}
    try:
        fit = gm.fit_system(population(case, length, noises, random), model, time="year", seed=1)
        test = fit.test_form("growth", case.form) if case.form else fit.test_interaction("growth")
    except gm.FitError:
        return {"failed": 1}
    found = {"failed": 0, "rejected": test.p_value < 0.05, "mean_p": test.p_value, "converged": test.fit.converged}
    if case.second:
        band = fit.bands("growth")
        true = case.growth(band["x"] / 500, band["y"] / (1 if case.second == "weather" else 500))
        found["covered"] = np.mean((band["lower"] <= true) & (true <= band["upper"]))
    return found


def main(runs=72, seed=1, *names):
    """The runs of each case are shared evenly among the lengths and the noises."""
    rows = []
    for number, (name, case) in enumerate(CASES.items()):
        for run in range(int(runs) if name in (names or CASES) else 0):
            length, noises, random = (
                LENGTHS[run % 3],
                NOISES[run // 3 % 3],
                np.random.default_rng([int(seed), number, run]),
            )
            labels = {"test": "form" if case.form else "interaction", "holds": case.holds, "case": name}
            rows.append(labels | {"length": length, "error_sd": noises[1]} | trial(case, length, noises, random))
    table = pd.DataFrame(rows)
    figures = [name for name in ("rejected", "mean_p", "covered", "converged", "failed") if name in table]
    table = table.astype(dict.fromkeys(figures, float))
    for by in ([], ["case"], ["length"], ["error_sd"]):
        print(table.groupby(["test", "holds", *by], sort=False)[figures].mean().round(3).to_string(), end="\n\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
