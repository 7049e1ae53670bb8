"""Compiled loops of the refinement.

Each equation involves a few states: row i has the coefficients ``weights[i]`` on the states
``index[i]``. The normal matrix is then banded, and is kept as LAPACK's lower band, a row for each state.
"""

from typing import Any

import numpy as np

from gradmatch.core.arrays import Floats, Indices
from gradmatch.dynamics.elementary import kernel


@kernel
def curve_at(breaks: Floats, cubics: Floats, coefficients: Floats, x: Floats, order: int, shares: Floats) -> Any:
    """A spline through the origin, continued as straight lines, at each row's quadrature points `x`.

    ``cubics[k, j]`` is B-spline ``k + j`` on piece k, in powers of the distance from its start.
    Returns the value, slope and curvature at each point; and for each row, the sum over its points of
    `shares` times every basis function (`order` 0) or its slope (`order` 1).
    """
    values, design = np.zeros((3, len(x), x.shape[1])), np.zeros((len(x), len(coefficients)))
    piece = 0
    for i in range(len(x)):
        for q in range(x.shape[1]):
            inside = min(max(x[i, q], 0.0), breaks[-1])
            while piece > 0 and inside < breaks[piece]:
                piece -= 1
            while piece < len(cubics) - 1 and inside >= breaks[piece + 1]:
                piece += 1
            u = inside - breaks[piece]
            for j in range(0 if piece else 1, 4):
                c0, c1, c2, c3 = cubics[piece, j, 0], cubics[piece, j, 1], cubics[piece, j, 2], cubics[piece, j, 3]
                slope, own = c1 + u * (2 * c2 + 3 * u * c3), coefficients[piece + j - 1]
                value = c0 + u * (c1 + u * (c2 + u * c3)) + slope * (x[i, q] - inside)
                design[i, piece + j - 1] += shares[i, q] * (slope if order else value)
                values[0, i, q] += own * value
                values[1, i, q] += own * slope
                values[2, i, q] += own * (2 * c2 + 6 * u * c3) if inside == x[i, q] else 0.0
    return values, design


@kernel
def normal_band(index: Indices, weights: Floats, states: int, width: int) -> Floats:
    band = np.zeros((states, width + 1))
    for i in range(len(index)):
        for a in range(index.shape[1]):
            for b in range(index.shape[1]):
                if index[i, a] >= index[i, b]:
                    band[index[i, b], index[i, a] - index[i, b]] += weights[i, a] * weights[i, b]
    return band


@kernel
def take_out(index: Indices, weights: Floats, factor: Floats, columns: Floats) -> tuple[Floats, Floats]:
    """Regress each column on the states. Returns the coefficients and what is left of the columns."""
    (states, width), size = factor.shape, columns.shape[1]
    solved, left = np.zeros((states, size)), columns.copy()
    for i in range(len(index)):
        for a in range(index.shape[1]):
            state, weight = index[i, a], weights[i, a]
            for k in range(size if weight else 0):
                solved[state, k] += weight * columns[i, k]
    own = np.empty(size)
    for j in range(states):
        for k in range(size):
            own[k] = solved[j, k] = solved[j, k] * (1 / factor[j, 0])
        for d in range(1, min(width, states - j)):
            weight = factor[j, d]
            for k in range(size):
                solved[j + d, k] -= weight * own[k]
    for j in range(states - 1, -1, -1):
        for k in range(size):
            own[k] = solved[j, k]
        for d in range(1, min(width, states - j)):
            weight = factor[j, d]
            for k in range(size):
                own[k] -= weight * solved[j + d, k]
        for k in range(size):
            solved[j, k] = own[k] * (1 / factor[j, 0])
    for i in range(len(index)):
        for a in range(index.shape[1]):
            state, weight = index[i, a], weights[i, a]
            for k in range(size if weight else 0):
                left[i, k] -= weight * solved[state, k]
    return solved, left


@kernel
def inverse_band(factor: Floats) -> Floats:
    """The inverse within the band, from the Cholesky factor (Takahashi's recursion).

    Entry (i, j) is at ``[i, width + j - i]``, so that both triangles are at hand.
    """
    states, width = factor.shape[0], factor.shape[1] - 1
    inverse, row = np.zeros((states, 2 * width + 1)), np.empty(width)
    for i in range(states - 1, -1, -1):
        reach, scale = min(width, states - 1 - i), 1 / factor[i, 0]
        row[:] = 0.0
        for d in range(reach):
            weight, other = factor[i, d + 1] * scale, inverse[i + d + 1, width - d :]
            for e in range(reach):
                row[e] -= weight * other[e]
        diagonal = scale
        for e in range(reach):
            inverse[i, width + e + 1] = inverse[i + e + 1, width - e - 1] = row[e]
            diagonal -= factor[i, e + 1] * row[e]
        inverse[i, width] = diagonal * scale
    return inverse


@kernel
def covariances(index: Indices, weights: Floats, inverse: Floats) -> Floats:
    """Of each row's combination of states with each state in it."""
    width, out = inverse.shape[1] // 2, np.zeros(weights.shape)
    for i in range(len(index)):
        for a in range(index.shape[1]):
            for b in range(index.shape[1]):
                out[i, a] += weights[i, b] * inverse[index[i, a], width + index[i, b] - index[i, a]]
    return out


@kernel
def autoregression(noise: Floats, memory: float) -> Floats:
    out = noise.copy()
    for t in range(1, len(out)):
        for k in range(out.shape[1]):
            out[t, k] = memory * out[t - 1, k] + np.sqrt(1 - memory**2) * noise[t, k]
    return out
