"""Free curves: their spline bases, penalties and shapes, and the fitted curve that a user calls.

Ecological rates bend most at small sizes, and they bend gradually. So for an argument that is never negative the knots
are even in ``log(x + offset)``, and the penalty is on ``(x + offset) ** 1.5 * f''(x)``, the power at which a bend costs
the same at every scale. That weighted curvature is given the prior of an autoregression along the knots. Straight
lines are not penalised.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from gradmatch.core.arrays import Floats, as_floats
from gradmatch.core.errors import ExtrapolationWarning, InputError
from gradmatch.core.storage.records import from_record, to_record
from gradmatch.splines.basis import Basis, Spline, TiedBasis, UnitBasis
from gradmatch.splines.piecewise import Piecewise
from gradmatch.splines.shapes import Shape, shape_rows
from gradmatch.systems.language.model import Curve

# Chosen by plain regression on noisy textbook curves, whose errors changed little with the offset or the range.
KNOTS = 8
OFFSET = 0.5  # of the median argument
_LEAST_OFFSET = 1e-3  # of the greatest argument, so that the knots span three decades at most
CURVATURE_RANGE = 0.5  # the share of the knots over which the correlation of the curvature falls to 1/e


@dataclass(frozen=True, eq=False)
class CurveSpace:
    """The splines on [lower, upper] from which one curve is chosen. With no `offset` the knots are even."""

    curve: Curve
    lower: float
    upper: float
    offset: float | None

    @classmethod
    def covering(cls, curve: Curve, arguments: Floats) -> Self:
        lower, upper = float(arguments.min()), float(arguments.max())
        if curve.zero_at is not None:
            lower, upper = min(lower, curve.zero_at), max(upper, curve.zero_at)
        if upper - lower <= 1e-6 * abs(upper):  # as when a hidden state starts flat
            half = abs(upper) / 2 or 1.0
            lower, upper = lower - half, upper + half
        if lower < 0 or arguments.max() <= 0:
            return cls(curve, lower, upper, None)
        return cls(curve, lower, upper, max(OFFSET * float(np.median(arguments[arguments > 0])), _LEAST_OFFSET * upper))

    @property
    def margins(self) -> tuple["CurveSpace", ...]:
        return (self,)

    @property
    def n_knots(self) -> int:
        return KNOTS if self.curve.knots is None else self.curve.knots

    @cached_property
    def basis(self) -> Basis:
        count, width = 2 + self.n_knots, self.upper - self.lower
        if self.offset is None:
            breaks = np.linspace(self.lower, self.upper, count)
        else:
            breaks = np.geomspace(self.lower + self.offset, self.upper + self.offset, count) - self.offset
        knots = tuple(((breaks[1:-1] - self.lower) / width).tolist())
        if (zero := self.curve.zero_at) is not None and self.lower < zero:
            return Basis(TiedBasis(knots, False, (zero - self.lower) / width), self.lower, self.upper)
        return Basis(UnitBasis(knots, zero is not None), self.lower, self.upper)

    @cached_property
    def functions(self) -> Piecewise:
        return Piecewise(*self.basis.pieces)

    @property
    def size(self) -> int:
        return self.basis.unit.size

    @cached_property
    def roughness(self) -> Floats:
        """Rows whose sum of squares, applied to the coefficients, is the penalty. They have no unit."""
        unit = self.basis.unit
        curvature = unit.functions(unit.breaks, 2)
        if self.offset is not None:
            distance = self.basis.breaks + self.offset
            curvature = curvature * (distance / distance.mean())[:, None] ** 1.5
        return np.asarray(self.innovations @ curvature)

    @cached_property
    def innovations(self) -> Floats:
        """What turns the curvature at the knots and the ends into the independent innovations of its autoregression."""
        count = self.n_knots + 2
        kept = np.exp(-1 / (CURVATURE_RANGE * (count - 1)))
        return np.vstack([np.eye(1, count), (np.eye(count) - kept * np.eye(count, k=-1))[1:] / np.sqrt(1 - kept**2)])

    @property
    def penalties(self) -> dict[str, Floats]:
        """The rows of each penalty, by the ending of its name."""
        return {"": self.roughness}

    @property
    def constraints(self) -> Floats:
        """Rows such that ``rows @ coefficients >= 0`` gives the shape."""
        return shape_rows(self.basis.unit, self.curve.shape)

    @cached_property
    def sites(self) -> Floats:
        """Points spread like the knots, enough to fix a spline by its values."""
        breaks = self.basis.breaks
        return np.interp(np.linspace(0, len(breaks) - 1, 4 * len(breaks)), np.arange(len(breaks)), breaks)

    def nearest(self, values: Floats) -> Floats:
        """The coefficients whose spline is closest to these values at `sites`."""
        return self.basis.nearest(self.sites, values)

    def fitted(self, name: str, arguments: Floats, df: float, coefficients: Floats) -> "SystemCurve":
        return SystemCurve(name, (float(arguments.min()), float(arguments.max())), df, self, coefficients)

    def _to_record(self) -> dict[str, Any]:
        return to_record(self, "curve") | {"knots": self.n_knots}

    @classmethod
    def restored(cls, curve: Curve, record: Mapping[str, Any]) -> Self:
        return from_record(cls, record, curve=replace(curve, knots=record["knots"]))


@dataclass(frozen=True, eq=False, repr=False)
class SystemCurve:
    """A fitted curve. Call it with values of its argument, in the units of the data.

    Attributes
    ----------
    name : str
    observed_range : tuple of float
        The least and greatest argument that the fitted states gave it. Beyond them it goes on as a straight line.
    df : float
        Its effective degrees of freedom: 2 for a straight line, or 1 for a line through zero.
    """

    name: str
    observed_range: tuple[float, float]
    df: float
    _space: CurveSpace
    _coefficients: Floats

    @property
    def shape(self) -> Shape:
        return self._space.curve.words

    @cached_property
    def _spline(self) -> Spline:
        """The curve as a function of (x, derivative) that checks nothing."""
        return Spline(self._space.basis, self._coefficients)

    def __call__(self, x: ArrayLike) -> Floats:
        """The curve's value at each x."""
        return self._spline(self._checked(x))[()]

    def derivative(self, x: ArrayLike) -> Floats:
        """The curve's slope at each x."""
        return self._spline(self._checked(x), 1)[()]

    def _checked(self, x: ArrayLike) -> Floats:
        return checked_arguments(self.name, x, self.observed_range, self._space.curve)

    def __repr__(self) -> str:
        lowest, highest = self.observed_range
        return f"<Curve {self.name}: {', '.join(self.shape) or 'free'}, from {lowest:.4g} to {highest:.4g}>"

    def _to_record(self) -> dict[str, Any]:
        return to_record(self, "name", "_space") | self._space._to_record()


def checked_arguments(name: str, x: ArrayLike, observed_range: tuple[float, float], curve: Curve) -> Floats:
    """What a user gave a fitted curve, with a warning if it lies beyond the data."""
    values, (lowest, highest) = as_floats(x, f"The arguments of {name!r}"), observed_range
    if np.isinf(values).any():
        raise InputError(f"The arguments of {name!r} must be finite.")
    slack = 1e-9 * (highest - lowest)
    if (outside := ((values < lowest - slack) | (values > highest + slack)) & (values != curve.zero_at)).any():
        warnings.warn(
            f"The curve {name} was fitted to values from {lowest:.6g} to {highest:.6g}. Outside them, as at "
            f"{values[outside].flat[0]:.6g}, it is an extrapolation.",
            ExtrapolationWarning,
            stacklevel=4,
        )
    return values
