"""Scoring and combining forecasts. A forecast is held as its quantiles at `SHARES`, along the last axis.

The continuous ranked probability score of a forecast X for an outcome y is ``E|X - y| - E|X - X'| / 2``. It is the
absolute error of a point forecast, and no forecast has a lower mean than the true distribution.
"""

import numpy as np
from scipy.optimize import minimize

from gradmatch.core.arrays import Floats

# The middles of 100 equal parts. They give a normal forecast's score to 0.1%, and limits of up to 99%.
SHARES = (np.arange(100) + 0.5) / 100
MOST_LEVEL = 0.99
# Of one origin's mean score: the cost of giving one model all the weight. It matters only for the first few origins.
_PULL_TO_EQUAL = 0.25


def quantiles_of(paths: Floats) -> Floats:
    """From samples along the last axis. They are values that some path takes, so counts stay whole."""
    return np.moveaxis(np.quantile(paths, SHARES, axis=-1, method="inverted_cdf"), 0, -1)


def quantile(forecasts: Floats, share: float) -> Floats:
    place = float(np.clip(share * len(SHARES) - 0.5, 0, len(SHARES) - 1))
    below = min(int(place), len(SHARES) - 2)
    return forecasts[..., below] + (place - below) * (forecasts[..., below + 1] - forecasts[..., below])


def limits(forecasts: Floats, level: float) -> Floats:
    """The median, and the lower and upper ends of the central interval."""
    return np.array([quantile(forecasts, (1 + side * level) / 2) for side in (0, -1, 1)])


def crps(forecasts: Floats, outcomes: Floats) -> Floats:
    """Twice the mean of the quantiles' pinball losses, which is the score of the quantiles taken as a sample."""
    errors = forecasts - outcomes[..., None]
    return np.asarray(2 * np.mean(errors * ((errors > 0) - SHARES), axis=-1))


def covered(forecasts: Floats, outcomes: Floats, level: float) -> Floats:
    """1 where the central interval holds the outcome, 0 where not, and NaN where there is no outcome."""
    _, lower, upper = limits(forecasts, level)
    return np.where(np.isnan(outcomes), np.nan, (lower <= outcomes) & (outcomes <= upper))


def standard_error(values: Floats, overlap: int) -> float:
    """Of the mean of `values`, which have a row for each origin and NaN where there is none.

    Origins up to `overlap` apart forecast some of the same stretch, so their covariances are added, with Newey and
    West's weights and Harvey, Leybourne and Newbold's factor for a short sample. They may only widen it.
    """
    scored = ~np.isnan(values)
    origins = int(scored.any(axis=1).sum())
    if origins < 2:
        return np.nan
    sums, lags = np.nansum(values - np.nanmean(values), axis=1), min(overlap, origins // 2)
    shared = sum(2 * (1 - lag / (lags + 1)) * sums[lag:] @ sums[:-lag] for lag in range(1, lags + 1))
    short = origins**2 / ((origins - lags) * max(origins - lags - 1, 1))
    return float(np.sqrt((sums @ sums + max(shared, 0)) * short) / scored.sum())


def distances(forecasts: Floats) -> Floats:
    """``E|X_i - X_j|`` for each pair of models. `forecasts` is (models, ..., quantiles), and this (..., i, j)."""
    signs = 4 * SHARES - 2  # the mean distance within a sorted sample is the mean of its values times these
    within = np.mean(forecasts * signs, axis=-1)
    found = np.empty((*forecasts.shape[1:-1], len(forecasts), len(forecasts)))
    for i, j in zip(*np.triu_indices(len(forecasts)), strict=True):
        both = np.sort(np.concatenate([forecasts[i], forecasts[j]], axis=-1))
        pooled = np.mean(both * (4 * (np.arange(both.shape[-1]) + 0.5) / both.shape[-1] - 2), axis=-1)
        found[..., i, j] = found[..., j, i] = 2 * pooled - (within[i] + within[j]) / 2
    return found


def stacking_weights(errors: Floats, apart: Floats, origins: int) -> Floats:
    """Those of the mixture with the least score, from each model's mean ``E|X - y|`` and their mean `distances`."""
    equal, unit = np.full(len(errors), 1 / len(errors)), float(np.min(errors - np.diag(apart) / 2))
    if not unit > 0:  # some model was exactly right every time
        return (exact := errors == errors.min()) / exact.sum()
    pull = _PULL_TO_EQUAL / origins

    def score(weights: Floats) -> tuple[float, Floats]:
        away = weights - equal
        value = (weights @ errors - weights @ apart @ weights / 2) / unit + pull * away @ away
        return value, (errors - apart @ weights) / unit + 2 * pull * away

    best = np.eye(len(errors))[np.argmin(errors - np.diag(apart) / 2)]
    whole = {"type": "eq", "fun": lambda weights: weights.sum() - 1}
    found = minimize(score, best, jac=True, method="SLSQP", bounds=[(0, 1)] * len(errors), constraints=whole)
    weights = np.where(found.x > 1e-6, found.x, 0) if found.success else best
    return weights / weights.sum()


def mixture(forecasts: Floats, weights: Floats) -> Floats:
    """The quantiles of the mixture of `forecasts`, which has a model on its first axis."""
    pooled = np.concatenate(list(forecasts), axis=-1)
    order = np.argsort(pooled)
    below = np.cumsum(np.repeat(weights, len(SHARES))[order], axis=-1) / len(SHARES)
    places = np.stack([np.sum(below < share, axis=-1) for share in SHARES], axis=-1)
    return np.take_along_axis(np.take_along_axis(pooled, order, -1), places, -1)
