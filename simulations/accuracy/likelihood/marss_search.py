"""How well the interaction search finds the links of simulated communities, with and without observation error."""

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import gradmatch as gm

SPECIES, LINKS, LENGTH, WEBS = 5, 6, 200, 30
OFF_DIAGONAL = ~np.eye(SPECIES, dtype=bool)


def web(random: np.random.Generator, species: int = SPECIES, links: int = LINKS) -> np.ndarray:
    """Diagonal 0.5 to 0.85, links of 0.2 to 0.5 with either sign, and stable."""
    while True:
        b = np.diag(random.uniform(0.5, 0.85, species))
        places = random.choice(np.flatnonzero(b == 0), links, replace=False)
        b.flat[places] = random.uniform(0.2, 0.5, links) * random.choice([-1, 1], links)
        if np.abs(np.linalg.eigvals(b)).max() < 0.95:
            return b


def one(error: float, seed: int) -> list[dict]:
    b = web(np.random.default_rng(seed))
    model = {"B": b, "U": "zero", "Q": "identity", "R": error * np.eye(SPECIES), "x0": "zero"}
    y = gm.fit_marss(np.zeros((2, SPECIES)), model).simulate(LENGTH + 50, seed=seed)[50:]
    true, rows = b[OFF_DIAGONAL] != 0, []
    for name, change in (("modelled", {}), ("ignored", {"R": "zero"})):
        search = gm.search_interactions(y, change, starts=4, replicates=200, seed=seed, workers=1)
        estimate = search.fit.matrices["B"].to_numpy()
        found = estimate[OFF_DIAGONAL] != 0
        scores = {"true found": found[true].mean(), "false found": found[~true].mean(), "wrong": (found != true).sum()}
        rows.append(
            {"variance": error, "error": name, "seed": seed, **scores, "RMSE": np.mean((estimate - b) ** 2) ** 0.5}
        )
    return rows


if __name__ == "__main__":
    results = Parallel(-1)(delayed(one)(error, seed) for error in (0.25, 1.0, 2.0) for seed in range(WEBS))
    table = pd.DataFrame([row for rows in results for row in rows]).set_index(["variance", "error", "seed"])
    print(table.groupby(["variance", "error"]).mean().round(3).to_string())
    saved = table["wrong"].unstack("error").eval("ignored - modelled").groupby("variance")
    print("\nWrong links saved by modelling the error\n" + saved.agg(["mean", "sem"]).round(2).to_string())
