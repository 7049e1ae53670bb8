"""The height and place of a curve's maximum.

The height is a function of the unknowns like any other, and has a profile. The place can jump from one peak to another,
so its interval is instead the set of places at which the data allow the curve to be level and as high as anywhere.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from gradmatch.core.arrays import Floats
from gradmatch.core.checks import number, one_of
from gradmatch.core.errors import InputError
from gradmatch.core.summary import figure
from gradmatch.core.threads import single_threaded
from gradmatch.latent.posterior import Posterior
from gradmatch.systems.estimate import SystemEstimate
from gradmatch.systems.inference.intervals import quantile
from gradmatch.systems.inference.limits import goals, has_limits, limit_table, profile_limits, summit_of
from gradmatch.systems.problem.curves import CurveSpace, checked_arguments
from gradmatch.systems.search.profiles import Probe

_POINTS = 400  # at which a curve is searched, spread like its knots: about forty between each two
_LEVEL = 0.01  # of its standard error: the slope that passes for zero
_ROUGHER = 10.0  # times a penalty's variance: about the upper limit of one with two or three degrees of freedom
_ROWS = ("height", "place")


@dataclass(frozen=True, eq=False)
class _Slice:
    """A curve over the reach of its knots, with any `second` argument held."""

    estimate: SystemEstimate
    name: str
    second: float | None

    @property
    def space(self) -> CurveSpace:
        return self.estimate.equations.spaces[self.name].margins[0]

    @cached_property
    def x(self) -> Floats:
        breaks = self.space.basis.breaks
        return np.interp(np.linspace(0, len(breaks) - 1, _POINTS), np.arange(len(breaks)), breaks)

    def rows(self, x: Any, derivative: int = 0) -> Floats:
        """Their products with the unknowns are the curve's values or slopes."""
        equations, x = self.estimate.equations, np.atleast_1d(x)
        at = x if self.second is None else np.array(np.broadcast_arrays(x, self.second))
        return equations.placed(self.name, equations.spaces[self.name].functions(at, derivative)) * equations.units

    @cached_property
    def heights(self) -> Floats:
        return self.rows(self.x)

    @cached_property
    def slopes(self) -> Floats:
        return self.rows(self.x, 1)

    def place(self, unknowns: Floats) -> float:
        k = int(np.argmax(self.heights @ unknowns))
        around = [max(k - 1, 0), min(k + 1, _POINTS - 1)]
        before, after = self.slopes[around] @ unknowns
        if not before > 0 > after:
            return float(self.x[k])
        low, high = self.x[around]
        return float(brentq(lambda x: self.rows(x, 1)[0] @ unknowns, low, high, xtol=1e-9 * (high - low)))

    def height(self, unknowns: Floats, _: Any = None) -> tuple[Floats, Floats]:
        """With its gradient, to which a change in the place adds nothing."""
        row = self.rows(self.place(unknowns))
        return row @ unknowns, row


@single_threaded
def maximum(estimate: SystemEstimate, name: str, at: Any, level: float) -> pd.DataFrame:
    z, curve = quantile(estimate, level), _slice(estimate, name, at)
    place, (height,) = curve.place(estimate.unknowns), curve.height(estimate.unknowns)[0]
    lower, upper, ends = np.full(2, np.nan), np.full(2, np.nan), []
    if has_limits(estimate):
        of_height, height_ends = profile_limits(estimate, summit_of(estimate), curve.height, np.zeros(1), z)
        of_place, place_ends = _place_limits(curve, z)
        if np.isin(of_place, curve.x[[0, -1]]).sum() == 1:
            other, more = _place_limits(replace(curve, estimate=_rougher(estimate, name)), z)
            of_place, place_ends = np.array([min(of_place[0], other[0]), max(of_place[1], other[1])]), place_ends + more
        (lower, upper), ends = np.c_[of_height, of_place], [*height_ends.flat, *place_ends]
        lower, upper = np.minimum(lower, [height, place]), np.maximum(upper, [height, place])
    # A curve that may still be rising where its data end could reach any height. A size cannot go below zero.
    floor = -np.inf if curve.space.offset is None else 0.0
    open_ends = bool(floor < curve.x[0] >= lower[1]), bool(upper[1] >= curve.x[-1])
    lower[1], upper[1] = np.where(open_ends, [floor, np.inf], [lower[1], upper[1]])
    upper[0] = np.inf if any(open_ends) else upper[0]
    doubts = [*_doubts(curve, place, open_ends)]
    doubts += [f"The fits broke down on the way to a limit of the maximum of {name}, so that limit is a guess."] * (
        "short" in ends
    )
    doubts += [f"The data set no limit to the height of {name}."] * ("unbounded" in ends[:2] and not any(open_ends))
    return limit_table(estimate, ([height, place], lower, upper), _ROWS, doubts)


