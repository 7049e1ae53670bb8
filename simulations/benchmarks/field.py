"""The Ricker and binned fits beside the same likelihoods written plainly with SciPy, and against the series' length.

The plain Ricker fit would take hours, so it is stopped after two minutes: its ratio is a lower bound.
"""

import time

import numpy as np
from scipy import integrate, optimize, stats

import gradmatch as gm

from simulations.shared import timing
from simulations.shared.field_designs import BOUNDS, KINNERET, SALPS, kinneret, salps
from simulations.shared.reference import FOLDER

counts, (classes, covariate) = kinneret(1), salps(1, SALPS["Salpa"])


def ricker(series: gm.Counts = counts, gaps: str = "integrate") -> gm.RickerFit:
    return gm.fit_ricker(series, step=7, period=365, harmonics=2, gaps=gaps)


def plain_ricker_cost(params: np.ndarray) -> float:
    """The paper's scheme, which integrates only over single gaps."""
    beta, gamma, *waves, sigma = params
    angle, z = 2 * np.pi * counts.time / 365, np.log(counts.count)
    shift = beta + np.dot(waves, [f(k * angle) for k in (1, 2) for f in (np.sin, np.cos)])
    means = z[:-1] + gamma * counts.count[:-1] + shift[1:]
    total = np.nansum(stats.norm.logpdf(z[1:], means, sigma) - z[1:])
    for t in 1 + np.flatnonzero(counts.observed[:-2] & ~counts.observed[1:-1] & counts.observed[2:]):

        def through(u: float, t: int = t) -> float:
            onward = u + gamma * np.exp(u) + shift[t + 1]
            return stats.norm.pdf(u, means[t - 1], sigma) * stats.norm.pdf(z[t + 1], onward, sigma)

        total += np.log(integrate.quad(through, means[t - 1] - 8 * sigma, means[t - 1] + 8 * sigma)[0]) - z[t + 1]
    return -total


def plain_ricker() -> None:
    deadline = time.perf_counter() + 120

    def stop_when_late(_: np.ndarray) -> None:
        if time.perf_counter() > deadline:
            raise StopIteration

    optimize.minimize(plain_ricker_cost, list(KINNERET.values()), method="Nelder-Mead", callback=stop_when_late)


def binned(data: tuple = (classes, covariate)) -> gm.BinnedFit:
    return gm.fit_binned(*data, upper_bounds=BOUNDS, period=52)


FILLED = binned().table()["covariate (filled)"].to_numpy()


def plain_binned() -> float:
    """It is given the filled covariate."""
    edges, k = np.array([-1, *BOUNDS]), classes.astype(int)
    area = integrate.cumulative_trapezoid(FILLED - FILLED.mean(), initial=0)

    def cost(params: np.ndarray) -> float:
        size, mean = np.exp(-params[2]), np.exp(params[1] + params[0] * area)
        chances = [stats.nbinom.cdf(edges[k - shift], size, size / (size + mean)) for shift in (0, 1)]
        with np.errstate(divide="ignore"):
            return -np.log(chances[0] - chances[1]).sum()

    return -optimize.minimize(cost, [-0.1, 0.5, 1.0], method="Nelder-Mead").fun


def bootstrap_with_zeros() -> float:
    """Seconds for each simulated series of the test of density dependence, on Lake Washington's Daphnia."""
    daphnia = gm.read_counts(FOLDER / "data/lake_washington_plankton.csv", count="Daphnia")
    fit = gm.fit_ricker(daphnia, step="month", zeros="below", detection_limit=daphnia.count[daphnia.count > 0].min())
    return timing.seconds(lambda: fit.test_density_dependence(19, seed=1, workers=1)) / 19


if __name__ == "__main__":
    paper = ricker(gaps="single")
    print(f"Log-likelihoods: Ricker {paper.loglik:.6f} and {-plain_ricker_cost(paper.params.to_numpy()):.6f}")
    print(f"                 binned {binned().loglik:.6f} and {plain_binned():.6f}")
    timing.show(timing.race({"binned": binned, "binned, plain": plain_binned}), "binned")
    timing.show(
        timing.race({"Ricker, every gap": ricker}) | {"Ricker, plain, stopped early": timing.seconds(plain_ricker)},
        "Ricker, every gap",
    )
    print(f"Each series of Daphnia's bootstrap: {bootstrap_with_zeros():.2f} s")
    print("\n   Weeks   Ricker, s   binned, s")
    for weeks in (1_250, 12_500, 125_000):
        long, classed = kinneret(2, weeks=weeks), salps(2, SALPS["Thalia"] | {"beta": -0.02}, weeks)
        times = timing.race({"r": lambda long=long: ricker(long), "b": lambda data=classed: binned(data)}, rounds=1)
        print(f"{weeks:>8,}{times['r']:12.3f}{times['b']:12.3f}")
