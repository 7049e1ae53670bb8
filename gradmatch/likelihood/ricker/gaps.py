"""The likelihood across a gap, by carrying the density of the log size over a grid.

Each step is ``z' = m(z) + shift + noise``. A run starts at a count, crosses steps that were missed or
below the detection limit, and ends at the next count. The grid is Gauss-Legendre panels of equal
length along the curve m, so it is fine wherever a small change in z moves the next step far. The
backward pass gives the exact derivatives.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gradmatch.core.arrays import Floats, Indices, Mask
from gradmatch.core.kernels.elementary import exp, helper, kernel

_ORDER = 12  # nodes in a panel, with which the likelihood agrees with adaptive quadrature to 1e-7
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(_ORDER)
# A panel's length along the curve, in standard deviations of the noise; and its greatest width where the curve bends.
_PANEL, _LONGEST_PANEL = 5.0, 3.0
# Where growth changes by less than this for each log unit, the curve is as good as straight for the quadrature.
_STRAIGHT = 1e-3
_MAX_PANELS = 4000  # which bounds the memory and the time of one pass
# Noise of e^20 a step is a search's overshoot. It would link every node with every other, and take minutes.
_MAX_SIGMA = 20.0
_LOG_ROOT_2_PI = 0.5 * math.log(2 * math.pi)
# Noise is followed out to a chance of exp(-this), relative to that of the count that ends the run.
_DEPTH, _MAX_DEPTH = 23.0, 690.0
_FAR = 40.0  # standard deviations, beyond which the normal density underflows


def grid(mean: Callable[[Floats], Floats], low: float, high: float, sigma: float, limit: float, reach: float) -> Any:
    """Nodes and weights from `low` to `high`, with an edge at `limit`; None if too many are needed.

    Where the next step's mean is more than `reach` outside the grid, it need not be resolved.
    """
    panel = min(_PANEL * sigma, _LONGEST_PANEL)
    if not ((high - low) / panel < _MAX_PANELS and sigma < _MAX_SIGMA):
        return None
    z = np.linspace(low, high, 50 + int(20 * (high - low) / panel))
    means, spacing = mean(z), z[1] - z[0]
    rises = np.diff(np.clip(means, low - reach, high + reach))
    widths = np.where(np.abs(np.diff(means - z)) < _STRAIGHT * spacing, _PANEL * sigma, panel)
    panels = np.concatenate([[0], np.cumsum(np.hypot(spacing / widths, rises / (_PANEL * sigma)))])
    if not panels[-1] < _MAX_PANELS:
        return None
    edges = np.interp(np.linspace(0, panels[-1], 2 + int(panels[-1])), panels, z)
    edges = np.sort(np.append(edges, limit)) if low < limit < high else edges
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + _NODES)).ravel(), (half * _WEIGHTS).ravel()


@helper
def _ending(low: float, high: float, mean: float, sigma: float) -> tuple[float, float, float]:
    """The chance of lying between two limits, or the density if they are equal; and slopes in mean and log sigma."""
    a, b = min(max((low - mean) / sigma, -_FAR), _FAR), min(max((high - mean) / sigma, -_FAR), _FAR)
    at_a, at_b = exp(-a * a / 2 - _LOG_ROOT_2_PI), exp(-b * b / 2 - _LOG_ROOT_2_PI)
    if low == high:
        return at_b / sigma, at_b * b / sigma**2, at_b * (b * b - 1) / sigma
    side = (1 if a > 0 else -1) / math.sqrt(2)  # the nearer tail keeps its digits
    return abs(math.erfc(side * a) - math.erfc(side * b)) / 2, (at_a - at_b) / sigma, a * at_a - b * at_b


@helper
def _place(nodes: Floats, value: float) -> int:
    """As `np.searchsorted`, which is slow to compile."""
    low, high = 0, len(nodes)
    while low < high:
        middle = (low + high) >> 1
        low, high = (low, middle) if nodes[middle] >= value else (middle + 1, high)
    return low


@helper
def _band(nodes: Floats, centre: float, reach: float, top: Any) -> Any:
    return _place(nodes, centre - reach), min(_place(nodes, centre + reach), top)


@kernel
def cross(
    runs: Indices,
    limits: Floats,
    below: Mask,
    first_means: Floats,
    shifts: Floats,
    sigma: float,
    nodes: Floats,
    weights: Floats,
    node_means: Floats,
    limit: float,
) -> Any:
    """The likelihood of each run, a row of `runs` being its first and last step.

    A row of `limits` holds the least and greatest log size that a step's count stands for.

    Returns
    -------
    conditional
        For each step that is scored, the log density of its log count or the log chance of being below.
    first_slopes, node_slopes, shift_slopes, sigma_slope
        The derivatives of their sum in `first_means`, `node_means`, `shifts` and log sigma.
    edge : float
        The largest chance, given the counts, that a step lay in an outermost panel.
    """
    size, longest = len(nodes), 1
    for run in range(len(runs)):
        longest = max(longest, runs[run, 1] - runs[run, 0])
    conditional, shift_slopes, first_slopes = np.zeros(len(shifts)), np.zeros(len(shifts)), np.zeros(len(runs))
    # The run's first count is one more node, after the grid's own.
    means, slopes, later, earlier = np.zeros(size + 1), np.zeros(size + 1), np.zeros(size + 1), np.zeros(size + 1)
    for i in range(size):
        means[i] = node_means[i]
    masses, totals, terms = np.zeros((longest, size + 1)), np.zeros(longest), np.zeros(size)
    under, scale, sigma_slope, edge = _place(nodes, limit), exp(-_LOG_ROOT_2_PI) / sigma, 0.0, 0.0
    for run in range(len(runs)):
        start, end = runs[run, 0], runs[run, 1]
        low, high = limits[end, 0], limits[end, 1]
        means[size], slopes[size], depth, last = first_means[run], 0.0, _DEPTH + 3, end - start - 1
        while True:
            reach, floor, surprise = sigma * math.sqrt(2 * depth), exp(-depth), 0.0
            masses[0, size] = totals[0] = 1.0
            for k in range(1, last + 1):
                now, top = masses[k], under if below[start + k] else size
                for j in range(size):
                    now[j] = 0.0
                for i in range(size + 1):
                    if masses[k - 1, i] > floor:
                        centre, mass = means[i] + shifts[start + k], masses[k - 1, i]
                        a, b = _band(nodes, centre, reach, top)
                        near, into = nodes[a:b], now[a:b]
                        for j in range(len(near)):
                            into[j] += mass * exp(-0.5 * ((near[j] - centre) * (1 / sigma)) ** 2)
                total = 0.0
                for j in range(size):
                    now[j] *= weights[j] * scale
                    total += now[j]
                totals[k] = max(total, 1e-300) if below[start + k] else 1.0
                for j in range(size):
                    now[j] /= totals[k]
                conditional[start + k] = math.log(totals[k])
                surprise -= conditional[start + k]
            ending = 0.0
            for i in range(size + 1):
                if masses[last, i] > floor:
                    ending += masses[last, i] * _ending(low, high, means[i] + shifts[end], sigma)[0]
            surprise -= math.log(max(ending if low < high else ending * sigma, 1e-300))
            if depth >= min(_DEPTH + surprise, _MAX_DEPTH):
                break
            depth = min(_DEPTH + 3 + surprise, 3 * depth, _MAX_DEPTH)
        if not ending > 1e-290:
            conditional[end], edge = -np.inf, 1.0
            continue
        conditional[end] = math.log(ending)

        for k in range(last, -1, -1):
            step, outer = start + k + 1, 0.0
            top = under if below[step] else size
            for i in range(size + 1):
                mass, value, slope, spread = masses[k, i], 0.0, 0.0, 0.0
                centre = means[i] + shifts[step]
                if mass > floor and k == last:
                    value, slope, spread = _ending(low, high, centre, sigma)
                    value, slope, spread = value / ending, slope / ending, spread / ending
                elif mass > floor:
                    a, b = _band(nodes, centre, reach, top)
                    near, ahead = nodes[a:b], later[a:b]
                    for j in range(len(near)):
                        terms[j] = ahead[j] * exp(-0.5 * ((near[j] - centre) * (1 / sigma)) ** 2)
                    for j in range(len(near)):
                        value += terms[j]
                        slope += terms[j] * (near[j] - centre)
                        spread += terms[j] * (near[j] - centre) ** 2
                    slope, spread = slope / sigma**2, spread / sigma**2 - value
                earlier[i] = value * weights[i] * scale / totals[k] if i < size else 0.0
                slopes[i] += mass * slope
                shift_slopes[step] += mass * slope
                sigma_slope += mass * spread
                outer += mass * value if i < _ORDER or size - _ORDER <= i < size else 0.0
            later, earlier, edge = earlier, later, max(edge, outer)
        first_slopes[run] = slopes[size]
    return conditional, first_slopes, slopes[:size], shift_slopes, sigma_slope, edge
