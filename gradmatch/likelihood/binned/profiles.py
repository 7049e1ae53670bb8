"""Profile likelihoods, and the extra variance that filled-in covariates bring."""

from collections.abc import Sequence

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.inference.autocorrelation import autoregression
from gradmatch.inference.maximising import Maximum
from gradmatch.inference.profiling import HeldProfile
from gradmatch.likelihood.binned.covariates import mean_weights
from gradmatch.likelihood.binned.likelihood import BinnedLikelihood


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


def profile(likelihood: BinnedLikelihood, point: Floats, index: int) -> HeldProfile:
    def hold(near: Floats, value: float) -> Maximum:
        starts, free = _starts(likelihood, near, index, value), np.arange(len(point)) != index
        return Maximum(*max((likelihood.maximise(start, free) for start in starts), key=lambda top: top.loglik)[:3])

    return HeldProfile(hold, point, index)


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
