"""How often the 95% limits of `evaluate`, `maximum` and `lyapunov` hold the truth, and how long each call takes.

python -m simulations.accuracy.systems.derived [RUNS [FIRST_SEED [CASE ...]]]
"""

import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import expm

import gradmatch as gm

from simulations.shared.censuses import CENSUSES

RATE = {"lower": 0}


def _fit(table, model, **options):
    return gm.fit_system(table, model, time="year", seed=1, **options)


def schaefer(seed):
    """Thirty years of a stock that is fished down and barely recovers, which leaves K vague."""
    random, stock, rows = np.random.default_rng(seed), 1000.0, []
    for year, rate in enumerate(np.interp(np.arange(30), [0, 20, 29], [0.02, 0.3, 0.15])):
        rows.append((year, 0.01 * stock * random.lognormal(0, 0.15), rate * stock))
        stock *= (1 + 0.4 * (1 - stock / 1000) - rate) * random.lognormal(0, 0.05)
    fit = _fit(pd.DataFrame(rows, columns=["year", "index", "catch"]), "surplus-production")
    yield ["K"], partial(fit.evaluate, "K"), 1000
    yield ["r * K / 4"], partial(fit.evaluate, "r * K / 4"), 100


def fishery(seed):
    case = CENSUSES["fishery"]
    table, at = case.run(seed)
    fit = _fit(table, case.model())
    yield [case.formula] * len(at), partial(fit.evaluate, case.formula, at=at), at["true"]
    yield ["height", "place"], partial(fit.maximum, "production"), [0.25 * 5000 / np.e, 5000 / np.e]


def mates(seed):
    case = CENSUSES["mate finding"]
    table, at = case.run(seed)
    fit, place = _fit(table, case.model(), group="site"), np.sqrt(36 + 12 * 400) - 6
    yield [case.formula] * len(at), partial(fit.evaluate, case.formula, at=at), at["true"]
    yield ["height", "place"], partial(fit.maximum, "growth"), [case.growth(place, 0, 0), place]


def ricker(rate, free, seed):
    """Fifty years. The true exponent without noise is the mean over a long run."""
    random, sizes, calm = np.random.default_rng(seed), [0.3], [0.3]
    for _ in range(49):
        sizes.append(sizes[-1] * np.exp(rate * (1 - sizes[-1]) + random.normal(0, 0.1)))
    for _ in range(20_000):
        calm.append(calm[-1] * np.exp(rate * (1 - calm[-1])))
    table = pd.DataFrame({"year": range(50), "n": 200 * np.array(sizes) * random.lognormal(0, 0.1, 50)})
    formula = {"next": {"n": "n * exp(r * (1 - n / K))"}, "parameters": {"r": RATE, "K": RATE}}
    fit = _fit(table, {"next": {"n": "n * exp(growth(n))"}, "curves": {"growth": ["decreasing"]}} if free else formula)
    truth = [np.log(np.abs(1 - rate * np.array(path))).mean() for path in (sizes[:-1], calm[100:])]
    yield ["observed", "deterministic"], fit.lyapunov, truth


def recruits(seed):
    """Forty generations of Ricker's curve, with so much noise that they lie on both sides of its peak."""
    random, sizes = np.random.default_rng(seed), [0.2]
    for _ in range(39):
        sizes.append(sizes[-1] * np.exp(2.2 * (1 - sizes[-1]) + random.normal(0, 0.3)))
    table = pd.DataFrame({"year": range(40), "n": 200 * np.array(sizes) * random.lognormal(0, 0.1, 40)})
    fit = _fit(table, {"next": {"n": "recruits(n)"}, "curves": {"recruits": ["non-negative", "zero at zero"]}})
    yield ["height", "place"], partial(fit.maximum, "recruits"), [200 * np.exp(1.2) / 2.2, 200 / 2.2]


def predators(seed):
    """Differential equations whose swings would die away without their noise."""
    random, logs, product, step, rows = np.random.default_rng(seed), np.log([1.5, 0.4]), np.eye(2), 0.05, []
    for k in range(800):
        prey, predator = np.exp(logs)
        rows += [(k * step, *np.exp(logs + random.normal(0, 0.1, 2)))] * (k % 20 == 0)
        if k < 780:
            product = expm(step * np.array([[-0.2 * prey, -predator], [0.5 * prey, 0]])) @ product
        rates = np.array([0.8 - 0.2 * prey - predator, 0.5 * prey - 0.5])
        logs = logs + step * rates + random.normal(0, 0.08 * step**0.5, 2)
    equations = {"prey": "prey * (r - a * prey - b * predator)", "predator": "predator * (c * prey - m)"}
    table = pd.DataFrame(rows, columns=["year", *equations])
    fit = _fit(table, {"equations": equations, "parameters": dict.fromkeys("rabcm", RATE)})
    yield ["observed", "deterministic"], fit.lyapunov, [np.log(np.abs(np.linalg.eigvals(product)).max()) / 39, -0.1]


CASES = {
    "schaefer": schaefer,
    "fishery": fishery,
    "mates": mates,
    "recruits": recruits,
    "stable": partial(ricker, 0.5, False),
    "chaos": partial(ricker, 3.0, False),
    "free-stable": partial(ricker, 0.5, True),
    "free-chaos": partial(ricker, 3.0, True),
    "predators": predators,
}


def scored(case, seed):
    for names, call, truth in CASES[case](seed):
        start = time.process_time()
        estimate, lower, upper = call().to_numpy().T
        truth = np.asarray(truth)
        yield pd.DataFrame(
            {"figure": names, "seed": seed, "covered": 100.0 * ((lower <= truth) & (truth <= upper))}
            | {"too high": 100.0 * (lower > truth), "open": 100.0 * np.isinf(upper - lower), "error": estimate - truth}
            | {"width": upper - lower, "seconds": time.process_time() - start}
        )


def main(runs=100, first=1000, *cases):
    warnings.simplefilter("ignore")
    for case in cases or CASES:
        rows = pd.concat(part for seed in range(int(first), int(first) + int(runs)) for part in scored(case, seed))
        figures = rows.groupby(["figure", "seed"], sort=False).mean().groupby("figure", sort=False)
        table = figures[["covered", "too high", "open"]].mean().join(figures[["error", "width", "seconds"]].median())
        print(f"{case}: percentages, then medians\n{table.round(3).to_string()}\n", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
