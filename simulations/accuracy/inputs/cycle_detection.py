"""How often ``look`` reports a cycle in series with one and without, and how far out its length is."""

import numpy as np
from scipy.signal import lfilter

from gradmatch.data.counts import Counts
from gradmatch.looking.features import describe

RUNS, LENGTHS, MEAN = 1000, (20, 50, 200), 200
random = np.random.default_rng(1)


def autoregression(size: int, *coefficients: float) -> np.ndarray:
    """With a standard deviation of about 0.5."""
    run = lfilter([1], [1, *(-each for each in coefficients)], random.normal(size=size + 500))
    return 0.5 * run[500:] / run.std()


def noise(size: int, sd: float) -> np.ndarray:
    return random.normal(0, sd, size)


# The log of each population, and its true period. The counts are Poisson.
KINDS = {
    "Independent counts": (lambda n: noise(n, 0.5), None),
    "Return to a level (correlation 0.7)": (lambda n: autoregression(n, 0.7), None),
    "Random walk": (lambda n: np.cumsum(noise(n, 0.15)), None),
    "Random walk, roughly counted": (lambda n: np.cumsum(noise(n, 0.15)) + noise(n, 0.2), None),
    "Growth to a ceiling": (lambda n: noise(n, 0.1) - np.log1p(np.exp(5 - 15 * np.arange(n) / n)), None),
    "Smooth swings with no period": (lambda n: autoregression(n, 1.2, -0.35), None),
    "Regular cycle of 10 counts": (
        lambda n: 0.7 * np.sin(2 * np.pi * (np.arange(n) / 10 + random.random())) + noise(n, 0.25),
        10,
    ),
    "Drifting cycle of 10 counts": (lambda n: autoregression(n, 1.8 * np.cos(2 * np.pi / 10), -0.81), 10),
}

if __name__ == "__main__":
    print("| Population |", " | ".join(f"{size} counts" for size in LENGTHS), "|")
    for name, (logs, period) in KINDS.items():
        cells = []
        for size in LENGTHS:
            series = (Counts(np.arange(size), random.poisson(MEAN * np.exp(logs(size)))) for _ in range(RUNS))
            found = np.array([describe(counts, None, logged=False)[0].cycle for counts in series])
            error = f" (length {np.nanmedian(np.abs(found / period - 1)):.0%} out)" if period else ""
            cells.append(f"{np.isfinite(found).mean():.0%}{error}")
        print(f"| {name} |", " | ".join(cells), "|", flush=True)
