"""CPU seconds for the index and census of schemes of 15 years, and for one census of 50, once all is loaded."""

import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np

import gradmatch as gm

from simulations.accuracy.censuses import verdicts
from simulations.accuracy.censuses.site_verdicts import Sites, simulate


def seconds(work: Callable[[], object]) -> str:
    start = time.process_time()
    work()
    return f"{time.process_time() - start:.2f}"


def main(most_modelled: int = 100) -> None:
    for sites in (4, 100, 1000, 10_000):  # the first loads the libraries
        table, fits = simulate(Sites(pull=0.3, error=0.075), sites, 15, np.random.default_rng(1)), []
        found = {"trend": seconds(lambda: gm.fit_trend(table, group="site").summary())}  # noqa: B023
        if sites <= most_modelled:
            found["census"] = seconds(lambda: fits.append(gm.fit_census(table, group="site", seed=1)))  # noqa: B023
            found["forecast"] = seconds(lambda: fits[0].forecast(5, seed=1))  # noqa: B023
        print(sites, "sites:", found)
    random = np.random.default_rng(1)
    one = verdicts.simulate(verdicts.POPULATIONS["weather"][0], 50, random)
    one = one.assign(wind=random.normal(size=50), sun=random.normal(size=50))
    for names in ([], ["weather"], ["weather", "wind", "sun"]):
        print("One series with", names, seconds(partial(gm.fit_census, one, count="count", covariates=names, seed=1)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
