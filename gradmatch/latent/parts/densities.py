"""Observation densities.

The solver sees only Gaussian rows. A density therefore offers, for each observation, a working value and
its variance on the scale of the observed function, as in iteratively reweighted least squares. Its own
`log_density` then corrects the marginal likelihood. That is a density for a positive value and, where
zeros are possible, a probability for a zero, so that all of these compare on the same data.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import gammaln, log_ndtr

from gradmatch.core.arrays import Floats

# An unknown error starts at that of a rough survey, 25%. Starting too low makes the states chase the errors.
_FIRST_CV_SQUARED = 0.06
# With a size above this, a negative binomial is a Poisson to within rounding.
_POISSON_SIZE = 1e7


class Fitted(NamedTuple):
    """The posterior of the observed function at each observation; and the same with that observation left out."""

    mean: Floats
    variance: Floats
    cavity_mean: Floats
    cavity_variance: Floats


class Working(NamedTuple):
    """Working values, whose variance is ``known + shapes @ dispersions``."""

    values: Floats
    known: Floats
    shapes: Floats


@dataclass(frozen=True)
class VarianceFunction:
    """``c[0] + c[1] * mean + c[2] * mean**2``.

    Each of `known` is a number, or has one for each observation. An unknown dispersion is added to the
    coefficient of each power in `estimated`.
    """

    known: tuple[Any, Any, Any] = (0.0, 0.0, 0.0)
    estimated: tuple[int, ...] = ()

    def coefficients(self, dispersions: Floats) -> list[Any]:
        found = list(self.known)
        for power, dispersion in zip(self.estimated, dispersions, strict=True):
            found[power] = found[power] + dispersion
        return found

    def working(self, values: Floats, mean: Floats, slope: Any = 1.0) -> Working:
        """`slope` is that of the mean in the observed function."""
        powers = np.array([np.ones(len(mean)), mean, mean**2]) / slope**2
        known = self.known[0] * powers[0] + self.known[1] * powers[1] + self.known[2] * powers[2]
        return Working(values, known, powers.take(self.estimated, axis=0).T)

    def first_dispersions(self, typical: float) -> Floats:
        return _FIRST_CV_SQUARED * typical ** (2.0 - np.array(self.estimated))


class Density(Protocol):
    @property
    def variance(self) -> VarianceFunction: ...

    @property
    def log_link(self) -> bool:
        """Whether the observed function is the log of the mean, rather than the mean."""

    def first_dispersions(self, y: Floats) -> Floats: ...

    def working(self, y: Floats, fitted: Fitted, dispersions: Floats) -> Working: ...

    def log_density(self, y: Floats, function: Floats, dispersions: Floats) -> Floats:
        """`function` holds values of the observed function, with the observations on its last axis."""


def normal_log_density(deviation: Floats, variance: Any) -> Floats:
    return -(deviation**2 / variance + np.log(2 * np.pi * variance)) / 2


def _mean_for_weights(y: Floats, fitted: Fitted) -> Floats:
    """A positive mean that hardly depends on the observation itself.

    Weights taken at the fitted mean would favour the observations that fell low. Leaving each one out cures that,
    but says little where it is the only guide, so the fitted mean is used in proportion to the leverage.
    """
    leverage = 1 - fitted.variance / fitted.cavity_variance
    centre = fitted.cavity_mean + leverage * (fitted.mean - fitted.cavity_mean)
    return np.sqrt(np.maximum(centre, 0) ** 2 + fitted.variance)


def _positive(function: Floats) -> Floats:
    """Quadrature nodes can fall below zero. They are bent above it, on the scale of their own spread."""
    return (function + np.hypot(function, np.std(function, axis=0) / 4)) / 2 + 1e-300


@dataclass(frozen=True)
class Normal:
    """If `detection_limit` is given, a zero stands for any value below it."""

    variance: VarianceFunction
    detection_limit: float | None = None
    log_link = False

    def first_dispersions(self, y: Floats) -> Floats:
        return self.variance.first_dispersions(float(np.abs(y).mean() if self.variance.estimated != (0,) else y.std()))

    def working(self, y: Floats, fitted: Fitted, dispersions: Floats) -> Working:
        return self.variance.working(y, _mean_for_weights(y, fitted))

    def log_density(self, y: Floats, function: Floats, dispersions: Floats) -> Floats:
        (constant, linear, square), mean = self.variance.coefficients(dispersions), _positive(function)
        variance = constant + mean * (linear + square * mean) + 1e-300
        found = normal_log_density(y - function, variance)
        if self.detection_limit is not None and (zero := y == 0).any():
            found[..., zero] = log_ndtr((self.detection_limit - function[..., zero]) / np.sqrt(variance[..., zero]))
        return found


@dataclass(frozen=True)
class NegativeBinomial:
    """Catches, each of which stands for ``c[1]`` of the value, with size ``1 / c[2]``; a Poisson if that is zero.

    Gamma functions carry it between whole catches, and it tends to a gamma density as the catches grow.
    """

    variance: VarianceFunction
    log_link: bool

    def first_dispersions(self, y: Floats) -> Floats:
        return self.variance.first_dispersions(float(y.mean()))

    def working(self, y: Floats, fitted: Fitted, dispersions: Floats) -> Working:
        if not self.log_link:
            return self.variance.working(y, _mean_for_weights(y, fitted))
        # The expected value rather than the median. A log that is barely known must not blow it up.
        mean = np.exp(fitted.mean + np.minimum(fitted.variance, 1) / 2)
        return self.variance.working(fitted.mean + y / mean - 1, mean, mean)

    def log_density(self, y: Floats, function: Floats, dispersions: Floats) -> Floats:
        _, unit, clumping = self.variance.coefficients(dispersions)
        catch, size = y / unit, 1 / np.maximum(clumping, 1 / _POISSON_SIZE)
        mean = (np.exp(function) if self.log_link else _positive(function)) / unit
        ways = gammaln(catch + size) - gammaln(size) - gammaln(catch + 1) - np.log(unit) * (y > 0)
        return ways + catch * np.log(mean / size) - (catch + size) * np.log1p(mean / size)


@dataclass(frozen=True)
class Lognormal:
    """The observed function is the mean of the log, and ``c[0]`` its variance. A zero lies below `detection_limit`."""

    variance: VarianceFunction
    detection_limit: float
    log_link = True

    def first_dispersions(self, y: Floats) -> Floats:
        return self.variance.first_dispersions(1.0)

    def working(self, y: Floats, fitted: Fitted, dispersions: Floats) -> Working:
        zero, error = y == 0, self.variance.coefficients(dispersions)[0]
        working = self.variance.working(np.log(np.where(zero, self.detection_limit, y)), np.ones(len(y)))
        if not zero.any():
            return working
        # Expectation propagation: the Gaussian that moves the cavity's two moments as the censored value does.
        total = fitted.cavity_variance + error
        margin = (np.log(self.detection_limit) - fitted.cavity_mean) / np.sqrt(total)
        mills = np.exp(normal_log_density(margin, 1.0) - log_ndtr(margin))
        gap = margin + mills
        values = fitted.cavity_mean - np.sqrt(total) / gap
        lost = total * (1 / np.clip(mills * gap, 1e-9, 1) - 1)
        return Working(np.where(zero, values, working.values), working.known + zero * lost, working.shapes)

    def log_density(self, y: Floats, function: Floats, dispersions: Floats) -> Floats:
        error, logs = self.variance.coefficients(dispersions)[0], np.log(np.where(y == 0, self.detection_limit, y))
        censored = log_ndtr((logs - function) / np.sqrt(error))
        return np.where(y == 0, censored, normal_log_density(logs - function, error) - logs)
