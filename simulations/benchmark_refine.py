"""A refinement beside a plain fit, and against the length of the series."""

from dataclasses import replace

import gradmatch as gm

import timing
from scenarios import SCENARIOS

for name in ("ricker", "plateau", "sparse_sampling"):
    scenario = SCENARIOS[name]
    counts = scenario.observe(1)[0]
    fit = gm.fit_rates(counts, delay=scenario.delay)
    jobs = {
        "plain fit": lambda counts=counts, delay=scenario.delay: gm.fit_rates(counts, delay=delay),
        f"refinement, {name}": lambda fit=fit, sampling=scenario.sampling: gm.refine(fit, sampling),
        "the same, with the sampling error estimated": lambda fit=fit: gm.refine(fit),
    }
    timing.show(timing.race(jobs, rounds=3), "plain fit")

print("\n  Counts   seconds   rounds")
for length in (200, 2_000, 20_000):
    fit = gm.fit_rates(replace(SCENARIOS["ricker"], length=length).observe(1)[0], delay=14)
    seconds = timing.race({"": lambda fit=fit: gm.refine(fit, gm.PoissonSampling(0.2))}, rounds=1)[""]
    print(f"{length:>8,}{seconds:10.3f}{gm.refine(fit, gm.PoissonSampling(0.2)).refinement.rounds:9}")
