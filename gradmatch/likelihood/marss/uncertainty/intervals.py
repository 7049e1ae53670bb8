"""Confidence intervals for the parameters.

The Hessian describes the likelihood beside its maximum. A variance estimated at zero is then taken as known, and so
is all that depends on it. A profile interval instead spans the whole region whose likelihood is near the highest:
each of its ends is the extreme of one parameter in that region, which SLSQP finds.
"""

from functools import lru_cache
from itertools import compress

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from gradmatch.core.arrays import Floats
from gradmatch.core.progress import stage
from gradmatch.core.threads import single_threaded
from gradmatch.likelihood.marss.fitting.diagnostics import variance_parameters, zero_variances
from gradmatch.likelihood.marss.fitting.estimate import Estimate
from gradmatch.likelihood.marss.fitting.maximum import Objective, curvature
from gradmatch.likelihood.marss.model.entries import VARIANCES
from gradmatch.likelihood.marss.model.problem import MarssProblem
from gradmatch.likelihood.marss.uncertainty.restricted import RestrictedLikelihood
from gradmatch.likelihood.numerics import normal_quantile

METHODS = ("profile", "hessian")
# The default stops profiling here: SLSQP's own work grows as the fourth power of the parameters, and takes minutes.
MAX_PROFILED = 120
# In deviance. It moves a limit by a few thousandths of a standard error.
_TOLERANCE = 0.01
# Iterations for each limit, times the number of parameters, and their range. A near-quadratic profile needs under ten.
# Only a long curved ridge uses them all, and then the work stays within a few times that of the fit.
_ITERATIONS, _ITERATION_RANGE = 2000, (30, 100)
# A search starts this many standard errors from a standard deviation of zero, where the slope vanishes.
_OFF_ZERO = 0.5
# A standard deviation within this many standard errors of zero is zero, to the tolerance above.
_AT_ZERO = 0.1
# A search that stops this many standard errors away has met only the flatness of its own cost.
_ENDLESS = 1e3
# Stands for minus infinity, which SLSQP cannot step back from.
_IMPOSSIBLE = -1e6


def conf_int(fit: Estimate, level: float, method: str) -> pd.DataFrame:
    """The intervals. Its ``attrs["unfinished"]`` names the parameters whose profile was not followed to its end."""
    z, error = normal_quantile(level), np.sqrt(np.diag(fit.covariance))
    is_profile = method == "profile" and np.isfinite(error).any()
    (lower, upper), unfinished = _profile_limits(fit, z) if is_profile else (_wald_limits(fit, z), [])
    error = np.where(zero_variances(fit.problem, fit.params), np.nan, error)
    table = pd.DataFrame({"estimate": fit.params, "lower": lower, "upper": upper, "se": error}, fit.model.names)
    table.attrs["unfinished"] = unfinished
    return table


def _wald_limits(fit: Estimate, z: float) -> Floats:
    """A variance's are formed on the log scale, or on that of its root where it may be zero."""
    error = np.sqrt(np.diag(fit.covariance))
    offsets, positive = np.array([[-z], [z]]) * error, np.maximum(fit.params, 1e-300)
    with np.errstate(over="ignore"):
        logged = positive * np.exp(offsets / positive)
        rooted = np.maximum(np.sqrt(positive) + offsets / (2 * np.sqrt(positive)), 0) ** 2
    variance = variance_parameters(fit.problem, *VARIANCES)
    return np.where(variance, np.where(z * error < fit.params, logged, rooted), fit.params + offsets)


def standard_axes(problem: MarssProblem, point: Floats, objective: Objective | None = None) -> Floats:
    """Columns that are each about one standard error long, and uncorrelated.

    The curvature can vanish at a variance of zero, so it is raised by that of a vague prior.
    """
    hessian = curvature(problem, point, objective)
    scaled = hessian.directions / problem.vague_sd[:, None]
    sizes, turn = np.linalg.eigh(np.diag(np.abs(hessian.sizes)) + scaled.T @ scaled)
    return hessian.directions @ turn / np.sqrt(np.maximum(sizes, 1e-12 * sizes[-1]))


def _maximum(objective: Objective, start: Floats, axes: Floats) -> tuple[Floats, float]:
    def cost(step: Floats) -> tuple[float, Floats]:
        loglik, gradient = objective(start + axes @ step)
        return -max(loglik, floor), -gradient @ axes

    floor = objective(start)[0] + _IMPOSSIBLE
    found = minimize(cost, np.zeros(len(start)), jac=True, method="L-BFGS-B", options={"gtol": 1e-4, "ftol": 1e-12})
    return start + axes @ found.x, -found.fun


