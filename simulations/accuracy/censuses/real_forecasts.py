"""Three-year forecasts of the real series in data/yearly_counts.csv, scored against a random walk's.

Every other series, from the first, was used to choose the priors. The others were not looked at.
"""

import time

import numpy as np
import pandas as pd
from scipy.special import ndtri

import gradmatch as gm

from simulations.shared.reference import FOLDER

LEVEL, AHEAD, ORIGINS = 0.8, 3, (12, 9, 6, 3)


def interval_score(logs: np.ndarray, middle: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> float:
    outside = np.maximum(lower - logs, 0) + np.maximum(logs - upper, 0)
    return float(np.nansum(np.abs(logs - middle) / 2 + (upper - lower) / 10 + outside))


def random_walk(past: np.ndarray) -> np.ndarray:
    seen = np.flatnonzero(~np.isnan(past))
    variance = np.mean(np.diff(past[seen]) ** 2 / np.diff(seen))
    half = ndtri((1 + LEVEL) / 2) * np.sqrt(variance * (len(past) - seen[-1] + np.arange(AHEAD)))
    return past[seen[-1]] + np.outer([0, -1, 1], half)


def scored(series: pd.DataFrame, back: int) -> dict[str, float]:
    counts = series["count"].to_numpy()
    offset = counts[counts > 0].min() / 2 if (counts == 0).any() else 0.0
    past, coming = np.log(counts[:-back] + offset), np.log(counts[-back:][:AHEAD] + offset)
    began = time.process_time()
    fit = gm.fit_census(series[["year", "count"]][:-back], seed=1)
    seconds = time.process_time() - began
    limits = np.log(fit.forecast(AHEAD, level=LEVEL, seed=1)[["forecast", "lower", "upper"]].to_numpy().T + offset)
    return {
        "score": interval_score(coming, *limits),
        "walk": interval_score(coming, *random_walk(past)),
        "covered": np.sum((limits[1] <= coming) & (coming <= limits[2])),
        "counted": np.isfinite(coming).sum(),
        "converged": fit.converged,
        "seconds": seconds,
    }


def main() -> None:
    every = pd.read_csv(FOLDER / "data/yearly_counts.csv").groupby("series")
    fits = pd.DataFrame({"series": k} | scored(series, back) for k, (_, series) in enumerate(every) for back in ORIGINS)
    totals = fits.groupby("series").sum()
    for name, part in {"Used to choose": totals[::2], "Not looked at": totals[1::2], "All": totals}.items():
        ratios = np.log(part["score"] / part["walk"])
        print(
            f"{name}: {len(part)} series, score {np.exp(ratios.mean()):.3f} (standard error {ratios.sem():.3f}), "
            f"coverage {part['covered'].sum() / part['counted'].sum():.1%}"
        )
    seconds = fits["seconds"][1:]
    print(
        f"{fits['converged'].sum()} of {len(fits)} converged, in {seconds.median():.2f} s (at most {seconds.max():.2f})"
    )


if __name__ == "__main__":
    main()
