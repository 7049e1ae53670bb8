"""Local polynomial regression in real time.

Around each time of interest a polynomial is fitted by least squares, with weights
``exp(-(dt / bandwidth) ** 2)``. Its constant is the smooth there and its slope the gradient.
"""

from typing import NamedTuple

import numpy as np

from gradmatch.core.arrays import Floats, Indices
from gradmatch.splines.additive import chunks

# In bandwidths. Counts within REACH are a point's neighbours: the first of a regular series has
# the four that a quartic needs. Beyond _WINDOW a weight is below 1e-13 of any neighbour's.
REACH = 4.37
_WINDOW = 7.1


class LocalFit(NamedTuple):
    """Estimates at each time asked for, NaN where it has too few neighbours.

    `gain` is the gradient's standard error for counts with independent errors of one, times the
    bandwidth. It is about 1 inside a regular series. `before` and `after` count the neighbours.
    """

    value: Floats
    slope: Floats
    gain: Floats
    before: Indices
    after: Indices


def local_polynomial(time: Floats, values: Floats, at: Floats, bandwidth: float, degree: int) -> LocalFit:
    """Fit around each of `at`. `time` must increase, and `values` have no NaN."""
    reach = max(REACH, degree + 0.37) * bandwidth
    first, last = np.searchsorted(time, at - reach), np.searchsorted(time, at + reach)
    before = np.searchsorted(time, at, "left") - first
    after = last - np.searchsorted(time, at, "right")
    window = reach + (_WINDOW - REACH) * bandwidth
    start, stop = np.searchsorted(time, at - window), np.searchsorted(time, at + window)
    estimates = np.full((3, len(at)), np.nan)
    usable = np.flatnonzero(last - first > degree)
    widest = int((stop - start).max(initial=1))
    for part in chunks(len(usable), max(1, 100_000 // max(widest, 1))):
        rows = usable[part]
        index = start[rows, None] + np.arange((stop - start)[rows].max())
        inside = index < stop[rows, None]
        index = np.where(inside, index, start[rows, None])
        weights = _weights((time[index] - at[rows, None]) / bandwidth, inside, degree)
        estimates[:2, rows] = np.einsum("ikj,ij->ki", weights, values[index])
        estimates[2, rows] = np.linalg.norm(weights[:, 1], axis=1)
    return LocalFit(estimates[0], estimates[1] / bandwidth, estimates[2], before, after)


def _weights(offset: Floats, inside: np.ndarray, degree: int) -> Floats:
    """What each count contributes to the constant and the slope.

    By QR: the weights span many orders of magnitude, which the normal equations would square.
    """
    root = np.exp(-(offset**2) / 2) * inside
    design = np.empty((*offset.shape, degree + 1))
    design[..., 0] = root
    for power in range(1, degree + 1):
        design[..., power] = design[..., power - 1] * offset
    q, r = np.linalg.qr(design)
    return np.linalg.inv(r)[:, :2] @ q.transpose(0, 2, 1) * root[:, None, :]
