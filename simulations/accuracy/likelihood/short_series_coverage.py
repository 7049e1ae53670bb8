"""Coverage of the default intervals and of the forecasts, over 20 to 50 years. Arguments: runs, then designs."""

import sys
from collections.abc import Callable

import numpy as np
import pandas as pd

import gradmatch as gm

from simulations.shared.short_series import DESIGNS, Noise

RUNS = int(sys.argv[1]) if sys.argv[1:] else 155
AHEAD, FUTURES = 10, 20


def covers(design: Callable, seed: int, ahead: int) -> dict[str, float]:
    years = 20 + seed % 31
    counts, fitter, truth = design(Noise(seed, ahead, 0), years + ahead)
    past = len(counts) - ahead
    fit = fitter(gm.Counts(counts.time[:past], counts.count[:past]))
    hits = fit.conf_int().assign(truth=pd.Series(truth)).eval("lower <= truth <= upper").to_dict()
    if ahead:
        paths = fit.project(ahead, paths=2000, seed=seed).counts.to_numpy()
        futures = [design(Noise(seed, ahead, k), years + ahead)[0].count[past:] for k in range(FUTURES)]
        outcomes = np.array(futures)[:, :, None]
        # An outcome that ties with some paths, as a zero does, takes a random rank among them.
        share = np.random.default_rng(seed).uniform(size=(FUTURES, ahead))
        ranks = (paths < outcomes).mean(axis=2) + share * (paths == outcomes).mean(axis=2)
        for level in (0.8, 0.95):
            inside = np.where(np.isnan(futures), np.nan, np.abs(2 * ranks - 1) <= level).mean(axis=0)
            hits |= {f"{level:.0%} at 1": inside[0], f"{level:.0%} at {ahead}": inside[-1]}
    return hits | {"wild": "wild" in " ".join(fit.warnings)}


if __name__ == "__main__":
    for name, design in DESIGNS.items():
        if name.startswith(tuple(sys.argv[2:]) or ""):
            ahead = 0 if name in ("Xia-Tong", "Binned") else AHEAD
            shares = pd.DataFrame([covers(design, seed, ahead) for seed in range(RUNS)], dtype=float).mean()
            print(f"{name}:", ", ".join(f"{key} {share:.1%}" for key, share in shares.items()), flush=True)
