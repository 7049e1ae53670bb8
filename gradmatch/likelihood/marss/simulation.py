"""New data from a model: from its noise, or from its own innovations resampled."""

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.likelihood.marss.kalman import propagate
from gradmatch.likelihood.marss.model import Model
from gradmatch.likelihood.marss.problem import Problem, Smoothed
from gradmatch.likelihood.marss.variances import root


def _drift(model: Model, values: Floats, inputs: Floats) -> Floats:
    pushes = inputs @ values[model.places["process"]][:, model.sizes[0] :].T
    pushes[0] = values[model.places["x0"]][:, 0]
    return pushes


def signal(model: Model, values: Floats, states: Floats, inputs: Floats) -> Floats:
    """The series without their observation error."""
    return np.hstack([states, inputs]) @ values[model.places["observation"]].T


def simulate(model: Model, values: Floats, inputs: Floats, random: np.random.Generator) -> tuple[Floats, Floats]:
    """States and series, with the first state in row 0."""

    def noise(key: str, rows: int) -> Floats:
        factor = root(values[model.places[key]])
        return random.normal(size=(rows, len(factor))) @ factor.T

    pushes = _drift(model, values, inputs) + np.vstack([noise("V0", 1), noise("Q", len(inputs) - 1)])
    states = propagate(values[model.places["B"]], pushes)
    return states, signal(model, values, states, inputs) + noise("R", len(inputs))


def from_innovations(problem: Problem, values: Floats, smoothed: Smoothed, white: Floats) -> Floats:
    """The series whose whitened innovations are `white`: the filter run in reverse (Stoffer and Wall 1991)."""
    b, pushes = values[problem.model.places["B"]], _drift(problem.model, values, problem.inputs)
    pushes[1:] += np.einsum("ti,tij->tj", white, smoothed.gains)[:-1] @ b.T
    predicted = signal(problem.model, values, propagate(b, pushes), problem.inputs)
    return predicted + np.einsum("ti,tij->tj", white, smoothed.roots)


def resampled(problem: Problem, white: Floats, random: np.random.Generator) -> Floats:
    """Centred innovations, drawn by rows. A value that the drawn row lacks comes from the rest of its series."""
    seen = problem.observed
    donors = random.choice(np.flatnonzero(seen.any(axis=1)), len(white))
    drawn = np.zeros(white.shape)
    for column in np.flatnonzero(seen.any(axis=0)):
        pool = white[seen[:, column], column]
        drawn[:, column] = np.where(seen[donors, column], white[donors, column], random.choice(pool, len(white)))
        drawn[:, column] -= pool.mean()
    return drawn
