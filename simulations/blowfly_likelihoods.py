"""Nicholson's blowflies: the published likelihoods, iterated filtering from far away, and the whole comparison."""

import time

import gradmatch as gm

import reference

# Ionides (2011), for steps of one and two days.
PUBLISHED = {
    1: {"P": 3.2838, "N0": 679.94, "delta": 0.16073, "sigma_p": 1.3512, "sigma_d": 0.74677, "sigma_y": 0.026649},
    2: {"P": 2.7319, "N0": 800.31, "delta": 0.17377, "sigma_p": 1.442, "sigma_d": 0.76033, "sigma_y": 0.010846},
}

if __name__ == "__main__":
    flies = reference.blowflies()
    for step, params in PUBLISHED.items():
        fit = gm.particle_filter(gm.Blowfly(delay=14, step=step, **params), flies, particles=10_000, seed=1)
        print(f"Filter at the published estimates, step {step}: {fit.loglik:.2f} ({fit.loglik_se:.2f})")
    for factor in (3, 1 / 3):
        start = gm.Blowfly(delay=14, step=1, **{name: factor * value for name, value in PUBLISHED[1].items()})
        fit = gm.iterated_filtering(start, flies, seed=1)
        print(f"Iterated filtering from {factor:.2f} times those: {fit.loglik:.2f} ({fit.loglik_se:.2f})")
    for seed in (1, 2, 3):
        began = time.perf_counter()
        table = gm.compare(flies, delay=14, seed=seed).table()
        print(f"\nSeed {seed}, {time.perf_counter() - began:.0f} s")
        print(table[["model", "loglik", "loglik_se", "n_params", "aic", "converged"]].round(2).to_string(index=False))
