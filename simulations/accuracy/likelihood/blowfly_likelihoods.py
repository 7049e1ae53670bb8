"""Nicholson's blowflies: the published likelihoods, iterated filtering from far away, and the whole comparison."""

import time

import gradmatch as gm

from simulations.shared import reference

if __name__ == "__main__":
    flies = reference.blowflies()
    for step, params in reference.PUBLISHED.items():
        fit = gm.particle_filter(gm.Blowfly(delay=14, step=step, **params), flies, particles=10_000, seed=1)
        print(f"Filter at the published estimates, step {step}: {fit.loglik:.2f} ({fit.loglik_se:.2f})")
    for factor in (3, 1 / 3):
        start = gm.Blowfly(delay=14, step=1, **{name: factor * value for name, value in reference.PUBLISHED[1].items()})
        fit = gm.iterated_filtering(start, flies, seed=1)
        print(f"Iterated filtering from {factor:.2f} times those: {fit.loglik:.2f} ({fit.loglik_se:.2f})")
    for seed in (1, 2, 3):
        began = time.perf_counter()
        table = gm.compare(flies, delay=14, seed=seed).table()
        print(f"\nSeed {seed}, {time.perf_counter() - began:.0f} s")
        print(table[["model", "loglik", "loglik_se", "n_params", "aic", "converged"]].round(2).to_string(index=False))
