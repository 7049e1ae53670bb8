"""Choosing the penalties.

The score of a constrained fit jumps wherever a constraint becomes active, because a degree of
freedom goes with it. So the search uses no derivatives and trusts no single basin: it scores a
coarse grid over every useful penalty, then halves the spacing again and again around the best few
points found so far.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.core.checks import number
from gradmatch.core.errors import InputError
from gradmatch.splines.program import Moments, Program, Solution

CRITERIA = ("gcv", "moran")

Score = Callable[[Solution], float]
_Point = tuple[int, ...]

_COARSE = 7
# How many of the best points are explored at the coarse spacing, and at each halving of it.
_LEADERS = (3, 3, 2, 2, 1)
_FINEST = 2 ** (len(_LEADERS) - 1)
_LAST = (_COARSE - 1) * _FINEST


def parse_penalties(given: object, names: Sequence[str]) -> tuple[float | None, ...]:
    """A penalty for each named curve, or None where it is to be chosen."""
    values = list(given) if isinstance(given, list | tuple | np.ndarray) else [given] * len(names)
    if len(values) != len(names):
        raise InputError(f"penalty must be one number, or one for each curve ({', '.join(names)}).")
    # With no penalty at all, a curve is undetermined wherever there are no data.
    return tuple(None if value is None else number(value, "penalty", above=0, at_most=1e12) for value in values)


def gcv(rss: float, df: float, n_rows: int, cost: float) -> float:
    """``mean(residual^2) / (1 - cost * df / n)^2``, infinite once ``cost * df >= n``."""
    left = 1 - cost * df / n_rows
    return rss / n_rows / left**2 if left > 0 else math.inf


def gcv_score(moments: Moments, cost: float) -> Score:
    """GCV. Fits that are exact to rounding error tie, so that the simplest of them wins."""
    floor = 1e-12 * moments.total
    return lambda fit: gcv(max(fit.rss, floor), fit.df, moments.n_rows, cost)


def moran_score(moments: Moments, morans_i: Callable[[Floats], float]) -> Score:
    """Fewest degrees of freedom among fits with Moran's I at most 0; failing that, the least I."""

    def score(fit: Solution) -> float:
        value = morans_i(fit.coefficients)
        return fit.df if value <= 0 else len(moments.cross) + 1 + value

    return score


def penalty_range(program: Program, moments: Moments) -> Floats:
    """For each term, log10 of a penalty that barely acts and of one that leaves only a cubic."""
    limits = []
    for roughness in program.roughness:
        rough = roughness > 0
        if rough.any():
            weight = moments.n_rows / rough.sum()
            limits.append([0.1 / roughness.max(), 30 * weight / roughness[rough].min()])
        else:
            limits.append([1.0, 1.0])
    return np.log10(limits)


def choose_penalties(
    program: Program,
    moments: Moments,
    score: Score,
    fixed: Sequence[float | None] | None = None,
    *,
    floor: float | None = None,
) -> Solution:
    """Return the solution with the lowest score. Penalties given in `fixed` are not searched."""
    low, high = penalty_range(program, moments).T
    if floor is not None:
        low = np.minimum(np.maximum(low, math.log10(floor)), high)
    fixed = [None] * len(low) if fixed is None else fixed
    free = [k for k, value in enumerate(fixed) if value is None and high[k] > low[k]]
    given = np.array([0.0 if value is None else value for value in fixed])
    start, spacing = low[free], (high - low)[free] / _LAST
    seen: dict[_Point, tuple[float, Solution]] = {}

    def visit(point: _Point, near: Solution | None) -> Solution:
        if point not in seen:
            penalties = given.copy()
            penalties[free] = 10 ** (start + spacing * point)
            solution = program.solve(moments, penalties, near)
            seen[point] = (_rounded(score(solution)), solution)
        return seen[point][1]

    def leaders(count: int) -> list[_Point]:
        return sorted(seen, key=lambda point: (seen[point][0], -sum(point), point))[:count]

    last = None
    for point in _coarse_grid(len(free)):
        last = visit(point, last)
    for level, count in enumerate(_LEADERS):
        explored: set[_Point] = set()
        centres = leaders(count)
        while centres:
            for centre in centres:
                for point in _around(centre, _FINEST >> level):
                    visit(point, seen[centre][1])
            explored.update(centres)
            centres = [point for point in leaders(1) if point not in explored]
    return seen[leaders(1)[0]][1]


def _rounded(score: float) -> float:
    """Drop rounding noise, so that ties go to the smoother fit in any unit of the data."""
    return round(math.log(score), 9) if score > 0 else -math.inf


def _coarse_grid(dimensions: int) -> list[_Point]:
    """Smoothest first. Beyond two penalties a full grid is too large, so all move together."""
    levels = range(_LAST, -1, -_FINEST)
    if dimensions == 2:  # a chequerboard, walked back and forth so that each solve starts from a neighbour
        return [(a, b) for row, a in enumerate(levels) for b in (levels[1::2][::-1] if row % 2 else levels[::2])]
    return [(level,) * dimensions for level in levels]


def _around(centre: _Point, step: int) -> list[_Point]:
    if len(centre) <= 2:
        moves = list(itertools.product((-step, 0, step), repeat=len(centre)))
    else:
        moves = [
            tuple(move * (k == axis) for k in range(len(centre)))
            for axis in range(len(centre))
            for move in (-step, step)
        ]
    points = [tuple(a + b for a, b in zip(centre, move, strict=True)) for move in moves]
    return [point for point in points if all(0 <= value <= _LAST for value in point)]
