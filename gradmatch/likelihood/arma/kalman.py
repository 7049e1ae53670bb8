"""The Kalman filter of an ARMA process seen with error, for many values of its parameters at once.

The state is Harvey's: ``x' = T x + R e``, where T has the autoregressive coefficients in its first column and ones
above its diagonal, and R is 1 and then the moving-average coefficients. Intervals and forecasts need thousands of
runs, which is why this is not statsmodels' filter; the tests hold it to that one.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gradmatch.core.arrays import Floats, Mask
from gradmatch.core.kernels.elementary import in_place

# Doubling this often sums 1e12 terms, which is enough for a root within 1e-10 of the unit circle.
_DOUBLINGS = 40
# Standard deviations, beyond which the inverse Mills ratio is its asymptote to six figures.
_FAR_TAIL = 35.0


@dataclass(frozen=True)
class ArmaProcess:
    """Each array has a row for each set of parameters. `ar` and `loading` (R) have a column for each state."""

    mean: Floats
    ar: Floats
    loading: Floats  # scaled by the standard deviation of the innovations
    error_variance: Floats

    @cached_property
    def transition(self) -> Floats:
        size = self.ar.shape[1]
        return np.eye(size, k=1) + self.ar[:, :, None] * np.eye(size)[0]

    @cached_property
    def noise(self) -> Floats:
        return self.loading[:, :, None] * self.loading[:, None, :]

    def stationary_covariance(self) -> Floats:
        """The solution of ``P = T P T' + R R'``."""
        if self.ar.shape[1] == 1:
            return self.noise / (1 - self.transition**2)
        total, power = self.noise, self.transition
        for _ in range(_DOUBLINGS):
            total, power = total + power @ total @ power.transpose(0, 2, 1), power @ power
            if not (np.abs(power) > 1e-9).any():
                break
        return total


@dataclass(frozen=True)
class Predictions:
    """For each set of parameters and each value, its prediction from the earlier ones; and the last state."""

    mean: Floats
    variance: Floats
    mean_slope: Floats  # the derivative of each prediction in the process's mean
    state: Floats
    covariance: Floats


def run_filter(process: ArmaProcess, values: Floats, below: Mask, jumps: Floats) -> Predictions:
    """`jumps` are the steps before each value, whole unless there is one state. `below` marks upper limits.

    A negative jump begins another series.
    """
    draws, size = process.ar.shape
    padded = np.zeros((draws, size + 1, size + 1))
    padded[:, :-1, :-1] = process.stationary_covariance()
    parts = (
        np.array(part, float, order="C") for part in (process.mean, process.ar, process.loading, process.error_variance)
    )
    predictions, state = np.empty((3, draws, len(values))), np.zeros((draws, size + 1))
    _filter(values, below, jumps, *parts, padded.copy(), predictions, state, padded, np.zeros((2, size + 1)))
    return Predictions(predictions[0], predictions[1], predictions[2], state[:, :-1], padded[:, :-1, :-1])


@in_place
def _filter(
    values: Floats,
    below: Mask,
    jumps: Floats,
    mean: Floats,
    ar: Floats,
    loading: Floats,
    error_variance: Floats,
    stationary: Floats,
    out: Floats,
    states: Floats,
    covariances: Floats,
    work: Floats,
) -> None:
    """The states carry a last element of zero, which the shift in T brings in."""
    draws, size = ar.shape
    ones, first = work[0], work[1]  # the state of a series of ones; P's first row
    for d in range(draws):
        x, p, a, r = states[d], covariances[d], ar[d], loading[d]
        for t in range(len(values)):
            for i in range(size if t == 0 or jumps[t] < 0 else 0):
                x[i], ones[i] = 0.0, 0.0
                for j in range(size):
                    p[i, j] = stationary[d, i, j]
            if size == 1 and jumps[t] > 0:
                kept = a[0] if jumps[t] == 1 else a[0] ** jumps[t]
                x[0], ones[0] = kept * x[0], kept * ones[0]
                p[0, 0] = kept**2 * p[0, 0] + r[0] ** 2 * (1 - kept**2) / (1 - a[0] ** 2)
            for _ in range(int(jumps[t]) if size > 1 else 0):
                level, unit = x[0], ones[0]
                for i in range(size):
                    first[i] = p[0, i]
                for i in range(size):
                    x[i], ones[i] = a[i] * level + x[i + 1], a[i] * unit + ones[i + 1]
                    for j in range(size):
                        moved = a[i] * (a[j] * first[0] + first[j + 1]) + a[j] * first[i + 1] + p[i + 1, j + 1]
                        p[i, j] = moved + r[i] * r[j]
            variance = max(p[0, 0] + error_variance[d], 1e-300)
            out[0, d, t], out[1, d, t], out[2, d, t] = mean[d] + x[0], variance, 1 - ones[0]
            innovation, unit, learnt = values[t] - mean[d] - x[0], 1 - ones[0], 1.0
            if below[t]:
                # The Tobit update: the state is given the mean and variance that it has once the value is truncated.
                z = max(innovation / math.sqrt(variance), -_FAR_TAIL)
                mills = math.sqrt(2 / math.pi) * math.exp(-z * z / 2) / math.erfc(-z / math.sqrt(2))
                innovation, learnt = -mills * math.sqrt(variance), mills * (mills + z)
            for i in range(size):
                first[i] = p[0, i]
            for i in range(size):
                gain = first[i] / variance
                x[i], ones[i] = x[i] + gain * innovation, ones[i] + gain * unit
                for j in range(size):
                    p[i, j] -= learnt * gain * first[j]
