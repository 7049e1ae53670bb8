"""Tables read off the smoother: matrices, states, residuals and rotated factors."""

import numpy as np
import pandas as pd

from gradmatch.core.arrays import Floats
from gradmatch.core.checks import one_of
from gradmatch.core.errors import InputError
from gradmatch.likelihood.marss.fitting.estimate import Estimate
from gradmatch.likelihood.marss.model.simulation import times
from gradmatch.likelihood.marss.model.structure import MATRICES

KINDS = ("innovation", "observation", "state")


def tidy(
    index: pd.Index, label: str, names: list[str], value: str, mean: Floats, variance: Floats, z: float
) -> pd.DataFrame:
    mean, error = mean[-len(index) :].ravel("F"), np.sqrt(np.maximum(variance[-len(index) :], 0)).ravel("F")
    columns = {"time": np.tile(index, len(names)), label: np.repeat(names, len(index))}
    return pd.DataFrame(columns | {value: mean, "se": error, "lower": mean - z * error, "upper": mean + z * error})


def matrices(fit: Estimate) -> dict[str, pd.DataFrame]:
    places = fit.model.places
    return {key: pd.DataFrame(fit.values[places[key]], *fit.model.axes(key)) for key in MATRICES if places[key].size}


def matrix_by_time(fit: Estimate, key: str) -> Floats:
    stack = fit.problem.by_row(fit.values, one_of(key, "matrix", matrices(fit)))
    return np.broadcast_to(stack, (len(fit.problem.y), *stack.shape[1:]))[fit.problem.lead :].copy()


def states(fit: Estimate) -> pd.DataFrame:
    smoothed = fit.smoothed.states[fit.problem.lead :].copy()
    return pd.DataFrame(smoothed, fit.problem.data.index(), fit.model.labels["state"])


def through(matrix: Floats, variances: Floats) -> Floats:
    """The diagonal of ``M V M'`` for each V, with one M or one for each."""
    return (matrix @ variances * matrix).sum(axis=2)


def residuals(fit: Estimate, kind: str) -> pd.DataFrame:
    problem, smoothed = fit.problem, fit.smoothed
    noise = problem.by_row(fit.values, "Q" if kind == "state" else "R")
    # A variance of zero has no residual. Rows are scaled so that a tiny one does not underflow.
    noise = noise / np.maximum(np.abs(noise).max(axis=2, keepdims=True), 1e-300)
    if kind == "innovation":
        error, variance = np.einsum("ti,tij->tj", smoothed.white, smoothed.roots), (smoothed.roots**2).sum(axis=1)
    elif kind == "observation":
        error, variance = times(noise, smoothed.smoothing_errors), through(noise, smoothed.precisions)
    else:
        error, variance = times(noise, smoothed.slopes), through(noise, smoothed.curvatures)
        variance[0] = 0
    defined = (variance > 0) & (True if kind == "state" else problem.observed)
    scaled = np.where(defined, error, np.nan) / np.sqrt(np.where(defined, variance, 1))
    names = fit.model.labels["state" if kind == "state" else "series"]
    return pd.DataFrame(scaled[problem.lead :], problem.data.index(), names)


def is_factor_model(fit: Estimate) -> bool:
    """Whether the loadings are estimated, for states that are independent and alike."""
    model = fit.model
    identity = np.eye(model.sizes[0])
    alike = all(np.array_equal(block, block[0, 0] * identity) for block in (fit.values[model.places[k]] for k in "BQ"))
    return alike and bool(model.within("Z").any()) and not model.slopes


def factors(fit: Estimate) -> tuple[pd.DataFrame, pd.DataFrame]:
    if not is_factor_model(fit):
        raise InputError(
            'Only a factor model can be rotated: B and Q "identity", and Z estimated. See the form "factors".'
        )
    loadings = fit.values[fit.model.places["Z"]]
    rotation = varimax(loadings)
    rotation = rotation[:, np.argsort(-((loadings @ rotation) ** 2).sum(axis=0))]
    rotation *= np.where(((loadings @ rotation) ** 3).sum(axis=0) < 0, -1, 1)
    names = [f"trend {k + 1}" for k in range(len(rotation))]
    return (
        pd.DataFrame(loadings @ rotation, fit.model.labels["series"], names),
        pd.DataFrame(states(fit).to_numpy() @ rotation, fit.problem.data.index(), names),
    )


def varimax(loadings: Floats) -> Floats:
    """The rotation that most spreads the squared loadings, with each row first scaled to length 1 (Kaiser 1958).

    Each pair of columns has its best angle in closed form, so unlike a gradient method this cannot rest on a minimum.
    """
    rows = loadings / np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True), 1e-300)
    rotation = np.eye(loadings.shape[1])
    for _ in range(200):
        largest = 0.0
        for pair in np.transpose(np.triu_indices(len(rotation), 1)):
            squares = (rows @ rotation[:, pair] @ [1, 1j]) ** 2
            angle = np.angle(np.sum((squares - squares.mean()) ** 2)) / 4
            rotation[:, pair] = rotation[:, pair] @ [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
            largest = max(largest, abs(angle))
        if largest < 1e-10:
            break
    return rotation
