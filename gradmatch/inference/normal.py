"""The standard normal distribution: the reach of an interval, and log probabilities."""

import numpy as np
from scipy.special import log_ndtr, ndtri

from gradmatch.core.arrays import Floats
from gradmatch.core.checks import checked_level

Z_95 = 1.96  # the 97.5% point
LOGLIK_95 = 1.92  # half its square: how far a log-likelihood falls at the ends of a 95% interval
NORMAL_95 = np.array([0, -Z_95, Z_95])  # a centre and its 95% limits, in standard deviations


def normal_quantile(level: float) -> float:
    """How many standard errors reach to either end of an interval of this level."""
    return float(ndtri((1 + checked_level(level)) / 2))


def log_normal_density(z: Floats) -> Floats:
    return -(z**2 + np.log(2 * np.pi)) / 2


def log_normal_between(lower: Floats, upper: Floats) -> Floats:
    """The log probability that a standard normal lies between two limits, accurate in either tail."""
    near, far = np.where(lower > 0, -lower, upper), np.where(lower > 0, -upper, lower)
    return log_ndtr(near) + np.log(-np.expm1(log_ndtr(far) - log_ndtr(near)))