def _slice(estimate: SystemEstimate, name: str, at: Any) -> _Slice:
    if not estimate.curves:
        raise InputError('The model has no free curve. Give evaluate the formula of its maximum, such as "r * K / 4".')
    curve = estimate.curves[one_of(name, "curve", estimate.curves)]
    if len(margins := curve._space.margins) == 1:
        if at is not None:
            raise InputError(f"{name} has one argument, and at is for the second of two. Leave it out.")
        return _Slice(estimate, name, None)
    if at is None:
        raise InputError(f"{name} has two arguments. Give the value at which to hold the second, as in at=0.")
    low, high = np.reshape(curve.observed_range, (2, 2))[1]
    return _Slice(estimate, name, float(checked_arguments(name, number(at, "at"), (low, high), margins[1].curve)))


def _rougher(estimate: SystemEstimate, name: str) -> SystemEstimate:
    """The fit with a curve as rough as the data allow. Smoothing can wipe out a peak that lies near an end of them."""
    own = [f"curve {name}{part}" for part in estimate.equations.spaces[name].penalties]
    variances = summit_of(estimate).posterior.variances
    rough = replace(estimate, variances=variances | {key: _ROUGHER * variances[key] for key in own})
    found = summit_of(rough).posterior
    return replace(rough, unknowns=found.params, states=found.states, root=found.root)


def _place_limits(curve: _Slice, z: float) -> tuple[Floats, list[str]]:
    """The curvature says which places are possible, and the profile then moves each end of the estimate's own peak."""
    estimate, summit, x = curve.estimate, summit_of(curve.estimate), curve.x
    unknowns, place = summit.posterior.params, curve.place(summit.posterior.params)

    def scores(rows: Floats) -> Floats:
        return np.asarray(rows @ unknowns / (np.linalg.norm(rows @ estimate.root, axis=1) + 1e-300))

    slopes = scores(curve.slopes)
    steep = np.abs(slopes) > z
    # A slope that passes from too high to too low between two points was zero there. At an end it may point outwards.
    level = ~steep | np.r_[slopes[0] < 0, (slopes[1:-1] > 0) & (slopes[2:] < 0), slopes[-1] > 0]
    possible = level & (scores(curve.rows(place) - curve.heights) < z)
    single = "concave" in curve.space.curve.shape  # and so has no other peak
    limits, ends = np.zeros(2), ["reached", "reached"]
    for s, sign in enumerate((-1, 1)):
        beyond = np.flatnonzero(sign * (x - place) > 0)[::sign]
        falls, distance = beyond[steep[beyond] & (sign * slopes[beyond] < 0)], 0.0
        if falls.size or (single and beyond.size):
            foot = falls[0] if falls.size else beyond[-1]
            distance, ends[s] = _level_until(curve, place, x[foot], z)
            beyond = beyond[(sign * (beyond - foot) > 0) & (not single)]
        limits[s] = place + sign * np.max(np.abs(x[beyond[possible[beyond]]] - place), initial=distance)
    return np.where(np.abs(limits - x[[0, -1]]) < 1e-9 * np.ptp(x), x[[0, -1]], np.clip(limits, x[0], x[-1])), ends


def _level_until(curve: _Slice, place: float, guess: float, z: float) -> tuple[float, str]:
    """How far from its `place` the curve can be held level, towards a `guess` of that, and how the search ended."""
    estimate, summit = curve.estimate, summit_of(curve.estimate)
    sign, goal = np.sign(guess - place), float(goals(estimate, summit, curve.rows(guess, 1)[0], z))
    room = abs(curve.x[-1 if sign > 0 else 0] - place)

    def probe(distance: float, start: Posterior) -> Probe | None:
        row = curve.rows(place + sign * min(distance, room), 1)[0]
        found = summit.held(lambda unknowns: (row @ unknowns, row), 0.0, _LEVEL * float(summit.se(row)), start)
        return found and Probe(min(distance, room), *found)

    side = summit.walk(probe, abs(guess - place) / goal, goal, abs(guess - place))
    return side.distance, side.end


def _doubts(curve: _Slice, place: float, open_ends: tuple[bool, bool]) -> Iterator[str]:
    low, high = np.reshape(curve.estimate.curves[curve.name].observed_range, (-1, 2))[0]
    if place in curve.x[[0, -1]]:
        yield (
            f"{curve.name} is highest at {figure(place)}, which is an end of the values that it was fitted to. So the "
            "data show no peak, and the estimates are those of that end."
        )
        return
    if not low <= place <= high:
        yield (
            f"The maximum of {curve.name} lies outside the values from {figure(low)} to {figure(high)} that it was "
            "fitted to, so it rests on the curve's shape and smoothness."
        )
    for is_open, side, end in zip(open_ends, ("below", "above"), curve.x[[0, -1]], strict=True):
        if is_open:
            yield f"{curve.name} may be higher still {side} {figure(end)}, where its data end, so it may have no peak."
