"""Tables read off the smoother: the states and the series with their limits, and residuals."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from gradmatch.core.arrays import Floats
from gradmatch.core.threads import single_threaded
from gradmatch.likelihood.marss.fitting.equivalents import relabelled
from gradmatch.likelihood.marss.fitting.estimate import Estimate
from gradmatch.likelihood.marss.model.problem import MarssProblem
from gradmatch.likelihood.marss.model.simulation import signal, through, times
from gradmatch.likelihood.marss.uncertainty.mixtures import Mixture, tidy
from gradmatch.likelihood.marss.uncertainty.posterior import predictive_draws

KINDS = ("innovation", "observation", "state")
_Moments = Callable[[MarssProblem, Floats], tuple[Floats, Floats]]
# A standard deviation's prior is flat up to the series' typical change. A state's limits close as either variance
# nears zero, so a prior that is flat in the logarithm, and so favours zero, would make them too narrow.
_FLAT_BELOW = 1.0


def residuals(fit: Estimate, kind: str) -> pd.DataFrame:
    problem, smoothed = fit.problem, fit.smoothed
    noise = problem.by_row(fit.values, "Q" if kind == "state" else "R")
    # A variance of zero has no residual. Rows are scaled so that a tiny one does not underflow.
    noise = noise / np.maximum(np.abs(noise).max(axis=2, keepdims=True), 1e-300)
    if kind == "innovation":
        error, variance = np.einsum("ti,tij->tj", smoothed.white, smoothed.roots), (smoothed.roots**2).sum(axis=1)
    elif kind == "observation":
        error, variance = times(noise, smoothed.smoothing_errors), through(noise, smoothed.precisions)
    else:
        error, variance = times(noise, smoothed.slopes), through(noise, smoothed.curvatures)
        variance[0] = 0
    defined = (variance > 0) & (True if kind == "state" else problem.observed)
    scaled = np.where(defined, error, np.nan) / np.sqrt(np.where(defined, variance, 1))
    names = fit.model.labels["state" if kind == "state" else "series"]
    return pd.DataFrame(scaled[problem.lead :], problem.data.index(), names)


def state_table(fit: Estimate, z: float) -> pd.DataFrame:
    table = _with_limits(fit, _of_states, "state", "estimate", z)
    return table.assign(state_residual=residuals(fit, "state").to_numpy().ravel("F"))


def observation_table(fit: Estimate, z: float) -> pd.DataFrame:
    table = _with_limits(fit, _of_series, "series", "fitted", z)
    table.insert(2, "observed", fit.problem.data.values.ravel("F"))
    return table.assign(**{f"{kind}_residual": residuals(fit, kind).to_numpy().ravel("F") for kind in KINDS[:2]})


def takes_parameters_as_known(fit: Estimate) -> bool:
    """True of a model too large to profile, and of a saved fit that was made with limits of that kind."""
    return fit.interval_method == "hessian"


def _of_states(problem: MarssProblem, values: Floats) -> tuple[Floats, Floats]:
    smoothed = problem.smooth(values)
    return smoothed.states, smoothed.state_variances.diagonal(0, 1, 2)


def _of_series(problem: MarssProblem, values: Floats) -> tuple[Floats, Floats]:
    smoothed = problem.smooth(values)
    return signal(problem, values, smoothed.states), through(problem.by_row(values, "Z"), smoothed.state_variances)


@single_threaded
def _with_limits(fit: Estimate, moments: _Moments, label: str, value: str, z: float) -> pd.DataFrame:
    problem = fit.problem
    mean, variance = moments(problem, fit.values)
    table = tidy(problem.data.index(), label, fit.model.labels[label], value, mean, variance, z)
    if takes_parameters_as_known(fit):
        return table
    draws = predictive_draws(fit, fit.seed, _FLAT_BELOW)
    mixture = Mixture.over(draws, lambda params: moments(problem, fit.model.values(relabelled(fit, params))), mean.size)
    return table.assign(**{name: y[problem.lead :].ravel("F") for name, y in mixture.limits(z, mean).items()})
