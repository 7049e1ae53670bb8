"""Profile-likelihood intervals for any smooth log-likelihood.

An end of such an interval is the most extreme value of a parameter in the `Region` of points whose log-likelihood is
within a set drop of the maximum. Posed that way (Wu and Neale 2012), it takes one constrained optimisation, it holds
for any function of the coordinates, and it stops at the edge of a box by itself. On a curved ridge that optimisation
goes astray or stops short, so an end that is not plainly right is followed outwards, one value at a time.

A model with a few parameters calls `Region.extremes`, which does all of that. Following a ridge measures the curvature
at every stride, which is too dear for a hundred parameters. Such a model calls `Region.search` for each limit, with the
exact gradient of its parameter, and reads its limits from `Region.visited`, where each search can extend them all.
For a restricted likelihood, make the region on that surface, with its floor measured from that surface's maximum.

A model that has its own way to maximise with a coordinate held, such as Newton's method with an exact Hessian, is
faster with `HeldProfile`, which also gives the curve itself.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from operator import itemgetter

import numpy as np
from scipy.optimize import brentq
from scipy.special import stdtrit

from gradmatch.core.arrays import Floats
from gradmatch.inference.maximising import (
    DIFFERENCE,
    IMPOSSIBLE,
    TOLERANCE,
    Batched,
    Maximum,
    Objective,
    Search,
    Surface,
    curvature,
    differenced,
    maximise,
)

_LOGLIK = itemgetter(1)  # of a visit, which is a point and its log-likelihood
# A point this far below the contour counts as on it. That moves a 95% limit by 0.001 standard errors.
_SLACK = 2e-3
# In standard errors. A nearly quadratic likelihood has its 95% limits within the first. The second counts as no limit.
_NEAR, ENDLESS = 4.0, 1e3
_FIRST_STEP = 2.0  # in standard errors, which is about where a 95% limit lies
_LEAST_ITERATIONS = 30  # that a search is charged for each start, so that one which fails at once is not tried for ever
_FACING = 0.999  # a cosine, at which a limit on a round contour is short by a thousandth
_SAME_END = 0.05  # in standard errors: two searches that end this close have found one limit
_RETRIES = 2  # strides that are tried again from the maximum; later ones only close in on the contour
_HELD_ITERATIONS = 10  # a stride starts near its goal, along axes that fit the curvature, so it needs about five
_LEAST_STRIDE = 1e-4  # in standard errors, which a ridge can bend within as it runs off to infinity
_MOST_STRIDES = 80  # doubling reaches ENDLESS in a dozen; the rest are for those that a ridge makes too long
_WIDENING = 1.1 * 1.6 ** np.arange(12)  # of the first step: from just past a 95% limit to 400 standard errors


@dataclass(frozen=True)
class Region:
    """The points at which a `surface` reaches a `floor`. `visited` gathers those that `search` has met."""

    surface: Surface
    axes: Floats
    floor: float
    visited: list[Floats] = field(default_factory=list)

    def search(
        self, target: Objective, start: Floats, lead: float = 0.0, iterations: int = 60, tolerance: float = TOLERANCE
    ) -> tuple[Floats, bool]:
        """The point at which `target` is greatest, by constrained optimisation, and whether that converged.

        It begins `lead` standard errors from `start`, in the direction in which `target` rises.
        """
        search, (origin, slope) = Search(self.surface, start, self.axes), target(start)
        error = float(np.linalg.norm(slope @ self.axes)) or 1.0

        def goal(offset: Floats) -> tuple[float, Floats]:
            """Scaled so that SLSQP's first Hessian is about right. Far out it grows as slowly as a deviance does."""
            value, gradient = target(search.point(offset))
            away = (value - origin) / (_FIRST_STEP * error)
            return _FIRST_STEP**2 * np.arcsinh(away), _FIRST_STEP * gradient @ self.axes / (error * np.hypot(1, away))

        def margin(offset: Floats) -> tuple[float, Floats]:
            loglik, gradient = search.loglik(offset)
            return loglik - self.floor, gradient

        first: Floats = lead * slope @ self.axes / error
        while True:
            found = search.run(goal, [("ineq", margin)], first, iterations, tolerance)
            inside = [point for point, loglik in search.visits if loglik > self.floor - _SLACK]
            end = max([start, *inside], key=lambda point: target(point)[0])
            if found.success or (iterations := iterations - max(found.nit, _LEAST_ITERATIONS)) <= 0:
                self.visited.extend(inside)
                return end, bool(found.success)
            # SLSQP can leap out of the region, and is brought back to the best point inside.
            first = np.linalg.solve(self.axes, end - start).astype(float)

    def errors_between(self, point: Floats, others: Floats) -> float:
        """How many standard errors a point is from the nearest of `others`, or from one other."""
        return float(np.linalg.norm(np.linalg.solve(self.axes, (point - others).T), axis=0).min())

    def extremes(self, targets: Batched, inside: Floats) -> Floats:
        """The points at which the first of `targets` is least and greatest, then the second, and so on.

        Each search starts from the most extreme of the points `inside` the region, so that may be in several pieces.
        """
        ends, units = [], np.linalg.norm(self.axes, axis=1)
        for column in range(targets(inside[:1]).shape[1]):
            for sign in (-1, 1):

                def signed(points: Floats, column: int = column, sign: int = sign) -> Floats:
                    return sign * targets(points)[:, column]

                target = differenced(signed, self.surface.lower, self.surface.upper, units)
                start = inside[np.argmax(signed(inside))]
                with np.errstate(all="ignore"):
                    end, solved = self.search(target, start)
                    if solved and self.errors_between(end, inside) < _NEAR and self._is_end(target, end):
                        inside = np.vstack([inside, end])
                    else:
                        end = self._followed(target, start, end)
                ends.append(end)
        return np.array(ends)

    def _is_end(self, target: Objective, point: Floats) -> bool:
        """Whether a point is at the box's edge, or on the contour where that faces the way in which `target` rises."""
        if self.surface.room(point).min() < DIFFERENCE:
            return True
        loglik, gradient = self.surface.evaluate(point)
        uphill, rising = gradient @ self.axes, target(point)[1] @ self.axes
        cosine = -uphill @ rising / np.fmax(np.linalg.norm(uphill) * np.linalg.norm(rising), 1e-300)
        return bool(loglik < self.floor + _SLACK and cosine > _FACING)

    def _followed(self, target: Objective, home: Floats, known: Floats) -> Floats:
        """The end that is reached by walking from `home`, or on from a `known` point if that lies beyond it."""
        end = self._walk(target, home, home)
        if target(known)[0] > target(end)[0] + _SAME_END * np.linalg.norm(target(home)[1] @ self.axes):
            return self._walk(target, home, known)
        return max(end, known, key=lambda point: target(point)[0])

    def _walk(self, target: Objective, home: Floats, end: Floats) -> Floats:
        """Raise `target` from `end` in strides, maximising at each value, until the profile falls to the floor."""
        surface, floor, (origin, slope) = self.surface, self.floor, target(home)
        value, height, error = target(end)[0], surface.evaluate(end)[0], float(np.linalg.norm(slope @ self.axes))
        stride, heading, local, retries = error / 2, 0 * end, self._axes_at(end, self.axes), _RETRIES
        for _ in range(_MOST_STRIDES):
            if not (stride > _LEAST_STRIDE * error and value < origin + ENDLESS * error):
                break
            ahead = surface.clip(end + stride * heading)
            near = ahead if surface.evaluate(ahead)[0] > floor - _NEAR**2 else end
            point, new = self._highest_at(target, value + stride, stride, near, local)
            if new < floor - 1 and (across := self._across_pole(target, end)) is not None:
                end, value, height, heading = across, target(across)[0], surface.evaluate(across)[0], 0 * end
                local = self._axes_at(end, self._axes_at(end, self.axes))
                continue
            if new < floor - _SLACK and (retries := retries - 1) >= 0:  # the ridge may go on, but not from here
                again = self._highest_at(target, value + stride, stride, home, self.axes)
                point, new = max((point, new), again, key=_LOGLIK)
            to_floor = (height - floor) / (height - new) if new < height else np.inf  # in strides, by a secant
            if new < floor - _SLACK:
                stride *= np.clip(to_floor, 0.1, 0.8)
                continue
            heading, end, value, height = (point - end) / stride, point, value + stride, new
            if height < floor + _SLACK:
                break
            stride, local = stride * np.clip(to_floor - 1, 0.1, 2), self._axes_at(end, local)
        return end

    def _axes_at(self, point: Floats, axes: Floats) -> Floats:
        return curvature(self.surface, point, axes).axes(_NEAR)

    def _across_pole(self, target: Objective, end: Floats) -> Floats | None:
        """A point inside the region and beyond `end`, where a ridge that ran off to infinity comes back.

        That happens where only a product is determined, as of r and theta in the theta-logistic: both change sign.
        """
        for pair in combinations(range(len(end)), 2):
            point = self.surface.clip(np.where(np.isin(range(len(end)), pair), -end, end))
            if target(point)[0] > target(end)[0] and self.surface.evaluate(point)[0] > self.floor:
                return point
        return None

    def _highest_at(
        self, target: Objective, value: float, stride: float, start: Floats, axes: Floats
    ) -> tuple[Floats, float]:
        """The profile at a value of `target`, which is met to within a small part of a `stride`."""
        search, error = Search(self.surface, start, axes), float(np.linalg.norm(target(start)[1] @ axes)) or 1.0

        def miss(offset: Floats) -> tuple[float, Floats]:
            reached, gradient = target(search.point(offset))
            return (reached - value) / error, gradient @ axes / error

        search.run(search.loglik, [("eq", miss)], iterations=_HELD_ITERATIONS)
        held = (visit for visit in search.visits if abs(target(visit[0])[0] - value) < _SLACK * stride)
        return max(held, key=_LOGLIK, default=(start, IMPOSSIBLE))


