"""Xia and Tong's (2011) blowfly map, and their APE estimator.

    x[t] = c * x[t - L] ** alpha * exp(-x[t - L] / N0) + nu * x[t - 1]

APE(<= m) minimises the squared errors of predictions 1 to m steps ahead. For m = 1 that is maximum
likelihood with additive Gaussian noise and exact counts, which is the likelihood reported for any m.
A missed count is replaced by its prediction, and its variance is carried forward to first order.
Least squares is then not the maximum, so for m = 1 the likelihood is climbed from there.
"""

from collections import deque
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from gradmatch.core.arrays import Floats, Mask
from gradmatch.core.checks import number, whole_number
from gradmatch.core.errors import FitError, InputError
from gradmatch.core.kernels.elementary import helper, kernel
from gradmatch.core.seeds import generator
from gradmatch.core.storage.origins import recorded
from gradmatch.core.threads import single_threaded
from gradmatch.data.counts import Counts
from gradmatch.data.reading import one_series
from gradmatch.forecasting.forecaster import Forecaster, Origin
from gradmatch.forecasting.future import Future, SamplePaths
from gradmatch.inference.maximising import Surface, curvature, maximise
from gradmatch.inference.normal import NORMAL_95
from gradmatch.inference.profiling import regression_extremes
from gradmatch.likelihood.particle.models.markov import last_starting_row
from gradmatch.likelihood.resolution import Resolution
from gradmatch.likelihood.result import Limits, ProfiledFit, with_wild_counts
from gradmatch.likelihood.time_grid import check_step, grid_places, hidden_lag_warnings, later_than

_NAMES = ("c", "alpha", "N0", "nu", "sigma")
# Of the logs of the parameters, with the largest count as the unit. Beyond these the map no longer changes.
_LOWEST, _HIGHEST = np.array([-25.0, -7, -9, -12, -25]), np.array([25.0, 3, 9, 1, 15])
_LEAST_COUNTS = 10  # two for each parameter
_MOST_PREDICTIONS = 2e7  # for each evaluation of APE: about a second, and 160 MB
_REFITS = 100  # among which a forecast's paths are shared; the parameters make up the smaller part of its spread


@helper
def _next(values: Floats, lagged: Any, last: Any) -> Any:
    """The map, held below a million times the largest count so that a wild trial cannot overflow."""
    return np.minimum(values[0] * lagged ** values[1] * np.exp(-lagged / values[2]) + values[3] * last, 1e6)


@kernel
def _filled(values: Floats, x: Floats, lag: int) -> Floats:
    x = x.copy()
    for t in range(len(x)):
        if np.isnan(x[t]):
            x[t] = _next(values, x[t - lag], x[t - 1])
    return x


@kernel
def _carried(missed: Mask, first: int, lag: int, nu: float, slopes: Floats) -> Floats:
    """Each prediction's variance, given the map's slope in the last count and in the lagged one."""
    result, shared = np.ones(len(missed)), np.zeros(lag)
    covariance = np.zeros((lag, lag))  # of the last `lag` counts, each in its place t % lag
    for t in range(first, len(missed)):
        last, lagged = (t - 1) % lag, t % lag
        for k in range(lag):
            shared[k] = nu * covariance[last, k] + slopes[t - lag] * covariance[lagged, k]
        result[t] = 1 + nu * shared[last] + slopes[t - lag] * shared[lagged]
        shared[lagged] = result[t]
        for k in range(lag):
            covariance[lagged, k] = covariance[k, lagged] = shared[k] if missed[t] else 0.0
    return result


