"""Populations that are counted once a year, with known curves, simulated without any of gradmatch's own code."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import expit


@dataclass(frozen=True)
class Census:
    """`growth(size, last year's size, weather)` is the change in the log size, and `formula` its name in `model`.

    `error` is the s.d. of a lognormal error, or None for Poisson counts. `oracle` is the true formula, with the
    true values of its `parameters`.
    """

    growth: Callable
    oracle: str
    parameters: dict
    years: int
    first: float
    noise: float
    error: float | None
    formula: str = "growth(n)"
    curves: dict = field(default_factory=lambda: {"growth": ["decreasing"]})
    sites: int = 1

    def model(self, oracle: bool = False) -> dict:
        error = {"error": "poisson" if self.error is None else "lognormal"}
        if not oracle:
            return {"next": {"n": f"n * exp({self.formula})"}, "curves": self.curves, "observations": {"n": error}}
        return {
            "next": {"n": f"n * exp({self.oracle})"},
            "parameters": {name: {"start": value} for name, value in self.parameters.items()},
            "observations": {"n": error | ({"sd": self.error} if self.error else {})},
            "process": {"n": {"sd": self.noise}},
        }

    def run(self, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The counts; and the true growth at the true sizes, without the twentieth at each end."""
        random, shape = np.random.default_rng(seed), (self.years, self.sites)
        sizes, weather = np.empty((self.years + 1, self.sites)), random.normal(size=shape)
        sizes[:2] = self.first * random.lognormal(0, 0.3, (2, self.sites))
        for t in range(1, self.years):
            growth = self.growth(sizes[t], sizes[t - 1], weather[t - 1])
            sizes[t + 1] = sizes[t] * np.exp(growth + random.normal(0, self.noise, self.sites))
        counts = random.poisson(sizes[1:]) if self.error is None else sizes[1:] * random.lognormal(0, self.error, shape)
        year, site = np.indices(shape)
        table = pd.DataFrame({"site": site.ravel(), "year": year.ravel(), "n": counts.ravel(), "w": weather.ravel()})
        at = pd.DataFrame({"n": sizes[2:-1].ravel(), "n(t - 1)": sizes[1:-2].ravel(), "w": weather[1:-1].ravel()})
        at = at[at["n"].between(*at["n"].quantile([0.05, 0.95]))]
        return table, at.assign(true=self.growth(*at.to_numpy().T))


@dataclass(frozen=True)
class Fishery:
    """Fox's production, under a rate of fishing that rises and is then cut back."""

    formula = "production(level / q)"
    oracle = "r * level / q * log(K * q / level)"

    def model(self, oracle: bool = False) -> dict:
        index, q = {"of": "q * stock", "error": "lognormal"}, {"q": {"lower": 0}}
        if not oracle:
            tables = {"curves": {"production": ["zero at zero", "concave"]}, "parameters": q}
            return tables | {"next": {"stock": "stock + production(stock) - catch"}, "observations": {"index": index}}
        return {
            "next": {"stock": "stock + r * stock * log(K / stock) - catch"},
            "parameters": {name: {"lower": 0, "start": v} for name, v in {"r": 0.25, "K": 5000, "q": 0.003}.items()},
            "observations": {"index": index | {"sd": 0.15}},
            "process": {"stock": {"sd": 0.06}},
        }

    def run(self, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        random, stock, rows = np.random.default_rng(seed), 4500.0, []
        for year, rate in enumerate(np.interp(np.arange(45), [0, 22, 28, 44], [0.03, 0.45, 0.1, 0.15])):
            catch, production = stock * rate * random.lognormal(0, 0.15), 0.25 * stock * np.log(5000 / stock)
            rows.append((0, year, 0.003 * stock * random.lognormal(0, 0.15), catch, 0.003 * stock, production))
            stock = (stock + production - catch) * random.lognormal(0, 0.06)
        table = pd.DataFrame(rows, columns=["site", "year", "index", "catch", "level", "true"])
        return table.iloc[:, :4], table[table["level"].between(*table["level"].quantile([0.05, 0.95]))].iloc[:, 4:]


FREE, SURFACE = {"growth": []}, {"growth": [["decreasing"], []]}
CENSUSES = {
    "ceiling": Census(
        lambda n, _, w: 0.3 * (1 - (n / 800) ** 2.5),
        "r * (1 - (n / K)^p)",
        {"r": 0.3, "K": 800, "p": 2.5},
        30,
        20,
        0.1,
        0.15,
    ),
    "rough counts": Census(
        lambda n, _, w: 0.3 * np.log(200 / n), "r * log(K / n)", {"r": 0.3, "K": 200}, 40, 60, 0.2, 0.25
    ),
    "mate finding": Census(
        lambda n, _, w: 0.6 + np.log(n / (n + 12)) - n / 400,
        "r + log(n / (n + h)) - n / K",
        {"r": 0.6, "h": 12, "K": 400},
        20,
        45,
        0.12,
        None,
        curves=FREE,
        sites=6,
    ),
    "cycles": Census(
        lambda n, last, w: 0.2 * np.log(50 / n) + 0.9 - 1.8 * last / (last + 50) * 1.4 + 0.36,
        "a - b * log(n) - c * n(t - 1) / (n(t - 1) + h)",
        {"a": 2.04, "b": 0.2, "c": 2.52, "h": 50},
        50,
        50,
        0.3,
        0.2,
        "growth(n) - harm(n(t - 1))",
        {"growth": ["decreasing"], "harm": ["increasing", "zero at zero"]},
    ),
    "fishery": Fishery(),
    "snow": Census(
        lambda n, _, w: 0.35 - n / 3000 * (0.5 + 1.2 * expit(2 * w - 1)),
        "r - n * (a + b * logistic(2 * w - 1))",
        {"r": 0.35, "a": 0.5 / 3000, "b": 1.2 / 3000},
        60,
        200,
        0.06,
        0.06,
        "growth(n, w)",
        SURFACE,
    ),
    "rain": Census(
        lambda n, _, w: 0.5 * (1 - n / 300) + 0.25 * np.tanh(w),
        "r * (1 - n / K) + b * tanh(w)",
        {"r": 0.5, "K": 300, "b": 0.25},
        40,
        100,
        0.1,
        0.1,
        "growth(n, w)",
        SURFACE,
    ),
    "chaos": Census(lambda n, _, w: 3 * (1 - n / 150), "r * (1 - n / K)", {"r": 3, "K": 150}, 50, 100, 0.15, None),
    "outbreaks": Census(
        lambda n, _, w: 1.5 - np.log1p(n / 30), "r - log(1 + n / h)", {"r": 1.5, "h": 30}, 50, 100, 0.9, 0.5
    ),
}
