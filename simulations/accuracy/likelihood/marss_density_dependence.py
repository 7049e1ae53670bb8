"""Holmes's example: what ignoring observation error does to B, and what modelling it costs."""

import numpy as np
import pandas as pd

import gradmatch as gm

B, RUNS = np.array([[0.5, 0.1], [-0.1, 0.5]]), 300
TRUTH = {"B": B, "U": "zero", "Q": "identity", "R": "identity", "x0": "zero", "V0": np.eye(2) / (1 - 0.26)}
MODELS = {"ignored": {"R": "zero"}, "estimated": {}, "known": {"R": "identity"}}


if __name__ == "__main__":
    rows = []
    for length in (100, 500):
        truth = gm.fit_marss(np.zeros((length, 2)), TRUTH)
        for seed in range(RUNS):
            y = truth.simulate(seed=seed)
            for name, change in MODELS.items():
                fit = gm.fit_marss(y, {"form": "community", **change}, starts=4, workers=1)
                b, warned = fit.matrices["B"].to_numpy(), any("cannot separate" in text for text in fit.warnings)
                rows.append((length, name, b[0, 0], b[0, 1], b[1, 0], b[1, 1], warned, fit.converged))
    table = pd.DataFrame(rows, columns=["length", "error", "b11", "b12", "b21", "b22", "warned", "converged"])
    groups = table.groupby(["length", "error"], sort=False)
    summary = groups[["b11", "b12", "b21", "b22"]].median().join(groups[["b11", "b12"]].std().add_suffix(" s.d."))
    print(summary.join(groups[["warned", "converged"]].mean()).round(2).to_string())