class _Map:
    """The series on its grid, in units of its largest count. A point is the log of each parameter in that unit."""

    def __init__(self, counts: Counts, delay: float, resolution: Resolution) -> None:
        self.unit = float(np.nanmax(counts.count, initial=0)) or 1.0
        start = last_starting_row(counts, delay)
        places, self.step = grid_places(counts, "Xia and Tong's map")
        self.lag = min(max(1, round(delay / self.step)), int(places[start]) + 1)
        self.rows = np.flatnonzero(later_than(counts, counts.time[start]))
        self.places, self.first, self.end = places[self.rows], int(places[start]) + 1, int(places[-1])
        self.x = np.full(self.places[-1] + 1, np.nan)
        self.x[: self.first] = np.interp(range(self.first), places[counts.observed], counts.count[counts.observed])
        self.x[self.places] = counts.count[self.rows]
        self.x /= self.unit
        self.resolution, self.limits = resolution, resolution.limits(counts.count[self.rows])

    def errors(self, point: Floats, horizon: int) -> Floats:
        """Of the predictions 1 to `horizon` steps ahead, from every starting time."""
        x = _filled(values := np.exp(point), self.x, self.lag)
        paths = [x[self.first - back : len(x) - back] for back in range(self.lag, 0, -1)]
        errors = []
        for ahead in range(min(horizon, len(x) - self.first)):
            paths = [*paths[1:], _next.py_func(values, paths[0], paths[-1])]
            target = self.x[self.first + ahead :]
            errors.append((target - paths[-1][: len(target)])[~np.isnan(target)])
        return np.concatenate(errors)

    def variances(self, point: Floats) -> Floats:
        """Of each one-step error, as a multiple of the noise's. It is above 1 only after a missed count."""
        if not np.isnan(self.x).any():
            return np.ones(len(self.places))
        values = np.exp(point)
        x, (alpha, scale, nu) = np.maximum(_filled(values, self.x, self.lag), 1e-9), values[1:4]
        slopes = _next.py_func(values, x, 0.0) * (alpha / x - 1 / scale)
        return _carried(np.isnan(self.x), self.first, self.lag, nu, slopes)[self.places]

    def predictions(self, point: Floats) -> tuple[Floats, Floats]:
        """The mean and standard deviation of each count, given the earlier ones."""
        sd = np.exp(point[4]) * np.sqrt(self.variances(point))
        return self.unit * (self.x[self.places] - self.errors(point, 1)), self.unit * sd

    def conditional(self, point: Floats) -> Floats:
        return Resolution.score(self.limits[0], self.limits[1], *self.predictions(point))

    def logliks(self, points: Floats) -> Floats:
        return np.array([self.conditional(point).sum() for point in points])

    def log_params(self, points: Floats) -> Floats:
        """The logs of the parameters in the counts' own unit, a row for each point."""
        logs = points + np.log(self.unit) * np.array([0, 0, 1, 0, 1])
        logs[:, 0] += (1 - np.exp(points[:, 1])) * np.log(self.unit)
        return logs

    def point(self, params: dict[str, float]) -> Floats:
        point = np.log(list(params.values())) - np.log(self.unit) * np.array([1 - params["alpha"], 0, 1, 0, 1])
        return np.clip(point, _LOWEST, _HIGHEST)

    def refitted(self, estimate: Floats, horizon: int, random: np.random.Generator) -> Floats:
        """A draw of the point: the map when each count has a random weight, and the noise as in a regression."""
        weights, n = random.exponential(size=len(self.places)), len(self.places)
        reach = range(min(horizon, len(self.x) - self.first))
        roots = np.sqrt(np.concatenate([weights[self.places >= self.first + ahead] for ahead in reach]))
        bounds = (_LOWEST[:4], _HIGHEST[:4])
        point = least_squares(lambda at: roots * self.errors(at, horizon), estimate[:4], bounds=bounds, ftol=1e-4).x
        return np.append(point, estimate[4] + np.log(n / random.chisquare(n - len(point))) / 2)

    def continued(self, points: Floats, future: Future, random: np.random.Generator) -> Floats:
        """A path of counts for each point. A count that was missed is drawn as a new one is."""
        values, recent = np.exp(points).T, deque(self.x[: self.first], self.lag)

        def drawn() -> Floats:
            mean = _next.py_func(values, recent[0], recent[-1])
            return np.maximum(mean + values[4] * random.normal(size=len(points)), 0)

        for count in np.append(self.x[self.first :], np.full(self.end + 1 - len(self.x), np.nan)):
            recent.append(drawn() if np.isnan(count) else count)
        paths = np.empty((len(points), len(future.time)))
        for row, jumps in enumerate(future.jumps(self.step)):
            for part in range(jumps):
                recent.append(future.managed(self.unit * drawn(), row, self.step, part, jumps) / self.unit)
            paths[:, row] = self.unit * recent[-1]
        return paths

    def profile_limits(self, estimate: Floats, level: float) -> Limits:
        """The likelihood is flat in the log of a vanishing term, so alpha, 1 / N0 and nu are profiled as they are."""
        powers = np.array([1, -1, 1])

        def straight(point: Floats) -> Floats:
            return np.array([point[0], *np.exp(powers * point[1:4]), point[4]])

        def logged(points: Floats) -> Floats:
            return np.column_stack([points[:, 0], powers * np.log(points[:, 1:4]), points[:, 4]])

        def targets(points: Floats) -> Floats:
            return np.column_stack([self.log_params(logged(points))[:, 0], points[:, 1:]])

        lower, upper = np.sort([straight(_LOWEST), straight(_HIGHEST)], axis=0)
        surface = Surface.by_differences(lambda each: self.logliks(logged(each)), lower, upper)
        start = straight(estimate)
        with np.errstate(all="ignore"):
            axes = curvature(surface, start).axes()
            ends = logged(regression_extremes(surface, targets, [start], axes, len(self.rows), level))
            values = np.exp(self.log_params(ends))
        values = np.select([ends < _LOWEST + 0.1, ends > _HIGHEST - 0.1], [0, np.inf], values)
        return {name: (each.min(), each.max()) for name, each in zip(_NAMES, values.T, strict=True)}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class XiaTongFit(ProfiledFit, Forecaster):
    """From `fit_xia_tong`."""

    _kind = "XiaTongFit"

    def _map(self, counts: Counts) -> _Map:
        resolution = Resolution(self.settings.get("rounded", False), self.settings.get("detection_limit"))
        return _Map(counts, self.settings["delay"], resolution)

    @cached_property
    def _series(self) -> _Map:
        return self._map(self.counts)

    def _profile_limits(self, level: float) -> Limits:
        return self._series.profile_limits(self._series.point(self._params), level)

    @cached_property
    def _refits(self) -> Floats:
        estimate, random = self._series.point(self._params), generator(0)
        return np.array([self._series.refitted(estimate, self.settings["horizon"], random) for _ in range(_REFITS)])

    def _forecast_origin(self) -> Origin:
        return Origin({self.counts.name: self.counts}, self._series.step, warnings=self.warnings)

    def _sample_paths(self, future: Future, paths: int, random: np.random.Generator) -> SamplePaths:
        sizes = self._series.continued(random.choice(self._refits, paths), future, random)
        return SamplePaths(sizes, self._series.resolution.recorded(sizes))

    def _score(self, counts: Counts, after: float) -> tuple[float, float]:
        series = self._map(counts)
        check_step(self.settings.get("step"), series.step, "Xia and Tong's map")
        return float(series.conditional(series.point(self._params))[later_than(counts, after)[series.rows]].sum()), 0.0