@single_threaded
def _profile_limits(fit: Estimate, z: float) -> tuple[Floats, list[str]]:
    identified = np.isfinite(np.diag(fit.covariance))
    unfinished = np.zeros((2, len(identified)), bool)
    with stage("Profiling the likelihood", int(identified.sum())) as advance, np.errstate(all="ignore"):
        region = _Region(fit, z)
        for k in np.flatnonzero(identified):
            unfinished[:, k] = [not region.extend(int(k), side) for side in (0, 1)]
            advance(1)
    # An interval holds its estimate. Where a search gave up, the region was not seen whole, and Wald's is a floor.
    least = np.where(unfinished | (unfinished.any() & ~region.is_variance), _wald_limits(fit, z), fit.params)
    lower, upper = np.fmin(region.limits[0], least[0]), np.fmax(region.limits[1], least[1])
    lower[region.is_variance & (lower < (_AT_ZERO * region.errors) ** 2)] = 0
    return np.where(identified, [lower, upper], np.nan), list(compress(fit.model.names, unfinished[0] | unfinished[1]))


class _Region:
    """The points whose restricted log-likelihood is within ``z**2 / 2`` of the highest, as steps along standard axes.

    `limits` are each parameter's least and greatest values among the points found in it so far.
    """

    def __init__(self, fit: Estimate, z: float) -> None:
        problem, start = fit.problem, fit.problem.off_boundary(fit.point)
        self._z, self._coordinates, self._objective = z, problem.coordinates, RestrictedLikelihood(problem, start)
        top, self._highest = _maximum(self._objective, start, standard_axes(problem, start))
        self._axes = standard_axes(problem, top, self._objective)
        self.errors, self.is_variance = np.linalg.norm(self._axes, axis=1), variance_parameters(problem, *VARIANCES)
        off_zero = np.copysign(np.maximum(abs(top), _OFF_ZERO * self.errors), top)
        self._centre = np.where(self._coordinates.positive, off_zero, top)
        self.limits = np.tile(self._coordinates.params(top), (2, 1))
        self._steps_to_limits = np.zeros((2, len(top), len(top)))
        self._margin = lru_cache(1)(self._visit)  # SLSQP asks for the value and the slope separately

    def _visit(self, step: tuple[float, ...]) -> tuple[float, Floats]:
        """How far inside the region a point lies, in log-likelihood, and the slope of that."""
        point = self._centre + self._axes @ step
        loglik, gradient = self._objective(point)
        deviance = 2 * (self._highest - max(loglik, self._highest + _IMPOSSIBLE))
        if deviance < self._z**2 + _TOLERANCE:
            params = self._coordinates.params(point)
            beyond = np.array([params < self.limits[0], params > self.limits[1]])
            self.limits, self._steps_to_limits[beyond] = np.where(beyond, params, self.limits), step
        return (self._z**2 - deviance) / 2, gradient @ self._axes

    def extend(self, k: int, side: int) -> bool:
        """Seek parameter k's lower (0) or upper (1) limit, and say whether it was reached."""

        def measure(step: Floats) -> tuple[float, Floats]:
            point = self._centre + self._axes @ step
            value, slope = self._coordinates.params(point)[k], self._coordinates.jacobian(point)[k] @ self._axes
            if self.is_variance[k]:  # its root is nearer to linear, and is rounded off at zero
                value = np.sqrt(value + (_OFF_ZERO * self.errors[k]) ** 2)
                slope = slope / (2 * value)
            return value, slope

        middle, first = measure(np.zeros(len(self._centre)))
        reach = (1 - 2 * side) * self._z * max(float(np.linalg.norm(first)), 1e-300)

        def cost(step: Floats) -> tuple[float, Floats]:
            """Scaled so that SLSQP's first Hessian is about right. Far out it grows as slowly as the deviance does."""
            value, slope = measure(step)
            away = (value - middle) / reach
            return self._z**2 * np.arcsinh(away), self._z**2 * slope / (reach * np.hypot(1, away))

        inside = {
            "type": "ineq",
            "fun": lambda s: self._margin(tuple(s))[0],
            "jac": lambda s: self._margin(tuple(s))[1],
        }
        step, left = -(self._z**2) * first / reach, int(np.clip(_ITERATIONS / len(first), *_ITERATION_RANGE))
        while left > 0:  # SLSQP can leap out of the region, and is then brought back to the best point inside
            options = {"ftol": _TOLERANCE / 10, "maxiter": left}
            found = minimize(cost, step, method="SLSQP", jac=True, constraints=inside, options=options)
            if found.success:
                return bool(np.linalg.norm(self._steps_to_limits[side, k]) < _ENDLESS)
            step, left = self._steps_to_limits[side, k].copy(), left - max(found.nit, _ITERATION_RANGE[0])
        return False
