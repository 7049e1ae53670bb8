"""A refinement beside that of the release b79ac07, and against the length of the series.

The times are of the processor, once everything has been compiled, and leave out the plain fit. The two releases take
turns, and each time is the least of its rounds, since a busy machine can only add to it.
"""

import subprocess
import tempfile
import time
from dataclasses import replace
from functools import cache

import numpy as np

import gradmatch as gm

from simulations import ROOT
from simulations.shared.checkouts import checkout
from simulations.shared.scenarios import SCENARIOS

RELEASE, NAMES, SEEDS, ROUNDS = "b79ac07", ("ricker", "plateau", "sparse_sampling"), (1, 2, 3, 4), 3
TIDY = {"slips": False, "demographic_noise": False, "correlated_noise": False, "delay_spread": False}


@cache
def plain_fit(name: str, seed: int, length: int) -> gm.RateFit:
    return gm.fit_rates(replace(SCENARIOS[name], length=length).observe(seed)[0], delay=SCENARIOS[name].delay)


def seconds(name: str, seed: int, length: int = 200, told: bool = False) -> float:
    """With no hints; or `told` the sampling error and every assumption."""
    fit, start = plain_fit(name, seed, length), time.process_time()
    gm.refine(fit, SCENARIOS[name].sampling, **TIDY) if told else gm.refine(fit)
    return time.process_time() - start


def compare(folder: str) -> None:
    print(f"{'Mean seconds':<18}{RELEASE:>9}{'now':>7}{'ratio':>7}{'now, told all':>15}")
    with checkout(folder) as there:
        for name in NAMES:
            turns = [
                [(there(seconds, name, seed), seconds(name, seed), seconds(name, seed, told=True)) for seed in SEEDS]
                for _ in range(ROUNDS)
            ]
            theirs, ours, told = np.min(turns, axis=0).mean(axis=0)
            print(f"{name:<18}{theirs:9.3f}{ours:7.3f}{ours / theirs:7.2f}{told:15.3f}", flush=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        files = subprocess.check_output(["git", "archive", RELEASE, "gradmatch"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=files, check=True)
        compare(folder)
    print("\n  Counts   seconds with no hints")
    for length in (200, 2_000, 20_000):
        print(f"{length:>8,}{seconds('ricker', 1, length):10.2f}")


if __name__ == "__main__":
    main()
