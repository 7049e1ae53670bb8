"""The likelihood as a function of a point, and a quasi-Newton (BFGS) climb on it.

Both are compiled, because a search or a bootstrap makes thousands of fits and SciPy's optimisers
would spend longer between evaluations than in them, holding the lock that threads need.
"""

from typing import Any, NamedTuple

import numpy as np

from gradmatch.core.arrays import Floats, Indices
from gradmatch.core.kernels.elementary import helper, kernel
from gradmatch.likelihood.marss.kernels.kalman import backward, forward, move_to_row, unpack
from gradmatch.likelihood.marss.kernels.products import copy_into, keep_loops_rolled
from gradmatch.likelihood.marss.kernels.views import zeros


class KalmanInputs(NamedTuple):
    """The data and the model as plain arrays. See `MarssModel.terms` and `Coordinates.terms`."""

    states: int
    y: Floats
    inputs: Floats
    varying: Indices
    deviations: Floats
    fixed: Floats
    place: Indices
    owner: Indices
    weight: Floats
    target: Indices
    first: Indices
    second: Indices
    factor: Floats
    guarded: bool


@helper
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@helper
def _times(symmetric: Floats, vector: Floats, out: Floats) -> None:
    for j in range(len(out)):
        out[j] = 0.0
    for i in range(len(vector)):
        row, scale = symmetric[i], vector[i]
        for j in range(len(out)):
            out[j] += scale * row[j]


@helper
def _update(metric: Floats, step: Floats, change: Floats, secant: float, image: Floats) -> None:
    """The BFGS update, for a step over which the gradient fell by `change`. `image` is workspace."""
    _times(metric, change, image)
    stretch = (1 + _dot(change, image) / secant) / 2
    for i in range(len(image)):
        image[i] = (stretch * step[i] - image[i]) / secant
    for i in range(len(image)):
        row = metric[i]
        for j in range(len(row)):
            row[j] += step[i] * image[j] + image[i] * step[j]


@helper
def _is_valid(variance: Any, left: Any) -> bool:
    """`left` is workspace."""
    keep_loops_rolled()
    copy_into(left, variance)
    for j in range(len(variance)):
        if left[j, j] < -1e-9 * abs(variance[j, j]):
            return False
        pivot = max(left[j, j], 1e-9 * variance[j, j], 1e-300)
        for i in range(j + 1, len(variance)):
            for k in range(j + 1, len(variance)):
                left[i, k] -= left[i, j] * left[j, k] / pivot
    return True


@kernel
def loglik_and_score(likelihood: KalmanInputs, point: Floats, at_least: float) -> tuple[float, Floats]:
    """The log-likelihood and, unless it is not above `at_least`, its gradient."""
    keep_loops_rolled()
    s, size = likelihood, len(point)
    extended, params, values = np.zeros(size + 1), np.zeros(size), s.fixed.copy()
    for i in range(size + 1):
        extended[i] = point[i] if i < size else 1.0
    for i in range(len(s.target)):
        params[s.target[i]] += s.factor[i] * extended[s.first[i]] * extended[s.second[i]]
    for i in range(len(s.place)):
        values[s.place[i]] += s.weight[i] * params[s.owner[i]]
    slopes, gradient = np.zeros(size), np.zeros(size + 1)
    current, left = values.copy(), zeros(s.states + s.y.shape[1], s.states + s.y.shape[1])
    for t in range(s.guarded * (len(s.y) if len(s.varying) else 1)):
        move_to_row(current, values, s.varying, s.deviations, t)
        _, _, q, r, _, v0 = unpack(current, s.states, s.y.shape[1], s.inputs.shape[1])
        if not (_is_valid(q, left) and _is_valid(r, left) and _is_valid(v0, left)):
            return -np.inf, slopes
    filtered = forward(values, s.states, s.y, s.inputs, s.varying, s.deviations)
    if not filtered[0] > at_least:
        return filtered[0], slopes
    keep = np.bool_(False)  # for a bare False, numba would compile the smoother a second time
    score = backward(values, s.states, s.inputs, s.varying, s.deviations, filtered, keep)[0]
    for i in range(len(s.place)):
        slopes[s.owner[i]] += s.weight[i] * score[s.place[i]]
    for i in range(len(s.target)):
        gradient[s.first[i]] += s.factor[i] * extended[s.second[i]] * slopes[s.target[i]]
        gradient[s.second[i]] += s.factor[i] * extended[s.first[i]] * slopes[s.target[i]]
    return (filtered[0] if np.isfinite(_dot(gradient, gradient)) else -np.inf), gradient[:size]


@kernel
def bfgs(likelihood: KalmanInputs, start: Floats, metric: Floats, steps: int, tolerance: float) -> Any:
    """Climb until the next step promises less than `tolerance`.

    `metric` is a guess at the inverse of the curvature. The climb stays within its range, so a
    coordinate whose row is zero is held.

    Returns
    -------
    point, loglik, metric
    expected_gain : float
        What the next step would be expected to gain.
    """
    keep_loops_rolled()
    point, metric = start.copy(), metric.copy()
    loglik, gradient = loglik_and_score(likelihood, point, -np.inf)
    expected_gain, length, direction, image = np.inf, 1.0, np.zeros(len(point)), np.zeros(len(point))
    for step in range(steps + 1 if loglik > -np.inf else 0):
        _times(metric, gradient, direction)
        slope = _dot(gradient, direction)
        expected_gain = slope / 2
        if step == steps or not expected_gain > tolerance:
            break
        # Bracket a step that rises enough and leaves a flatter slope (Wolfe's conditions).
        low, high, length = 0.0, np.inf, min(1.0, 4 * length)
        best = (point, loglik, gradient)
        for _ in range(40):
            trial, enough = point.copy(), loglik + 1e-4 * length * slope
            for i in range(len(trial)):
                trial[i] += length * direction[i]
            value, slopes = loglik_and_score(likelihood, trial, enough)
            if value > enough:
                low, best = length, (trial, value, slopes)
                if _dot(slopes, direction) < 0.9 * slope or high < 1.5 * low:
                    break
                length = min(4 * length, (length + high) / 2)
            else:
                high, top = length, slope * length**2 / (2 * (loglik + slope * length - value))
                length = (low + high) / 2 if low else min(max(top, 0.1 * length), 0.5 * length)
        if not low:
            break
        change = gradient
        point, loglik, gradient = best
        for i in range(len(change)):
            change[i] -= gradient[i]
            direction[i] *= low
        secant = _dot(direction, change)
        if secant > 0:
            _update(metric, direction, change, secant, image)
    return point, loglik, metric, expected_gain
