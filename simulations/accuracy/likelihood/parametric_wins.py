"""On counts simulated from the parametric blowfly model, how often does its row have the least AIC?"""

import numpy as np
import pandas as pd

import gradmatch as gm

from simulations.shared.reference import PUBLISHED

SERIES = 12


if __name__ == "__main__":
    truth = gm.Blowfly(delay=14, step=1, midpoint=True, **PUBLISHED[1])
    rows = []
    for seed in range(SERIES):
        run = truth.simulate(np.arange(0, 600, 2), history=1000, seed=seed)
        counts = gm.Counts(run.time[100:], run.count[100:])
        rows.append(pd.Series({name: fit.aic for name, fit in gm.compare(counts, delay=14, seed=seed).fits.items()}))
        print(f"{seed}: {rows[-1].idxmin()}", flush=True)
    table = pd.DataFrame(rows).reset_index(drop=True)
    behind = table.sub(table["blowfly, parametric"], axis=0)
    summary = {"wins": table.idxmin(axis=1).value_counts(), "median AIC above the parametric": behind.median()}
    print(pd.DataFrame(summary).fillna(0).round(1).to_string())
