"""Values at new times: forecasts, and series simulated from a fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gradmatch.core.arrays import Floats, Indices
from gradmatch.core.checks import one_of, whole_number
from gradmatch.core.errors import InputError
from gradmatch.core.seeds import generator
from gradmatch.data.calendars import times_at
from gradmatch.data.panel import as_panel
from gradmatch.forecasting.future import forecast_times
from gradmatch.forecasting.given import Reader
from gradmatch.inference.normal import normal_quantile
from gradmatch.likelihood.marss.fitting.estimate import Estimate
from gradmatch.likelihood.marss.model.inputs import new_covariates
from gradmatch.likelihood.marss.model.problem import MarssProblem
from gradmatch.likelihood.marss.model.simulation import signal, simulate, through
from gradmatch.likelihood.marss.uncertainty.mixtures import Mixture, tidy
from gradmatch.likelihood.marss.uncertainty.posterior import predictive_draws

MAX_STEPS = 1_000_000
# A standard deviation's prior is flat in its logarithm, as scale invariance asks, down to this share of the series'
# typical change. Decades of counts cannot tell a smaller one from zero.
_FLAT_BELOW = 0.02


def forecast(fit: Estimate, steps: int, covariates: Any, level: float, scale: str, seed: int | None) -> pd.DataFrame:
    z, on_data = normal_quantile(level), one_of(scale, "scale", ("fitted", "data")) == "data"
    rows = _sampled_rows(fit, steps)
    steps = int(rows[-1]) + 1
    index, longer = _extended(fit, steps, _each_row(fit, covariates, rows))
    with np.errstate(all="ignore"):
        centre, variance = _moments(longer, fit.values, steps)
        for row, _ in np.argwhere(~np.isfinite(centre + variance))[:1]:
            raise InputError(f"The forecast overflows after {row:,} steps, because B is not stable. Use fewer steps.")
        draws = predictive_draws(fit, _seed(fit, seed), _FLAT_BELOW)
        mixture = Mixture.over(draws, lambda params: _moments(longer, fit.model.values(params), steps), centre.size)
        table = tidy(index, "series", fit.model.labels["series"], "forecast", centre, mixture.variance, z)
        columns = {"forecast": centre} | mixture.limits(z, centre)
        columns = {name: _on_data_scale(fit, y) if on_data else y for name, y in columns.items()}
    table = table.assign(**{name: y.ravel("F") for name, y in columns.items()}).drop(columns=["se"] * on_data)
    return table[np.isin(np.arange(len(table)) % steps, rows)].reset_index(drop=True)


def _sampled_rows(fit: Estimate, steps: int) -> Indices:
    """Which of the model's next steps are the next sampling times. Rows between counts make its steps the shorter."""
    data, steps = fit.problem.data, whole_number(steps, "steps", at_least=1, at_most=MAX_STEPS)
    clock = data.clock._with(count=np.where(np.isnan(data.values).all(axis=1), np.nan, 0))
    step = float(np.diff(data.time).mean())
    jumps = np.diff(forecast_times(clock, steps, step), prepend=data.time[-1]) / step
    return np.cumsum(np.maximum(np.round(jumps), 1)).astype(np.intp) - 1


def _each_row(fit: Estimate, covariates: Any, rows: Indices) -> Any:
    """The covariates indexed by any times that they carry. Otherwise a sampling time's hold over the steps up to it."""
    data, names = fit.problem.data, fit.model.covariates
    if names and data.timed and isinstance(covariates, pd.DataFrame | Mapping) and set(names) <= set(covariates):
        ahead = times_at(data.clock, data.following(int(rows[-1]) + 1))
        given = Reader("covariates", data.clock, {None: ahead[rows]}, names, None).read(covariates)[None]
        if all(given[name].time is not None for name in names):
            return pd.DataFrame({name: pd.Series(given[name].values, data.index(given[name].time)) for name in names})
    if covariates is None or rows[-1] < len(rows):
        return covariates
    panel = as_panel(covariates, "covariates", "c")
    if len(panel.time) != len(rows) or (panel.timed and data.timed):
        return covariates
    values = panel.values.repeat(np.diff(rows, prepend=-1), axis=0)
    return pd.DataFrame(values, columns=list(panel.names)) if hasattr(covariates, "keys") else values


