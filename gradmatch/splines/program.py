"""The quadratic program of a penalised, constrained least-squares fit, solved by daqp.

    minimise  |y - X c|^2 + sum_k penalty[k] * roughness_k(c)   subject to   A c >= b

It needs only ``X'X``, ``X'y`` and ``y'y``, so a solve costs the same for any number of rows.
Coefficients are rotated to the eigenvectors of the roughness. There the penalty is diagonal, and a
Cholesky factor ``L`` stays accurate however large it grows. With ``z = L'c`` the program becomes
"find the feasible point nearest to a target", the form that both solvers are given.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import daqp
import numpy as np
from scipy.linalg import lapack
from scipy.optimize import lsq_linear, nnls

from gradmatch.core.arrays import Floats, Mask
from gradmatch.core.errors import FitError

# Relative to the data's weight. It only keeps the program definite where the data say nothing.
RIDGE = 1e-13
_TOLERANCE = 1e-10
_NO_BOUND = 1e30
_ACTIVE_AT_LOWER_BOUND = np.intc(3)  # daqp's code for a constraint of a warm start
INFEASIBLE = "No curve satisfies all the constraints at once. Relax or remove one of them."


class Moments(NamedTuple):
    """``X'X``, ``X'y``, ``y'y`` and the number of rows, in rotated coordinates."""

    gram: Floats
    cross: Floats
    total: float
    n_rows: int


class LeastDistance(NamedTuple):
    """Minimise ``|z - target|^2`` with ``rows @ z >= bounds``; the coefficients are ``unwhiten @ z``."""

    target: Floats
    rows: Floats
    bounds: Floats
    unwhiten: Floats = np.empty((0, 0))


@dataclass(frozen=True, eq=False)
class Solution:
    """A solved program. `df` is the trace of the hat matrix with the active constraints held."""

    penalties: Floats
    coefficients: Floats
    rss: float
    df: float
    df_by_coefficient: Floats
    multipliers: Floats


@dataclass(frozen=True, eq=False)
class Program:
    """What stays the same when the data or the penalties change.

    Attributes
    ----------
    roughness
        A row for each term: the diagonal of its penalty.
    rows, bounds
        The constraints ``rows @ c >= bounds``.
    leeway
        By how much, relative to the size of the fit, a constraint may be broken.
    """

    roughness: Floats
    rows: Floats
    bounds: Floats
    leeway: float = 0.0

    def hessian(self, gram: Floats, penalties: Floats) -> Floats:
        hessian = gram.copy()
        diagonal = hessian.reshape(-1)[:: len(gram) + 1]
        diagonal += penalties @ self.roughness + RIDGE * diagonal.sum()
        return hessian

    def projection(self, gram: Floats, cross: Floats, penalties: Floats) -> LeastDistance:
        """Restate the program as the search for a nearest point."""
        factor, failed = lapack.dpotrf(self.hessian(gram, penalties), lower=False, clean=True)
        if failed or not np.isfinite(factor[-1, -1]):
            raise FitError("The data do not determine the curves. Use more data or fewer knots.")
        unwhiten, _ = lapack.dtrtri(factor, lower=False)
        rows = self.rows @ unwhiten
        length = np.sqrt(np.einsum("ij,ij->i", rows, rows))
        rows /= length[:, None]
        target = cross @ unwhiten
        return LeastDistance(target, rows, self.bounds / length - self.leeway * np.sqrt(target @ target), unwhiten)

    def solve(self, moments: Moments, penalties: Floats, start: Solution | None = None) -> Solution:
        """Solve, starting from the active constraints of a similar solution if there is one."""
        problem = self.projection(moments.gram, moments.cross, penalties)
        point, multipliers = nearest_point(problem, None if start is None else start.multipliers)
        coefficients = problem.unwhiten @ point
        rss = moments.total - coefficients @ (2 * moments.cross - moments.gram @ coefficients)
        free = _free_directions(problem, multipliers != 0)
        df = np.einsum("ij,ij->i", moments.gram @ free, free)
        return Solution(penalties, coefficients, max(float(rss), 0.0), float(df.sum()), df, multipliers)


