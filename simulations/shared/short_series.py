"""Short series with a known truth. A design takes its noise and a length, and gives counts, a fit and the truth."""

from functools import partial

import numpy as np
from scipy.signal import lfilter

import gradmatch as gm

BURN_IN = 200


class Noise:
    """Noise that is the same for every `branch` of a seed, but for the last `ahead` values of each series."""

    def __init__(self, seed: int, ahead: int, branch: int) -> None:
        self.past, self.future = np.random.default_rng([1, seed]), np.random.default_rng([2, seed, branch])
        self.ahead = ahead

    def normal(self, sd: float, size: int) -> np.ndarray:
        return sd * np.append(self.past.normal(size=size - self.ahead), self.future.normal(size=self.ahead))


def gompertz(random: Noise, years: int, r: float, ratio: float) -> tuple:
    """`ratio` is the observation variance over the process variance."""
    truth = {"r": r, "K": 500, "sigma": 0.15, "sigma_y": 0.15 * ratio**0.5}
    shocks = random.normal(0.15 * np.sqrt(-np.expm1(-2 * r) / (2 * r)), BURN_IN + years)
    logs = lfilter([1], [1, -np.exp(-r)], shocks)[BURN_IN:] + random.normal(truth["sigma_y"], years)
    return gm.Counts(np.arange(years), 500 * np.exp(logs)), gm.fit_gompertz, truth


def arma(random: Noise, years: int, ar: list, ma: list, limit: float = 0.0) -> tuple:
    """Densities under `limit` are recorded as zero."""
    count = np.exp(lfilter([1, *ma], [1, *-np.array(ar)], random.normal(0.3, BURN_IN + years))[BURN_IN:])
    lags = {f"{kind}{k + 1}": value for kind, part in (("ar", ar), ("ma", ma)) for k, value in enumerate(part)}
    fit = partial(gm.fit_log_arma, order=(len(ar), len(ma)))
    return gm.Counts(np.arange(years), count * (count > limit)), fit, {"mean": 0, "sigma": 0.3} | lags


def ricker(random: Noise, years: int, beta: float, missed: float = 0.0) -> tuple:
    x = [500.0]
    for shock in random.normal(0.2, BURN_IN + years - 1):
        x.append(x[-1] * np.exp(beta * (1 - x[-1] / 500) + shock))
    count = np.where(random.past.uniform(size=years) < missed, np.nan, x[BURN_IN:])
    truth = {"beta": beta, "gamma": -beta / 500, "sigma": 0.2}
    return gm.Counts(np.arange(years), count), partial(gm.fit_ricker, step=1), truth


def xia_tong(random: Noise, years: int) -> tuple:
    x = [900.0] * 8
    for shock in random.normal(40, BURN_IN + years):
        x.append(20 * x[-7] ** 0.85 * np.exp(-x[-7] / 600) + 0.76 * x[-1] + shock)
    truth = {"c": 20, "alpha": 0.85, "N0": 600, "nu": 0.76, "sigma": 40}
    return gm.Counts(np.arange(years + 8), x[BURN_IN:]), partial(gm.fit_xia_tong, delay=7), truth


def binned(random: Noise, years: int) -> tuple:
    heat, bounds = random.normal(1, years), [0, 3, 17, 80, np.inf]
    anomaly = heat - heat.mean()
    mean = 10 * np.exp(0.4 * np.append(0, np.cumsum(anomaly[1:] + anomaly[:-1]) / 2))
    classes = gm.Counts(np.arange(years), 1 + np.searchsorted(bounds, random.past.negative_binomial(1, 1 / (1 + mean))))
    return (
        classes,
        partial(gm.fit_binned, covariate=heat, upper_bounds=bounds),
        {"beta": 0.4, "mu0": 10, "dispersion": 1},
    )


DESIGNS = {
    **{
        f"Gompertz, r {r}, ratio {ratio}": partial(gompertz, r=r, ratio=ratio)
        for r in (0.1, 0.5)
        for ratio in (0.2, 1, 10)
    },
    "ARMA(1,0), 0.8": partial(arma, ar=[0.8], ma=[]),
    "ARMA(1,0), 0.6, a quarter zeros": partial(arma, ar=[0.6], ma=[], limit=0.78),
    "ARMA(2,1), cycles": partial(arma, ar=[1.2, -0.5], ma=[0.4]),
    "Ricker, beta 0.2": partial(ricker, beta=0.2),
    "Ricker, beta 0.8": partial(ricker, beta=0.8),
    "Ricker, beta 0.5, a fifth missed": partial(ricker, beta=0.5, missed=0.2),
    "Xia-Tong": xia_tong,
    "Binned": binned,
}
