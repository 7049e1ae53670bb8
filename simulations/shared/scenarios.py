"""Populations with known curves: those of the reference folder, and others of different shape, scale and noise."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import gradmatch as gm


def ricker(x, a, b):
    return a * x * np.exp(-x / b)


def hill(x, a, b, c):
    return a * x / (1 + (x / b) ** c)


def linear(x, a):
    return a * x


def quadratic(x, a, b):
    return a * x + b * x * x


def allee(x, a, b, c):
    return a * x * x / (x + c) * np.exp(-x / b)


def stretched(x, a, b, c):
    return a * x * np.exp(-((x / b) ** c))


def predation(x, a, b, c):
    return a * x + b * x / (c + x)


def hassell(x, a, b, c):
    return a * x / (1 + x / b) ** c


def power(x, a, b, c):
    return a * x * (1 + x / b) ** c


@dataclass(frozen=True)
class Scenario:
    """`birth` and `death` are each a form followed by its parameters."""

    birth: tuple
    death: tuple
    delay: float
    sampling: gm.Sampling
    interval: float = 2.0
    noise: tuple[float, float] = (0.15, 1.0)
    missed: float = 0.0
    length: int = 200

    @property
    def rates(self) -> list[Callable]:
        return [lambda x, form=form, params=params: form(x, *params) for form, *params in (self.birth, self.death)]

    def observe(self, seed: int) -> tuple[gm.Counts, np.ndarray]:
        """The counts and the true sizes."""
        model = gm.DelayModel(*self.rates, delay=self.delay, process_noise=self.noise[0], noise_interval=self.noise[1])
        time = self.interval * np.arange(self.length)
        true = model.simulate(time, history=self.birth[2], start=-15 * self.delay, seed=seed, tolerance=1e-4)
        count = self.sampling.sample(true, seed=10**6 + seed).count
        lost = np.random.default_rng(2 * 10**6 + seed).uniform(size=self.length) < self.missed
        return gm.Counts(time, np.where(lost, np.nan, count)), true.count


Poisson = gm.PoissonSampling
RICKER = ((ricker, 7, 600), (linear, 0.2), 14)
SCENARIOS = {
    "ricker": Scenario(*RICKER, Poisson(0.2)),
    "crowded": Scenario((ricker, 8, 700), (quadratic, 0.1, 4e-5), 14, Poisson(0.2)),
    "plateau": Scenario((hill, 1, 1000, 6), (linear, 0.25), 12, Poisson(0.2)),
    "sparse_sampling": Scenario(*RICKER, Poisson(0.02)),
    "gaps": Scenario(*RICKER, Poisson(0.2), missed=0.3),
    "allee": Scenario((allee, 9, 500, 120), (linear, 0.18), 15, Poisson(0.1)),
    "predation": Scenario((stretched, 5, 900, 1.6), (predation, 0.15, 150, 600), 13, Poisson(0.1), noise=(0.25, 2)),
    "hassell": Scenario((hassell, 30, 3e5, 7), (power, 0.3, 1e5, 0.3), 9.3, gm.LognormalSampling(0.1), 1, (0.3, 0.25)),
    "small": Scenario((hill, 0.2, 100, 10), (linear, 0.1), 19, Poisson(1.0), 3, (0.08, 1), length=300),
    "small, bent": Scenario((hill, 0.2, 100, 10), (quadratic, 0.08, 2e-4), 19, Poisson(1.0), 3, (0.08, 1), length=300),
    "nearly ricker": Scenario((stretched, 7, 600, 0.95), (quadratic, 0.19, 3e-6), 14, Poisson(0.2)),
    "slow noise": Scenario((stretched, 6, 700, 0.8), (quadratic, 0.17, 1e-5), 15, Poisson(0.3), noise=(0.15, 8)),
}
