"""Whether the default MARSS fit finds the best likelihood in communities that did not shape its search.

Every species acts on every other, as in the benchmark. The rivals are many more starts, and one start of statsmodels.
"""

import time
from collections.abc import Iterator

import numpy as np
import pandas as pd

import gradmatch as gm

from simulations.accuracy.likelihood.marss_search import web
from simulations.benchmarks.marss import Community, model
from simulations.shared.reference import FOLDER

STARTS = 60


def communities() -> Iterator[tuple[str, pd.DataFrame]]:
    """Log sizes. A zero is taken as missed, and a row as one step."""

    def logs(file: str, *columns: str) -> pd.DataFrame:
        table = pd.read_csv(FOLDER / f"data/{file}.csv")[list(columns)]
        return np.log(table.where(table > 0))

    rest = ("Unicells", "Other.algae", "Conochilus", "Epischura", "Non.colonial.rotifers")
    early = ("Diatoms", "Greens", "Bluegreens", "Unicells", "Cyclops", "Diaptomus", "Non.colonial.rotifers")
    yield "Lake Washington, five other groups", logs("lake_washington_plankton", *rest)[180:]
    yield "Lake Washington, 1962 to 1976", logs("lake_washington_plankton", *early)[:180]
    yield "Blasius's chemostat", logs("blasius_rotifers", "algae", "rotifers", "eggs", "dead")
    yield "Becks's chemostat", logs("becks_chemostat", "algae", "rotifers")
    yield "Veilleux's Didinium", logs("veilleux_didinium", "paramecium", "didinium")
    yield "Isle Royale", logs("isle_royale", "Wolf", "Moose")
    for species, length in ((3, 40), (4, 50), (5, 60), (5, 150), (7, 100), (7, 200)):
        random = np.random.default_rng([species, length])
        b, x = web(random, species, species + 1), np.zeros((length + 50, species))
        for t in range(1, len(x)):
            x[t] = b @ x[t - 1] + random.normal(size=species)
        y = pd.DataFrame(x[50:] + random.normal(size=(length, species))).add_prefix("species ")
        yield f"Simulated, {species} by {length}", y.mask(random.random(y.shape) < 0.1)


def row(y: pd.DataFrame) -> dict:
    began = time.process_time()
    fit = gm.fit_marss(y, model, workers=1)
    fitted, theirs = time.process_time(), Community(y.to_numpy()).climb()
    seconds = {"seconds": fitted - began, "statsmodels' seconds": time.process_time() - fitted}
    many = gm.fit_marss(y, model, starts=STARTS, seed=1, workers=1).loglik
    found = {"series": y.shape[1], "rows": len(y), "loglik": fit.loglik, "converged": fit.converged}
    found |= {"warns of maxima": any("several maxima" in each for each in fit.warnings)}
    return found | {"many starts gain": many - fit.loglik, "statsmodels gains": theirs - fit.loglik} | seconds


if __name__ == "__main__":
    tables = {name: (y - y.mean()) / y.std() for name, y in communities()}
    gm.fit_marss(tables["Isle Royale"], model, starts=1)  # loads the compiled kernels
    print(pd.DataFrame.from_dict({name: row(y) for name, y in tables.items()}, "index").round(2).to_string())
