"""Series like those of the two papers, from their printed estimates."""

import numpy as np
from scipy.integrate import cumulative_trapezoid

import gradmatch as gm

# Barnea, Solow and Stone (2006): Peridinium in Lake Kinneret, with density dependence and without.
KINNERET = {
    "beta": 0.204,
    "gamma": -0.0003,
    "sin1": 0.367,
    "cos1": 0.066,
    "sin2": -0.074,
    "cos2": -0.177,
    "sigma": 0.492,
}
NO_DEPENDENCE = {"beta": 0.09, "gamma": 0, "sin1": 0.121, "cos1": 0.194, "sin2": 0.062, "cos2": -0.115, "sigma": 0.534}
# Sutherland, Beet and Solow: Salpa fusiformis and Thalia democratica, and the cycle of stratification.
SALPS = {
    "Salpa": {"beta": -0.28, "mu0": 1.08, "dispersion": 8.80},
    "Thalia": {"beta": -0.18, "mu0": 2.18, "dispersion": 9.64},
}
BOUNDS = [0, 3, 17, 80, 350, 27_000]
CYCLE = [(0.10, 0.93), (0.40, -0.02), (0.06, -0.09), (0.004, -0.06)]


def kinneret(seed: int, params: dict = KINNERET, weeks: int = 1288) -> gm.Counts:
    """Weekly sizes with 35% missed: single weeks, and about 70 longer gaps in 1,288 weeks."""
    random, days = np.random.default_rng(seed), 7.0 * np.arange(weeks)
    angle = 2 * np.pi * days / 365
    season = sum(params[f"sin{k}"] * np.sin(k * angle) + params[f"cos{k}"] * np.cos(k * angle) for k in (1, 2))
    sizes = [100.0]
    for shift in params["beta"] + season[1:] + params["sigma"] * random.normal(size=weeks - 1):
        sizes.append(sizes[-1] * np.exp(shift + params["gamma"] * sizes[-1]))
    lengths = np.choose(random.choice(3, weeks, p=[0.66, 0.256, 0.084]), [1, 2, 2 + random.geometric(0.41, weeks)])
    seen = np.isin(np.arange(weeks), [0, *np.cumsum(lengths)])
    return gm.Counts(days, np.where(seen, sizes, np.nan))


def salps(seed: int, params: dict, weeks: int = 24 * 52) -> tuple[np.ndarray, np.ndarray]:
    """Classes, and stratification with 13% missed. The paper does not give its scatter; 0.2 is assumed."""
    random, angle = np.random.default_rng(seed), 2 * np.pi * np.arange(weeks) / 52
    cycle = sum(a * np.cos(k * angle) + b * np.sin(k * angle) for k, (a, b) in enumerate(CYCLE, start=1))
    covariate = cycle + random.normal(0, 0.2, weeks)
    mean = params["mu0"] * np.exp(params["beta"] * cumulative_trapezoid(covariate - covariate.mean(), initial=0))
    counts = random.negative_binomial(1 / params["dispersion"], 1 / (1 + params["dispersion"] * mean))
    return 1.0 + np.searchsorted(BOUNDS[:-1], counts), np.where(random.uniform(size=weeks) < 0.13, np.nan, covariate)
