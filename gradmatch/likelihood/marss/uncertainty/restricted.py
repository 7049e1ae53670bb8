"""The likelihood with the penalty of restricted maximum likelihood (REML).

Levels, trends and covariate effects, together the fixed effects, use up degrees of freedom, so the likelihood alone
makes the variances too small. With ``I`` their information, the penalty is ``-log det(I) / 2``. Maximising over
the fixed effects then leaves the restricted likelihood of the variances.

``I`` comes from passing each fixed effect's regressor through the Kalman filter's gains, as in de Jong's augmented
filter. The kernels carry a column for each fixed effect.
"""

from typing import Any

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.core.kernels.elementary import kernel
from gradmatch.likelihood.marss.kernels.kalman import move_to_row, unpack
from gradmatch.likelihood.marss.kernels.products import (
    add_product,
    copy_into,
    keep_loops_rolled,
    padded,
    product,
    subtract_product,
)
from gradmatch.likelihood.marss.kernels.quasi_newton import loglik_and_score
from gradmatch.likelihood.marss.kernels.views import as_matrix, borrowed, zeros
from gradmatch.likelihood.marss.model.problem import MarssProblem

# A combination of fixed effects with this share of their information is not identified, and costs nothing.
_COLLINEAR = 1e-10


@kernel
def _whiten(values: Floats, variation: Any, inputs: Floats, factors: Floats, derivatives: Any) -> Floats:
    """The whitened innovations of the regressors, given the derivatives of x0, [U C] and [A D] in each effect."""
    keep_loops_rolled()
    (k, varying, deviations), (d_x0, d_u, d_a), current = variation, derivatives, values.copy()
    (length, n, _), (m, p) = factors.shape, d_x0.shape
    mp, wide, stored = padded(m), padded(n), np.zeros((length, n, p))
    process, observation, _, _, _, _ = unpack(current, m, n, k)
    x, filtered, series, white = zeros(m, p), zeros(m, p), zeros(n, p), borrowed(stored)
    copy_into(x, borrowed(d_x0))
    for t in range(length):
        rows, given = borrowed(factors)[t], borrowed(inputs)[t : t + 1]
        if t:
            product(as_matrix(x, 1, m * p), given, borrowed(d_u))
            add_product(x, x, process, filtered)
        move_to_row(current, values, varying, deviations, t)
        product(as_matrix(series, 1, n * p), given, borrowed(d_a))
        add_product(series, series, observation, x)
        product(white[t], rows[:, wide + mp :], series)
        subtract_product(filtered, x, rows[:, wide : wide + mp].T, white[t])
    return stored


@kernel
def _smooth(values: Floats, variation: Any, m: int, factors: Floats, white: Floats) -> Any:
    """For each row, the r and u of `kalman.backward` that these whitened innovations give."""
    keep_loops_rolled()
    (k, varying, deviations), (length, n, p), current = variation, white.shape, values.copy()
    mp, wide = padded(m), padded(n)
    process, observation, _, _, _, _ = unpack(current, m, n, k)
    stored = np.zeros((length + 1, m, p)), np.zeros((length, n, p))
    r, u, carried, left = borrowed(stored[0]), borrowed(stored[1]), zeros(m, p), zeros(n, p)
    for t in range(length - 1, -1, -1):
        rows = borrowed(factors)[t]
        move_to_row(current, values, varying, deviations, t)
        product(carried, process.T, r[t + 1])
        subtract_product(left, borrowed(white)[t], rows[:, wide : wide + mp], carried)
        product(u[t], rows[:, wide + mp :].T, left)
        add_product(r[t], carried, observation.T, u[t])
    return stored


class RestrictedLikelihood:
    """Called with a point, gives the penalised log-likelihood and its gradient.

    In the penalty B and Z keep their values at `reference`. Otherwise it would reward a B that hides x0.
    """

    def __init__(self, problem: MarssProblem, reference: Floats) -> None:
        self._problem, self._likelihood, self._reference = problem, problem.likelihood, reference
        model, effects = problem.model, problem.model.fixed_effects
        self._of_variance = model.within("Q", "R", "V0")
        self._variation = model.sizes[2], model.varying, problem.step_deviations
        # Each coefficient of an input makes a regressor, and so does each slope of one.
        coefficients = [model.places[key][:, model.sizes[0] :] for key in ("process", "observation")]
        self._places, inputs = [places.T for places in coefficients], [problem.inputs]
        for deviation, ((place, _), slope) in zip(problem.deviations.T, model.slopes.items(), strict=True):
            for column in np.flatnonzero((np.vstack(coefficients) == place).any(axis=0)):
                inputs.append((deviation * problem.inputs[:, column])[:, None])
                added = (np.where(places[:, column] == place, slope, -1) for places in coefficients)
                self._places = [np.vstack(pair) for pair in zip(self._places, added, strict=True)]
        self._inputs = np.ascontiguousarray(np.hstack(inputs))
        if size := int(effects.sum()):
            self._regressors = self._derivatives(model.design[:, effects])
            white = self._filtered(reference)[2].reshape(-1, padded(size))[:, :size]
            norms = np.maximum(np.linalg.norm(white, axis=0), 1e-300)
            sizes, axes = np.linalg.eigh((white / norms).T @ (white / norms))
            basis = (axes / norms[:, None])[:, sizes > _COLLINEAR] / np.sqrt(sizes[sizes > _COLLINEAR])
            self._regressors, size = self._derivatives(model.design[:, effects] @ basis), basis.shape[1]
        self._size = size

    def _derivatives(self, design: Floats) -> tuple[Floats, ...]:
        model = self._problem.model
        rank = np.append(np.cumsum(model.free) * model.free, 0)  # a fixed entry, and place -1, get the row of zeros
        rows = np.pad(design, ((1, 0), (0, padded(design.shape[1]) - design.shape[1])))
        d_u, d_a = (np.ascontiguousarray(rows[rank[places]].reshape(len(places), -1)) for places in self._places)
        return np.ascontiguousarray(rows[rank[model.places["x0"][:, 0]]]), d_u, d_a

    def _filtered(self, point: Floats) -> tuple[Floats, Floats, Floats]:
        problem = self._problem
        values = problem.values(np.where(self._of_variance, point, self._reference))
        factors = problem.filter(values)[4]
        return values, factors, _whiten(values, self._variation, self._inputs, factors, self._regressors)

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        loglik, gradient = loglik_and_score(self._likelihood, point, -np.inf)
        if not self._size or loglik == -np.inf:
            return loglik, gradient
        model, (values, factors, white) = self._problem.model, self._filtered(point)
        flat = white.reshape(-1, white.shape[2])
        information = flat.T @ flat
        np.fill_diagonal(information[self._size :, self._size :], 1)  # the padding
        try:
            root = np.linalg.cholesky(information)
        except np.linalg.LinAlgError:
            return -np.inf, gradient
        r, u = _smooth(values, self._variation, model.sizes[0], factors, white @ np.linalg.inv(root).T)
        score = np.zeros(len(values))
        for key, errors, rows in (("V0", r, slice(1)), ("Q", r[:-1], slice(1, None)), ("R", u, slice(None))):
            squares = errors[rows] @ errors[rows].mT / 2
            score[model.places[key]] = squares.sum(axis=0)
            if model.slopes:
                own = model.varying[:, None, None] == model.places[key]
                score[-len(own) :] += (np.tensordot(self._problem.deviations[rows].T, squares, 1) * own).sum((1, 2))
        slope = score[model.free] @ model.design @ self._problem.coordinates.jacobian(point)
        return loglik - np.log(root.diagonal()).sum(), gradient + slope
