"""The maximum, the other maxima that gaps allow, and intervals that span them.

Across a gap, a population that returns slowly looks like one that overshoots and swings back, so the
likelihood can have a maximum for each. The counts that are one step apart cheaply rule out most
strengths of regulation, and a climb starts from each of the rest.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.core.errors import FitError, InputError
from gradmatch.inference.maximising import IMPOSSIBLE, Maximum, curvature, maximise
from gradmatch.inference.profiling import ENDLESS, regression_extremes
from gradmatch.likelihood.ricker.growth import CONSTANT
from gradmatch.likelihood.ricker.likelihood import RickerLikelihood

# Values of beta, from a slow return to chaos.
_STRENGTHS = (0.3, 0.9, 1.5, 2.0, 2.5, 3.0)
# A strength is ruled out if it loses this much log-likelihood on the counts that are one step apart.
_RULED_OUT = 4.0
# In standard errors: far coarser than the precision of a maximum, and too fine to leave its neighbourhood.
_GRAIN = 1 / 32
# In standard errors. Shorter differences would measure the quadrature's error, which changes with the grid.
_CURVATURE_STEP = 0.01
_FLAT = 5e-7  # a curvature at which a standard error is over a thousand times that of least squares


@dataclass(frozen=True)
class Maxima:
    """Where each climb ended. `axes` are roughly one standard error long."""

    likelihood: RickerLikelihood
    top: Maximum
    others: list[Maximum]
    axes: Floats

    @cached_property
    def covariance(self) -> Floats | None:
        """The inverse of the curvature at the top, or None if that is no maximum."""
        found = curvature(self.likelihood.surface, self.top.point, self.axes, _CURVATURE_STEP)
        return found.inverse(_FLAT) if found.valid and found.sizes[0] > _FLAT else None


@np.errstate(all="ignore")
def maxima(likelihood: RickerLikelihood, nested: Floats | None = None) -> Maxima:
    """The first climb is from the least-squares start, or from the point of a `nested` model if that is higher."""
    surface, (start, axes) = likelihood.surface, likelihood.start()
    if nested is not None:
        start = max(start, nested, key=lambda point: surface.evaluate(point)[0])
    ends = [first := maximise(surface, start, axes)]
    if first.loglik == IMPOSSIBLE:
        raise FitError(
            "The counts have no chance under the model's first estimates. Check the step and the largest counts."
        )
    for start in _other_starts(likelihood, first.point):
        if likelihood.series.below.any():
            # Crashes far under the limit need a grid that takes seconds a pass, so a narrow one scouts first.
            start = maximise(replace(likelihood, widenings=(1,)).surface, start, axes).point
            if surface.evaluate(start)[0] < first.loglik - _RULED_OUT:
                continue
        ends.append(maximise(surface, start, axes))
    best = max(ends, key=lambda end: end.loglik + 1e-3 * end.converged + 1e-5 * (end is first))
    return Maxima(likelihood, best, [end for end in ends if end is not best and end.loglik > IMPOSSIBLE], axes)


def profile_limits(likelihood: RickerLikelihood, estimate: Floats, level: float) -> dict[str, tuple[float, float]]:
    """The interval of each parameter, stretched to hold the same interval corrected for the bias of a short series."""
    if likelihood.growth.function is not None:
        likelihood, estimate = _restarted(likelihood, estimate)
    found = maxima(likelihood, estimate)
    axes = found.axes if found.covariance is None else np.linalg.cholesky(found.covariance).astype(float)
    top, starts = found.top, [found.top.point]
    for other in found.others:  # those over a standard error from the rest
        if min(np.linalg.norm(np.linalg.solve(axes, other.point - start)) for start in starts) > 1:
            starts.append(other.point)
    ends = regression_extremes(
        likelihood.surface, lambda points: points, starts, axes, len(likelihood.series.runs), level
    )
    ends = np.array([np.diag(ends[0::2]), np.diag(ends[1::2])])
    is_endless = np.abs(ends - top.point) > 0.99 * ENDLESS * np.linalg.norm(axes, axis=1)
    ends = np.where(is_endless, [[-np.inf], [np.inf]], ends)
    ends = np.vstack([ends, ends - small_sample_bias(likelihood, top.point)])
    ends[:, -1] = np.exp(ends[:, -1])
    return {name: (each.min(), each.max()) for name, each in zip(likelihood.names, ends.T, strict=True)}


def _restarted(likelihood: RickerLikelihood, estimate: Floats) -> tuple[RickerLikelihood, Floats]:
    """With the user's start replaced by the estimate, less the last digits, which alone remember that start."""

    def started_at(point: Floats) -> RickerLikelihood:
        start = dict(zip(likelihood.growth.start, point.tolist(), strict=False))
        return replace(likelihood, growth=replace(likelihood.growth, start=start))

    with np.errstate(all="ignore"):
        errors = np.linalg.norm(started_at(estimate).start()[1], axis=1)
    grain = _GRAIN * 2 ** np.floor(np.log2(errors))
    rounded = grain * np.round(estimate / grain)
    return started_at(rounded), rounded


def small_sample_bias(likelihood: RickerLikelihood, point: Floats) -> Floats:
    """Near equilibrium the Ricker is an autoregression, whose slope n steps put (1 + 3 slope) / n too low (Kendall)."""
    bias, z = np.zeros(len(point)), likelihood.series.z
    if likelihood.growth.function is None:
        size = np.nanmean(np.exp(z))
        bias[:2] = (1 + 3 * np.clip(1 + point[1] * size, -1, 1)) / (len(z) - 1) * np.array([1, -1 / size])
    return bias


def _other_starts(likelihood: RickerLikelihood, found: Floats) -> Iterator[Floats]:
    series, size = likelihood.series, len(likelihood.growth.start)
    runs = series.runs
    ends = runs[(runs[:, 1] - runs[:, 0] == 1) & ~series.below[runs[:, 1]], 1]
    if len(ends) == len(runs) or likelihood.growth is CONSTANT:  # no gap, or no regulation to hide in one
        return

    def spread(point: Floats) -> float:
        values, shifts, _ = likelihood.split(point)
        misses = series.z[ends] - likelihood.mean(series.z[ends - 1], values) - shifts[ends]
        return float(np.sqrt(np.mean(misses**2)))

    def gain(point: Floats) -> float:
        return len(ends) * np.log(spread(found) / spread(point)) if len(ends) > 2 else 0.0

    if len(ends) > len(found):
        with suppress(FitError, InputError):
            start = replace(likelihood, series=replace(series, longest=1)).start()[0]
            if gain(start) > len(found) / 2:
                yield start
    if likelihood.growth.function is None and size == 2:
        logs = series.z[~np.isnan(series.z)]
        for beta in _STRENGTHS:
            # A Ricker population averages its equilibrium, -beta / gamma, however it swings.
            start = np.array([beta, -beta / np.exp(logs).mean(), *found[2:]])
            if abs(beta - found[0]) > 0.3 and gain(start) > -_RULED_OUT:
                start[-1] = np.log(max(spread(start), 0.1 * logs.std()) if len(ends) > 2 else 0.5 * logs.std())
                yield start
