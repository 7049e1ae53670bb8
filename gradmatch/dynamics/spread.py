"""A delay that is spread out, as a gamma distribution, written as a few weighted lags.

The lags are the gamma's quantiles at evenly spaced normal scores, so their weights are fixed and they move smoothly
with the spread. That is the trapezium rule on the scale of the scores, which converges quickly.
"""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import gammainccinv, ndtr

from gradmatch.core.arrays import Floats, frozen

# Of the coefficient of variation. Beyond this the delay hardly is one.
MOST_SPREAD = 0.7
# The fewest lags. A fit smooths over what lies between seven; a simulation can afford to be exact to about 0.1%.
LAGS_TO_FIT, _LAGS_TO_SIMULATE = 7, 21
# Lags for each radian that a swing turns through in a standard deviation of the delay. With much over one radian to a
# lag, a swing can pass between them undamped, and grow into a false cycle.
_LAGS_PER_RADIAN, _MOST_LAGS = 1.5, 600
# Of the mean. The solver's steps cannot exceed the shortest lag, and under a thousandth of the weight lies below this.
_SHORTEST = 0.02
_DEGREE = 16  # of the series that stands for a quantile, which is then right to 1e-7


@cache
def _quantile_table(size: int) -> tuple[Floats, Floats, Floats]:
    """Chebyshev series in the spread, for log(quantile) / spread and for its derivative, and the weights."""
    # The scores reach 2.7 with 7 lags and 4.6 with 300, so the weight left out falls about as 1 / size^2.
    scores = np.linspace(-1, 1, size) * 1.93 * np.sqrt(np.log(size))
    weights = np.exp(-(scores**2) / 2) / np.exp(-(scores**2) / 2).sum()
    tails = ndtr(-scores / np.sqrt(weights @ scores**2))

    def scaled_logs(x: Floats) -> Floats:
        spread = (x[:, None] + 1) / 2
        return np.asarray(np.log(gammainccinv(spread**-2, tails) * spread**2) / spread)

    points = chebyshev.chebpts1(_DEGREE + 1)
    series = chebyshev.chebfit(points, scaled_logs(points), _DEGREE)
    return frozen(series), frozen(chebyshev.chebder(series, scl=2)), frozen(weights)


def spread_lags(spread: float | Floats, size: int) -> tuple[Floats, Floats, Floats]:
    """The lags over their mean, their derivatives by `spread` (the coefficient of variation, 0 to 1), and weights.

    The lags lie along a new first axis, shortest first. The weights depend on `size` alone.
    """
    *both, weights = _quantile_table(size)
    polynomials = np.cos(np.multiply.outer(np.arange(_DEGREE + 1), np.arccos(2 * spread - 1 + 0j))).real
    scaled, slopes = (np.tensordot(series, polynomials[: len(series)], (0, 0)) for series in both)
    shares, log_slopes = np.exp(spread * scaled), scaled + spread * slopes
    shares /= np.tensordot(weights, shares, 1)
    return shares, shares * (log_slopes - np.tensordot(weights, shares * log_slopes, 1)), weights


def lags_needed(radians: float, least: int) -> int:
    """`radians` is the fastest rate that acts on a disturbance, times the delay's standard deviation.

    The number rises by a quarter at a time, so that few tables are made.
    """
    wanted = np.clip(_LAGS_PER_RADIAN * np.nan_to_num(radians), least, _MOST_LAGS)
    return round(least * 1.25 ** np.ceil(np.log(wanted / least) / np.log(1.25)))


def weighted_lags(delay: float, spread: float, rate: float = 0.0) -> Floats:
    """For a simulation, a row of lag and weight for each lag, shortest first. `rate` is as in `lags_needed`."""
    if not spread or not delay:
        return np.array([[delay, 1.0]], float)
    shares, _, weights = spread_lags(spread, lags_needed(rate * delay * spread, _LAGS_TO_SIMULATE))
    return np.column_stack([delay * np.maximum(shares, _SHORTEST), weights])
