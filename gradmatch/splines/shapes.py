"""Shapes of a curve as linear inequalities on its coefficients.

A spline lies between its smallest and largest B-spline coefficient, so non-negative coefficients
make it non-negative *everywhere*; the same holds for its derivatives. Asked of the spline's own
coefficients that would exclude many valid curves. We ask it of the same curve written on knots
`SUBDIVISIONS` times closer, whose coefficients hug the curve `SUBDIVISIONS ** 2` times tighter.
"""

import re
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from gradmatch.core.arrays import Floats, frozen
from gradmatch.core.checks import one_of
from gradmatch.core.errors import InputError
from gradmatch.splines.basis import UnitBasis, clamped


class Sign(NamedTuple):
    """The shape that gives one derivative one sign."""

    derivative: int
    sign: int


# A shape of another kind is a function of the basis that gives its rows, as `shape_rows` does.
SHAPES: dict[str, Sign | Callable[[UnitBasis], Floats]] = {
    "non-negative": Sign(0, 1),
    "increasing": Sign(1, 1),
    "decreasing": Sign(1, -1),
    "convex": Sign(2, 1),
    "concave": Sign(2, -1),
}
SUBDIVISIONS = 3
MONOTONE_GRID = 50

Shape = tuple[str, ...]
ShapeLike = str | Iterable[str] | None


def parse_shape(shape: ShapeLike, name: str, *, anchored: bool) -> Shape:
    """Return the shape words in a fixed order, refusing unknown and contradictory ones."""
    if shape is None:
        return ()
    given = re.split(r"[\s,+]+", shape.strip()) if isinstance(shape, str) else shape
    if not isinstance(given, Iterable):
        raise InputError(f"{name} must be a word or a list of words, not {shape!r}.")
    spelt = [re.sub(r"^non_?neg", "non-neg", str(word).lower()) for word in given if word != ""]
    words = {one_of(word, name, [*SHAPES, "free"]) for word in spelt}
    clashes = [
        ({"increasing", "decreasing"}, "only a flat curve is both increasing and decreasing"),
        ({"convex", "concave"}, "only a straight line is both convex and concave"),
    ]
    if anchored:
        reason = "a curve that starts at zero cannot be both decreasing and non-negative"
        clashes.append(({"non-negative", "decreasing"}, reason))
    for pair, reason in clashes:
        if pair <= words:
            raise InputError(f"{name} is contradictory: {reason}. Drop one of the two.")
    if "free" in words and len(words) > 1:
        raise InputError(f"{name} is contradictory: 'free' means no shape at all. Give it alone.")
    return tuple(word for word in SHAPES if word in words)


@lru_cache(maxsize=64)
def shape_rows(basis: UnitBasis, shape: Shape, *, grid_only: bool = False) -> Floats:
    """Rows of unit length such that ``rows @ coefficients >= 0`` gives the curve its shape.

    With `grid_only`, the constraints are those of Ellner, Seifu and Smith (2002): non-negative at
    the knots and ends, and monotone from one to the next of 50 equally spaced points.
    """
    rules = [SHAPES[word] for word in shape]
    signs, others = dict(each for each in rules if isinstance(each, Sign)), [f(basis) for f in rules if callable(f)]
    block = _on_grid if grid_only else _everywhere
    rows = np.vstack([np.empty((0, basis.size)), *(signs[d] * block(basis, d, signs) for d in signs), *others])
    length = np.linalg.norm(rows, axis=1)
    binds = length > 1e-12
    return frozen(rows[binds] / length[binds, None])


def _on_grid(basis: UnitBasis, derivative: int, signs: dict[int, int]) -> Floats:
    if derivative == 1:
        return np.diff(basis.functions(np.linspace(0, 1, MONOTONE_GRID)), axis=0)
    return basis.functions(basis.breaks, derivative)


def _everywhere(basis: UnitBasis, derivative: int, signs: dict[int, int]) -> Floats:
    decisive = _decisive_points(basis, derivative, signs)
    if decisive is not None:
        return basis.functions(decisive, derivative)
    degree = 3 - derivative
    # With few knots the pieces are long, so they are cut finer.
    pieces = len(basis.breaks) - 1
    cuts = np.linspace(0, pieces, pieces * max(SUBDIVISIONS, -(-63 // pieces)) + 1)
    knots = clamped(np.interp(cuts, np.arange(pieces + 1), basis.breaks), degree)
    sites = np.convolve(knots[1:-1], np.ones(degree), "valid") / degree
    coefficients = make_interp_spline(sites, basis.functions(sites, derivative), degree, knots).c
    return np.where(np.abs(coefficients) < 1e-12 * np.abs(coefficients).max(), 0.0, coefficients)


def _decisive_points(basis: UnitBasis, derivative: int, signs: dict[int, int]) -> Floats | None:
    """The few points that settle a derivative's sign exactly, where there are such points."""
    if derivative == 2:  # piecewise linear
        return basis.breaks
    if derivative + 1 in signs:  # monotone, so its worst value is at one end
        return np.array([0.0 if signs[derivative] == signs[derivative + 1] else 1.0])
    if derivative == 0 and signs.get(2) == -1:
        return np.array([0.0, 1.0])
    return None
