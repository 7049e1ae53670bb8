"""How often the forecasts of `fit_system` cover the values that follow, in the communities of communities.py.

python -m simulations.accuracy.systems.system_forecast_coverage [RUNS] [NAME ...]
"""

import sys
from dataclasses import replace

import numpy as np
import pandas as pd

import gradmatch as gm

from simulations.shared.communities import COMMUNITIES

AHEAD, PATHS, LEVELS = 10, 500, (0.8, 0.95)
LENGTHS = range(50, 70)  # so that the forecasts start from every phase of a cycle


def scored(community, runs):
    """A row for each value that was forecast: its place among the paths, with ties broken at random."""
    random = np.random.default_rng(0)
    community = replace(community, times=np.arange(LENGTHS[-1] + AHEAD, dtype=float))
    for run, (table, sizes) in enumerate(community.simulate(runs, seed=2)):
        length = random.choice(LENGTHS)
        fit = gm.fit_system(table[:length], community.model, time="time", seed=1)
        following = table[length : length + AHEAD]
        covariates = {name: following[name].to_numpy() for name in community.covariates}
        counts = fit.project(AHEAD, paths=PATHS, seed=run, covariates=covariates).counts
        for name, paths in counts.groupby("series"):
            true = (table if name in table else sizes)[name].to_numpy()[length : length + AHEAD, None]
            place = np.mean(paths.to_numpy() < true, 1) + random.random(AHEAD) * np.mean(paths.to_numpy() == true, 1)
            for step, each in enumerate(place, start=1):
                covered = {level: 100.0 * (abs(each - 0.5) < level / 2) for level in LEVELS}
                yield {"run": run, "hidden": name not in table, "step": step} | covered


def coverage(rows):
    """With standard errors over runs, since the values of one run go together."""
    by_run = rows.groupby(["community", "run"])[list(LEVELS)].mean()
    return ", ".join(f"{by_run[level].mean():.1f} ({by_run[level].sem():.1f})" for level in LEVELS)


def main(runs=40, *names):
    print("Percent covered by the 80% and 95% limits, with standard errors")
    parts = []
    for name in names or COMMUNITIES:
        parts.append(pd.DataFrame(scored(COMMUNITIES[name], int(runs))).assign(community=name))
        for hidden, rows in parts[-1].groupby("hidden"):
            print(f"{name}, {'hidden' if hidden else 'observed'}: {coverage(rows)}", flush=True)
    rows = pd.concat(parts).query("not hidden")
    for first, last in ((1, 1), (2, 5), (6, AHEAD), (1, AHEAD)):
        print(f"All observed, {first} to {last} steps ahead: {coverage(rows[rows['step'].between(first, last)])}")


if __name__ == "__main__":
    main(*sys.argv[1:])
