"""The fit that is reported: solved by cvxpy, which also takes a user's own constraints."""

import inspect
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse

from gradmatch.core.arrays import Floats, Mask, as_floats
from gradmatch.core.errors import FitError, InputError
from gradmatch.splines.additive import AdditiveModel, LinearConstraints
from gradmatch.splines.basis import Basis
from gradmatch.splines.program import INFEASIBLE, LeastDistance, Moments, Solution

ConstraintFunction = Callable[..., Any]

_SETTINGS = {"tol_gap_abs": 1e-13, "tol_gap_rel": 1e-13, "tol_feas": 1e-12}
_AGREEMENT = 1e-4  # of the size of the fit: the four figures that a summary shows
_LARGEST = 1e100  # the solvers square their bounds, and a float ends near 1e308


@dataclass(frozen=True, eq=False)
class CurveExpression:
    """A curve that is still to be fitted. Its values are cvxpy expressions."""

    _basis: Basis
    _coefficients: Any
    _period: float | None = None

    def __call__(self, x: ArrayLike) -> Any:
        """The curve's value at x."""
        return self._at(x, 0)

    def slope(self, x: ArrayLike) -> Any:
        """The curve's first derivative at x."""
        return self._at(x, 1)

    def curvature(self, x: ArrayLike) -> Any:
        """The curve's second derivative at x."""
        return self._at(x, 2)

    def _at(self, x: ArrayLike, derivative: int) -> Any:
        points = as_floats(x, "A constraint's points")
        if points.ndim > 1 or not np.isfinite(points).all():
            raise InputError("A constraint's points must be one finite number or a list of them.")
        return self._basis.matrix(points % self._period if self._period else points, derivative) @ self._coefficients


def takes(function: ConstraintFunction, count: int) -> bool:
    """Whether it can be called with this many curves."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    return True


def _entries(value: Any) -> Any:
    return value.data if issparse(value) else value


def _build(function: ConstraintFunction, model: AdditiveModel, coefficients: Any) -> list[Any]:
    if not callable(function):
        raise InputError("constraints must be a function that takes the curves and returns a list.")
    if not takes(function, len(model.terms)):
        raise InputError(f"constraints must be a function of {len(model.terms)} curves, one for each feature.")
    parts = zip(model.terms, model.slices, strict=True)
    made = function(*(CurveExpression(term.basis, coefficients[part]) for term, part in parts))
    constraints = list(made) if isinstance(made, Iterable) else [made]
    for index, constraint in enumerate(constraints, start=1):
        if not isinstance(constraint, cp.Constraint):
            raise InputError(f"Constraint {index} is not a comparison of curves, such as curve(10) <= 3.")
        if not all((np.abs(_entries(constant.value)) < _LARGEST).all() for constant in constraint.constants()):
            raise InputError(
                f"Constraint {index} holds a number that is infinite, missing or too large. Where there is no bound, "
                "leave the constraint out."
            )
        if not constraint.is_dcp():
            raise InputError(f"Constraint {index} is not convex by cvxpy's rules, so it cannot be imposed.")
    return constraints


def linear_part(function: ConstraintFunction, model: AdditiveModel) -> tuple[LinearConstraints, bool]:
    """A user's linear constraints as rows for daqp, and whether those are all of them."""
    size = len(model.rotation)
    variable = cp.Variable(size)
    rows, bounds, complete = [np.empty((0, size))], [np.empty(0)], True
    for constraint in _build(function, model, variable):
        equality = isinstance(constraint, cp.constraints.Equality)
        comparison = equality or isinstance(constraint, cp.constraints.Inequality)
        if not (comparison and constraint.expr.is_affine() and all(v is variable for v in constraint.variables())):
            complete = False
            continue
        variable.value = np.zeros(size)
        offset = np.ravel(constraint.expr.value)  # the constraint is expr <= 0, or expr == 0
        probe = max(float(np.abs(offset).max()), 1e-300) * 1e12 if offset.any() else 1.0
        slopes = np.empty((len(offset), size))
        for k in range(size):
            variable.value = probe * np.eye(size)[k]
            slopes[:, k] = (np.ravel(constraint.expr.value) - offset) / probe
        for sign in (1, -1) if equality else (1,):
            binds = slopes.any(axis=1)
            if (sign * offset[~binds] > 0).any():
                raise FitError(INFEASIBLE)
            rows.append(-sign * slopes[binds])
            bounds.append(sign * offset[binds])
    return LinearConstraints(np.vstack(rows), np.concatenate(bounds)), complete


def solve_reported(
    model: AdditiveModel, moments: Moments, found: Solution, nonlinear: ConstraintFunction | None = None
) -> Floats:
    """Solve the program of `found` again by an interior-point method, and check that they agree.

    `nonlinear` gives constraints that the model's program lacks; the two may then differ.
    """
    problem = model.program.projection(moments.gram, moments.cross, found.penalties)
    expected = np.linalg.solve(problem.unwhiten, found.coefficients)
    size = float(max(np.linalg.norm(problem.target), np.linalg.norm(expected))) or 1.0
    # Most constraints are far from binding, and the solver's time grows with their number. It gets
    # those that daqp found active; any that its answer breaks are added and it runs again.
    included = (found.multipliers != 0) | (nonlinear is not None)
    while True:
        point = _solve(problem, size, included, model, nonlinear)
        broken = ~included & (problem.rows @ point - problem.bounds < -1e-10 * size)
        if not broken.any():
            break
        included |= broken
    if nonlinear is None and np.linalg.norm(point - expected) > _AGREEMENT * size:
        raise FitError(
            "Two solvers disagree on the constrained fit, so it is numerically unreliable. "
            "Use fewer knots, fewer constraints or larger penalties."
        )
    return problem.unwhiten @ point


def _solve(
    problem: LeastDistance,
    size: float,
    included: Mask,
    model: AdditiveModel,
    nonlinear: ConstraintFunction | None,
) -> Floats:
    step = cp.Variable(len(problem.target))
    needed = (problem.bounds - problem.rows @ problem.target) / size
    constraints = [problem.rows[included] @ step >= needed[included]] if included.any() else []
    if nonlinear is not None:
        to_coefficients = model.rotation @ problem.unwhiten
        constraints += _build(nonlinear, model, to_coefficients @ (problem.target + size * step))
    program = cp.Problem(cp.Minimize(cp.sum_squares(step)), constraints)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            try:
                program.solve(solver=cp.CLARABEL, **(_SETTINGS if nonlinear is None else {}))
            except cp.SolverError:  # it can stall short of those tolerances, so its own are tried
                program = cp.Problem(program.objective, constraints)
                program.solve(solver=cp.CLARABEL)
    except cp.SolverError as error:
        raise FitError(f"The constrained fit failed ({error}). Try fewer knots or constraints.") from error
    if program.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        raise FitError(INFEASIBLE)
    # Short of the very tight tolerances asked for, an answer is still checked against daqp's.
    if program.status != cp.OPTIMAL and not (program.status == cp.OPTIMAL_INACCURATE and nonlinear is None):
        raise FitError(f"The constrained fit ended as {program.status!r}. Try fewer knots or constraints.")
    return problem.target + size * step.value
