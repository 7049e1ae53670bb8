"""How often a clean series is said to hold a wild count, and how often a planted one is named."""

import sys

import numpy as np
import pandas as pd

from gradmatch.data.outliers import find_wild_values

LENGTHS = (10, 20, 40, 100, 300)


def autoregression(rng, n, slope, sd):
    x = rng.normal(0, sd, n + 30)
    for t in range(1, len(x)):
        x[t] += slope * x[t - 1]
    return x[30:]


def clumped(rng, mean, size):
    return rng.poisson(mean * rng.gamma(size, 1 / size, len(mean)))


def ricker(rng, n, growth):
    x = np.ones(n + 30)
    for t in range(1, len(x)):
        x[t] = x[t - 1] * np.exp(growth * (1 - x[t - 1]) + rng.normal(0, 0.1))
    return x[30:]


def blowflies(rng, n):
    x = np.full(n + 100, 900.0)
    for t in range(8, len(x)):
        births, deaths = rng.gamma(8, 1 / 8, 2)
        x[t] = 7 * x[t - 8] * np.exp(-x[t - 8] / 600) * births + x[t - 1] * np.exp(-0.4 * deaths)
    return x[100:]


def cycle(rng, n, period, amplitude):
    return np.exp(amplitude * np.sin(2 * np.pi * (np.arange(n) / period + rng.random())) + rng.normal(0, 0.15, n))


def with_gaps(rng, count):
    return np.where(rng.random(len(count)) < 0.3, np.nan, count)


KINDS = {
    "random walk": lambda rng, n: np.round(500 * np.exp(autoregression(rng, n, 1, 0.1))),
    "rough random walk": lambda rng, n: rng.poisson(500 * np.exp(autoregression(rng, n, 1, 0.3))),
    "walk with sampling error": lambda rng, n: clumped(rng, 500 * np.exp(autoregression(rng, n, 1, 0.1)), 20),
    "walk with gaps": lambda rng, n: with_gaps(rng, np.round(500 * np.exp(autoregression(rng, n, 1, 0.15)))),
    "heavy-tailed walk": lambda rng, n: np.round(500 * np.exp(np.cumsum(0.12 * rng.standard_t(4, n)))),
    "regulated": lambda rng, n: rng.poisson(200 * np.exp(autoregression(rng, n, 0.5, 0.25))),
    "decline to zero": lambda rng, n: rng.poisson(200 * np.exp(-7 * np.arange(n) / n + rng.normal(0, 0.15, n))),
    "growth from a few": lambda rng, n: clumped(rng, 500 / (1 + 200 * np.exp(-0.9 * np.arange(n))), 50),
    "cycle with deep troughs": lambda rng, n: rng.poisson(60 * cycle(rng, n, 18, 3.5)),
    "short cycle": lambda rng, n: rng.poisson(100 * cycle(rng, n, 4.3, 1.5)),
    "cycle with gaps": lambda rng, n: with_gaps(rng, rng.poisson(100 * cycle(rng, n, 12, 2))),
    "summers only": lambda rng, n: np.where(np.arange(n) % 24 < 14, 5 * cycle(rng, n, 17, 2), np.nan),
    "blowflies": lambda rng, n: rng.poisson(0.1 * blowflies(rng, n)),
    "chaotic Ricker": lambda rng, n: rng.poisson(200 * ricker(rng, n, 2.9)),
    "Poisson, mean 0.2": lambda rng, n: rng.poisson(0.2, n),
    "Poisson, mean 4": lambda rng, n: rng.poisson(4, n),
    "clumped, mean 3": lambda rng, n: clumped(rng, np.full(n, 3), 0.7),
    "clumped, mean 100": lambda rng, n: clumped(rng, np.full(n, 100), 2),
    "densities with zeros": lambda rng, n: np.round(np.exp(rng.normal(-2, 1.3, n)), 1),
}
SLIPS = {"ten times": lambda x: 10 * x, "a tenth": lambda x: np.round(x / 10), "9999": lambda x: 9999}


def study(runs, seed=1):
    rng, rows = np.random.default_rng(seed), []
    for kind, draw in KINDS.items():
        for n in np.repeat(LENGTHS, runs):
            time, count = np.arange(float(n)), draw(rng, n).astype(float)
            row = {"kind": kind, "length": n, "false alarm": bool(find_wild_values(time, count))}
            if (count > 0).any():
                slip, at = rng.choice(list(SLIPS)), rng.choice(np.flatnonzero(count > 0))
                count[at] = SLIPS[slip](count[at])
                row[str(slip)] = float(at in [wild.row for wild in find_wild_values(time, count)])
            rows.append(row)
    return pd.DataFrame(rows)[["kind", "length", "false alarm", *SLIPS]]


if __name__ == "__main__":
    results = study(int(sys.argv[1]) if len(sys.argv) > 1 else 40)
    for by, other in (("kind", "length"), ("length", "kind")):
        print((100 * results.drop(columns=other).groupby(by, sort=False).mean()).round(1).to_string(), end="\n\n")
    print(f"False alarms in all: {results['false alarm'].mean():.2%} of {len(results):,} series")
