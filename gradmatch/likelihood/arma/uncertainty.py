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
from gradmatch.inference.maximising import IMPOSSIBLE, Batched, Surface, curvature, maximise
from gradmatch.inference.profiling import Region, student_drop
from gradmatch.likelihood.arma.models import Arma, Model
from gradmatch.likelihood.arma.series import LogSeries
from gradmatch.likelihood.numerics import normal_quantile

# Enough for about a thousand independent draws, which fix a 95% limit to a tenth of a standard error.
_WALKERS, _WARM_UP, _KEPT = 200, 15, 30
# A longer series than this has a nearly normal posterior, which fewer walkers cover as well.
_LONG_SERIES, _FEWEST_WALKERS = 500, 40
_SCALE_RANGE = 10.0  # of the log scale either side of its estimate: a factor of 22,000
_NEGLIGIBLE = 10.0  # a drop in log-likelihood, beyond that of the dimension, at which a start is given up
_PROPOSAL_DF = 5  # tails heavy enough for the proposal to reach wherever the posterior does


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
        starts = random.choice(self._starts[heights > floor], walkers)
        spread = starts + random.normal(size=starts.shape) @ curvature(self._surface, self._starts[0]).axes().T
        spread = np.clip(spread, self._surface.lower, self._surface.upper)
        starts = np.where((self._loglik(spread) > floor)[:, None], spread, (9 * starts + spread) / 10)
        flatten, restore = (np.positive, np.positive) if isinstance(self.model, Arma) else (np.arcsin, np.sin)
        box = _shaped(flatten, np.array([self._surface.lower, self._surface.upper]))
        flat, heights = _ensemble_sample(
            lambda each: self._loglik(_shaped(restore, each)), _shaped(flatten, starts), box, random
        )
        return np.clip(_shaped(restore, flat), self._surface.lower, self._surface.upper), heights

    @cached_property
    def draws(self) -> Floats:
        """Points of the model, from the posterior."""
        return np.vstack([self._evaluate(part)[1] for part in np.split(self._sample[0], _KEPT)])

    def limits(self, level: float) -> dict[str, tuple[float, float]]:
        (sample, heights), surface = self._sample, self._surface
        axes, drop, inflation = _root_covariance(sample), normal_quantile(level) ** 2 / 2, 1.0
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


def _root_covariance(points: Floats) -> Floats:
    return np.linalg.cholesky(np.cov(points.T) + 1e-14 * np.eye(points.shape[1])).astype(float)


def _ensemble_sample(
    density: Batched, walkers: Floats, box: Floats, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """Metropolis draws and their log densities. Each half of the walkers moves by what the other half shows.

    Moves alternate between a draw from a t distribution fitted to the others, which mixes fast where the posterior
    is nearly normal, and the difference of two others (ter Braak 2006), which follows ridges and jumps between modes.
    """
    heights, (count, size), kept = density(walkers), walkers.shape, []
    halves = np.split(np.arange(count), 2)
    for sweep in range(_WARM_UP + _KEPT):
        for own, rest in (halves, halves[::-1]):
            others, correction = walkers[rest], 0.0
            if sweep % 2:
                centre, root = others.mean(axis=0), _root_covariance(others)
                new = random.normal(size=others.shape) / random.gamma(_PROPOSAL_DF / 2, 2, (len(own), 1)) ** 0.5
                old = np.linalg.solve(root, (walkers[own] - centre).T).T / _PROPOSAL_DF**0.5
                proposed = centre + _PROPOSAL_DF**0.5 * new @ root.T
                correction = (_PROPOSAL_DF + size) / 2 * np.log((1 + (new**2).sum(1)) / (1 + (old**2).sum(1)))
            else:
                stride = random.choice([0.2, 1.7 / size**0.5, 1.0], (len(own), 1), p=[0.3, 0.6, 0.1])
                proposed = walkers[own] + stride * (random.permutation(others) - random.permutation(others))
            allowed = np.clip(proposed, box[0], box[1])
            found = np.where((allowed == proposed).all(axis=1), density(allowed), -np.inf)
            moves = found - heights[own] + correction > -random.exponential(size=len(own))
            walkers[own[moves]], heights[own[moves]] = proposed[moves], found[moves]
        kept.append((walkers.copy(), heights.copy()))
    points, densities = zip(*kept[_WARM_UP:], strict=True)
    return np.vstack(points), np.concatenate(densities)
