"""Sample paths of a Ricker population."""

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.core.errors import FitError
from gradmatch.forecasting.future import Future, SamplePaths
from gradmatch.inference.draws import draw_errors, normal_below
from gradmatch.likelihood.resolution import Resolution
from gradmatch.likelihood.ricker.likelihood import RickerLikelihood
from gradmatch.likelihood.ricker.maxima import maxima, small_sample_bias
from gradmatch.likelihood.time_grid import harmonics

# A user's growth function takes one value of each parameter at a time, so its paths share this many draws of them.
_OWN_GROWTH_DRAWS = 250
_LARGEST_LOG = 600.0  # as in `RickerLikelihood.mean`


def _draw_points(likelihood: RickerLikelihood, estimate: Floats, size: int, random: np.random.Generator) -> Floats:
    """From the posterior of a regression, less its bias. gamma stays below zero, or paths explode."""
    found, scored, fitted = maxima(likelihood, estimate), len(likelihood.series.runs), len(estimate) - 1
    if found.covariance is None:
        raise FitError("The fit did not reach a maximum, so its forecast has no limits. Use fewer parameters.")
    centre = found.top.point - small_sample_bias(likelihood, found.top.point)
    spare, (lower, upper) = max(scored - fitted, 1), np.tile([[-np.inf], [np.inf]], fitted)
    if likelihood.growth.function is None:
        upper[1] = -centre[1]
    root = np.linalg.cholesky(found.covariance[:-1, :-1] * scored / spare).astype(float)
    errors, scale = draw_errors(root, size, random, df=spare, bounds=(lower, upper))
    return centre + np.column_stack([errors, np.log(scale * np.sqrt(scored / spare))])


def sample_paths(
    likelihood: RickerLikelihood,
    estimate: Floats,
    step: float,
    period: float | None,
    future: Future,
    paths: int,
    random: np.random.Generator,
) -> SamplePaths:
    """From the last count above zero, through any later steps that were missed or below the limit, and onwards."""
    series, growth, size = likelihood.series, likelihood.growth, len(likelihood.growth.start)
    sets = paths if growth.function is None else min(paths, _OWN_GROWTH_DRAWS)
    points = _draw_points(likelihood, estimate, sets, random)
    values, season, sigma = points[:, :size], points[:, size:-1], np.exp(points[:, -1:])
    last = np.flatnonzero(~np.isnan(series.z) & ~series.below)[-1]
    z = np.full((sets, -(-paths // sets)), series.z[last])

    def advance(z: Floats, phase: float, limit: float = np.inf) -> Floats:
        x = np.exp(z)
        if growth.function is None:
            rate = values[:, :1] + values[:, 1:] * x
        else:
            rate = np.array([growth(*each) for each in zip(x, values, strict=True)])
        mean = z + rate + season @ harmonics(np.array([phase]), likelihood.order).T
        noise = random.normal(size=z.shape) if limit == np.inf else normal_below((limit - mean) / sigma, random)
        return np.clip(mean + sigma * noise, -_LARGEST_LOG, _LARGEST_LOG)

    for k in range(last + 1, len(series.z)):
        z = advance(z, series.phase[k], series.limit if series.below[k] else np.inf)
    sizes, before = np.empty((paths, len(future.time))), future.start
    for row, (end, jump) in enumerate(zip(future.time, future.jumps(step), strict=True)):
        for part, time in enumerate(np.linspace(before, end, jump + 1)[1:]):
            z = advance(z, series.phase[-1] + (time - future.start) / (period or np.inf))
            z = np.log(np.maximum(future.managed(np.exp(z), row, step, part, jump), np.exp(-_LARGEST_LOG)))
        sizes[:, row], before = np.exp(z).ravel()[:paths], end
    return SamplePaths(sizes, Resolution(series.rounded, np.exp(series.limit)).recorded(sizes))
