"""The folder of reference data, named by GRADMATCH_REFERENCE."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import gradmatch as gm
from gradmatch.dynamics.populations import POPULATIONS

from simulations import ROOT

FOLDER = Path(os.environ.get("GRADMATCH_REFERENCE", ROOT.parent / "shared"))

# The true model and the capture probability of each file in reference/rates.
SCENARIOS = {
    "ricker": (POPULATIONS["ricker"], 0.2),
    "crowded": (POPULATIONS["crowded"], 0.2),
    "plateau": (POPULATIONS["plateau"], 0.2),
    "sparse_sampling": (POPULATIONS["ricker"], 0.02),
    "gaps": (POPULATIONS["ricker"], 0.2),
}
# The estimates of Ionides (2011) for the blowflies, for steps of one and two days.
PUBLISHED = {
    1: {"P": 3.2838, "N0": 679.94, "delta": 0.16073, "sigma_p": 1.3512, "sigma_d": 0.74677, "sigma_y": 0.026649},
    2: {"P": 2.7319, "N0": 800.31, "delta": 0.17377, "sigma_p": 1.442, "sigma_d": 0.76033, "sigma_y": 0.010846},
}


def runs(scenario: str) -> Iterator[tuple[gm.Counts, np.ndarray]]:
    """Each run's counts and true sizes."""
    for _, run in pd.read_csv(FOLDER / f"reference/rates/{scenario}.csv").groupby("run"):
        yield gm.Counts(run["day"], run["count"]), run["true_size"].to_numpy()


def published_errors() -> pd.DataFrame:
    return pd.read_csv(FOLDER / "reference/rates/published_errors.csv", index_col="scenario")


def blowflies() -> gm.Counts:
    return gm.read_counts(FOLDER / "data/nicholson_adults.csv")
