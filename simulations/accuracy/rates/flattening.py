"""The flattening of a plain fit's birth curve: the truth, the summary's estimate, and what refining leaves."""

from dataclasses import replace

import pandas as pd

import gradmatch as gm
from gradmatch.rates.accuracy import flattening

from simulations.shared.scenarios import SCENARIOS, Poisson

RUNS = 10

if __name__ == "__main__":
    rows = []
    for name in ("ricker", "allee", "plateau", "predation"):
        scenario = SCENARIOS[name]
        for run in range(RUNS):
            exact, sizes = replace(scenario, sampling=gm.GaussianSampling(0)).observe(run)
            for p in (0.5, 0.05, 0.01):
                fit = gm.fit_rates(Poisson(p).sample(exact, seed=100 + run), delay=scenario.delay)
                plain, refined, true = fit.birth._values, fit._assessment.refined.birth._values, scenario.rates[0]
                shares = flattening(plain, true, sizes), flattening(plain, refined, fit._predictors[:, 0])
                rows.append([name, p, *shares, flattening(refined, true, sizes)])
    table = pd.DataFrame(rows, columns=["population", "p", "true", "estimated", "refined"])
    print(table.groupby(["population", "p"], sort=False).mean().round(2))
    print(f"Root mean square error of the estimate: {((table.estimated - table.true) ** 2).mean() ** 0.5:.3f}")
    for label, chosen in (("under 5%", table.true < 0.05), ("over 15%", table.true > 0.15)):
        print(f"Truly {label}: {chosen.sum()} fits, {(table.estimated[chosen] > 0.1).sum()} estimated above 10%")
