"""Profile likelihoods, and the extra variance that filled-in covariates bring."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy.optimize import brentq

from gradmatch.core.arrays import Floats
from gradmatch.core.autoregression import autoregression
from gradmatch.likelihood.binned.covariates import mean_weights
from gradmatch.likelihood.binned.likelihood import BinnedLikelihood

# How far each kind of coordinate can go before its parameter reaches the end of its range.
RANGES = {"crowding": (0.0, np.inf), "zero_inflation": (0.0, np.pi / 2 - 1e-4), "dispersion": (-25.0, 20.0)}


def covariance(likelihood: BinnedLikelihood, information: Floats) -> Floats:
    """The inverse of the information, which is very large along a flat direction."""
    scale = np.outer(likelihood.units, likelihood.units)
    sizes, directions = np.linalg.eigh(information * scale)
    return directions / np.maximum(sizes, 1e-9) @ directions.T * scale


def filling_covariance(
    likelihood: BinnedLikelihood,
    point: Floats,
    inverse: Floats,
    missing: np.ndarray,
    filling_errors: Sequence[Sequence[float]],
) -> Floats:
    """What the estimates' covariance gains because each filled value misses the truth, for good once integrated.

    `filling_errors` holds the standard deviation and lag-one correlation of those errors for each covariate.
    """
    time, total = likelihood.time, np.zeros(inverse.shape)
    if not missing.any():
        return total
    influence = np.zeros((len(time), len(point)))
    influence[likelihood.rows] = likelihood.expansion(point)[3] @ inverse
    # Carry the influence back from the log mean to the growth in each interval. Crowding makes a push fade.
    fading = np.exp(np.diff(likelihood.log_mean(point) - likelihood.without("crowding").log_mean(point)))
    if "crowding" in likelihood.terms:
        for t in range(len(time) - 2, 0, -1):
            influence[t] += fading[t] * influence[t + 1]
    else:
        influence = np.cumsum(influence[::-1], axis=0)[::-1]
    halves = influence[1:] * np.diff(time)[:, None] / 2
    effects = np.pad(halves, ((1, 0), (0, 0))) + np.pad(halves, ((0, 1), (0, 0)))
    effects -= np.outer(mean_weights(time), effects.sum(axis=0))
    for k, (error, autocorrelation) in enumerate(filling_errors):
        own = effects * missing[:, k, None] * error * point[1 + k]
        past = own.T @ autoregression(own, autocorrelation)
        total += past + past.T - own.T @ own
    return total


def profile(likelihood: BinnedLikelihood, point: Floats, index: int) -> Callable[[float], float]:
    """The greatest log-likelihood with one coordinate held. Each fit starts from the nearest one made."""
    free, made = np.arange(len(point)) != index, [point]

    @cache
    def at(value: float) -> float:
        starts = _starts(likelihood, min(made, key=lambda other: abs(other[index] - value)), index, value)
        top = max((likelihood.maximise(start, free) for start in starts), key=lambda top: top.loglik)
        if top.converged:
            made.append(top.point)
        return max(top.loglik, -1e12)

    return at


def _starts(likelihood: BinnedLikelihood, near: Floats, index: int, value: float) -> list[Floats]:
    """`near` with one coordinate moved, and the other starts that a climb from there could miss."""
    size, start = likelihood.mean_size, near.copy()
    start[index] = value
    starts = [start]
    if "crowding" in likelihood.terms and 0 < index < size and value * near[index] > 0:
        # The same equilibrium, approached at another speed.
        speed, scaled = (value / near[index]) ** (2 if index == size - 1 else 1), near.copy()
        scaled[1 : size - 1] *= speed
        scaled[size - 1] *= speed**0.5
        with np.errstate(all="ignore"):
            starts = [max(start, scaled, key=lambda each: np.nan_to_num(likelihood.loglik(each), nan=-np.inf))]
    # The likelihood is flat in the log of a tiny dispersion, and dispersion and extra zeros can replace each other.
    if index != size and near[size] < -5:
        starts.append(np.concatenate([starts[0][:size], [0.0], start[size + 1 :]]))
    if "zero_inflation" in likelihood.terms and index <= size:
        starts.append(np.append(starts[0][:-1], 0.0 if abs(np.sin(near[-1])) > 0.1 else 0.5))
    return starts


def interval(likelihood: BinnedLikelihood, point: Floats, index: int, error: float, drop: float) -> tuple[float, float]:
    """The coordinates at which the profile has fallen by `drop`; the end of the range if it never does."""
    at, level, name = profile(likelihood, point, index), likelihood.loglik(point) - drop, likelihood.names[index]
    # Strong crowding makes every rate many units large, so the search steps out by a share of the rate itself.
    is_rate = "crowding" in likelihood.terms and 0 < index < likelihood.mean_size
    ends, first = [], min(error, max(likelihood.units[index], is_rate * abs(point[index]) / 10))
    for sign, limit in zip((-1, 1), RANGES.get(name, (-np.inf, np.inf)), strict=True):
        inner, end = point[index], limit
        for distance in first * 2.2 * 1.6 ** np.arange(12):
            outer = sign * min(sign * point[index] + distance, sign * limit)
            if at(outer) < level <= at(inner):
                end = brentq(lambda value: at(value) - level, inner, outer, xtol=1e-4 * first)
                break
            if (inner := outer) == limit:
                break
        ends.append(end)
    return ends[0], ends[1]
