"""How often the forecasts of Xia and Tong's map cover the counts that follow.

python -m simulations.accuracy.likelihood.xia_tong_forecasts [SERIES]
"""

import sys

import numpy as np
import pandas as pd

import gradmatch as gm

LAG, NOISE, AHEAD, FUTURES = 4, 25.0, 10, 200


def continued(x, noise):
    for each in noise:
        x = [*x, np.maximum(5 * x[-LAG] * np.exp(-x[-LAG] / 300) + 0.5 * x[-1] + each, 0)]
    return np.array(np.broadcast_arrays(*x))


def run(length, seed):
    random = np.random.default_rng([length, seed])
    count = continued([400.0] * LAG, random.normal(0, NOISE, 50 + length))[-length:]
    futures = continued(list(count), random.normal(0, NOISE, (AHEAD, FUTURES)))[-AHEAD:].T
    projection = gm.fit_xia_tong(gm.Counts(np.arange(length), count), delay=LAG).project(AHEAD, paths=2000, seed=seed)
    tables = {level: projection.table(level) for level in (0.8, 0.95)}
    return {
        k: 100 * np.mean((t["lower"].values <= futures) & (futures <= t["upper"].values)) for k, t in tables.items()
    }


if __name__ == "__main__":
    for length in (40, 100):
        runs = pd.DataFrame([run(length, seed) for seed in range([*map(int, sys.argv[1:]), 50][0])])
        print(f"{length} counts: percent covered", runs.agg(["mean", "sem"]).round(1).to_string(), sep="\n", flush=True)
