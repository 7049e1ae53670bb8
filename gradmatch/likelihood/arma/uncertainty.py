"""What the counts leave open about the parameters, by the restricted likelihood.

Estimating the mean makes a short series look better regulated and less noisy than it is. The restricted likelihood
integrates the mean out, which removes most of that bias. Each other parameter gets its profile interval. The mean's
own precision depends on them strongly, so its interval, like a forecast, averages over a sample of their values. That
sample is the posterior under flat priors on the mean, the log scale and the shape. The Gompertz model's are flat on
the arcsine of its shape, as Jeffreys' is for a correlation, or a slow process under much error gets too little weight.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.core.seeds import generator
from gradmatch.inference.draws import covariance_root, ensemble_sample
from gradmatch.inference.maximising import IMPOSSIBLE, Batched, Surface, curvature, maximise
from gradmatch.inference.normal import normal_quantile
from gradmatch.inference.profiling import Region, student_drop
from gradmatch.likelihood.arma.models import Arma, Model
from gradmatch.likelihood.arma.series import LogSeries

# Enough for about a thousand independent draws, which fix a 95% limit to a tenth of a standard error.
_WALKERS, _WARM_UP, _KEPT = 200, 15, 30
# A longer series than this has a nearly normal posterior, which fewer walkers cover as well.
_LONG_SERIES, _FEWEST_WALKERS = 500, 40
_SCALE_RANGE = 10.0  # of the log scale either side of its estimate: a factor of 22,000
_NEGLIGIBLE = 10.0  # a drop in log-likelihood, beyond that of the dimension, at which a start is given up


@dataclass(frozen=True)
class Restricted:
    """The restricted likelihood about an `estimate`. Its points hold the mean in standard errors from that."""

    series: LogSeries
    model: Model
    estimate: Floats

    def _evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        """The log-likelihoods, and the points with the mean in its own unit."""
        series, model, points = self.series, self.model, points.copy()
        standardised, points[:, 0] = points[:, 0].copy(), self.estimate[0]
        with np.errstate(all="ignore"):
            run = series.filter(model.process(model.params(points)))
            error = np.sum(run.mean_slope**2 / run.variance, axis=1) ** -0.5
            points[:, 0] += standardised * error
            mean = run.mean + run.mean_slope * (standardised * error)[:, None]
            if series.below.any():  # the Tobit update is not linear in the mean
                run = series.filter(model.process(model.params(points)))
                mean = run.mean
            return np.fmax(series.logliks(mean, run.variance).sum(axis=1) + np.log(error), IMPOSSIBLE), points

    def _loglik(self, points: Floats) -> Floats:
        return self._evaluate(points)[0]

    @cached_property
    def _surface(self) -> Surface:
        scale = self.estimate[1] + np.array([-_SCALE_RANGE, _SCALE_RANGE])
        lower, upper = np.column_stack([[-np.inf, np.inf], scale, self.model.box])
        return Surface.by_differences(self._loglik, lower, upper)

    @cached_property
    def _starts(self) -> Floats:
        start = np.append(0, self.estimate[1:])
        return np.vstack([start, self.model.other_starts(start)])

    @cached_property
    def _sample(self) -> tuple[Floats, Floats]:
        """Always the same, so that a fit has one set of intervals."""
        heights, random, size = self._loglik(self._starts), generator(0), len(self.estimate)
        floor = heights.max() - _NEGLIGIBLE - size
        walkers = max(_FEWEST_WALKERS, min(_WALKERS, _WALKERS * _LONG_SERIES // len(self.series.count) // 2 * 2))
        starts, surface = random.choice(self._starts[heights > floor], walkers), self._surface
        axes = curvature(surface, self._starts[0]).axes()
        spread = surface.clip(starts + random.normal(size=starts.shape) @ axes.T)
        starts = np.where((self._loglik(spread) > floor)[:, None], spread, (9 * starts + spread) / 10)
        flatten, restore = (np.positive, np.positive) if isinstance(self.model, Arma) else (np.arcsin, np.sin)
        lower, upper = _shaped(flatten, np.array([surface.lower, surface.upper]))

        def density(points: Floats) -> Floats:
            return self._loglik(_shaped(restore, points))

        flat, heights = ensemble_sample(
            density, _shaped(flatten, starts), _WARM_UP + _KEPT, random, bounds=(lower, upper)
        )
        return surface.clip(_shaped(restore, flat[_WARM_UP:].reshape(-1, size))), heights[_WARM_UP:].ravel()

    @cached_property
    def draws(self) -> Floats:
        """Points of the model, from the posterior."""
        return np.vstack([self._evaluate(part)[1] for part in np.split(self._sample[0], _KEPT)])

    def limits(self, level: float) -> dict[str, tuple[float, float]]:
        (sample, heights), surface = self._sample, self._surface
        axes, drop, inflation = covariance_root(sample), normal_quantile(level) ** 2 / 2, 1.0
        if isinstance(self.model, Arma) and (lags := self.model.p + self.model.q):
            # Like those of a regression, the coefficients cost degrees of freedom, which restricting does not return.
            spare = len(self.series.count) - 1 - lags
            drop, inflation = student_drop(spare, level) * (1 + lags / spare), np.sqrt(1 + lags / spare)
        starts = np.vstack([self._starts, sample[heights.argmax()]])
        tops, top_heights, _ = zip(*(maximise(surface, start, axes) for start in starts), strict=True)
        points = np.vstack([*tops, self._starts, sample])
        heights = np.concatenate([top_heights, self._loglik(self._starts), heights])
        floor = heights.max() - drop
        inside = points[heights > floor]
        ends = np.vstack([inside, Region(surface, axes, floor).extremes(self.model.targets, inside)])
        ends[:, 1] += np.log(inflation)
        ends[:, 0] = np.resize(np.quantile(self.draws[:, 0], [(1 - level) / 2, (1 + level) / 2]), len(ends))
        return {name: (values.min(), values.max()) for name, values in self.model.at_limits(ends).items()}


def _shaped(function: Batched, points: Floats) -> Floats:
    return np.column_stack([points[:, :2], function(points[:, 2:])])
