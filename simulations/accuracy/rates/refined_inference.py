"""Accuracy of the estimated delay, and size and power of the tests."""

import sys

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import gradmatch as gm

from simulations.shared.scenarios import SCENARIOS


def delay(name: str, seed: int) -> dict:
    scenario = SCENARIOS[name]
    fit = gm.fit_rates(scenario.observe(seed)[0], delay="auto")
    refined, (low, high) = gm.refine(fit, scenario.sampling), fit.delay_profile.interval
    misses = np.abs(np.array([fit.delay, refined.delay]) - scenario.delay)
    return {
        "within half an interval": misses[0] <= scenario.interval / 2,
        "interval covers": low <= scenario.delay <= high,
        "refined: within": misses[1] <= scenario.interval / 2,
        "refined: covers": misses[1] <= 1.96 * refined.refinement.delay_se,
    }


def tests(name: str, seed: int) -> dict:
    """With 19 replicates a bootstrap test is exact at 5%, if its null distribution is right."""
    scenario, options = SCENARIOS[name], {"replicates": 19, "seed": seed}
    fit = gm.fit_rates(scenario.observe(seed)[0], delay=scenario.delay)
    rejects = {
        "Ricker births": fit.test_form("birth", "ricker", **options),
        "linear deaths": fit.test_form("death", "linear", **options),
    }
    return {hypothesis: test.p_value <= 0.05 for hypothesis, test in rejects.items()}


def groups(name: str, seed: int) -> dict:
    """A `ricker` series beside one of this scenario."""
    pair = [
        SCENARIOS[each].observe(seed + 1000 * k)[0].table()[:100].assign(group=k)
        for k, each in enumerate(("ricker", name))
    ]
    frame = pd.concat(pair)
    fit = gm.fit_rates(gm.Counts(frame["time"], frame["count"], group=frame["group"]), delay=14)
    return {"groups differ": fit.test_groups(replicates=19, seed=seed).p_value <= 0.05}


# Each with its populations and its number of runs.
STUDIES = {
    "slow": (delay, ["slow noise"], 100),
    "delay": (delay, ["ricker", "plateau", "sparse_sampling", "hassell"], 25),
    "tests": (tests, ["ricker", "crowded", "plateau"], 50),
    "groups": (groups, ["ricker", "crowded"], 50),
}


if __name__ == "__main__":
    for study, names, runs in (STUDIES[key] for key in sys.argv[1:] or STUDIES):
        rows = {
            name: pd.DataFrame(Parallel(-1)(delayed(study)(name, seed) for seed in range(runs))).mean()
            for name in names
        }
        print(pd.DataFrame(rows).T.round(3).to_string(), flush=True)
