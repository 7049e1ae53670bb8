"""How well `fit_system` recovers the curves of maps, and what it makes of the published series.

python -m simulations.accuracy.systems.maps reference    # the reference censuses, against their oracle
python -m simulations.accuracy.systems.maps others       # those of censuses.py, against the true formulas
python -m simulations.accuracy.systems.maps odd          # likewise those of odd_systems.py
python -m simulations.accuracy.systems.maps held-back    # and its second set
python -m simulations.accuracy.systems.maps likelihood   # beside the particle filter
python -m simulations.accuracy.systems.maps published    # albacore, hake and the flour beetles
"""

import sys
import time
import tomllib
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logsumexp
from scipy.stats import poisson

import gradmatch as gm

from simulations.shared import odd_systems
from simulations.shared.censuses import CENSUSES
from simulations.shared.reference import FOLDER

# The formula that is scored and the oracle's median error, from the reference folder's README.
REFERENCE = {
    "recovering": ("growth(n)", 0.194),
    "allee": ("growth(n)", 0.082),
    "voles": ("growth(n) - harm(n(t - 1))", 0.165),
    "fishery": ("production(level / q)", 0.068),
    "hard_winters": ("growth(n, winter)", 0.063),
}
SEEDS = range(1000, 1040)  # the method was developed on others


def scores(runs: list, model: object, formula: str) -> dict:
    """The median error and seconds, the bands' coverage, and the number of fits that did not converge."""
    rows = []
    for table, at in runs:
        began = time.process_time()
        fit = gm.fit_system(table, model, time="year", group="site", seed=1)
        seconds, found, true = (
            time.process_time() - began,
            fit.evaluate(formula, at=at),
            at["true"].to_numpy(),
        )
        error = np.sqrt(np.mean((found["estimate"] - true) ** 2) / np.mean(true**2))
        rows.append((error, seconds, np.mean((found["lower"] <= true) & (true <= found["upper"])), not fit.converged))
    error, seconds, covered, failed = np.transpose(rows)
    return {"error": np.median(error), "covered": covered.mean(), "seconds": np.median(seconds), "failed": failed.sum()}


def show(rows: dict) -> None:
    table = pd.DataFrame(rows).T
    print(table.round(3).to_string())
    print(f"Oracle ratio {np.exp(np.log(table['error'] / table['oracle']).mean()):.3f}")


def reference(kinds: dict = REFERENCE) -> None:
    rows = {}
    for name, (formula, oracle) in kinds.items():
        folder = FOLDER / "reference/censuses" / name
        tables, scored = (pd.read_csv(folder / f"{each}.csv").groupby("run") for each in ("observations", "scored"))
        runs = [(table, scored.get_group(run)) for run, table in tables]
        rows[name] = scores(runs, folder / "model.toml", formula) | {"oracle": oracle}
    show(rows)


def oracle_error(census: Any, table: pd.DataFrame, at: pd.DataFrame) -> float:
    params = gm.fit_system(table, census.model(oracle=True), time="year", group="site", seed=1).params
    formula = census.oracle.replace("n(t - 1)", "`n(t - 1)`").replace("^", "**").replace("logistic", "@logistic")
    found = at.assign(**params).eval(formula, local_dict={"logistic": expit}, engine="python")
    return np.sqrt(np.mean((found - at["true"]) ** 2) / np.mean(at["true"] ** 2))


def others(kinds: dict = CENSUSES) -> None:
    rows = {}
    for name, census in kinds.items():
        runs = [census.run(seed) for seed in SEEDS]
        oracle = np.median([oracle_error(census, *run) for run in runs])
        rows[name] = scores(runs, census.model(), census.formula) | {"oracle": oracle}
    show(rows)


def filtered(counts: np.ndarray, first: float, r: float, K: float, sd: float, random: np.random.Generator) -> float:
    """A plain particle filter's log-likelihood, from a known first size."""
    sizes, total = np.full(100_000, first), 0.0
    for count in counts:
        weights = poisson.logpmf(count, sizes)
        total += logsumexp(weights) - np.log(len(sizes))
        sizes = random.choice(sizes, len(sizes), p=np.exp(weights - logsumexp(weights)))
        sizes = sizes * np.exp(r * (1 - sizes / K) + random.normal(0, sd, len(sizes)))
    return total


def likelihood() -> None:
    for r, K, sd in ((0.8, 100, 0.2), (0.5, 8, 0.2), (1.8, 30, 0.4), (2.9, 60, 0.2)):
        random, gaps = np.random.default_rng(1), []
        model = {"next": {"n": "n * exp(r * (1 - n / K))"}, "parameters": {"r": {}, "K": {"lower": 0}}}
        model |= {"states": {"n": {"first": K / 2}}, "process": {"n": {"sd": sd}}, "observations": {"n": "poisson"}}
        for _ in range(5):
            sizes = [K / 2]
            for _ in range(49):
                sizes.append(sizes[-1] * np.exp(r * (1 - sizes[-1] / K) + random.normal(0, sd)))
            counts = random.poisson(sizes)
            fit = gm.fit_system(pd.DataFrame({"year": range(50), "n": counts}), model, seed=1)
            gaps.append(fit.loglik - filtered(counts, K / 2, *fit.params[["r", "K"]], sd, random))
        print(f"r {r}, K {K}, noise {sd}: ours less the filter's", np.round(gaps, 2))


