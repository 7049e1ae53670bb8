"""Choosing among parameters that have the same likelihood: rotations of trends, and roots of moving averages."""

import numpy as np
import pandas as pd

from gradmatch.core.arrays import Floats
from gradmatch.core.errors import InputError
from gradmatch.likelihood.marss.fitting.estimate import Estimate
from gradmatch.likelihood.marss.model.problem import MarssProblem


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
        pd.DataFrame(fit.smoothed.states[fit.problem.lead :] @ rotation, fit.problem.data.index(), names),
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


def relabelled(fit: Estimate, params: Floats) -> Floats:
    """A draw in the form that the fit has.

    A trend and its loadings can both change sign, so each is given the sign that it has in the fit.
    """
    model = fit.model
    if not is_factor_model(fit):
        return invertible(fit.problem, params)
    values, at = model.values(params), model.places
    signs = np.where((values[at["Z"]] * fit.values[at["Z"]]).sum(axis=0) < 0, -1, 1)
    values[at["Z"]] *= signs
    for key in ("U", "C", "x0"):
        values[at[key]] *= signs[:, None]
    values[at["V0"]] *= np.outer(signs, signs)
    return _if_allowed(fit.problem, values, params)


def invertible(problem: MarssProblem, params: Floats) -> Floats:
    """A moving average with its roots reflected into the unit circle, as is the convention; other models as they are.

    Weights theta and 1 / theta give the same series. With roots inside, the shocks are the innovations.
    """
    model, (m, n, _) = problem.model, problem.model.sizes
    if m == n or m % n or not model.within("Z").any() or model.slopes:
        return params
    values, at = model.values(params), model.places
    z, q, copies = values[at["Z"]], values[at["Q"]][:n, :n], np.eye(m // n)
    is_average = (
        np.array_equal(values[at["B"]], np.eye(m, k=-n))
        and np.array_equal(z[:, :n], np.eye(n))
        and np.array_equal(values[at["V0"]], np.kron(copies, q))
        and not any(values[at[key]].any() for key in ("U", "C", "x0"))
    )
    if not is_average:
        return params
    weights, variance = z.reshape(n, -1, n).transpose(1, 0, 2).astype(complex), q.astype(complex)
    companion = np.vstack([-z[:, n:], np.eye(m - 2 * n, m - n)])
    outside = [root for root in np.linalg.eigvals(companion) if abs(root) > 1 + 1e-6]
    if not outside:
        return params
    sizes, directions = np.linalg.eigh(variance)
    weights = weights @ (directions * np.sqrt(np.maximum(sizes, 0)))
    for root in outside:
        weights = _reflected(weights, 1 / root)
    variance = weights[0] @ weights[0].conj().T
    values[at["Z"]] = np.hstack(list((weights @ np.linalg.pinv(weights[0])).real))
    values[at["Q"][:n, :n]], values[at["V0"]] = variance.real, np.kron(copies, variance.real)
    return _if_allowed(problem, values, params)


def _reflected(weights: np.ndarray, zero: complex) -> np.ndarray:
    """Weights with the same spectrum, whose polynomial in the lag is singular at ``1 / conj(zero)``, not at `zero`."""
    basis = np.linalg.svd(np.tensordot(zero ** np.arange(len(weights)), weights, 1))[2].conj().T
    turned = weights @ basis
    for series in turned[:, :, -1].T:
        quotient, carried = np.zeros(len(series), complex), 0j
        for lag in range(len(series) - 1, 0, -1):
            quotient[lag - 1] = carried = series[lag] + zero * carried
        series[:] = quotient - np.conj(zero) * np.roll(quotient, 1)
    return turned


def _if_allowed(problem: MarssProblem, values: Floats, otherwise: Floats) -> Floats:
    """The parameters that give these entries, if the model's constraints allow them."""
    params = problem.nearest(values)
    return params if (np.abs(problem.model.values(params) - values) < 1e-7 * problem.entry_units).all() else otherwise
