"""Profile-likelihood intervals for any smooth log-likelihood on a box.

An end of such an interval is the most extreme value of a parameter among the points whose log-likelihood is
within a set drop of the maximum. Posed that way (Wu and Neale 2012), it takes one constrained optimisation, it holds
for any function of the coordinates, and it stops at the edge of the box by itself. On a curved ridge that optimisation
goes astray or stops short, so an end that is not plainly right is followed outwards, one value at a time.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations, compress
from operator import itemgetter
from typing import Any, Self

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.special import stdtrit

from gradmatch.core.arrays import Floats

# A function of many points at once: a row of the result for each row of the argument.
Batched = Callable[[Floats], Floats]
_Visit = tuple[Floats, float]  # a point and its height
_HEIGHT = itemgetter(1)

IMPOSSIBLE = -1e10  # stands for a log-likelihood of minus infinity, which optimisers cannot subtract
_WALL = 1e6  # the cost per count of an impossible point: high, yet low enough for a line search to back away from
_LEVEL = 5e-3  # a slope per count at which the maximum of a hundred counts is about 0.001 higher
_DIFFERENCE = 1e-6  # near the cube root of the rounding error, as suits a central difference
# A point this far below the contour counts as on it. That moves a 95% limit by 0.001 standard errors.
_SLACK = 2e-3
# In standard errors. A nearly quadratic likelihood has its 95% limits within the first. The second counts as no limit.
_NEAR, ENDLESS = 4.0, 1e3
_FACING = 0.999  # a cosine, at which a limit on a round contour is short by a thousandth
_SAME_END = 0.05  # in standard errors: two searches that end this close have found one limit
_RETRIES = 2  # strides that are tried again from the maximum; later ones only close in on the contour
_HELD_ITERATIONS = 10  # a stride starts near its goal, along axes that fit the curvature, so it needs about five
_LEAST_STRIDE = 1e-4  # in standard errors, which a ridge can bend within as it runs off to infinity
_MOST_STRIDES = 80  # doubling reaches ENDLESS in a dozen; the rest are for those that a ridge makes too long


@dataclass(frozen=True)
class Surface:
    """A log-likelihood that gives its value and gradient at a point, and the box in which points lie."""

    evaluate: Callable[[Floats], tuple[float, Floats]]
    lower: Floats
    upper: Floats

    @classmethod
    def by_differences(cls, loglik: Batched, lower: Floats, upper: Floats) -> Self:
        return cls(lambda point: _differentiate(loglik, point, lower, upper), lower, upper)

    def maximise(self, start: Floats) -> tuple[Floats, float, bool]:
        """The maximum of a log-likelihood per count that is uphill of a point, its height, and whether it is level."""

        def cost(point: Floats) -> tuple[float, Floats]:
            value, gradient = self.evaluate(point)
            return (
                (-value, -gradient) if value > -_WALL and np.abs(gradient).max() < -IMPOSSIBLE else (_WALL, 0 * point)
            )

        bounds, options = Bounds(self.lower + 0 * start, self.upper + 0 * start), {"ftol": 1e-11, "maxiter": 300}
        with np.errstate(all="ignore"):
            run = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
            point = min(run.x, start, key=lambda each: cost(each)[0])
            value, gradient = cost(point)
        slope = np.abs(gradient * (self.lower < point) * (point < self.upper)).max()
        return point, -value, bool(slope < _LEVEL and value < _WALL)

    def climb(self, start: Floats, axes: Floats) -> tuple[Floats, float]:
        """The maximum uphill of a point, and its height. `axes` are about one standard error long."""
        return max(self._search(start, axes)[0], key=_HEIGHT)

    def axes(self, point: Floats) -> Floats:
        """Directions one standard error long by the curvature, and at most of unit length where it is flat."""
        return self._axes_along(point, np.eye(len(point)))

    def _axes_along(self, point: Floats, axes: Floats, longest: float = 1.0) -> Floats:
        """The same, from differences along other `axes`, and at most `longest` times their length."""
        steps = 100 * _DIFFERENCE * axes.T
        room = 2 * np.abs(steps).max(axis=0)
        inner = np.clip(point, self.lower + room, self.upper - room)
        changes = np.array([self.evaluate(inner - h)[1] - self.evaluate(inner + h)[1] for h in steps]) @ axes
        if not np.abs(changes).max() < -IMPOSSIBLE:  # a step has reached an impossible point
            return axes
        curvature, directions = np.linalg.eigh((changes + changes.T) / (400 * _DIFFERENCE))
        return axes @ directions / np.sqrt(np.abs(curvature) + longest**-2)

    def extremes(self, targets: Batched, inside: Floats, axes: Floats, floor: float) -> Floats:
        """Points at which each of `targets` is least and greatest, among those whose log-likelihood reaches `floor`.

        Each search starts from the most extreme of the points `inside` that region, so it may be in several pieces.
        """
        found = []
        for column in range(targets(inside[:1]).shape[1]):
            for sign in (-1, 1):

                def target(points: Floats, column: int = column, sign: int = sign) -> Floats:
                    return sign * targets(points)[:, column]

                start = inside[np.argmax(target(inside))]
                visits, solved = self._search(start, axes, target, floor)
                reached = np.array([start, *(point for point, height in visits if height > floor - _SLACK)])
                end = reached[np.argmax(target(reached))]
                is_near = np.linalg.norm(np.linalg.solve(axes, (end - inside).T), axis=0).min() < _NEAR
                if solved and is_near and self._is_end(end, axes, target, floor):
                    inside = np.vstack([inside, end])
                else:
                    with np.errstate(all="ignore"):
                        end = self._followed(start, end, axes, target, floor)
                found.append(end)
        return np.array(found)

    def _is_end(self, point: Floats, axes: Floats, target: Batched, floor: float) -> bool:
        """Whether a point is at the box's edge, or on the contour where that faces the way in which `target` rises."""
        if np.minimum(point - self.lower, self.upper - point).min() < _DIFFERENCE:
            return True
        height, gradient = self.evaluate(point)
        uphill, rising = gradient @ axes, _differentiate(target, point, self.lower, self.upper, axes)[1]
        cosine = -uphill @ rising / np.fmax(np.linalg.norm(uphill) * np.linalg.norm(rising), 1e-300)
        return bool(height < floor + _SLACK and cosine > _FACING)

    def _followed(self, home: Floats, known: Floats, axes: Floats, target: Batched, floor: float) -> Floats:
        """The end that is reached by walking from `home`, or on from a `known` point if that lies beyond it."""
        origin, slope = _differentiate(target, home, self.lower, self.upper, axes)
        error = float(np.linalg.norm(slope))
        end = self._walk(home, home, axes, target, floor, error, origin + ENDLESS * error)
        if target(known[None]) > target(end[None]) + _SAME_END * error:
            return self._walk(known, home, axes, target, floor, error, origin + ENDLESS * error)
        return max(end, known, key=lambda point: target(point[None])[0])

    def _across_pole(self, end: Floats, target: Batched, floor: float) -> Floats | None:
        """A point inside the region and beyond `end`, where a ridge that ran off to infinity comes back.

        That happens where only a product is determined, as of r and theta in the theta-logistic: both change sign.
        """
        for pair in combinations(range(len(end)), 2):
            point = np.clip(np.where(np.isin(range(len(end)), pair), -end, end), self.lower, self.upper)
            if target(point[None]) > target(end[None]) and self.evaluate(point)[0] > floor:
                return point
        return None

    def _walk(
        self, end: Floats, home: Floats, axes: Floats, target: Batched, floor: float, error: float, limit: float
    ) -> Floats:
        """Raise `target` in strides, maximising at each value, until the profile falls to `floor` or passes `limit`."""
        value, height = target(end[None])[0], self.evaluate(end)[0]
        stride, heading, local, retries = error / 2, 0 * end, self._axes_along(end, axes, _NEAR), _RETRIES
        for _ in range(_MOST_STRIDES):
            if not (stride > _LEAST_STRIDE * error and value < limit):
                break
            ahead = np.clip(end + stride * heading, self.lower, self.upper)
            near = ahead if self.evaluate(ahead)[0] > floor - _NEAR**2 else end
            point, new = self._highest_at(value + stride, stride, near, local, target)
            if new < floor - 1 and (across := self._across_pole(end, target, floor)) is not None:
                end, value, height, heading = across, target(across[None])[0], self.evaluate(across)[0], 0 * end
                local = self._axes_along(end, self._axes_along(end, axes, _NEAR), _NEAR)
                continue
            if new < floor - _SLACK and (retries := retries - 1) >= 0:  # the ridge may go on, but not from here
                point, new = max(
                    (point, new), self._highest_at(value + stride, stride, home, axes, target), key=_HEIGHT
                )
            to_floor = (height - floor) / (height - new) if new < height else np.inf  # in strides, by a secant
            if new < floor - _SLACK:
                stride *= np.clip(to_floor, 0.1, 0.8)
                continue
            heading, end, value, height = (point - end) / stride, point, value + stride, new
            if height < floor + _SLACK:
                break
            stride, local = stride * np.clip(to_floor - 1, 0.1, 2), self._axes_along(end, local, _NEAR)
        return end

    def _highest_at(self, value: float, stride: float, start: Floats, axes: Floats, target: Batched) -> _Visit:
        """The profile at a value of `target`, which is met to within a small part of a `stride`."""
        visits = self._search(start, axes, target, value, held=True)[0]
        misses = np.abs(target(np.array([point for point, _ in visits])) - value)
        return max(compress(visits, misses < _SLACK * stride), key=_HEIGHT, default=(start, IMPOSSIBLE))

    def _search(
        self, start: Floats, axes: Floats, target: Batched | None = None, level: float = 0.0, held: bool = False
    ) -> tuple[list[_Visit], bool]:
        """Each point visited with its height, and whether the search converged.

        It maximises the log-likelihood, with any `target` `held` at `level`; or else `target`, among heights above it.
        """
        visits: dict[bytes, tuple[Floats, float, Floats]] = {}

        def at(offset: Floats) -> tuple[Floats, float, Floats]:
            if (key := offset.tobytes()) not in visits:
                point = np.clip(start + axes @ offset, self.lower, self.upper)
                value, gradient = self.evaluate(point)
                proper = value > IMPOSSIBLE and np.isfinite(gradient).all()
                visits[key] = (point, value, gradient @ axes) if proper else (point, IMPOSSIBLE, 0 * offset)
            return visits[key]

        def height(offset: Floats) -> tuple[float, Floats]:
            return at(offset)[1:]

        def aim(offset: Floats) -> tuple[float, Floats]:
            assert target is not None
            return _differentiate(target, at(offset)[0], self.lower, self.upper, axes)

        def rule(kind: str, function: Callable[[Floats], tuple[float, Floats]], unit: float) -> dict[str, Any]:
            return {
                "type": kind,
                "fun": lambda u: (function(u)[0] - level) / unit,
                "jac": lambda u: function(u)[1] / unit,
            }

        edges, room = np.vstack([axes, -axes]), np.concatenate([start - self.lower, self.upper - start])
        edges, room = edges[np.isfinite(room)], room[np.isfinite(room)]
        rules: list[Any] = [{"type": "ineq", "fun": lambda u: room + edges @ u, "jac": lambda _: edges}] * any(room)
        origin, goal, scale = np.zeros(len(start)), height, -1.0
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            if target is not None:
                error = float(np.linalg.norm(aim(origin)[1])) or 1.0
                rules.append(rule("eq", aim, error) if held else rule("ineq", height, 1.0))
                goal, scale = (height, -1.0) if held else (aim, -2 / error)  # a first step of two standard errors
            found = minimize(
                lambda u: tuple(scale * part for part in goal(u)),
                origin,
                jac=True,
                method="SLSQP",
                constraints=rules,
                options={"ftol": _SLACK / 10, "maxiter": _HELD_ITERATIONS if held else 60},
            )
        return [visit[:2] for visit in visits.values()], bool(found.success)