def albacore_posterior(draws: int = 2_000_000) -> None:
    """Meyer and Millar's posterior, by weighting draws from their priors with an extended Kalman filter."""
    random, table = np.random.default_rng(1), pd.read_csv(FOLDER / "data/albacore.csv")
    K, r = random.lognormal(5.04, 0.5162, draws), random.lognormal(-1.38, 0.51, draws)
    noise, error = 0.0102 / random.gamma(3.79, size=draws), 0.0086 / random.gamma(1.71, size=draws)
    first_index = np.log(table["index"][0]) + random.uniform(-0.6, 0.6, draws)  # log(q K), so flat in log q
    level, variance, log_weight = np.zeros(draws), noise, np.zeros(draws)
    for catch, index in zip(table["catch"], np.log(table["index"]), strict=True):
        miss, total = index - first_index - level, variance + error
        log_weight -= (miss**2 / total + np.log(total)) / 2
        share, variance = np.exp(level + variance / total * miss), variance * error / total
        after = np.maximum(share * (1 + r * (1 - share)) - catch / K, 1e-3)
        level, variance = np.log(after), variance * (share * (1 + r - 2 * r * share) / after) ** 2 + noise
    kept = random.choice(draws, 20_000, p=np.exp(log_weight - logsumexp(log_weight)))
    posterior = pd.DataFrame({"r": r, "K": K, "r * K / 4": r * K / 4}).iloc[kept]
    print(posterior.describe(percentiles=[0.025, 0.5, 0.975]).round(3).to_string())


def published() -> None:
    surplus, formulas = tomllib.loads(gm.system_model("surplus-production")), ("r", "K", "r * K / 4")

    def report(title: str, name: str, model: dict) -> None:
        fit = gm.fit_system(FOLDER / f"data/{name}.csv", model, seed=1)
        print(title, pd.concat({each: fit.evaluate(each) for each in formulas}).round(4).to_string(), sep="\n")

    for name in ("albacore", "hake"):
        report(f"{name}, with no process noise", name, surplus | {"process": {"stock": {"sd": 0}}})
    respelt = surplus | {"next": {"stock": "stock + r * stock - c * stock * stock - catch"}}
    respelt |= {"parameters": {name: {"lower": 0} for name in "rcq"}, "states": {"stock": {"first": "r / c"}}}
    for process in ({"stock": {"sd": 0}}, {}):
        for ceiling, model in {"K": surplus, "r / c": respelt}.items():
            fit = gm.fit_system(FOLDER / "data/albacore.csv", model | {"process": process}, seed=1)
            print(f"albacore's {ceiling}, with process {process}:", fit.evaluate(ceiling).round().to_numpy())
    # Meyer and Millar's priors. Theirs on the two variances are inverse gamma, with these means and s.d.s of log s.d.
    surplus["parameters"]["K"]["prior"] = "lognormal(5.04, 0.5162)"
    surplus["parameters"]["r"]["prior"] = "lognormal(-1.38, 0.51)"
    surplus["process"] = {"stock": {"prior": "lognormal(-2.89, 0.275)"}}
    surplus["observations"]["index"]["prior"] = "lognormal(-2.49, 0.444)"
    report("albacore, with process noise and priors", "albacore", surplus)
    albacore_posterior()

    beetles, path = tomllib.loads(gm.system_model("larvae-pupae-adults")), FOLDER / "data/tribolium.csv"
    exact = beetles | {"observations": {name: {"sd": 1e-3, "slips": False} for name in beetles["next"]}}
    exact["process"] = {name: {"noise": "environmental"} for name in beetles["next"]}
    ways = {"two-step": (beetles, "two-step"), "no sampling error": (exact, "joint"), "both noises": (beetles, "joint")}
    fits = {
        k: gm.fit_system(path, m, time="week", group="replicate", method=how, seed=1) for k, (m, how) in ways.items()
    }
    print(pd.DataFrame({k: fit.params[list(beetles["parameters"])] for k, fit in fits.items()}).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", gm.ExtrapolationWarning)
    parts = {each.__name__: each for each in (reference, others, likelihood, published)}
    parts |= {
        "odd": partial(others, odd_systems.CENSUSES),
        "held-back": partial(others, odd_systems.HELD_BACK_CENSUSES),
    }
    for part in sys.argv[1:] or parts:
        parts[part]()