class HeldProfile:
    """The greatest log-likelihood at each value of the coordinate `index`, whose maximum is at `point`.

    ``hold(near, value)`` gives the maximum at a value. `near` is the nearest one that has been found.
    """

    def __init__(self, hold: Callable[[Floats, float], Maximum], point: Floats, index: int) -> None:
        self._hold, self._index, self._made = hold, index, [point]
        self._logliks: dict[float, float] = {}

    def at(self, value: float) -> float:
        if value not in self._logliks:
            top = self._hold(min(self._made, key=lambda point: abs(point[self._index] - value)), value)
            self._logliks[value] = max(top.loglik, IMPOSSIBLE)
            if top.converged:
                self._made.append(top.point)
        return self._logliks[value]

    def limit(self, floor: float, error: float, edge: float) -> float:
        """Where it falls to `floor` on the way to an `edge`; that edge if it never does. `error` sets the steps."""
        inner = centre = self._made[0][self._index]
        for distance in _FIRST_STEP * error * _WIDENING:
            outer = np.clip(edge, centre - distance, centre + distance)
            if self.at(outer) < floor <= self.at(inner):
                return float(brentq(lambda value: self.at(value) - floor, inner, outer, xtol=1e-4 * error))
            if (inner := outer) == edge:
                break
        return edge


def student_drop(spare: int, level: float) -> float:
    """The drop in a regression's restricted log-likelihood at Student's limit, with `spare` degrees of freedom."""
    return float(spare / 2 * np.log1p(stdtrit(spare, (1 + level) / 2) ** 2 / spare))


def regression_extremes(
    surface: Surface, targets: Batched, maxima: Sequence[Floats], axes: Floats, size: int, level: float
) -> Floats:
    """`Region.extremes` for a model of `size` counts whose last coordinate is the log of its noise's s.d.

    The likelihood is restricted, so as to give back the degrees of freedom that the other parameters take, and the
    drop comes from Student's t. In a linear regression, that makes the coefficients' intervals exact.
    """
    fitted = len(axes) - 1

    def restricted(point: Floats) -> tuple[float, Floats]:
        value, gradient = surface.evaluate(point)
        return value + fitted * point[-1], gradient + fitted * np.eye(len(point))[-1]

    adjusted = Surface(restricted, surface.lower, surface.upper)
    tops = [maximise(adjusted, start, axes) for start in maxima]
    floor = max(top.loglik for top in tops) - student_drop(max(size - fitted, 1), level)
    return Region(adjusted, axes, floor).extremes(targets, np.array([top.point for top in tops if top.loglik > floor]))
