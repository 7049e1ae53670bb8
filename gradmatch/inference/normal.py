"""The standard normal distribution: the reach of an interval, and log probabilities."""

import numpy as np
from scipy.special import log_ndtr, ndtri

from gradmatch.core.arrays import Floats
from gradmatch.core.checks import number

NORMAL_95 = np.array([0, -1.96, 1.96])  # a centre and its 95% limits, in standard deviations


def normal_quantile(level: float) -> float:
    """How many standard errors reach to either end of an interval of this level."""
    return float(ndtri((1 + number(level, "level", above=0, at_most=0.9999)) / 2))


def log_normal_density(z: Floats) -> Floats:
    return -(z**2 + np.log(2 * np.pi)) / 2


def log_normal_between(lower: Floats, upper: Floats) -> Floats:
    """The log probability that a standard normal lies between two limits, accurate in either tail."""
    near, far = np.where(lower > 0, -lower, upper), np.where(lower > 0, -upper, lower)
    return log_ndtr(near) + np.log(-np.expm1(log_ndtr(far) - log_ndtr(near)))
