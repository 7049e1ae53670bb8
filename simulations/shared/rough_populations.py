"""Populations of whole animals that break the assumptions as real ones do: the reference folder's, and others."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

import gradmatch as gm

from simulations.shared import reference
from simulations.shared.scenarios import allee, hassell, hill, linear, quadratic, ricker, stretched

STEP = 0.125


def humped(x, a, b, c):
    return a * x / (1 + (x / b) ** 2) ** c


@dataclass(frozen=True)
class Rough:
    """`birth` and `death` are each a form followed by its parameters. A slip multiplies or divides by `factor`."""

    birth: tuple
    death: tuple
    delay: float
    capture: float
    spread: float = 0.0
    slips: float = 0.0
    factor: float = 3.0
    size: float = np.inf
    noise: float = 0.15
    interval: float = 2.0
    length: int = 200

    @property
    def rates(self) -> list:
        return [lambda x, form=form, params=params: form(x, *params) for form, *params in (self.birth, self.death)]

    def observe(self, seed: int) -> tuple[gm.Counts, np.ndarray]:
        """The counts and the true sizes. Animals are born and die at random, and both rates take daily gamma noise."""
        random, (birth, death), burn_in = np.random.default_rng(seed), self.rates, int(12 * self.delay / STEP)
        steps, lags = burn_in + int(self.length * self.interval / STEP), np.arange(1, int(3 * self.delay / STEP))
        shape = max(self.spread, 1e-3) ** -2
        weights = np.diff(stats.gamma.cdf(STEP * (np.append(0, lags) + 0.5), shape, scale=self.delay / shape))[::-1]
        noise = random.gamma(self.noise**-2, self.noise**2, (int(steps * STEP) + 1, 2))
        x, laid, sizes = int(self.birth[2]), np.full(steps + len(lags), birth(self.birth[2]), float), np.empty(steps)
        for i in range(steps):
            sizes[i], (b, d) = x, noise[int(i * STEP)]
            hazard = d * STEP * death(x) / max(x, 1)
            born = random.poisson(b * STEP * weights @ laid[i : i + len(lags)])
            laid[i + len(lags)] = birth(x)
            x = max(random.binomial(x, np.exp(-hazard)) + random.binomial(born, np.exp(-hazard / 2)), 1)
        true = sizes[burn_in :: int(self.interval / STEP)][: self.length]
        clumping = random.gamma(self.size, 1 / self.size, self.length) if np.isfinite(self.size) else 1
        slips = np.where(random.uniform(size=self.length) < self.slips, random.choice([-1, 1], self.length), 0)
        count = random.poisson(self.capture * true * clumping * float(self.factor) ** slips) / self.capture
        return gm.Counts(self.interval * np.arange(self.length), count), true


_SHARED = ((humped, 4, 900, 2.5), (quadratic, 0.17, 1e-5), 13, 0.25)
REFERENCE = {
    "few_animals": Rough((humped, 2.4, 22, 2), (linear, 0.22), 14, 0.6),
    "spread_delay": Rough((humped, 5, 600, 2.5), (linear, 0.22), 15, 0.25, spread=0.17),
    "slips": Rough(*_SHARED, slips=0.04),
    "clumped": Rough(*_SHARED, size=8),
    "deep_troughs": Rough((humped, 30, 260, 2.5), (linear, 0.36), 15, 0.012),
}
# The median errors of births and deaths that the reference folder gives for release 0.1.
PUBLISHED = np.array([[0.084, 0.064], [0.154, 0.053], [0.080, 0.029], [0.069, 0.047], [0.134, 0.078]])
OTHERS = {
    "few, other": Rough((hill, 1.3, 30, 5), (quadratic, 0.16, 3e-4), 12, 0.8),
    "spread, other": Rough((ricker, 9, 500), (quadratic, 0.2, 1.5e-5), 16, 0.2, spread=0.25),
    "slips, other": Rough((allee, 9, 500, 120), (linear, 0.18), 15, 0.1, slips=0.05, factor=10),
    "clumped, other": Rough((stretched, 5, 900, 1.6), (linear, 0.2), 12, 0.3, size=4),
    "troughs, other": Rough((hassell, 40, 1500, 7), (linear, 0.33), 17, 0.02),
}
ROUGH = REFERENCE | OTHERS


def runs(name: str, others: int = 20) -> Iterator[tuple[gm.Counts, np.ndarray]]:
    """Each run's counts and true sizes."""
    if name in OTHERS:
        yield from map(OTHERS[name].observe, range(others))
        return
    for _, run in pd.read_csv(reference.FOLDER / f"reference/rough/{name}.csv").groupby("run"):
        yield gm.Counts(run["time"], run["count"]), run["true_size"].to_numpy()
