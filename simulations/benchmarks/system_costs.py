"""How the cost of a system's fit grows with its rows, groups and states, and how it compares with another release's.

python -m simulations.benchmarks.system_costs
    rows, groups and states
python -m simulations.benchmarks.system_costs groups
    the groups alone
python -m simulations.benchmarks.system_costs FOLDER
    the reference communities, beside the release checked out in FOLDER
"""

import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import gradmatch as gm

from simulations import ROOT
from simulations.shared.checkouts import checkout
from simulations.shared.reference import FOLDER
from simulations.shared.timing import race

RUNS, TURNS = 10, 3


def cpu(job):
    began = time.process_time()
    return job(), time.process_time() - began


def weather_driven(days, seed):
    """A predator and its prey, whose growth follows a temperature that the model leaves out."""
    rng, sizes, rows = np.random.default_rng(seed), np.array([450.0, 90.0]), []
    for day in range(days):
        rows.append([day, *sizes * rng.lognormal(0, 0.1, 2)])
        warmth = 5 * np.sin(0.7 * day) + rng.normal()
        for shock in rng.normal(0, 0.04 * 0.1**0.5, (10, 2)):
            rates = [0.8 * (1 - sizes[0] / 1000) + 0.02 * warmth - 0.004 * sizes[1], 0.001 * sizes[0] - 0.35]
            sizes = sizes * np.exp(0.1 * np.array(rates) + shock)
    return pd.DataFrame(rows, columns=["day", "prey", "predator"])


def rows():
    gm.fit_system(weather_driven(100, 0), "predator-prey", seed=1)
    for seed in (1, 2, 3):
        table = weather_driven(20_000, seed)
        seconds = [
            cpu(lambda n=n, t=table: gm.fit_system(t[:n], "predator-prey", seed=1))[1] for n in (200, 2000, 20_000)
        ]
        print(
            "200, 2,000 and 20,000 rows:",
            np.round(seconds, 2),
            "s; ratios",
            np.round(np.divide(seconds[1:], seconds[:-1]), 1),
        )


def sites(count, years=10):
    """Logistic populations, each with its own ceiling."""
    rng = np.random.default_rng(1)
    ceiling = 100 * rng.lognormal(0, 0.3, count)
    size, tables = ceiling * rng.uniform(0.1, 0.5, count), []
    for year in range(years):
        tables.append(pd.DataFrame({"site": range(count), "year": year, "n": size * rng.lognormal(0, 0.1, count)}))
        for shock in rng.normal(0, 0.1 * 0.1**0.5, (10, count)):
            size = size * np.exp(0.05 * (1 - size / ceiling) + shock)
    return pd.concat(tables)


def groups():
    parameters = {"r": {"lower": 0}, "K": {"lower": 0, "per_group": True}}
    model = {"equations": {"n": "r * n * (1 - n / K)"}, "parameters": parameters}
    jobs = {count: partial(gm.fit_system, sites(count), model, group="site", seed=1) for count in (100, 200, 400)}
    for count, seconds in race(jobs, rounds=3).items():
        tracemalloc.start()
        jobs[count]()
        print(f"{count} groups: {seconds:.2f} s, {tracemalloc.get_traced_memory()[1] / 1e6:.1f} MB", flush=True)
        tracemalloc.stop()


def states():
    for k in (6, 15, 30):
        rng, day = np.random.default_rng(1), np.arange(60.0)
        sizes = solve_ivp(
            lambda t, x: x * (0.4 - 0.003 * x - 0.001 * np.roll(x, 1)),
            (0, 59),
            rng.uniform(10, 60, k),
            t_eval=day,
            rtol=1e-8,
        ).y
        table = pd.DataFrame(sizes.T * rng.lognormal(0, 0.05, (60, k))).add_prefix("x").assign(day=day)
        model = {"equations": {f"x{i}": f"x{i} * (r{i} - c{i} * x{i} - a * x{(i - 1) % k})" for i in range(k)}}
        model["parameters"] = {"a": {}} | {f"{name}{i}": {"lower": 0} for i in range(k) for name in "rc"}
        fit, fitting = cpu(lambda table=table, model=model: gm.fit_system(table, model, seed=1))
        with tempfile.TemporaryDirectory() as folder:
            path = fit.save(Path(folder) / "fit.json")
            loading = cpu(lambda path=path: gm.load(path))[1]
        print(f"{k} states: fit {fitting:.1f} s, summary {cpu(fit.summary)[1]:.1f} s, load {loading:.2f} s", flush=True)


def communities():
    """The mean seconds of a warm fit, by community."""
    found = {}
    for folder in sorted((FOLDER / "reference/systems").iterdir()):
        tables = [table for _, table in pd.read_csv(folder / "observations.csv").groupby("run")][:RUNS]
        fits = [
            cpu(
                lambda table=table, f=folder: gm.fit_system(table, f / "model.toml", time="time", group="group", seed=1)
            )
            for table in [tables[0], *tables]
        ]
        found[folder.name] = np.mean([seconds for _, seconds in fits[1:]])
    return found


def beside(release):
    """The two take turns, each in a process of its own."""
    with checkout(ROOT) as here, checkout(release) as there:
        rounds = [(here(communities), there(communities)) for _ in range(TURNS)]
    seconds = dict(zip(("this", "release"), zip(*rounds, strict=True), strict=True))
    table = pd.DataFrame({name: pd.DataFrame(turns).median() for name, turns in seconds.items()})
    print(table.assign(ratio=table["this"] / table["release"]).round(2))


if __name__ == "__main__":
    if sys.argv[1:] == ["groups"]:
        groups()
    elif sys.argv[1:]:
        beside(sys.argv[1])
    else:
        rows()
        groups()
        states()