@recorded
@single_threaded
def fit_xia_tong(counts: Any, *, delay: float, horizon: int = 1) -> XiaTongFit:
    """Fit ``x[t] = c x[t-L]^alpha exp(-x[t-L]/N0) + nu x[t-1]`` by APE(<= horizon).

    Parameters
    ----------
    counts : Counts or pandas object
        On a regular grid of times. Those after the first delay are scored.
    delay : float
        In units of time. L is the nearest whole number of sampling intervals, and at least 1.
    horizon : int
        The most steps ahead that predictions are matched. With 1 this is maximum likelihood.
    """
    data, delay = one_series(counts), number(delay, "delay", at_least=0)
    horizon = whole_number(horizon, "horizon", at_least=1)
    fit = partial(xia_tong_fit, delay=delay, horizon=horizon, resolution=Resolution())
    return with_wild_counts(fit(data), data, fit)


def _estimate(series: _Map, horizon: int) -> tuple[Floats, bool]:
    """The point, and whether the search converged."""

    def solve(start: Floats, reach: int) -> Any:
        return least_squares(series.errors, start, args=(reach,), bounds=(_LOWEST[:4], _HIGHEST[:4]))

    starts = [np.log([0.3 / scale, 1, scale, 0.7]) for scale in (0.03, 0.1, 0.3, 1)]
    best, reach = min((solve(start, 1) for start in starts), key=lambda run: run.cost), 1
    # Far horizons have many local minima, so the horizon is raised by degrees.
    while reach < min(horizon, len(series.x)):
        reach = min(2 * reach, horizon)
        best = solve(best.x, reach)
    sigma = float(np.sqrt(np.mean(series.errors(best.x, 1) ** 2 / series.variances(best.x))))
    if not 0 < sigma < np.inf:
        raise FitError("Xia and Tong's map leaves no finite noise to estimate. Check the counts.")
    point = np.append(best.x, np.log(sigma))
    if horizon > 1 or not (np.ptp(series.limits, axis=0).any() or np.isnan(series.x).any()):
        return point, bool(best.success)
    surface = Surface.by_differences(lambda points: series.logliks(points) / len(series.rows), _LOWEST, _HIGHEST)
    return maximise(surface, point)[::2]


def xia_tong_fit(counts: Counts, delay: float, horizon: int, resolution: Resolution) -> XiaTongFit:
    series = _Map(counts, delay, resolution)
    if len(series.rows) < _LEAST_COUNTS or np.ptp(series.x[series.places]) == 0:
        raise InputError(
            f"Xia and Tong's map needs {_LEAST_COUNTS} varying counts after the first delay; "
            f"there are {len(series.rows)}."
        )
    if min(horizon, len(series.x)) * len(series.x) > _MOST_PREDICTIONS:
        raise InputError(f"A horizon of {horizon:,} is too long for a series of this length. Lower it.")
    point, converged = _estimate(series, horizon)
    warnings = [] if converged else ["The search did not converge."]
    warnings += hidden_lag_warnings(series.places, sorted({1, series.lag}))
    edges = np.minimum(point - _LOWEST, _HIGHEST - point) < 1e-3
    warnings += [f"{name} ran to the edge of its range." for name, edge in zip(_NAMES, edges, strict=True) if edge]
    notes = [f"L is {series.lag} steps of {series.step:.4g}.", *resolution.notes(counts.count[series.rows])]
    if horizon > 1:
        notes.append(f"The estimates are APE(<={horizon}), not maximum likelihood, so there are no intervals.")
    centre, sd = series.predictions(point)
    scored = {"rounded": resolution.rounded, "detection_limit": resolution.limit}
    return XiaTongFit(
        name="Xia-Tong map",
        counts=counts,
        n_params=len(_NAMES),
        converged=converged,
        settings={"delay": delay, "horizon": horizon, "step": series.step} | scored,
        warnings=tuple(warnings),
        notes=tuple(notes),
        _params=dict(zip(_NAMES, np.exp(series.log_params(point[None])[0]).tolist(), strict=True)),
        _rows=series.rows,
        _conditional=series.conditional(point),
        _fitted=centre[:, None] + np.outer(sd, NORMAL_95),
        _limits={} if horizon == 1 else None,
    )
