"""Random small tables and settings each end in a result or in one plain message."""

import json
import os

import numpy as np
import pandas as pd
import pytest

TIMES = [
    lambda rng, n: np.arange(n),
    lambda rng, n: 1950 + np.arange(n),
    lambda rng, n: np.cumsum(rng.exponential(1, n)),
    lambda rng, n: np.cumsum(np.where(np.arange(n) < n / 2, 0.05, 1)),
    lambda rng, n: np.r_[np.arange(n - 1), 5000],
    lambda rng, n: pd.date_range("2020-01-31", periods=n, freq=rng.choice(["D", "B", "ME"])),
]
COUNTS = [
    lambda rng, n: rng.poisson(100 * np.exp(2 * np.sin(np.arange(n) / 2))),
    lambda rng, n: np.round(50 * np.exp(np.cumsum(rng.normal(0, 0.3, n)))),
    lambda rng, n: rng.poisson(rng.choice([0.1, 3]), n),
    lambda rng, n: rng.lognormal(rng.choice([-20, 0, 30]), 1, n),
    lambda rng, n: np.maximum(30 - np.arange(n), 0),
    lambda rng, n: 2.0 ** np.arange(n),
]
OPTIONS = [
    "--refine",
    "--gls",
    "--grid-only",
    "--simex --refits 3 --capture-probability 0.1",
    "--simex --refits 3 --sampling lognormal --sd 1 --extrapolant rational",
    "--simex --refits 3 --sampling gaussian --sd 20",
    "--knots 0",
    "--knots 4",
    "--criterion moran",
    "--penalty 1e-9",
    "--df-cost 9",
    "--bandwidth 0.3",
    "--bandwidth 40",
    "--gradient other",
    "--group site",
    "--term other",
    "--birth-shape concave,decreasing",
]


@pytest.mark.parametrize("seed", range(int(os.environ.get("GRADMATCH_RANDOM_FITS", 5))))
def test_a_result_or_one_plain_message(command, seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([3, 18, 30, 45, 60])
    count = rng.choice(COUNTS)(rng, n).astype(float)
    count[rng.random(n) < rng.choice([0, 0, 0.3])] = np.nan
    count[rng.integers(n, size=rng.choice([0, 0, 1, 3]))] = rng.choice([0, 9999])
    columns = {"time": rng.choice(TIMES)(rng, n), "count": count, "other": rng.normal(size=n)}
    pd.DataFrame(columns).assign(site=np.where(np.arange(n) < n / 2, "a", "b")).to_csv("counts.csv", index=False)
    options = " ".join(rng.choice(OPTIONS, rng.integers(3), replace=False)).split()
    delay = rng.choice(["0", "0", "0.01", "1", "2.5", "4", "1,5", "auto", "60"])
    code, out, err = command(
        "fit", "counts.csv", "--time", "time", "--count", "count", "--delay", delay, "--seed", 1, "--json", *options
    )
    if code == 0:
        assert all(np.isfinite(curve["coefficients"]).all() for curve in json.loads(out)["curves"].values())
    else:
        assert not out
        assert len(err.strip().splitlines()) == 1, err
