"""Sample paths of a Ricker population."""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from gradmatch.core.arrays import Floats
from gradmatch.core.errors import FitError
from gradmatch.forecasting.future import Future, SamplePaths
from gradmatch.likelihood.numerics import harmonics
from gradmatch.likelihood.ricker.likelihood import RickerLikelihood
from gradmatch.likelihood.ricker.maxima import maxima, small_sample_bias

# A user's growth function takes one value of each parameter at a time, so its paths share this many draws of them.
_OWN_GROWTH_DRAWS = 250
_LARGEST_LOG = 600.0  # as in `RickerLikelihood.mean`


def _normal_below(limit: Floats, random: np.random.Generator) -> Floats:
    return ndtri_exp(log_ndtr(limit) - random.exponential(size=limit.shape))


def _draw_points(likelihood: RickerLikelihood, estimate: Floats, size: int, random: np.random.Generator) -> Floats:
    """From the posterior of a regression, less its bias. gamma stays below zero, or paths explode."""
    top = maxima(likelihood, estimate)[0]
    if (covariance := likelihood.covariance(top)) is None:
        raise FitError("The fit did not reach a maximum, so its forecast has no limits. Use fewer parameters.")
    centre = top.point - small_sample_bias(likelihood, top.point)
    scored, fitted = len(likelihood.series.runs), len(estimate) - 1
    inflation = np.sqrt(scored / random.chisquare(max(scored - fitted, 1), size))
    root, normal = np.linalg.cholesky(covariance[:-1, :-1]), random.normal(size=(size, fitted))
    if likelihood.growth.function is None:
        error = np.linalg.norm(root[1])
        along = root[1] / error
        normal += np.outer(_normal_below(-centre[1] / (error * inflation), random) - normal @ along, along)
    return centre + np.column_stack([normal @ root.T * inflation[:, None], np.log(inflation)])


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
        noise = random.normal(size=z.shape) if limit == np.inf else _normal_below((limit - mean) / sigma, random)
        return np.clip(mean + sigma * noise, -_LARGEST_LOG, _LARGEST_LOG)

    for k in range(last + 1, len(series.z)):
        z = advance(z, series.phase[k], series.limit if series.below[k] else np.inf)
    sizes, before = np.empty((paths, len(future.time))), future.start
    for row, (end, jump) in enumerate(zip(future.time, future.jumps(step), strict=True)):
        for part, time in enumerate(np.linspace(before, end, jump + 1)[1:]):
            z = advance(z, series.phase[-1] + (time - future.start) / (period or np.inf))
            z = np.log(np.maximum(future.managed(np.exp(z), row, step, part, jump), np.exp(-_LARGEST_LOG)))
        sizes[:, row], before = np.exp(z).ravel()[:paths], end
    return SamplePaths(sizes, np.round(sizes) if series.rounded else sizes * (sizes >= np.exp(series.limit)))
