"""Systems whose best fit is hard to find, simulated without any of gradmatch's own code.

Each has no process noise and a known error, so scipy's least squares, started at the truth, gives the log-likelihood
that a fit should reach.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares


@dataclass(frozen=True)
class HardSystem:
    """The states in `seen` are observed with a lognormal `error`, and the rest are hidden."""

    equations: dict
    parameters: dict
    first: dict
    seen: str
    times: np.ndarray
    error: float = 0.1

    @property
    def model(self):
        return {
            "equations": self.equations,
            "parameters": {name: {"lower": 0} for name in self.parameters},
            "process": {name: {"sd": 0} for name in self.equations},
            "observations": {name: {"error": "lognormal", "sd": self.error} for name in self.seen.split()},
        }

    def logs(self, log_values):
        """Of the observed states, given the logs of the parameters and the first states."""
        values, code = np.exp(log_values), compile(", ".join(self.equations.values()) + ",", "rates", "eval")
        known = dict(zip(self.parameters, values, strict=False)) | {"exp": np.exp, "sin": np.sin, "pi": np.pi}

        def rates(t, logs):
            sizes = np.exp(logs)
            return eval(code, known | dict(zip(self.equations, sizes, strict=True)) | {"t": t}) / sizes

        first, span = log_values[len(self.parameters) :], self.times[[0, -1]]
        found = solve_ivp(rates, span, first, "LSODA", self.times, rtol=1e-9, atol=1e-9).y
        return found[[list(self.equations).index(name) for name in self.seen.split()]]

    def simulate(self, seed):
        """A table, and the best log-likelihood near the truth."""
        truth = np.log([*self.parameters.values(), *self.first.values()])
        logs = self.logs(truth)
        logs = logs + np.random.default_rng(seed).normal(0, self.error, logs.shape)

        def misfit(change):
            return np.r_[(self.logs(truth + change) - logs).ravel() / self.error, change / 100]

        best = least_squares(lambda x: misfit(x - 1), np.ones(len(truth)), diff_step=1e-5, x_scale=0.01, max_nfev=30)
        loglik = -np.sum(best.fun[: logs.size] ** 2) / 2 - np.sum(logs + np.log(self.error * np.sqrt(2 * np.pi)))
        return pd.DataFrame(dict(zip(self.seen.split(), np.exp(logs), strict=True))).assign(time=self.times), loglik
