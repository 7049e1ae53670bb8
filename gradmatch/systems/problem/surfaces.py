"""Curves of two arguments: the products of the splines of each, as in mgcv.

A surface is split into a curve of the first argument, a curve of the second, and their interaction. Each part has a
penalty of its own, so the surface shrinks to a sum of two curves when the data allow that.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from gradmatch.core.arrays import Floats
from gradmatch.core.errors import InputError
from gradmatch.core.storage.records import from_record, to_record
from gradmatch.splines.piecewise import Piecewise
from gradmatch.splines.shapes import Shape, shape_rows
from gradmatch.systems.language.model import Curve, Surface
from gradmatch.systems.problem.curves import CurveSpace, SystemCurve, checked_arguments

KNOTS = 4  # along each argument, which makes 64 coefficients: a surface has more to fit from the same data
INTERACTION = " interaction"  # the ending of that penalty's name
# A bend of this size, in the units of `CurveSpace.roughness`, departs from a line by about as much as a unit slope does
# from a constant. So in an interaction the two are expected to be alike.
_BEND = 10.0


@dataclass(frozen=True, eq=False)
class Products:
    """Functions of a pair of arrays. Derivative 1 is that by the first of them, and 2 that by the second.

    They are all the basis functions along a last axis or, with `coefficients`, one surface.
    """

    margins: tuple[Piecewise, ...]
    coefficients: Floats | None = None

    def __call__(self, pair: Any, derivative: int = 0) -> Floats:
        a, b = (own(x, int(derivative == k)) for k, own, x in zip((1, 2), self.margins, pair, strict=True))
        if self.coefficients is not None:
            return np.asarray(np.sum(a @ self.coefficients.reshape(a.shape[-1], -1) * b, axis=-1))
        products = a[..., :, None] * b[..., None, :]
        return products.reshape(*products.shape[:-2], a.shape[-1] * b.shape[-1])

    def combined(self, coefficients: Floats) -> "Products":
        return Products(self.margins, coefficients)


@dataclass(frozen=True, eq=False)
class SurfaceSpace:
    """It does for a surface what a `CurveSpace` does for a curve. Arguments are pairs of arrays."""

    curve: Surface
    margins: tuple[CurveSpace, ...]

    @classmethod
    def covering(cls, curve: Surface, arguments: Floats) -> Self:
        knotted = (replace(each, knots=KNOTS) if each.knots is None else each for each in curve.margins)
        return cls(curve, tuple(map(CurveSpace.covering, knotted, arguments)))

    @cached_property
    def functions(self) -> Products:
        return Products(tuple(each.functions for each in self.margins))

    @property
    def size(self) -> int:
        return self.margins[0].size * self.margins[1].size

    @cached_property
    def penalties(self) -> dict[str, Floats]:
        """On the bends of the mean curve along each argument, and on all that is not a sum of those two."""
        (a, b), ((mean_a, shape_a), (mean_b, shape_b)) = self.margins, map(_parts, self.margins)
        return {
            " first": np.kron(a.roughness, mean_b),
            " second": np.kron(mean_a, b.roughness),
            INTERACTION: np.kron(shape_a, shape_b) * _BEND,
        }

    @property
    def roughness(self) -> Floats:
        return np.vstack(list(self.penalties.values()))

    @cached_property
    def constraints(self) -> Floats:
        """A shape along one argument is asked of each B-spline coefficient along the other, so it holds throughout."""
        (rows_a, all_a), (rows_b, all_b) = (
            (shape_rows(each.basis.unit, each.curve.shape), each.basis.unit.functions.c) for each in self.margins
        )
        rows = np.vstack([np.kron(rows_a, all_b), np.kron(all_a, rows_b)])
        return rows[np.linalg.norm(rows, axis=1) > 1e-9]

    @cached_property
    def sites(self) -> Any:
        return np.reshape(np.meshgrid(*(each.sites for each in self.margins), indexing="ij"), (2, -1))

    def nearest(self, values: Floats) -> Floats:
        a, b = self.margins
        return b.nearest(a.nearest(values.reshape(len(a.sites), -1)).T).T.ravel()

    def fitted(self, name: str, arguments: Floats, df: float, coefficients: Floats) -> "SystemSurface":
        first, second = ((float(x.min()), float(x.max())) for x in arguments)
        return SystemSurface(name, (first, second), df, self, coefficients)


def _parts(space: CurveSpace) -> tuple[Floats, Floats]:
    """Rows on a margin's coefficients: its mean height, and its slope and bends. One that is tied has no free slope."""
    values, x = space.basis.matrix(space.sites), space.sites - space.sites.mean()
    bends = space.roughness / _BEND
    if (zero := space.curve.zero_at) is not None:
        line = space.sites - zero
        return (line @ values / np.sqrt(len(line) * (line @ line)))[None], bends
    return values.mean(axis=0)[None], np.vstack([x @ values / np.sqrt(len(x) * (x @ x)), bends])


@dataclass(frozen=True, eq=False, repr=False)
class SystemSurface:
    """A fitted curve of two arguments. Call it with values of both, in the units of the data.

    Attributes
    ----------
    name : str
    observed_range : tuple of two tuples of float
        The least and greatest value that the fitted states gave each argument. Beyond them it goes on straight.
    df : float
        Its effective degrees of freedom: 3 for a plane.
    """

    name: str
    observed_range: tuple[tuple[float, float], tuple[float, float]]
    df: float
    _space: SurfaceSpace
    _coefficients: Floats

    @property
    def shape(self) -> tuple[Shape, ...]:
        """The shapes along each argument."""
        return tuple(each.words for each in self._space.curve.margins)

    @cached_property
    def _spline(self) -> Products:
        return self._space.functions.combined(self._coefficients)

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Floats:
        """The curve's value at each pair of x and y."""
        return self._spline(self._checked((x, y)))[()]

    def derivative(self, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
        """The curve's slopes along its first argument and along its second."""
        pair = self._checked((x, y))
        return self._spline(pair, 1)[()], self._spline(pair, 2)[()]

    def _checked(self, pair: Any) -> Any:
        parts = zip(pair, self.observed_range, self._space.curve.margins, strict=True)
        x, y = (checked_arguments(self.name, *each) for each in parts)
        try:
            return np.broadcast_arrays(x, y)
        except ValueError:
            raise InputError(f"The two arguments of {self.name!r} must be of one length, or one be a number.") from None

    def __repr__(self) -> str:
        parts = zip(self.shape, self.observed_range, strict=True)
        along = "; ".join(f"{', '.join(shape) or 'free'}, from {low:.4g} to {high:.4g}" for shape, (low, high) in parts)
        return f"<Curve {self.name}: {along}>"

    def _to_record(self) -> dict[str, Any]:
        return to_record(self, "name", "_space") | {"margins": [each._to_record() for each in self._space.margins]}


def space_covering(curve: Curve | Surface, arguments: Floats) -> CurveSpace | SurfaceSpace:
    """The splines of one argument or of two, whose knots span these arguments."""
    if isinstance(curve, Surface):
        return SurfaceSpace.covering(curve, arguments)
    return CurveSpace.covering(curve, arguments)


def restored_curve(name: str, curve: Curve | Surface, record: Mapping[str, Any]) -> SystemCurve | SystemSurface:
    """From what either kind of fitted curve saved."""
    if isinstance(curve, Curve):
        return from_record(SystemCurve, record, name=name, _space=CurveSpace.restored(curve, record))
    margins = tuple(CurveSpace.restored(*each) for each in zip(curve.margins, record["margins"], strict=True))
    return from_record(SystemSurface, record, name=name, _space=SurfaceSpace(curve, margins))
