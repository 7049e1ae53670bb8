"""The maximum of any smooth log-likelihood, and its curvature there.

A model supplies a `Surface`: its log-likelihood and gradient, exact or `by_differences`, and any box that holds the
parameters. Searches run along *axes*, the columns of a matrix that are each about one standard error long, so that
every likelihood looks roughly round and one set of tolerances serves them all. `Curvature.axes` makes them.

A model with a compiled climb of its own needs only `curvature`, whose `metric` starts that climb and whose
`is_maximum` checks it. A restricted likelihood is one more `Surface`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.optimize import Bounds, minimize

from gradmatch.core.arrays import Floats, Mask

# Gives the value of a function at a point, and its gradient.
Objective = Callable[[Floats], tuple[float, Floats]]
# A function of many points at once: a row of the result for each row of the argument.
Batched = Callable[[Floats], Floats]

IMPOSSIBLE = -1e10  # stands for a log-likelihood of minus infinity, which optimisers cannot subtract
DIFFERENCE = 1e-6  # near the cube root of the rounding error, as suits a central difference
TOLERANCE = 2e-4  # in log-likelihood: a constrained search stops when it gains less
GAIN_TOLERANCE = 1e-3  # a point is a maximum if a Newton step promises less than this
_WALL = 1e6  # the cost per count of an impossible point: high, yet low enough for a line search to back away from
_LEVEL_PER_COUNT = 5e-3  # a slope per count at which the maximum of a hundred counts is about 0.001 higher
_LEVEL_PER_ERROR = 0.02  # a slope per standard error, at which the maximum is only 0.0002 higher
_FLAT = 1e-5  # a curvature along an axis that makes the standard error 300 times what the axis foretold
_FLAT_SHARE = 0.02  # a parameter is not identified if flat directions make more than this share of its movement


class Maximum(NamedTuple):
    point: Floats
    loglik: float
    converged: bool


@dataclass(frozen=True)
class Surface:
    """A log-likelihood that gives its value and gradient at a point, and the box in which points lie."""

    evaluate: Objective
    lower: Floats | float = -np.inf
    upper: Floats | float = np.inf

    @classmethod
    def by_differences(cls, loglik: Batched, lower: Floats | float, upper: Floats | float) -> Self:
        return cls(differenced(loglik, lower, upper), lower, upper)

    def clip(self, points: Floats) -> Floats:
        return np.clip(points, self.lower, self.upper)

    def room(self, point: Floats) -> Floats:
        """How far each coordinate is from its lower limit, and then from its upper one."""
        return np.concatenate([point - self.lower, self.upper - point])


def differenced(function: Batched, lower: Floats | float, upper: Floats | float, units: Any = 1.0) -> Objective:
    """The function with its gradient, by differences that stay in a box and are a small part of `units`."""

    def evaluate(point: Floats) -> tuple[float, Floats]:
        steps = DIFFERENCE * units * np.eye(len(point))
        above, below = np.minimum(point + steps, upper), np.maximum(point - steps, lower)
        values = np.fmax(function(np.vstack([point, above, below])), -1e300)
        return float(values[0]), (values[1 : 1 + len(point)] - values[1 + len(point) :]) / np.diag(above - below)

    return evaluate


class Search:
    """A surface as an optimiser sees it: by offsets from a start along axes. It remembers each point visited."""

    def __init__(self, surface: Surface, start: Floats, axes: Floats) -> None:
        self._surface, self._start, self._axes = surface, start, axes
        self._visits: dict[bytes, tuple[Floats, float, Floats]] = {}

    @property
    def visits(self) -> list[tuple[Floats, float]]:
        """Each point with its log-likelihood."""
        return [visit[:2] for visit in self._visits.values()]

    def point(self, offset: Floats) -> Floats:
        return self._surface.clip(self._start + self._axes @ offset)

    def loglik(self, offset: Floats) -> tuple[float, Floats]:
        if (key := offset.tobytes()) not in self._visits:
            value, gradient = self._surface.evaluate(point := self.point(offset))
            proper = value > IMPOSSIBLE and np.isfinite(gradient).all()
            self._visits[key] = (point, value, gradient @ self._axes) if proper else (point, IMPOSSIBLE, 0 * offset)
        return self._visits[key][1:]

    def run(
        self,
        goal: Objective,
        conditions: Sequence[tuple[str, Objective]] = (),
        first: Floats | None = None,
        iterations: int = 60,
        tolerance: float = TOLERANCE,
    ) -> Any:
        """Maximise a function of the offset within the box, from the offset `first`. The result is SciPy's.

        Each condition is "eq" or "ineq", and a function of the offset that must be zero, or at least zero.
        """
        rules: list[Any] = [
            {"type": kind, "fun": lambda u, f=function: f(u)[0], "jac": lambda u, f=function: f(u)[1]}
            for kind, function in conditions
        ]
        room = self._surface.room(self._start)
        edges, room = np.vstack([self._axes, -self._axes])[np.isfinite(room)], room[np.isfinite(room)]
        if room.size:
            rules.insert(0, {"type": "ineq", "fun": lambda u: room + edges @ u, "jac": lambda _: edges})
        options: Any = {"ftol": tolerance, "maxiter": iterations} if rules else {"gtol": 1e-4}
        with np.errstate(all="ignore"):
            return minimize(
                lambda u: tuple(-part for part in goal(u)),
                np.zeros(self._axes.shape[1]) if first is None else first,
                jac=True,
                method="SLSQP" if rules else "BFGS",
                constraints=rules,
                options=options,
            )


def maximise(surface: Surface, start: Floats, axes: Floats | None = None) -> Maximum:
    """The maximum that lies uphill of a point. It is never below that point, and `IMPOSSIBLE` at the least.

    With no `axes`, the surface must be a log-likelihood per count, in coordinates of about unit scale.
    """
    if axes is None:
        return _maximise_per_count(surface, start)
    search = Search(surface, start, axes)
    found = search.run(search.loglik)
    point, loglik = max(search.visits, key=lambda visit: visit[1])
    is_level = found.success or np.abs(found.jac).max() < _LEVEL_PER_ERROR
    return Maximum(point, loglik, bool(is_level and loglik > IMPOSSIBLE))


def _maximise_per_count(surface: Surface, start: Floats) -> Maximum:
    def cost(point: Floats) -> tuple[float, Floats]:
        value, gradient = surface.evaluate(point)
        return (-value, -gradient) if value > -_WALL and np.abs(gradient).max() < -IMPOSSIBLE else (_WALL, 0 * point)

    bounds, options = Bounds(surface.lower + 0 * start, surface.upper + 0 * start), {"ftol": 1e-11, "maxiter": 300}
    with np.errstate(all="ignore"):
        run = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        point = min(run.x, start, key=lambda each: cost(each)[0])
        value, gradient = cost(point)
    slope = np.abs(gradient * (surface.lower < point) * (point < surface.upper)).max()
    return Maximum(point, -value, bool(slope < _LEVEL_PER_COUNT and value < _WALL))


@dataclass(frozen=True)
class Curvature:
    """Minus the Hessian at a point, as rising curvatures `sizes` along the columns of `directions`."""

    sizes: Floats
    directions: Floats
    gradient: Floats
    valid: bool = True  # False if points beside this one have no likelihood; the directions are then the axes

    @classmethod
    def of(cls, information: Floats, axes: Floats, gradient: Floats) -> Self:
        """From minus the Hessian along `axes`."""
        if not np.isfinite(information).all():
            return cls(np.ones(axes.shape[1]), axes, gradient, valid=False)
        sizes, directions = np.linalg.eigh((information + information.T) / 2)
        return cls(sizes, axes @ directions, gradient)

    def axes(self, longest: float = 1.0) -> Floats:
        """Axes one standard error long, but at most `longest` times those along which the curvature was measured."""
        return self.directions / np.sqrt(np.abs(self.sizes) + longest**-2) if self.valid else self.directions

    def inverse(self, least: float) -> Floats:
        """The covariance if each curvature is at least `least`, so it is very large along a flat direction."""
        return self.directions / np.maximum(self.sizes, least) @ self.directions.T

    @property
    def metric(self) -> Floats:
        """A positive inverse, which turns a gradient into a step uphill."""
        return self.directions / np.maximum(np.abs(self.sizes), _FLAT) @ self.directions.T

    @property
    def expected_gain(self) -> float:
        return float(self.gradient @ self.metric @ self.gradient / 2)

    @property
    def is_saddle(self) -> bool:
        return bool((self.sizes < -100 * _FLAT).any())

    @property
    def is_maximum(self) -> bool:
        return self.valid and not self.is_saddle and self.expected_gain < GAIN_TOLERANCE

    def covariance(self, jacobian: Floats) -> tuple[Floats, Mask]:
        """That of the parameters with this Jacobian, and which of them a flat direction leaves open."""
        identified, moves = (self.sizes > _FLAT) & self.valid, jacobian @ self.directions
        unidentified = np.linalg.norm(moves[:, ~identified], axis=1) > _FLAT_SHARE * np.linalg.norm(moves, axis=1)
        return moves[:, identified] / self.sizes[identified] @ moves[:, identified].T, unidentified


def curvature(surface: Surface, point: Floats, axes: Floats | None = None, step: float = 1e-4) -> Curvature:
    """From central differences of the gradient, a `step` along each of `axes`, which are by default the coordinates."""
    axes = np.eye(len(point)) if axes is None else axes
    margin = 2 * step * np.abs(axes).max(axis=1, initial=0)
    inner = np.clip(point, surface.lower + margin, surface.upper - margin)

    def slope(at: Floats) -> Floats:
        value, gradient = surface.evaluate(at)
        return gradient if value > -np.inf else np.nan * at

    with np.errstate(all="ignore"):
        changes = np.reshape([slope(inner - h) - slope(inner + h) for h in step * axes.T], axes.T.shape) @ axes
        changes[~(np.abs(changes) < -IMPOSSIBLE)] = np.nan  # a step has reached an impossible point
        return Curvature.of(changes / (2 * step), axes, surface.evaluate(point)[1])
