"""The EM algorithm under linear constraints.

The expected complete-data log-likelihood has the same gradient as the true one, which the smoother
gives, and a curvature known in closed form. It is quadratic in the means, so one Newton step
maximises it; for the usual variance patterns one scoring step does. Other patterns' steps are halved
until they gain. A parameter that acts where there is no noise cannot be moved this way, so it takes
quasi-Newton steps on the likelihood itself (the ECME algorithm). No step lowers the likelihood.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.likelihood.marss.kernels.quasi_newton import bfgs
from gradmatch.likelihood.marss.model.entries import VARIANCES
from gradmatch.likelihood.marss.model.problem import MarssProblem, Smoothed

# Each block of coefficients, and the variance of the noise beside it.
_EQUATIONS = {"process": "Q", "observation": "R", "x0": "V0"}


def _regressor_moments(problem: MarssProblem, smoothed: Smoothed) -> dict[str, Floats]:
    """For each equation, the expected sum of squares and products of what its coefficients multiply."""
    x, inputs, m = smoothed.states, problem.inputs, smoothed.states.shape[1]
    moments = {"x0": np.ones((1, 1))}
    for key, rows, given in (("process", slice(-1), inputs[1:]), ("observation", slice(problem.lead, None), None)):
        both = np.hstack([x[rows], inputs[rows] if given is None else given])
        moments[key] = both.T @ both
        moments[key][:m, :m] += smoothed.state_variances[rows].sum(axis=0)
    return moments


def _draws(problem: MarssProblem) -> dict[str, int]:
    return {"Q": len(problem.y) - 1, "R": len(problem.y) - problem.lead, "V0": 1}


def _information(problem: MarssProblem, blocks: Mapping[str, tuple[Floats, Floats]]) -> Floats:
    """The parameters' information, where that of each block's entries is the Kronecker product of two matrices."""
    model = problem.model
    total, rank = np.zeros((len(model.names),) * 2), np.cumsum(model.free) - 1
    for key, (left, right) in blocks.items():
        i, j = np.nonzero(model.free[model.places[key]])
        design = model.design[rank[model.places[key][i, j]]]
        total += design.T @ (left[i[:, None], i] * right[j[:, None], j]) @ design
        # A slope's multiplier is standardised, so it has about the information of the entry that it moves.
        for (place, _), slope in model.slopes.items():
            for row, column in np.argwhere((model.places[key] == place) & model.free[slope]):
                total += left[row, row] * right[column, column] * np.outer(*[model.design[rank[slope]]] * 2)
    return total


def _inverse(matrix: Floats, cutoff: float = 1e-11) -> Floats:
    """A generalised inverse that does not depend on the units of the rows."""
    diagonal = np.diag(matrix)
    scale = np.where(diagonal > 0, 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1)), 0)
    sizes, directions = np.linalg.eigh(matrix * np.outer(scale, scale))
    directions = scale[:, None] * directions[:, sizes > cutoff]
    return directions / sizes[sizes > cutoff] @ directions.T


def initial_inverse_hessian(problem: MarssProblem, point: Floats) -> Floats:
    """A guess at the inverse curvature, for a climb: what it would be with noisier states, all seen."""
    values, at, draws = problem.values(point), problem.model.places, _draws(problem)
    moments = _regressor_moments(problem, problem.smooth(values))
    blocks: dict[str, tuple[Floats, Floats]] = {}
    for key, noise in _EQUATIONS.items():
        weights = _inverse(values[at[noise]] + 0.2 * np.diag(np.diag(problem.entry_units[at[noise]])))
        blocks |= {key: (weights, moments[key]), noise: (weights, weights * draws[noise] / 2)}
    jacobian = problem.coordinates.jacobian(point)
    least = np.where(problem.coordinates.rooted, len(problem.y), 1e-6) / problem.units**2
    return _inverse(np.linalg.multi_dot([jacobian.T, _information(problem, blocks), jacobian]) + np.diag(least), 1e-15)


def iterate(problem: MarssProblem, point: Floats) -> Iterator[tuple[Floats, float]]:
    """Yield each point with its log-likelihood, the given one first."""
    model, at, draws = problem.model, problem.model.places, _draws(problem)
    of_variance, direct = model.within(*VARIANCES), np.zeros((len(point),) * 2)
    while True:
        params = problem.coordinates.params(point)
        values = model.values(params)
        smoothed = problem.smooth(values)
        yield point, smoothed.loglik
        old = {key: values[at[key]] for key in VARIANCES}
        weights = {key: _inverse(variance) for key, variance in old.items()}
        stuck = np.zeros(len(values), bool)
        for key, noise in _EQUATIONS.items():
            noiseless = np.abs(np.diag(old[noise] @ weights[noise]) - 1) > 1e-6
            stuck[at[key][noiseless]] = stuck[at[noise][noiseless]] = True
        pinned = np.abs(model.design[stuck[model.free]]).sum(axis=0) > 0

        blocks = {key: (weights[key], weights[key] * draws[key] / 2) for key in VARIANCES}
        step = _newton(problem, blocks, smoothed.score, of_variance & ~pinned)
        squares = {key: draws[key] * v + 2 * v @ smoothed.score[at[key]] @ v for key, v in old.items()}
        before = _expected(problem, params, squares, old)
        lengths = (
            length
            for length in 0.5 ** np.arange(12)
            if _expected(problem, params + length * step, squares, old) >= before
        )
        params = params + next(lengths, 0.0) * step

        values, score, blocks = model.values(params), smoothed.score.copy(), {}
        for key, moments in _regressor_moments(problem, smoothed).items():
            weight = _inverse(values[at[_EQUATIONS[key]]])
            score[at[key]], blocks[key] = weight @ old[_EQUATIONS[key]] @ score[at[key]], (weight, moments)
        moved = problem.coordinates.point(params + _newton(problem, blocks, score, ~of_variance & ~pinned))
        if pinned.any() and not np.array_equal(np.diag(direct) > 0, pinned):
            direct = np.diag(pinned * problem.units**2)
        moved, loglik, direct, _ = bfgs(problem.likelihood, moved, direct, 2 * int(pinned.any()), 1e-12)
        point = moved if loglik > -np.inf else point


def _newton(
    problem: MarssProblem, blocks: Mapping[str, tuple[Floats, Floats]], score: Floats, moving: np.ndarray
) -> Floats:
    information = _information(problem, blocks) * np.outer(moving, moving)
    return _inverse(information) @ (score[problem.model.free] @ problem.model.design)


def _expected(problem: MarssProblem, params: Floats, squares: Mapping[str, Floats], old: Mapping[str, Floats]) -> float:
    """The part of the expected log-likelihood that depends on the variances, given the expected squared noise."""
    values, total = problem.model.values(params), 0.0
    rooted = problem.coordinates.params(problem.coordinates.point(params))
    if (np.abs(rooted - params) > 1e-7 * (problem.param_units + np.abs(params))).any():
        return -np.inf
    for key, draws in _draws(problem).items():
        units = np.sqrt(problem.entry_units[problem.model.places[key]].diagonal())
        variance, square, was = (
            each / np.outer(units, units) for each in (values[problem.model.places[key]], squares[key], old[key])
        )
        sizes, directions = np.linalg.eigh(was)
        span = directions[:, sizes > 1e-13 * sizes[-1]]
        sizes, directions = np.linalg.eigh(span.T @ variance @ span)
        if (sizes <= 0).any():
            return -np.inf
        span = span @ directions
        total -= draws * np.log(sizes).sum() + np.diag(span.T @ square @ span) @ (1 / sizes)
    return total / 2
