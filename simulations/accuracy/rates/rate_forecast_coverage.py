"""How often the forecasts of rate fits cover the counts that follow, in populations whose curves are known.

python -m simulations.accuracy.rates.rate_forecast_coverage [RUNS] [KINDS] [NAME ...]

KINDS is any of plain,simex,refined. The plain fit is told nothing of the sampling error. The other two are told its
model, where the population has one that gradmatch can state.
"""

import sys
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

import gradmatch as gm

from simulations.shared.rough_populations import ROUGH
from simulations.shared.scenarios import SCENARIOS

AHEAD, PATHS, LEVELS = 10, 400, (0.8, 0.95)
LENGTHS = range(90, 120)  # so that the forecasts start from every phase of a cycle
KINDS = {"plain": lambda fit, _: fit, "simex": partial(gm.simex, refits=20, seed=1), "refined": gm.refine}


@dataclass(frozen=True)
class Logistic:
    """A population with no delay, which recovers from a low start in a changeable environment."""

    length: int = 200
    delay = 0
    sampling = gm.PoissonSampling(0.2)

    def observe(self, seed):
        random, sizes, x = np.random.default_rng(seed), [], 60.0
        for noise in random.normal(0, 0.12 * 0.05**0.5, (self.length, 20)):
            sizes.append(x)
            for each in noise:
                x *= np.exp(0.05 * 0.2 * (1 - x / 1000) + each)
        true = gm.Counts(np.arange(self.length), sizes)
        return self.sampling.sample(true, seed=10**6 + seed), true.count


@dataclass(frozen=True)
class Changing:
    """The "ricker" scenario, whose food goes `factor` times as far by the end: at once from halfway, or by degrees."""

    factor: float
    sudden: bool
    length: int = 200
    delay = 14
    sampling = gm.PoissonSampling(0.2)

    def observe(self, seed):
        time, sizes = np.arange(-100, 2 * self.length + 10, 0.5), [500.0] * 29
        for start in range(28, len(time) - 20, 20):
            share = np.clip(time[start] / (2 * self.length), 0, 1)
            births = gm.RickerRate(7, 600 * self.factor ** (share > 0.5 if self.sudden else share))
            model = gm.DelayModel(births, gm.LinearRate(0.2), delay=self.delay, process_noise=0.15)
            past, ahead = gm.Counts(time[: start + 1], sizes), time[start + 1 : start + 21]
            sizes += model.simulate(ahead, history=past, start=time[start], seed=1000 * seed + start).count.tolist()
        days = 2.0 * np.arange(self.length)
        true = gm.Counts(days, np.interp(days, time[: len(sizes)], sizes))
        return self.sampling.sample(true, seed=10**6 + seed), true.count


NAMES = ("ricker", "plateau", "sparse_sampling", "gaps", "predation", "hassell", "slow noise")
TRUTHS = {name: SCENARIOS[name] for name in NAMES} | {"logistic": Logistic()}
TRUTHS |= {name: ROUGH[name] for name in ("few, other", "spread, other", "slips, other", "clumped, other")}
STEADY = list(TRUTHS)  # the ones that are run unless others are named
TRUTHS |= {"sudden change": Changing(1.5, True), "gradual change": Changing(2.0, False)}


def sampling_of(truth):
    if hasattr(truth, "sampling"):
        return truth.sampling
    if np.isfinite(truth.size):
        return gm.NegativeBinomialSampling(truth.capture, truth.size)
    return gm.PoissonSampling(truth.capture)


def scored(name, runs, kinds):
    """A row for each count that was forecast: its place among the paths, with ties broken at random."""
    truth, sampling = TRUTHS[name], sampling_of(TRUTHS[name])
    for run in range(runs):
        seed = 1000 * (1 + list(TRUTHS).index(name)) + run
        random = np.random.default_rng(seed)
        length = random.choice(LENGTHS)
        counts, _ = replace(truth, length=length + AHEAD).observe(seed)
        plain, true = gm.fit_rates(counts._head(length), delay=truth.delay), counts.count[length:, None]
        for kind in kinds:
            projection = KINDS[kind](plain, sampling).project(AHEAD, paths=PATHS, seed=run)
            paths, changed = projection.counts.to_numpy(), any("have changed" in each for each in projection.warnings)
            place = np.mean(paths < true, 1) + random.random(AHEAD) * np.mean(paths == true, 1)
            for step in np.flatnonzero(~np.isnan(true[:, 0])):
                covered = {level: 100.0 * (abs(place[step] - 0.5) < level / 2) for level in LEVELS}
                yield {"truth": name, "kind": kind, "run": run, "step": step + 1, "changed": changed} | covered


def coverage(rows):
    """Of each kind, with standard errors over runs, since the counts of one run go together."""
    by_run = rows.groupby(["kind", "truth", "run"], sort=False)[list(LEVELS)].mean().groupby("kind", sort=False)
    return "; ".join(
        f"{kind} " + ", ".join(f"{own[level].mean():.1f} ({own[level].sem():.1f})" for level in LEVELS)
        for kind, own in by_run
    )


def main(runs=40, kinds="plain,simex,refined", *names):
    print("Percent covered by the 80% and 95% limits, with standard errors")
    parts = []
    for name in names or STEADY:
        parts.append(pd.DataFrame(scored(name, int(runs), kinds.split(","))))
        print(f"{name}: {coverage(parts[-1])}", flush=True)
    rows = pd.concat(parts)
    for first, last in ((1, 1), (2, 5), (6, AHEAD), (1, AHEAD)):
        print(f"All, {first} to {last} steps ahead: {coverage(rows[rows['step'].between(first, last)])}")
    changed = rows.groupby(["truth", "kind", "run"])["changed"].first()
    print(f"The rates seemed to have changed in {changed.sum()} of {len(changed)} fits.")


if __name__ == "__main__":
    main(*sys.argv[1:])
