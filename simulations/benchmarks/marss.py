"""The seven Lake Washington plankton groups, beside statsmodels; then the cost against the length of the series."""

import time
import tomllib
import warnings

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.mlemodel import MLEModel
from threadpoolctl import threadpool_limits

import gradmatch as gm

from simulations.shared import reference, timing

CASE = reference.FOLDER / "reference/marss/lake_washington_interactions"
y, model = pd.read_csv(CASE / "observations.csv", index_col="t"), tomllib.loads((CASE / "model.toml").read_text())


class Community(MLEModel):
    """The same model. The parameters are B, the roots of Q's diagonal and the root of R's."""

    def __init__(self, values: np.ndarray) -> None:
        n = values.shape[1]
        super().__init__(np.vstack([np.full(n, np.nan), values]), k_states=n)
        self["design"] = self["selection"] = np.eye(n)
        self.initialize_known(np.zeros(n), np.eye(n))
        self._start_params = np.array([*(0.6 * np.eye(n)).ravel(), *[0.7] * n, 0.5])

    def update(self, params: np.ndarray, **options: object) -> None:
        params, n = super().update(params, **options), self.k_states
        self["transition"] = params[: n * n].reshape(n, n)
        self["state_cov"], self["obs_cov"] = np.diag(params[n * n : -1] ** 2), np.eye(n) * params[-1] ** 2

    def climb(self) -> float:
        """The log-likelihood that one start reaches."""
        with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
            return self.loglike(self.fit(maxiter=5000, maxfun=10**7, disp=False, return_params=True))


reached = {}


def theirs() -> None:
    reached["statsmodels"] = Community(y.to_numpy()).climb()


def ours(name: str, **options: int) -> None:
    reached[name] = gm.fit_marss(y, model, **options).loglik


if __name__ == "__main__":
    jobs = {"one start": lambda: ours("one start", starts=1), "default": lambda: ours("default"), "statsmodels": theirs}
    times = timing.race(jobs, rounds=3)
    for name, seconds in times.items():
        print(f"{name:<14}{seconds:8.3f} s{times['statsmodels'] / seconds:8.1f} x   log-likelihood {reached[name]:.2f}")
    best = gm.fit_marss(y, model)
    b, q, r = (best.matrices[key].to_numpy() for key in "BQR")
    check = Community(y.to_numpy()).loglike(np.array([*b.ravel(), *np.sqrt(np.diag(q)), np.sqrt(r[0, 0])]))
    print(f"statsmodels' likelihood at the default fit: {check:.2f}")
    for name, job in {"intervals": best.conf_int, "a forecast": lambda: best.forecast(12)}.items():
        started = time.perf_counter()  # once only, since a fit keeps both
        job()
        print(f"Then {name}: {time.perf_counter() - started:.2f} s")

    print("\nOne start:  rows   seconds")
    truth = gm.fit_marss(y, model | {"B": "diagonal and unequal"})
    for rows in (200, 2_000, 20_000):
        long = truth.simulate(rows, seed=1)
        print(f"{rows:>16,}{timing.seconds(lambda long=long: gm.fit_marss(long, model, starts=1)):10.2f}")
