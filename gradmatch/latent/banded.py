"""Compiled loops for least squares with a banded normal matrix.

Each row involves a few states: row i has the coefficients ``weights[i]`` on the states ``index[i]``, among
which one may appear twice. The normal matrix and its Cholesky factor are kept as LAPACK's lower band, with a
row for each state. An index that is made unsigned is spared the test for counting from the end.
"""

from numba import uintp

from gradmatch.core.arrays import Floats, Indices
from gradmatch.core.kernels.compiling import compiler

kernel = compiler(error_model="numpy", fastmath={"contract"}, _nrt=False)


@kernel
def add_normal_matrix(index: Indices, weights: Floats, band: Floats) -> None:
    for i in range(len(index)):
        for a in range(index.shape[1]):
            for b in range(index.shape[1] if weights[i, a] else 0):
                if index[i, b] >= index[i, a]:
                    band[uintp(index[i, a]), uintp(index[i, b] - index[i, a])] += weights[i, a] * weights[i, b]


@kernel
def regress(index: Indices, weights: Floats, factor: Floats, columns: Floats, solved: Floats) -> None:
    """Regress each column on the states. `solved` starts at zero and gets the coefficients; `columns` the residuals."""
    (states, width), size = factor.shape, columns.shape[1]
    for i in range(len(index)):
        for a in range(index.shape[1]):
            state, weight = uintp(index[i, a]), weights[i, a]
            for k in range(size if weight else 0):
                solved[state, k] += weight * columns[i, k]
    for j in range(states):
        scale = 1 / factor[j, 0]
        for k in range(size):
            solved[j, k] *= scale
        for d in range(1, min(width, states - j)):
            later, weight = uintp(j + d), factor[j, d]
            for k in range(size):
                solved[later, k] -= weight * solved[j, k]
    for j in range(states - 1, -1, -1):
        state, scale = uintp(j), 1 / factor[j, 0]
        for d in range(1, min(width, states - j)):
            later, weight = uintp(j + d), factor[state, d]
            for k in range(size):
                solved[state, k] -= weight * solved[later, k]
        for k in range(size):
            solved[state, k] *= scale
    for i in range(len(index)):
        for a in range(index.shape[1]):
            state, weight = uintp(index[i, a]), weights[i, a]
            for k in range(size if weight else 0):
                columns[i, k] -= weight * solved[state, k]


@kernel
def invert(factor: Floats, inverse: Floats, row: Floats) -> None:
    """Fill in the inverse within the band, by Takahashi's recursion.

    Entry (i, j) goes to ``[i, width + j - i]``, so that both triangles are at hand. `row` is workspace.
    """
    states, width = factor.shape[0], factor.shape[1] - 1
    for i in range(states - 1, -1, -1):
        reach, scale = min(width, states - 1 - i), 1 / factor[i, 0]
        for e in range(reach):
            row[e] = 0.0
        for d in range(reach):
            weight, later, first = factor[i, d + 1] * scale, uintp(i + d + 1), uintp(width - d)
            for e in range(reach):
                row[e] -= weight * inverse[later, first + uintp(e)]
        diagonal = scale
        for e in range(reach):
            inverse[i, width + e + 1] = inverse[i + e + 1, width - e - 1] = row[e]
            diagonal -= factor[i, e + 1] * row[e]
        inverse[i, width] = diagonal * scale


@kernel
def add_covariances(index: Indices, weights: Floats, inverse: Floats, out: Floats) -> None:
    """Of each row's combination of states with each state in it."""
    width = inverse.shape[1] // 2
    for i in range(len(index)):
        for b in range(index.shape[1]):
            state, weight = index[i, b], weights[i, b]
            for a in range(index.shape[1] if weight else 0):
                out[i, a] += weight * inverse[uintp(state), uintp(width + index[i, a] - state)]


@kernel
def rotate_in(
    index: Indices, weights: Floats, order: Indices, band: Floats, values: Floats, row: Floats, kept: Floats
) -> None:
    """Rotate the rows, in `order`, into a triangular factor, and leave in `values` what each cannot be fitted by.

    `band` starts at zero, and its last columns hold the rotated values. `row` is workspace, and starts at zero.
    `kept` starts at one, and gets the weight that each row's own value has in what is left of it.
    """
    width = band.shape[1] - values.shape[1]
    for i in order:
        first, last = len(band), 0
        for a in range(index.shape[1]):
            if weights[i, a]:
                row[index[i, a]] += weights[i, a]
                first, last = min(first, index[i, a]), max(last, index[i, a])
        j = first
        while j <= last:
            if row[j]:
                length = (band[j, 0] ** 2 + row[j] ** 2) ** 0.5
                cosine, sine = band[j, 0] / length, row[j] / length
                for d in range(width):
                    band[j, d], row[j + d] = (
                        cosine * band[j, d] + sine * row[j + d],
                        cosine * row[j + d] - sine * band[j, d],
                    )
                    last = max(last, j + d) if row[j + d] else last
                row[j] = 0.0
                kept[i] *= cosine
                for k in range(values.shape[1]):
                    band[j, width + k], values[i, k] = (
                        cosine * band[j, width + k] + sine * values[i, k],
                        cosine * values[i, k] - sine * band[j, width + k],
                    )
            j += 1
