"""Limits of any contrast among the logs of the yearly index, with the sites as the replicates.

A contrast's error is a sum of one term for each site. The squares of the terms that the residuals give are the sandwich
estimate of its variance, which needs no model but is poor where a few large sites hold most of the count. So it is
corrected for leverage, and averaged with the variance under a model of how sites differ, which the small sites inform
too. Each has a weight equal to its degrees of freedom.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from gradmatch.censuses.monitoring.index import Index
from gradmatch.core.arrays import Floats

# The model's variance counts for so many sites. With fewer, limits are needlessly wide where a few sites dominate. With
# more, they are too narrow where large sites vary more than small ones.
_MODEL_DF = 4.0
_ROUNDS = 6  # of reweighting, after which the variances move by under a percent
_LEAST_RESIDUAL = 0.05  # of a site's variance: if its residual keeps less, the site has all but fixed the fit alone


class Estimate(NamedTuple):
    """On the log scale, with the degrees of freedom of its standard error."""

    value: float
    se: float
    df: float

    def limits(self, level: float) -> tuple[float, float, float]:
        reach = self.se * float(special.stdtrit(self.df, (1 + level) / 2))
        return self.value, self.value - reach, self.value + reach


class Variances(NamedTuple):
    """Of a count over its mean m.

    A year's own error has ``counting / m + passing``. Each site also has a `slope`, and a random walk whose
    steps have ``demographic / m + walk``.
    """

    counting: float
    passing: float
    demographic: float
    walk: float
    slope: float


@dataclass(frozen=True, eq=False)
class Errors:
    index: Index

    @cached_property
    def variances(self) -> Variances:
        """The mean squared difference between two years of a site is linear in them, and is fitted by least squares."""
        index, real = self.index, self.index.seen & ~self.index.empty
        site, a, b = np.nonzero(np.triu(real[:, :, None] & real[:, None, :], 1))
        means, leverage = index.means, index.means / index.means.sum(axis=0)
        kept = 1 - (leverage[site, a] + leverage[site, b]) / 2
        squares = (index.counts[site, a] / means[site, a] - index.counts[site, b] / means[site, b]) ** 2
        squares /= np.maximum(kept, _LEAST_RESIDUAL)
        if not squares.any():
            return Variances(index.substitute * 2, 0.0, 0.0, 0.0, 0.0)  # Poisson's, in units of the least count
        lag = index.years[b] - index.years[a]
        counting, demographic = 1 / means[site, a] + 1 / means[site, b], lag / self._sizes[index.sites][site]
        terms = np.column_stack([counting, np.full(len(lag), 2), demographic, lag, lag**2])
        scale, unit = terms.mean(axis=0), squares.mean()  # older SciPy's tolerances suit only numbers near one
        terms, squares, expected = terms / scale, squares / unit, (1 + terms[:, 0] / scale[0]) / 2
        for _ in range(_ROUNDS):
            weights = 1 / (expected * np.sqrt(real.sum(axis=1)[site]))  # a site's pairs are far from independent
            found = optimize.nnls(terms * weights[:, None], squares * weights)[0]
            expected = (expected + 3 * terms @ found) / 4
        return Variances(*(found * unit / scale).tolist())

    @cached_property
    def _sizes(self) -> Floats:
        """Each site's mean over all the years; infinite for one that is empty, which adds no variance."""
        levels = self.index.levels
        return np.asarray(np.where(levels > 0, levels, np.inf) * np.exp(self.index.log_index).mean())

    def _lasting(self, weights: Floats, sizes: Floats) -> Floats:
        """The covariance over the years of each site's walk and slope, times `weights` that sum to zero."""
        time, found = self.index.years - self.index.years.mean(), self.variances
        steps = found.demographic / sizes[:, None] + found.walk
        return np.asarray(steps * (weights @ _walk(time)) + found.slope * np.outer(weights @ time, time))

    def _weights(self, values: Floats) -> Floats:
        """Each site's information matrix, times `values`."""
        index = self.index
        return np.asarray(index.means * (values - (index.shares * values).sum(axis=1, keepdims=True)))

    def _covariances(self, values: Floats) -> Floats:
        """The covariance of each site's score under the model, times `values`."""
        weights, found = self._weights(values), self.variances
        lasting = self._lasting(weights, self._sizes[self.index.sites])
        return found.counting * weights + self._weights(found.passing * weights + lasting)

    @cached_property
    def _score_covariance(self) -> Floats:
        return np.array([self._covariances(unit).sum(axis=0) for unit in np.eye(len(self.index.years))])

    def _estimate(self, contrast: Floats, variance: float, df: float) -> Estimate:
        """An empty year's log has the variance of a Poisson count of its substitute, which is half of one."""
        index = self.index
        variance += 2 * float(np.sum(contrast[index.empty] ** 2))
        df = float(np.clip(df, 1, len(index.counts) - 1))
        return Estimate(float(contrast @ index.log_index), float(np.sqrt(max(variance, 0))), df)

    def _checked(self, direction: Floats) -> tuple[float, float, float]:
        """The area's variance under the model, the factor by which the sandwich corrects that, and the result's df."""
        index, covariances = self.index, self._covariances(direction)
        if not (total := float((own := np.maximum(covariances @ direction, 0)).sum())):
            return 0.0, 1.0, np.inf
        absorbed = self._weights(direction) @ index.inverse_information
        left = own + ((absorbed @ self._score_covariance - 2 * covariances) * absorbed).sum(axis=1)
        # A site that fixes the contrast alone leaves no residual, and has its variance under the model.
        is_seen = left > _LEAST_RESIDUAL**2 * own + 1e-12 * total
        ratios = ((index.counts - index.means) @ direction) ** 2 / np.where(is_seen, left, 1)
        ratio, df = float(own @ np.where(is_seen, ratios, 1)) / total, total**2 / float(own @ own)
        return total, (_MODEL_DF + df * ratio) / (_MODEL_DF + df), _MODEL_DF + df

    def of_area(self, contrast: Floats) -> Estimate:
        """For the area of which the sites are a sample."""
        variance, factor, df = self._checked(self.index.inverse_information @ contrast)
        return self._estimate(contrast, variance * factor, df)

    def of_sites(self, contrast: Floats) -> Estimate:
        """For the total at these very sites. Their lasting changes are part of it, and are errors only where missed."""
        index, found, direction = self.index, self.variances, self.index.inverse_information @ contrast
        weights, (most, factor, df) = self._weights(direction), self._checked(direction)
        misses = -np.outer(index.levels / index.levels.sum(), contrast)
        misses[index.sites] += weights
        variance = (self._lasting(misses, self._sizes) * misses).sum()
        variance += found.counting * (weights @ direction).sum() + found.passing * (weights**2).sum()
        return self._estimate(contrast, min(float(variance), most) * factor, df)

    def of_long_run(self, contrast: Floats, within: slice) -> Estimate | None:
        """For the drift of the area's total, if that is a random walk. It needs three of the years `within`."""
        area, years = self.of_area(contrast), self.index.years[within]
        if (df := len(years) - 2) < 1:
            return None
        # The steps hold the index's own error too. To subtract it would often leave too little, and cover only 80%.
        steps, logs = np.diff(years), self.index.log_index[within]
        step_variance = np.sum((np.diff(logs) - steps * (logs[-1] - logs[0]) / steps.sum()) ** 2 / steps) / df
        parts = np.array([area.se**2, step_variance * contrast @ _walk(self.index.years) @ contrast])
        if not parts.any():
            return area
        return Estimate(area.value, float(np.sqrt(parts.sum())), parts.sum() ** 2 / (parts**2 / [area.df, df]).sum())

    def effort_score(self) -> float:
        """In standard errors, how much more the sites that were counted often have grown than the others."""
        index, time = self.index, self.index.years - self.index.years.mean()
        information, effort = self._weights(time) @ time, index.seen.mean(axis=1)
        scores, variances = (index.counts - index.means) @ time, self._covariances(time) @ time
        weights = information / np.where(variances > 0, variances, np.inf)
        if not (weights.any() and np.ptp(effort)):
            return 0.0
        scores = scores - information * (weights @ scores) / (weights @ information)
        parts = weights * scores * (effort - np.average(effort, weights=weights * information))
        return float(parts.sum() / np.linalg.norm(parts)) if parts.any() else 0.0


def _walk(time: Floats) -> Floats:
    """The covariance of a random walk with unit variance, as far as contrasts can see it."""
    return np.asarray(-np.abs(time[:, None] - time) / 2)
