"""New data from a model: from its noise, or from its own innovations resampled."""

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.likelihood.marss.kernels.kalman import propagate
from gradmatch.likelihood.marss.model.problem import MarssProblem, Smoothed
from gradmatch.likelihood.marss.model.variances import root


def times(matrices: Floats, vectors: Floats) -> Floats:
    """Each row of `vectors` times its own matrix, or times the only one."""
    return vectors @ matrices[0].T if len(matrices) == 1 else np.einsum("tij,tj->ti", matrices, vectors)


def through(matrix: Floats, variances: Floats) -> Floats:
    """The diagonal of ``M V M'`` for each V, with one M or one for each."""
    return (matrix @ variances * matrix).sum(axis=2)


def _drift(problem: MarssProblem, values: Floats) -> Floats:
    pushes = times(problem.by_row(values, "process")[..., problem.model.sizes[0] :], problem.inputs)
    pushes[0] = values[problem.model.places["x0"]][:, 0]
    return pushes


def signal(problem: MarssProblem, values: Floats, states: Floats) -> Floats:
    """The series without their observation error."""
    return times(problem.by_row(values, "observation"), np.hstack([states, problem.inputs]))


def simulate(problem: MarssProblem, values: Floats, random: np.random.Generator) -> Floats:
    """Series for each of the problem's rows, with the first state in row 0."""

    def noise(key: str, rows: int) -> Floats:
        factors = np.array([root(variance) for variance in problem.by_row(values, key)[-rows:]])
        return times(factors, random.normal(size=(rows, factors.shape[1])))

    rows = len(problem.inputs)
    pushes = _drift(problem, values) + np.vstack([noise("V0", 1), noise("Q", rows - 1)])
    return signal(problem, values, propagate(problem.by_row(values, "B"), pushes)) + noise("R", rows)


def from_innovations(problem: MarssProblem, values: Floats, smoothed: Smoothed, white: Floats) -> Floats:
    """The series whose whitened innovations are `white`: the filter run in reverse (Stoffer and Wall 1991)."""
    b, pushes = problem.by_row(values, "B"), _drift(problem, values)
    pushes[1:] += times(b[1 - len(pushes) :], np.einsum("ti,tij->tj", white, smoothed.gains)[:-1])
    return signal(problem, values, propagate(b, pushes)) + np.einsum("ti,tij->tj", white, smoothed.roots)


def resampled(problem: MarssProblem, white: Floats, random: np.random.Generator) -> Floats:
    """Centred innovations, drawn by rows. A value that the drawn row lacks comes from the rest of its series."""
    seen = problem.observed
    donors = random.choice(np.flatnonzero(seen.any(axis=1)), len(white))
    drawn = np.zeros(white.shape)
    for column in np.flatnonzero(seen.any(axis=0)):
        pool = white[seen[:, column], column]
        drawn[:, column] = np.where(seen[donors, column], white[donors, column], random.choice(pool, len(white)))
        drawn[:, column] -= pool.mean()
    return drawn