def _free_directions(problem: LeastDistance, active: Mask) -> Floats:
    """``F`` such that ``X F F' X'`` is the hat matrix within the active constraints' null space."""
    if not active.any():
        return problem.unwhiten
    reflectors, scales, _, _ = lapack.dgeqrf(problem.rows[active].T)
    rotated, _, _ = lapack.dormqr("R", "N", reflectors, scales, problem.unwhiten, len(problem.target))
    return rotated[:, len(scales) :]


def nearest_point(problem: LeastDistance, start: Floats | None = None) -> tuple[Floats, Floats]:
    """Return the solution of a projection and its multipliers, non-zero for active constraints."""
    slack = problem.rows @ problem.target - problem.bounds
    if slack.size == 0 or (worst := -slack.min()) <= 0:
        return problem.target, np.zeros(len(slack))
    size = max(float(np.sqrt(problem.target @ problem.target)), worst)
    needed = slack / -size
    # With no cost given, daqp finds the shortest step that meets the constraints.
    sense = np.zeros(len(slack), np.intc) if start is None else (start != 0) * _ACTIVE_AT_LOWER_BOUND
    upper = np.full(len(slack), _NO_BOUND)
    step, _, status, info = daqp.solve(None, None, problem.rows, upper, needed, sense, primal_tol=_TOLERANCE)
    if status == 1 and (problem.rows @ step - needed).min() > -1e2 * _TOLERANCE:
        return problem.target + size * step, info["lam"]
    step, multipliers = _least_distance(problem.rows, needed)
    return problem.target + size * step, multipliers


def nearest_within(target: Floats, rows: Any, bounds: Floats, leeway: float = 0.0) -> Floats:
    """The point nearest to `target` with ``rows @ point >= bounds``, to within `leeway` of the size of the target.

    Of sparse rows, which are many, the solver is given only those that turn out to be broken.
    """
    is_dense = isinstance(rows, np.ndarray)
    lengths, point = np.sqrt(np.vecdot(rows, rows) if is_dense else (rows * rows).sum(axis=1)) + 1e-300, target
    bounds = bounds / lengths - leeway * np.sqrt(target @ target)
    if is_dense:
        return nearest_point(LeastDistance(target, rows * (1 / lengths)[:, None], bounds))[0]
    included = np.zeros(len(bounds), bool)
    while (broken := ~included & (rows @ point / lengths < bounds)).any():
        included |= broken
        used, point = np.unique((chosen := rows[included]).indices), target.copy()
        point[used] = nearest_within(target[used], chosen[:, used].toarray(), (bounds * lengths)[included])
    return point


def moved_within(normals: Floats, root: Floats, rows: Floats, limits: Floats) -> Floats:
    """Each row of `normals`, moved as little as it must be for the error ``root @ normal`` to have ``rows @ error >=
    limits``. An error of zero is taken to meet them.
    """
    rows, moved = rows @ root, normals.copy()
    length = np.linalg.norm(rows, axis=1) + 1e-300
    rows, limits = rows / length[:, None], np.maximum(np.minimum(limits, 0) / length, -1e6)
    for k in np.flatnonzero((normals @ rows.T < limits).any(axis=1)):
        moved[k] = nearest_point(LeastDistance(normals[k], rows, limits, root))[0]
    return moved


def _least_distance(rows: Floats, needed: Floats) -> tuple[Floats, Floats]:
    """Lawson and Hanson's method: slower than daqp, but sure among nearly parallel constraints."""
    system = np.vstack([rows.T, needed])
    target, most = np.eye(len(system))[-1], 30 * len(rows)
    try:
        weights, distance = nnls(system, target, maxiter=most)
    except (RuntimeError, np.linalg.LinAlgError) as error:  # SciPy 1.13 and 1.14 use the normal equations, and cycle
        found = lsq_linear(system, target, (0, np.inf), method="bvls", tol=1e-14, max_iter=most)
        if not found.success:
            raise FitError("The constrained fit did not converge. Try fewer knots or shapes.") from error
        weights, distance = found.x * (found.active_mask == 0), np.linalg.norm(found.fun)
    if distance > 1e-7:
        step = rows.T @ weights / distance**2
        if (rows @ step - needed).min() > -1e-6:
            return step, -weights
    raise FitError(INFEASIBLE)
