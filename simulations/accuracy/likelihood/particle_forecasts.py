"""Coverage of the forecasts of particle fits, one to five counts ahead, on series simulated from the fitted model."""

import sys

import numpy as np

import gradmatch as gm

from simulations.shared.reference import PUBLISHED

SERIES, AHEAD = int(sys.argv[1]) if len(sys.argv) > 1 else 100, 5
DESIGNS = {
    "Gompertz, 30 counts": (gm.Gompertz(r=0.3, K=200, sigma=0.2, sigma_y=0.15), np.arange(30 + AHEAD)),
    "Ricker, 30 counts": (gm.Ricker(step=1, r=0.5, K=200, sigma=0.2, sigma_y=0.1), np.arange(30 + AHEAD)),
    "Blowfly, 60 counts": (gm.Blowfly(delay=14, step=2, **PUBLISHED[2]), 2 * np.arange(60 + AHEAD)),
}
QUICK = {"particles": 200, "iterations": 12, "newton_steps": 4, "final_particles": 400, "restarts": 0, "workers": 1}
# Each fit is judged on this many futures of its series, which are drawn from the true model given the counts.
FUTURES = 2000


if __name__ == "__main__":
    for name, (truth, time) in DESIGNS.items():
        shares = []
        for seed in range(SERIES):
            counts = truth.simulate(time[:-AHEAD], history=200, seed=seed)
            paths = gm.iterated_filtering(truth, counts, seed=seed, **QUICK).project(AHEAD, seed=seed).counts.to_numpy()
            known = gm.particle_filter(truth, counts, particles=2000, replicates=1, seed=seed)
            futures = known.project(AHEAD, paths=FUTURES, seed=seed + SERIES).counts.to_numpy()
            limits = np.quantile(paths, [[0.1, 0.025], [0.9, 0.975]], axis=1)[..., None]
            shares.append(((limits[0] <= futures) & (futures <= limits[1])).mean(axis=(1, 2)))
        (narrow, wide), errors = np.mean(shares, axis=0), np.std(shares, axis=0, ddof=1) / np.sqrt(SERIES)
        print(f"{name}: 80% covers {narrow:.1%} ({errors[0]:.1%}), 95% covers {wide:.1%} ({errors[1]:.1%})", flush=True)