def sample_paths(fit: Estimate, steps: int, paths: int, covariates: Any, seed: int | None) -> Floats:
    """Future observations on the data's own scale, by path, step and series, each with parameters of its own."""
    problem, random, at = fit.problem, generator(_seed(fit, seed), 1), fit.model.places
    ahead = _extended(fit, steps, covariates)[1].last_rows(steps + 1)
    draws = predictive_draws(fit, _seed(fit, seed), _FLAT_BELOW)

    def future(params: Floats) -> Floats:
        values = fit.model.values(params)
        means, variances = _filtered(problem, values)
        values[at["x0"][:, 0]], values[at["V0"]] = means[-1], variances[-1]
        return simulate(ahead, values, random)[1:]

    with np.errstate(all="ignore"):
        return _on_data_scale(fit, np.array([future(draws[k * len(draws) // paths]) for k in range(paths)]))


def _seed(fit: Estimate, seed: int | None) -> int:
    return fit.seed if seed is None else whole_number(seed, "seed")


def _extended(fit: Estimate, steps: int, covariates: Any) -> tuple[pd.Index, MarssProblem]:
    """The next times, and the problem with an empty row for each."""
    problem = fit.problem
    index = problem.data.following(whole_number(steps, "steps", at_least=1, at_most=MAX_STEPS))
    return index, _with_empty_rows(fit, len(problem.y), _inputs(fit, covariates, index, True))


def _with_empty_rows(fit: Estimate, kept: int, inputs: Floats) -> MarssProblem:
    """The problem's first rows, and then an empty one for each row of `inputs`."""
    y = np.vstack([fit.problem.y[:kept], np.full((len(inputs), fit.model.sizes[1]), np.nan)])
    problem = fit.problem.with_y(y, np.vstack([fit.problem.inputs[:kept], inputs]))
    if fit.model.slopes and (key := problem.invalid_variance(fit.values)):
        raise InputError(f"At the new times {key} is not a valid variance matrix. Check the values that it depends on.")
    return problem


def _filtered(problem: MarssProblem, values: Floats) -> tuple[Floats, Floats]:
    m = problem.model.sizes[0]
    _, _, means, variances, _, _ = problem.filter(values)
    return means[:, :m], variances[..., :m]


def _moments(problem: MarssProblem, values: Floats, steps: int) -> tuple[Floats, Floats]:
    """The means and variances of the last rows, which are empty."""
    ahead, (means, variances) = problem.last_rows(steps), _filtered(problem, values)
    variance = through(ahead.by_row(values, "Z"), variances[-steps:]) + ahead.by_row(values, "R").diagonal(0, 1, 2)
    return signal(ahead, values, means[-steps:]), np.maximum(variance, 0)


def _on_data_scale(fit: Estimate, y: Floats) -> Floats:
    """Undo the standardising and the logarithms."""
    if fit.settings["standardise"]:
        if fit.series_scale is None:
            raise InputError("This saved fit does not hold the scale of its series. Fit the model again.")
        y = fit.series_scale[0] + fit.series_scale[1] * y
    if not fit.settings["log"]:
        return y
    return np.maximum(np.expm1(y), 0) if fit.settings["zeros"] == "add-one" else np.exp(y)


def new_series(fit: Estimate, steps: int | None, covariates: Any, seed: int | None) -> pd.DataFrame:
    problem, index = fit.problem, fit.problem.data.index()
    if steps is not None:
        index = pd.RangeIndex(1, whole_number(steps, "steps", at_least=1, at_most=MAX_STEPS) + 1, name="time")
    if steps is not None or covariates is not None:
        problem = _with_empty_rows(fit, problem.lead, _inputs(fit, covariates, index, steps is None))
    with np.errstate(all="ignore"):
        y = simulate(problem, fit.values, generator(seed))
    if not np.isfinite(y).all():
        raise InputError("The simulation overflowed, because B is not stable. Use fewer steps.")
    return pd.DataFrame(y[problem.lead :], index, fit.model.labels["series"])


def _inputs(fit: Estimate, covariates: Any, index: pd.Index, by_time: bool) -> Floats:
    values = new_covariates(fit.problem, covariates, index, by_time)
    return np.column_stack([np.ones(len(index)), (values - fit.covariate_scale[0]) / fit.covariate_scale[1]])
