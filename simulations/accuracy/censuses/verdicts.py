"""How often `fit_census` finds regulation, a delayed effect, an Allee effect or a covariate's, and how its limits hold.

The part `risks` sets the summary's chance of halving beside the true one.
Seeds below 2000 were used to set the threshold.
"""

import argparse
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import gradmatch as gm
from gradmatch.censuses.census import read_census
from gradmatch.censuses.estimate import CONVINCING, REGULATED
from gradmatch.censuses.outlook import outlook
from gradmatch.censuses.weighing import weigh
from gradmatch.core.threads import single_threaded

Growth = Callable[[float, float, float], float]  # of the size, the size before and the weather
LEVEL = 200.0
LENGTHS = (15, 30, 60)
# The sampling error over the process noise; 0 stands for Poisson counts of about 20.
ERRORS = (0.3, 1.0, 2.0, 0.0)
POPULATIONS: dict[str, tuple[Growth, float]] = {  # each with its first size
    "Gompertz, pull 0.3": (lambda n, before, weather: -0.3 * np.log(n / LEVEL), LEVEL),
    "Gompertz, pull 0.7": (lambda n, before, weather: -0.7 * np.log(n / LEVEL), LEVEL),
    "Ricker, recovering": (lambda n, before, weather: 0.4 * (1 - n / LEVEL), 10.0),
    "cycles": (lambda n, before, weather: 0.2 * np.log(n / LEVEL) - 0.7 * np.log(before / LEVEL), LEVEL),
    "Allee": (lambda n, before, weather: 1.0 * (n / (n + 30) - 0.1) - 0.77 * n / LEVEL, 7.0),
    "weather": (lambda n, before, weather: -0.5 * np.log(n / LEVEL) + 0.1 * weather, LEVEL),
}


def simulate(
    growth: Growth,
    years: int,
    random: np.random.Generator,
    *,
    first: float = LEVEL,
    sd: float = 0.15,
    error: float = 0.5,
) -> pd.DataFrame:
    weather, sizes = random.normal(size=years), [first, first]
    for each in weather[:-1]:
        sizes.append(sizes[-1] * np.exp(growth(sizes[-1], sizes[-2], each) + sd * random.normal()))
    true = np.array(sizes[1:])
    counts = true * np.exp(error * sd * random.normal(size=years)) if error else random.poisson(true / 10)
    return pd.DataFrame({"year": 1960 + np.arange(years), "count": counts.astype(float), "weather": weather})


@single_threaded
def weights(table: pd.DataFrame, **given: Any) -> dict[str, float]:
    """Of each claim. The verdicts need only these, which is half the work of a fit."""
    unset = dict.fromkeys(("catch", "index", "se", "error_sd", "covariates", "time", "group", "where", "given"))
    scores = weigh(read_census(table, count="count", **unset | given)[0])[0]
    shares = np.exp(np.array(list(scores.values())) - max(scores.values()))
    claims = [(each.regulated, each.form == "delayed", each.form == "allee", any(each.roles)) for each in scores]
    return dict(zip(("regulated", "delayed", "allee", "weather"), shares @ claims / shares.sum(), strict=True))


def walks(runs: int, seed: int) -> Iterator[dict[str, object]]:
    """Half have a trend, and half of each kind miss a fifth of their years."""
    for (k, (years, error)), run in product(enumerate(product(LENGTHS, ERRORS)), range(runs)):
        random, trend, gaps = np.random.default_rng([seed, k, run]), run % 2 == 1, run % 4 > 1
        drift = trend * random.choice([-0.03, 0.03])
        table = simulate(lambda *_, drift=drift: drift, years, random, error=error)
        table.loc[gaps & (random.random(years) < 0.2), "count"] = np.nan
        yield {"years": years, "error": error, "trend": trend, "gaps": gaps} | weights(table)


def harvested(runs: int, seed: int) -> Iterator[dict[str, object]]:
    """Walks of 30 years, from which a changing share is taken. Half are seen as an index."""
    for run in range(runs):
        random, index = np.random.default_rng([seed, run]), run % 2 == 1
        shares = random.choice([0.02, 0.15]) * random.uniform(0.5, 1.5, 30)
        growth = np.log((1 - shares) / (1 - shares.mean())) + random.normal(0, 0.15, 30)
        sizes = LEVEL * np.exp(np.cumsum(growth) - growth)
        counts = sizes * np.exp(random.normal(0, 0.1, 30)) * (0.01 if index else 1)
        table = pd.DataFrame({"year": 1960 + np.arange(30), "count": counts, "catch": shares * sizes})
        yield {"index": index} | weights(table, catch="catch", index=index)