def _differentiate(
    function: Batched, point: Floats, lower: Floats, upper: Floats, axes: Floats | None = None
) -> tuple[float, Floats]:
    """The value and the gradient by differences that stay in the box; along `axes`, if they are given."""
    steps = np.diag(_DIFFERENCE * (np.ones(len(point)) if axes is None else np.linalg.norm(axes, axis=1)))
    above, below = np.minimum(point + steps, upper), np.maximum(point - steps, lower)
    values = np.fmax(function(np.vstack([point, above, below])), -1e300)
    gradient = (values[1 : 1 + len(point)] - values[1 + len(point) :]) / np.diag(above - below)
    return float(values[0]), gradient if axes is None else gradient @ axes


def student_drop(spare: int, level: float) -> float:
    """The drop in a regression's restricted log-likelihood at Student's limit, with `spare` degrees of freedom."""
    return float(spare / 2 * np.log1p(stdtrit(spare, (1 + level) / 2) ** 2 / spare))


def regression_extremes(
    surface: Surface, targets: Batched, maxima: Sequence[Floats], axes: Floats, size: int, level: float
) -> Floats:
    """`Surface.extremes` for a model of `size` counts whose last coordinate is the log of its noise's s.d.

    The likelihood is restricted, so as to give back the degrees of freedom that the other parameters take, and the
    drop comes from Student's t. In a linear regression, that makes the coefficients' intervals exact.
    """
    fitted = len(axes) - 1
    spare = max(size - fitted, 1)

    def restricted(point: Floats) -> tuple[float, Floats]:
        value, gradient = surface.evaluate(point)
        return value + fitted * point[-1], gradient + fitted * np.eye(len(point))[-1]

    adjusted = Surface(restricted, surface.lower, surface.upper)
    tops = [adjusted.climb(start, axes) for start in maxima]
    floor = max(height for _, height in tops) - student_drop(spare, level)
    return adjusted.extremes(targets, np.array([point for point, height in tops if height > floor]), axes, floor)
