"""Confidence intervals for the parameters.

The Hessian describes the likelihood beside its maximum. A variance estimated at zero is then taken as known, and so
is all that depends on it. A profile interval instead spans the whole region whose likelihood is near the highest:
each of its ends is the extreme of one parameter in that region, which `inference.profiling` finds.
"""

from functools import partial
from itertools import compress

import numpy as np
import pandas as pd

from gradmatch.core.arrays import Floats
from gradmatch.core.progress import stage
from gradmatch.core.threads import single_threaded
from gradmatch.inference.maximising import Surface, maximise
from gradmatch.inference.normal import normal_quantile
from gradmatch.inference.profiling import ENDLESS, Region
from gradmatch.likelihood.marss.fitting.diagnostics import variance_parameters, zero_variances
from gradmatch.likelihood.marss.fitting.estimate import Estimate
from gradmatch.likelihood.marss.fitting.maximum import hessian_at
from gradmatch.likelihood.marss.model.entries import VARIANCES
from gradmatch.likelihood.marss.model.problem import MarssProblem
from gradmatch.likelihood.marss.uncertainty.restricted import RestrictedLikelihood

METHODS = ("profile", "hessian")
# The default stops profiling here: SLSQP's own work grows as the fourth power of the parameters, and takes minutes.
MAX_PROFILED = 120
# In log-likelihood. It moves a limit by about a thousandth of a standard error.
_TOLERANCE = 1e-3
# Iterations for each limit, times the number of parameters, and their range. A near-quadratic profile needs under ten.
# Only a long curved ridge uses them all, and then the work stays within a few times that of the fit.
_ITERATIONS, _ITERATION_RANGE = 2000, (30, 100)
# A search starts this many standard errors from a standard deviation of zero, where the slope vanishes.
_OFF_ZERO = 0.5
# A standard deviation within this many standard errors of zero is zero, to the tolerance above.
_AT_ZERO = 0.1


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


def standard_axes(problem: MarssProblem, point: Floats, surface: Surface | None = None) -> Floats:
    """Columns that are each about one standard error long, and uncorrelated.

    The curvature can vanish at a variance of zero, so it is raised by that of a vague prior.
    """
    hessian = hessian_at(problem, point, surface)
    scaled = hessian.directions / problem.vague_sd[:, None]
    sizes, turn = np.linalg.eigh(np.diag(np.abs(hessian.sizes)) + scaled.T @ scaled)
    return hessian.directions @ turn / np.sqrt(np.maximum(sizes, 1e-12 * sizes[-1]))


@single_threaded
def _profile_limits(fit: Estimate, z: float) -> tuple[Floats, list[str]]:
    problem, coordinates, identified = fit.problem, fit.problem.coordinates, np.isfinite(np.diag(fit.covariance))
    is_variance, unfinished = variance_parameters(problem, *VARIANCES), np.zeros((2, len(identified)), bool)
    iterations = int(np.clip(_ITERATIONS / len(identified), *_ITERATION_RANGE))

    def target(k: int, sign: int, point: Floats) -> tuple[float, Floats]:
        value, gradient = coordinates.params(point)[k], coordinates.jacobian(point)[k]
        if is_variance[k]:  # its root is nearer to linear, and is rounded off at zero
            value = np.sqrt(value + (_OFF_ZERO * errors[k]) ** 2)
            gradient = gradient / (2 * value)
        return sign * value, sign * gradient

    with stage("Profiling the likelihood", int(identified.sum())) as advance, np.errstate(all="ignore"):
        start = problem.off_boundary(fit.point)
        surface = Surface(RestrictedLikelihood(problem, start))
        top, highest, _ = maximise(surface, start, standard_axes(problem, start))
        region = Region(surface, standard_axes(problem, top, surface), highest - z**2 / 2, [top])
        errors = np.linalg.norm(region.axes, axis=1)
        centre = np.where(coordinates.positive, np.copysign(np.maximum(abs(top), _OFF_ZERO * errors), top), top)
        for k in np.flatnonzero(identified).tolist():
            for side, sign in enumerate((-1, 1)):
                end, solved = region.search(partial(target, k, sign), centre, z, iterations, _TOLERANCE)
                unfinished[side, k] = not (solved and region.errors_between(end, centre) < ENDLESS)
            advance(1)
    found = np.array([coordinates.params(point) for point in region.visited])
    # An interval holds its estimate. Where a search gave up, the region was not seen whole, and Wald's is a floor.
    least = np.where(unfinished | (unfinished.any() & ~is_variance), _wald_limits(fit, z), fit.params)
    lower, upper = np.fmin(found.min(axis=0), least[0]), np.fmax(found.max(axis=0), least[1])
    lower[is_variance & (lower < (_AT_ZERO * errors) ** 2)] = 0
    return np.where(identified, [lower, upper], np.nan), list(compress(fit.model.names, unfinished[0] | unfinished[1]))