def power(runs: int, seed: int) -> Iterator[dict[str, object]]:
    for (k, (name, years)), run in product(enumerate(product(POPULATIONS, LENGTHS[1:])), range(runs)):
        growth, first = POPULATIONS[name]
        table = simulate(growth, years, np.random.default_rng([seed, k, run]), first=first)
        yield {"population": name, "years": years} | weights(table, covariates=["weather"] * (name == "weather"))
        if name.startswith("Gompertz"):
            yield {"population": f"{name}, error known", "years": years} | weights(table, error_sd=0.075)


def limits(runs: int, seed: int) -> Iterator[dict[str, object]]:
    """Of 40 years, with a pull between 0.2 and 0.8 and an error of up to the process noise."""
    for run in range(runs):
        random = np.random.default_rng([seed, run])
        pull, error = random.uniform(0.2, 0.8), random.uniform(0.2, 1.0)
        table = simulate(lambda n, *_, pull=pull: -pull * np.log(n / LEVEL), 43, random, error=error)
        fit = gm.fit_census(table[:40], count="count", seed=run)
        found, ahead = fit.findings(), fit.forecast(3, seed=run)
        truth = pd.Series({"level": LEVEL, "half_life": np.log(0.5) / np.log(1 - pull)})
        held = truth.between(found["lower"], found["upper"]).to_dict()
        coming = table["count"][40:].reset_index(drop=True).between(ahead["lower"], ahead["upper"])
        yield {"called regulated": fit.regulated, **held, "forecast": coming.mean()}


def risks(runs: int, seed: int) -> Iterator[dict[str, object]]:
    """From 30 years. The true chance is that of the same fall, from the true last size and by the true growth."""
    kinds = {f"walk, trend {trend:.0%}": lambda *_, trend=trend: trend for trend in (0, -0.03, -0.08)}
    kinds |= {name: growth for name, (growth, _) in POPULATIONS.items() if name.startswith("Gompertz")}
    for (k, (name, growth)), run in product(enumerate(kinds.items()), range(runs)):
        random = np.random.default_rng([seed, k, run])
        true = simulate(growth, 30, random, error=1e-9)
        table = true.assign(count=true["count"] * random.lognormal(0, 0.075, 30))
        stated = outlook(gm.fit_census(table, count="count", seed=run)._estimate)
        sizes, fell = np.full(4000, true["count"].iloc[-1]), np.zeros(4000, bool)
        for _ in range(stated.steps):
            sizes = sizes * np.exp(growth(sizes, sizes, 0) + random.normal(0, 0.15, len(sizes)))
            fell |= sizes < stated.base / 2
        chances = {"true": fell.mean(), "stated": stated.risks[0], "miss": abs(stated.risks[0] - fell.mean())}
        yield {"population": name} | chances | {"the higher stated": max(stated.risks + stated.risks_of_trend)}


def main() -> None:
    parts = {each.__name__: each for each in (walks, harvested, power, limits, risks)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--runs", type=int, default=60, help="of each design")
    parser.add_argument("--seed", type=int, default=2000)
    asked = parser.parse_args()
    table = pd.DataFrame(parts[asked.part](asked.runs, asked.seed))
    if asked.part == "risks":
        print(table.groupby("population", sort=False).agg(["mean", "sem"]).round(3).to_string())
        return
    if asked.part == "limits":
        print(table.mean().round(3), table.groupby("called regulated").agg(["mean", "size"]).round(3), sep="\n")
        return
    claims = ["regulated", "delayed", "allee", "weather"]
    table[claims] = table[claims] >= [REGULATED, CONVINCING, CONVINCING, CONVINCING]
    table[["delayed", "allee"]] &= table[["regulated"]].to_numpy()
    print(f"Of all {len(table)}:", table[claims].mean().round(3).to_dict())
    designs = [name for name in table if name not in claims]
    for keys in [designs] if asked.part == "power" else designs:
        print(table.groupby(keys)[claims].mean().round(3))


if __name__ == "__main__":
    main()
