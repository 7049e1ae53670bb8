"""One fitted rate, as a function of density."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from gradmatch.core.arrays import Floats, Mask, as_floats
from gradmatch.core.checks import number
from gradmatch.core.errors import ExtrapolationWarning, InputError
from gradmatch.core.storage.records import from_record, structure, to_record
from gradmatch.dynamics.rate_forms import encode
from gradmatch.splines.basis import Basis, Spline, UnitBasis
from gradmatch.splines.shapes import Shape, parse_shape


@dataclass(frozen=True, eq=False, repr=False)
class RateCurve:
    """A total rate in individuals per unit of time. Call it with densities.

    Outside `observed_range` it gives an `ExtrapolationWarning`. From there down to zero, and up to
    the largest count, the value is the spline's. Above the largest count it is the straight line
    that continues the spline, held at zero if the curve was fitted as non-negative.

    Attributes
    ----------
    name : {"birth", "death", "growth"}
    shape : tuple of str
    penalty : float
        Multiplies the squared coefficients of the truncated cubics, with the largest count as the
        unit of density. It has no unit. In a refined curve it says how close the curve lies to a simple form.
    df : float
        The curve's share of the effective degrees of freedom.
    observed_range : tuple of float
        The smallest and largest density that the curve was fitted to.
    """

    name: str
    shape: Shape
    penalty: float
    df: float
    observed_range: tuple[float, float]
    _spline: Spline
    _grid_only: bool

    def __repr__(self) -> str:
        return f"<RateCurve {self.name}: {self.describe()}>"

    def describe(self) -> str:
        """The shape and smoothness, in a line."""
        return f"{', '.join(self.shape) or 'any shape'}; {self.df:.2f} degrees of freedom, penalty {self.penalty:.3g}"

    @property
    def knots(self) -> Floats:
        """The full knot vector: ``scipy.interpolate.BSpline(knots, coefficients, 3)`` is the curve."""
        return self._spline.basis.upper * self._spline.basis.unit.functions.t

    @property
    def coefficients(self) -> Floats:
        """The cubic B-spline coefficients. The first is zero, so the curve starts at the origin."""
        return self._spline.all_coefficients

    def __call__(self, x: ArrayLike) -> Any:
        """The total rate at densities `x`: a number for a number, else an array."""
        return self._values(self._checked(x))[()]

    def per_capita(self, x: ArrayLike) -> Any:
        """The rate of one individual, per unit of time. At zero density it is the limit."""
        return self._per_capita(self._checked(x, origin_is_known=False))[()]

    def slope(self, x: ArrayLike) -> Any:
        """The derivative of the total rate with respect to density, per unit of time."""
        density = self._checked(x, origin_is_known=False)
        held = (density > self._spline.basis.upper) & (self._spline(density) < self._floor)
        return np.where(held, 0.0, self._spline(density, 1))[()]

    @property
    def _floor(self) -> float:
        return 0.0 if "non-negative" in self.shape else -np.inf

    def _values(self, x: ArrayLike) -> Floats:
        density = np.asarray(x, dtype=float)
        values = self._spline(density)
        # Grid-only constraints let the spline dip between knots, and that is reported as it is.
        dips = self._grid_only & (density <= self._spline.basis.upper)
        return np.where(dips, values, np.maximum(values, self._floor))

    def _per_capita(self, density: Floats) -> Floats:
        at_origin = density == 0
        limit = max(float(self._spline(np.array(0.0), 1)), -np.inf if self._grid_only else self._floor)
        return np.where(at_origin, limit, self._values(density) / np.where(at_origin, 1.0, density))

    def _outside(self, density: Floats) -> Mask:
        lowest, highest = self.observed_range
        return (density < lowest - 1e-9 * highest) | (density > highest * (1 + 1e-9))

    def _checked(self, x: ArrayLike, *, origin_is_known: bool = True) -> Floats:
        density = as_floats(x, "The densities")
        bad = (density < 0) | np.isinf(density)
        if bad.any():
            raise InputError(f"A density must be finite and zero or more, not {density[bad].flat[0]:g}.")
        outside = self._outside(density) & ~((density == 0) & origin_is_known)
        if outside.any():
            warnings.warn(
                f"The {self.name} curve was fitted to densities from {self.observed_range[0]:.6g} to "
                f"{self.observed_range[1]:.6g}. Outside them, as at {density[outside].flat[0]:.6g}, it is an "
                "extrapolation.",
                ExtrapolationWarning,
                stacklevel=3,
            )
        return density

    def _encoded(self) -> Floats:
        return encode(self._spline.basis.table(self._spline.coefficients), floor=self._floor)

    def _to_record(self) -> dict[str, Any]:
        basis = self._spline.basis
        spline = {"upper": basis.upper, "relative_knots": basis.unit.knots, "coefficients": self.coefficients}
        return to_record(self, "_spline") | spline

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        unit = UnitBasis(structure(record["relative_knots"], tuple[float, ...]), anchored=True)
        if not (np.diff(unit.breaks) > 0).all():
            raise ValueError("the knots are out of order")
        coefficients = np.array([number(value, "a coefficient") for value in record["coefficients"]])
        spline = Spline(Basis(unit, 0.0, number(record["upper"], "upper", above=0)), coefficients[1:])
        return from_record(cls, record, shape=parse_shape(record["shape"], "shape", anchored=True), _spline=spline)


def table_densities(curves: Sequence[RateCurve], x: ArrayLike | None) -> Floats:
    """A user's densities, checked against each curve; by default 101 from zero to the largest count."""
    if x is None:
        return np.linspace(0, curves[0].knots[-1], 101)
    density = np.ravel(as_floats(x, "x"))
    for curve in curves:
        curve._checked(density)
    return density
