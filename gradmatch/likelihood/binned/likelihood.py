"""The likelihood of the classes, and its maximum.

    d log mu / dt = beta . anomaly(t) + intercept - crowding mu

Without crowding the log mean is linear in the integrated anomalies. With it, 1 / mu obeys a linear
equation, so the mean still has a closed form. A point holds log mu0, beta, and then, where present, the
intercept, the root of the crowding, the log dispersion and an angle whose squared sine is the share of
extra zeros. Each of those last terms is absent at an ordinary point, or in the limit.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import exprel

from gradmatch.core.arrays import Floats, Indices, Mask
from gradmatch.inference.maximising import Curvature
from gradmatch.likelihood.binned.classes import log_chances

LEAST_DISPERSION = 1e-8  # Poisson for any mean under a million, and the gamma functions keep their digits
_STEP = 1e-3  # of the differences in the dispersion and the extra zeros
# The longest first step of a climb, in `units`.
_REACH = 3.0


class BinnedMaximum(NamedTuple):
    point: Floats
    loglik: float
    converged: bool
    information: Floats


class Scale(NamedTuple):
    """From a coordinate to its parameter and back, and the coordinates that stand for the ends of its range."""

    natural: Callable[[Any], Any] = np.positive
    coordinate: Callable[[Any], Any] = np.positive
    limits: tuple[float, float] = (-np.inf, np.inf)


_SCALES = {
    "mu0": Scale(np.exp, np.log),
    "crowding": Scale(np.square, np.sqrt, (0.0, np.inf)),
    "dispersion": Scale(lambda log: LEAST_DISPERSION + np.exp(log), np.log, (-25.0, 20.0)),
    "zero_inflation": Scale(lambda angle: np.sin(angle) ** 2, lambda p: np.arcsin(p**0.5), (0.0, np.pi / 2 - 1e-4)),
}


def scale_of(name: str) -> Scale:
    return _SCALES.get(name, Scale())


@dataclass(frozen=True, eq=False)
class BinnedLikelihood:
    time: Floats
    anomalies: Floats  # a column for each of `betas`
    betas: tuple[str, ...]
    terms: tuple[str, ...]  # any of "intercept", "crowding" and "zero_inflation"
    bounds: Floats
    rows: Indices
    classes: Indices  # of those rows, from 0

    @cached_property
    def names(self) -> list[str]:
        of_mean = [term for term in ("intercept", "crowding") if term in self.terms]
        return ["mu0", *self.betas, *of_mean, "dispersion", *(["zero_inflation"] * ("zero_inflation" in self.terms))]

    @cached_property
    def mean_size(self) -> int:
        return self.names.index("dispersion")

    @cached_property
    def design(self) -> Floats:
        """What log mu0, beta and the intercept multiply."""
        drift = [self.time - self.time[0]] * ("intercept" in self.terms)
        integrals = cumulative_trapezoid(self.anomalies, self.time, axis=0, initial=0)
        return np.column_stack([np.ones(len(self.time)), integrals, *drift])

    @cached_property
    def _seen(self) -> tuple[Floats, Indices]:
        classes, which = np.unique(self.classes, return_inverse=True)
        starts = np.append(0, self.bounds + 1)
        return np.column_stack([starts[classes], starts[classes + 1]]), which

    @cached_property
    def typical_counts(self) -> Floats:
        """One for each row that is scored."""
        first, beyond = self._seen[0].T
        return np.where(first > 0, np.sqrt(first * np.minimum(beyond - 1, 9 * first)), (beyond - 1) / 2)[self._seen[1]]

    @cached_property
    def units(self) -> Floats:
        """A change in each coordinate that moves the log mean by about one."""
        units = np.ones(len(self.names))
        units[1 : self.design.shape[1]] = 1 / np.maximum(self.design[:, 1:].std(axis=0), 1e-300)
        if "crowding" in self.terms:
            units[self.mean_size - 1] = (self.typical_counts.mean() * np.ptp(self.time) / len(self.time) ** 0.5) ** -0.5
        return units

    def sizes(self, point: Floats, share: float) -> Floats:
        """`units`, or a `share` of a rate itself if that is more. Strong crowding makes every rate many units large."""
        rates = np.isin(self.names, [*self.betas, "intercept", "crowding"])
        return np.maximum(self.units, rates * np.abs(point) * share)

    @np.errstate(over="ignore")
    def params(self, point: Floats) -> dict[str, float]:
        return {name: float(scale_of(name).natural(value)) for name, value in zip(self.names, point, strict=True)}

    def canonical(self, point: Floats) -> Floats:
        """The same parameters, with the root of the crowding positive and the angle in the first quadrant."""
        folds = {"crowding": abs, "zero_inflation": lambda angle: np.arcsin(abs(np.sin(angle)))}
        return np.array([folds[name](v) if name in folds else v for name, v in zip(self.names, point, strict=True)])

    def _crowding(self, point: Floats) -> tuple[Floats, Floats, Floats]:
        """The log mean with no crowding; the log of its integral over each interval; and how far crowding lowers it."""
        free = self.design @ point[: self.design.shape[1]]
        with np.errstate(divide="ignore"):
            areas = np.maximum(free[1:], free[:-1]) + np.log(np.diff(self.time) * exprel(-np.abs(np.diff(free))))
            return free, areas, np.logaddexp.accumulate(np.append(0, areas + np.log(point[self.mean_size - 1] ** 2)))

    def log_mean(self, point: Floats) -> Floats:
        if "crowding" not in self.terms:
            return self.design @ point[: self.design.shape[1]]
        free, _, lowered = self._crowding(point)
        return free - lowered

    def mean_slopes(self, point: Floats) -> Floats:
        """The derivatives of the log mean."""
        if "crowding" not in self.terms:
            return self.design
        (free, areas, lowered), root = self._crowding(point), point[self.mean_size - 1]
        rise = np.where(np.abs(np.diff(free)) < 1e-4, 1e-4, np.diff(free))
        # Each integral responds as the design does at its centre of mass. A shift makes that positive, for the logs.
        centres = self.design[:-1] + (0.5 + 0.5 / np.tanh(rise / 2) - 1 / rise)[:, None] * np.diff(self.design, axis=0)
        shift = 1 / self.units[: centres.shape[1]] - centres.min(axis=0)
        logs = areas[:, None] + np.log(np.column_stack([centres + shift, np.ones(len(areas))]))
        sums = np.pad(np.exp(np.minimum(np.logaddexp.accumulate(logs) - lowered[1:, None], 600)), ((1, 0), (0, 0)))
        return np.column_stack([self.design - root**2 * (sums[:, :-1] - sums[:, -1:] * shift), -2 * root * sums[:, -1]])

    def each(self, log_mean: Floats, shape: Floats) -> Floats:
        """Each row's log-likelihood and its two derivatives in the log mean. `shape` is the rest of the point."""
        size = 1 / (LEAST_DISPERSION + np.exp(min(shape[0], 25)))
        value, slope, curvature = log_chances(*self._seen, log_mean[self.rows], size)
        if len(shape) > 1:
            with np.errstate(divide="ignore"):
                counted = value + np.log(np.cos(shape[1]) ** 2)
                value = np.logaddexp(counted, np.log(np.sin(shape[1]) ** 2 * (self.classes == 0)))
            share = np.exp(counted - value)
            slope, curvature = share * slope, share * (curvature + (1 - share) * slope**2)
        return np.array([value, slope, curvature])

    def chances(self, point: Floats, rows: Indices) -> Floats:
        """Of every class, in each of these rows."""
        times, classes = np.meshgrid(rows, np.arange(len(self.bounds)), indexing="ij")
        every = replace(self, rows=times.ravel(), classes=classes.ravel())
        return np.exp(every.each(self.log_mean(point), point[self.mean_size :])[0]).reshape(times.shape)

    def loglik(self, point: Floats) -> float:
        return float(self.each(self.log_mean(point), point[self.mean_size :])[0].sum())

    def expansion(self, point: Floats) -> tuple[float, Floats, Floats, Floats]:
        """The log-likelihood, its gradient, its Hessian, and the gradient's derivative in each row's log mean."""
        size, log_mean = self.mean_size, self.log_mean(point)
        shape, design = point[size:], self.mean_slopes(point)[self.rows]
        value, slope, curvature = self.each(log_mean, shape)
        gradient, hessian = np.zeros(len(point)), np.zeros((len(point),) * 2)
        mixed = np.empty((len(slope), len(point)))
        gradient[:size], mixed[:, :size], total = slope @ design, curvature[:, None] * design, value.sum()
        for k, step in enumerate(_STEP * np.eye(len(shape)), start=size):
            up, down = self.each(log_mean, shape + step), self.each(log_mean, shape - step)
            gradient[k], mixed[:, k] = (up[0] - down[0]).sum() / (2 * _STEP), (up[1] - down[1]) / (2 * _STEP)
            hessian[k, k] = (up[0] + down[0] - 2 * value).sum() / _STEP**2
        if len(shape) > 1:
            both = sum(self.each(log_mean, shape + step)[0].sum() - total for step in (_STEP, -_STEP)) / _STEP**2
            hessian[-1, -2] = hessian[-2, -1] = (both - hessian[-1, -1] - hessian[-2, -2]) / 2
        hessian[:size] = design.T @ mixed
        hessian[size:, :size] = hessian[:size, size:].T
        for k in range(size if "crowding" in self.terms else 0):
            step = 1e-4 * np.diag(self.units)[k]
            change = self.mean_slopes(point + step) - self.mean_slopes(point - step)
            hessian[k, :size] += slope @ change[self.rows] / (2 * step[k])
        return float(total), gradient, (hessian + hessian.T) / 2, mixed

    def covariance(self, information: Floats) -> Floats:
        """The inverse of the information, which is very large along a flat direction."""
        axes = np.diag(self.units)
        return Curvature.of(axes @ information @ axes, axes, 0 * self.units).inverse(1e-9)

    def maximise(self, point: Floats, free: Mask | None = None) -> BinnedMaximum:
        """Newton's method, with steps that are turned uphill and kept within a reach that grows while they succeed."""
        axes, reach = np.diag(self.units)[:, slice(None) if free is None else free], _REACH
        with np.errstate(all="ignore"):
            loglik, gradient, hessian, _ = self.expansion(point)
            for _ in range(200 if free is None else 60):
                if not (np.isfinite(loglik) and np.isfinite(hessian).all()):
                    return BinnedMaximum(point, -np.inf, False, np.eye(len(point)))
                sizes, directions = np.linalg.eigh(-axes.T @ hessian @ axes)
                along = gradient @ axes @ directions / np.maximum(np.abs(sizes), 1e-7)
                promise, saddle = along @ (gradient @ axes @ directions) / 2, sizes[0] < -1e-2
                if promise < 1e-9 and not saddle:
                    break
                along[0] += saddle * np.copysign(0.1, along[0])
                step = axes @ directions @ along * min(1, reach / np.linalg.norm(along))
                step *= _REACH / max(np.abs(step[self.mean_size :]).max(), _REACH)
                reach = 2 * reach if np.linalg.norm(along) > reach else reach
                if not (found := self.expansion(point + step))[0] > loglik:
                    shorter = (step * length for length in 0.5 ** np.arange(1, 25))
                    if (step := next((each for each in shorter if self.loglik(point + each) > loglik), None)) is None:
                        break
                    found, reach = self.expansion(point + step), max(float(np.linalg.norm(step / self.units)), _REACH)
                point, (loglik, gradient, hessian, _) = point + step, found
        return BinnedMaximum(point, loglik, bool(promise < 1e-4 and not saddle), -hessian)

    def without(self, term: str) -> Self:
        """The model with one of `terms` or `betas` at zero."""
        return replace(
            self,
            terms=tuple(name for name in self.terms if name != term),
            betas=tuple(name for name in self.betas if name != term),
            anomalies=self.anomalies[:, [name != term for name in self.betas]],
        )

    def best(self) -> BinnedMaximum:
        """The maximum, climbed to from that of each model nested in this one, so that it is never below them."""
        nested = [term for term in ("crowding", "zero_inflation") if term in self.terms]
        if not nested:
            counts, design = self.typical_counts, self.design[self.rows] * self.units[:-1]
            point = np.linalg.lstsq(design, np.log(counts + 0.5))[0]
            point[0] += np.log(np.mean(counts / np.exp(design @ point)))
            return self.maximise(np.append(point, 0.5) * self.units)
        starts = [self._tracking(speed) for speed in (0.2, 1.5) if nested == ["crowding"]]
        for term in nested:
            place, smaller = self.names.index(term), self.without(term).best().point
            for size in (0.0, 0.5) if term == "zero_inflation" else (0.0, 0.3, 1.0, 3.0):
                start = np.insert(smaller, place, size * self.units[place])
                if term == "crowding":  # with the growth that balances it
                    start[place - 1] += start[place] ** 2 * self.typical_counts.mean()
                starts.append(start)
        return max(map(self.maximise, starts), key=lambda top: top.loglik)

    def _tracking(self, speed: float) -> Floats:
        """A start at which crowding is so strong that the mean follows the covariates, and not their integrals.

        `speed` is the rate of return to equilibrium, per interval.
        """
        counts, rate = self.typical_counts, speed / np.median(np.diff(self.time))
        mean = max(counts.mean(), 0.1)
        slopes = np.linalg.lstsq(self.anomalies[self.rows], counts / mean - 1)[0]
        return np.array([np.log(mean), *rate * slopes, rate, np.sqrt(rate / mean), 0.0])
