"""An observed series, and the Gaussian rows that stand in for it.

With `slips`, the density is a mixture: each value is either an honest observation or a slip of the pen, which
says next to nothing about the state. A value's row is weighted by the chance that it is honest, judged against
all the other data.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import expit

from gradmatch.core.arrays import Floats, Indices
from gradmatch.latent.parts.densities import Density, Fitted, Working, normal_log_density
from gradmatch.latent.parts.field import Function
from gradmatch.latent.parts.grid import Grid
from gradmatch.latent.parts.totals import Totals

# Seven Gauss-Hermite nodes suffice, since they are laid over a Gaussian that is already close to the integrand.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
# The log of a slip's factor is Laplace with this scale: a misplaced decimal point is two scales out.
_SLIP_SCALE = 1.2
# A missed count that was written down as zero is a slip too.
_SLIPS_TO_ZERO = 0.1
# A beta prior worth 25 observations, half a slip among them. It keeps slips rare and never impossible.
_PRIOR_SLIPS, _PRIOR_OBSERVATIONS = 0.5, 25.0
# The weight that a sure slip keeps, which only keeps its row defined.
_LEAST_WEIGHT = 1e-8
# Above this leverage, taking a row out again would be lost to rounding.
_MOST_LEVERAGE = 1 - 1e-7


@dataclass(frozen=True, eq=False)
class Observations:
    """`values` were observed at `time` in the grid's `segment`. Their `density` is centred on `function`.

    With `totals` it is centred on the function's integral over each window, or under a log link on the log of that.
    """

    segment: Indices
    time: Floats
    values: Floats
    function: Function
    density: Density
    slips: bool = False
    totals: Totals | None = None

    def interpolation(self, grid: Grid) -> tuple[Indices, Floats]:
        """The grid's, at these times. Rival models of the same series share it."""
        return _interpolation(grid, np.asarray(self.segment, np.intp).tobytes(), np.asarray(self.time, float).tobytes())

    def centre(self, states: Floats, params: Floats, interpolation: tuple[Indices, Floats]) -> Floats:
        """Of each value's density."""
        if self.totals:
            return self.totals.value(self.function, states, params, self.density.log_link)
        return self.function.value(_inputs(states, *interpolation), params)[:, 0]

    def derivatives(
        self, states: Floats, params: Floats, interpolation: tuple[Indices, Floats]
    ) -> tuple[Floats, Floats, Floats]:
        """Each `centre`, and its derivatives by the states at its nodes and by the parameters."""
        if self.totals:
            return self.totals.derivatives(self.function, states, params, self.density.log_link)
        value, by_input, by_param = self.function.derivatives(_inputs(states, *interpolation), params)
        return value[:, 0], (by_input * interpolation[1]).transpose(1, 2, 0), by_param


@lru_cache(maxsize=4)
def _interpolation(grid: Grid, segment: bytes, time: bytes) -> tuple[Indices, Floats]:
    return grid.interpolation(np.frombuffer(segment, np.intp), np.frombuffer(time))


def _inputs(states: Floats, nodes: Indices, weights: Floats) -> Floats:
    return np.asarray(np.vecdot(states.T.take(nodes, axis=1), weights)[..., None])


@dataclass(frozen=True, eq=False)
class WorkingValues:
    """The Gaussian approximation of one series' density, at one stage of the fit."""

    series: Observations
    fitted: Fitted
    dispersions: Floats
    slip_probability: Floats

    @cached_property
    def working(self) -> Working:
        return self.series.density.working(self.series.values, self.fitted, self.dispersions)

    @cached_property
    def honest_variance(self) -> Floats:
        """Of each working value, if it is not a slip. Even an exact count is not held to more than six digits."""
        rounding = 1e-12 * (1 + self.working.values**2)
        return self.working.known + self.working.shapes @ self.dispersions + rounding

    @cached_property
    def weight(self) -> Floats:
        return np.maximum(1 - self.slip_probability, _LEAST_WEIGHT)

    @cached_property
    def variance(self) -> Floats:
        """Of each row."""
        return self.honest_variance / self.weight

    @property
    def slip_rate(self) -> float:
        total = len(self.slip_probability) + _PRIOR_OBSERVATIONS
        return float(self.slip_probability.sum() + _PRIOR_SLIPS) / total if self.series.slips else 0.0

    def refitted(self, mean: Floats, leverage: Floats) -> Fitted:
        """The marginals, once these rows have been fitted."""
        leverage = leverage.clip(1e-300, _MOST_LEVERAGE)
        odds = leverage / (1 - leverage)
        return Fitted(mean, leverage * self.variance, mean - odds * (self.working.values - mean), odds * self.variance)

    @cached_property
    def _log_honest(self) -> Floats:
        """Each value's predictive density given all the others, if it is honest."""
        (_, _, mean, variance), values, error = self.fitted, self.working.values, self.honest_variance
        gain = variance / (variance + error)
        nodes = mean + gain * (values - mean) + np.sqrt(gain * error) * _NODES[:, None]
        ratios = self.series.density.log_density(self.series.values, nodes, self.dispersions)
        ratios -= normal_log_density(values - nodes, error)
        largest = ratios.max(axis=0)
        average = _WEIGHTS @ np.exp(ratios - largest) / _WEIGHTS.sum()
        return normal_log_density(values - mean, variance + error) + largest + np.log(average)

    @cached_property
    def _log_slip(self) -> Floats:
        """The same, if it is a slip."""
        y, (_, _, mean, variance) = self.series.values, self.fitted
        if (y < 0).any():  # a factor means nothing here, so the slip is Cauchy on the scale of the series
            return -np.log(np.pi * y.std() * (1 + (y - mean) ** 2 / y.var()))
        centre = mean if self.series.density.log_link else np.log(np.maximum(mean, 0) ** 2 + variance) / 2
        logs = np.log(np.where(y > 0, y, 1))
        positive = np.log((1 - _SLIPS_TO_ZERO) / (2 * _SLIP_SCALE)) - np.abs(logs - centre) / _SLIP_SCALE - logs
        return np.where(y > 0, positive, np.log(_SLIPS_TO_ZERO))

    def slip_posterior(self, rate: float) -> Floats:
        """The chance that each value is a slip, if they come at this rate."""
        return np.asarray(expit(np.log(rate / (1 - rate)) + self._log_slip - self._log_honest))

    def log_predictive(self, rate: float) -> Floats:
        """Each value's log density given all the others, with slips at this rate."""
        if not rate:
            return self._log_honest
        return self._with_slips(self._log_honest, rate)

    def log_density(self, centres: Floats, dispersions: Floats) -> Floats:
        """Each value's log density about known centres, with slips at their estimated rate. Draws may lead."""
        honest = self.series.density.log_density(self.series.values, centres, dispersions)
        if not self.slip_rate:
            return honest
        known = replace(self, fitted=Fitted(centres, 0 * centres, centres, 0 * centres))
        return known._with_slips(honest, self.slip_rate)

    def _with_slips(self, honest: Floats, rate: float) -> Floats:
        return np.logaddexp(np.log1p(-rate) + honest, np.log(rate) + self._log_slip)
