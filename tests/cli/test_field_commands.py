"""Any small table, with any settings, ends in a result or in one plain message."""

import json

import numpy as np
import pandas as pd
import pytest

import gradmatch as gm
from gradmatch.cli.output import _said_once


def pick(random, *choices):
    return choices[random.integers(len(choices))]


def random_table(random):
    size = pick(random, 1, 3, 8, 14, 14, 25, 25, 25, 25)
    steps = np.cumsum(
        pick(random, np.ones(size), np.ones(size), random.integers(1, 4, size), random.uniform(0.1, 2, size))
    )
    time = pick(random, steps, 1980 + steps, (pd.Timestamp("2001-01-31") + pd.to_timedelta(7 * steps, "D")).date)
    walk = np.exp(np.cumsum(random.normal(0, pick(random, 0.01, 0.3, 0.3, 3), size)))
    count = pick(random, np.round(50 * walk), np.round(walk), np.round(walk, 1), 1e9 * walk, 1e-9 * walk, 0 * walk + 4)
    count[random.integers(size)] = pick(random, np.nan, np.nan, 0, 9999, 7)
    heat = pick(random, random.normal(size=size), np.sin(steps), np.sin(steps), steps, 1e12 * walk, 0 * walk)
    return pd.DataFrame({"time": time, "count": count, "heat": np.where(random.random(size) < 0.05, np.nan, heat)})


def random_options(random, name):
    period = pick(random, [], [], [], [], ["--period", pick(random, 5, 50, "year", 0.1)])
    if name == "binned":
        terms = [term for term in ("--intercept", "--density-dependence", "--zero-inflation") if random.random() < 0.2]
        bounds = pick(random, "0,3,17,inf", "0,30,60,inf", "1,inf", "0,1-40,41+", "0,2,5")
        return ["--covariate", "heat", "--upper-bounds", bounds, *terms, *period]
    step = pick(random, [], [], [], [], ["--step", pick(random, 1, 7, "week", 0.01, 1e-300, 1e300)])
    zeros = pick(
        random, ["--zeros", "missed"], ["--zeros", "missed"], ["--zeros", "below", "--detection-limit", 0.05], []
    )
    gaps = pick(random, "integrate", "integrate", "single", "drop", "interpolate")
    return [*step, *period, *zeros, "--gaps", gaps, "--bootstrap", pick(random, 0, 2), "--seed", 1, "--workers", 1]


@pytest.mark.parametrize("name", ["ricker", "binned"])
@pytest.mark.parametrize("seed", range(0, 9, 2))
def test_a_random_table_gives_a_result_or_one_message(command, name, seed):
    random = np.random.default_rng(seed)
    random_table(random).to_csv("counts.csv", index=False)
    code, out, err = command(name, "counts.csv", "--count", "count", *random_options(random, name), "--json")
    assert "Traceback" not in err
    assert "Warning:" not in err
    if code == 0:
        assert np.isfinite(json.loads(out)["loglik"])
    else:
        assert err.splitlines()[-1].startswith("Error")


def test_a_warning_that_two_summaries_share_is_printed_once(command):
    pd.DataFrame({"year": range(1990, 2020), "count": 100 + np.arange(30) ** 2 % 17}).to_csv("a.csv", index=False)
    fit = gm.fit_ricker(gm.read_counts("a.csv"), step=1)
    alone, twice = str(fit.summary()), _said_once(f"{fit.summary()}\n\n{fit.summary()}")
    assert twice.startswith(alone)
    assert twice.count("Warning: ") == alone.count("Warning: ") > 0
    assert twice.endswith(alone.partition("\n\nNote: ")[0])
