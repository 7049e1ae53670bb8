"""Cubic regression splines in the B-spline basis.

A cubic spline is often written as a cubic plus ``sum(c[j] * max(u - knot[j], 0) ** 3)`` and
penalised by ``sum(c[j] ** 2)``. That basis is close to singular. B-splines on the same knots span
the same curves, and ``c[j]`` is a sixth of the jump in the third derivative at knot ``j``, so
penalising the jumps gives the same estimator with stable arithmetic.

All the algebra uses ``u``, the position in the interval scaled to [0, 1], so a penalty has no unit.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import factorial

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import null_space

from gradmatch.core.arrays import Floats, freeze_fields

MAX_KNOTS = 200


def clamped(breaks: Floats, degree: int) -> Floats:
    """The knot vector of B-splines whose first and last coefficients are the end values."""
    return np.concatenate([np.repeat(breaks[0], degree), breaks, np.repeat(breaks[-1], degree)])


@dataclass(frozen=True)
class UnitBasis:
    """Cubic B-splines on [0, 1]. If `anchored`, every curve is zero at 0."""

    knots: tuple[float, ...]
    anchored: bool

    @property
    def size(self) -> int:
        return len(self.knots) + 4 - self.anchored

    @cached_property
    def breaks(self) -> Floats:
        return np.array([0.0, *self.knots, 1.0])

    @cached_property
    def functions(self) -> BSpline:
        """All the basis functions, as one vector-valued spline."""
        return BSpline(clamped(self.breaks, 3), np.eye(len(self.knots) + 4)[:, int(self.anchored) :], 3)

    @cached_property
    def sites(self) -> Floats:
        """Greville's: for each B-spline the place at which a curve is nearest to its coefficient."""
        return np.convolve(self.functions.t[1:-1], np.ones(3) / 3, "valid")[int(self.anchored) :]

    @cached_property
    def roughness(self) -> tuple[Floats, Floats]:
        """Eigenvalues and eigenvectors of the penalty; those of the cubics are exactly zero."""
        if not self.knots:
            return np.zeros(self.size), np.eye(self.size)
        third = self.functions((self.breaks[1:] + self.breaks[:-1]) / 2, 3)
        return spectrum(np.diff(third, axis=0) / 6)


def spectrum(rows: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues and eigenvectors of ``rows.T @ rows``, for independent rows, with exact zeros in its null space."""
    _, singular, directions = np.linalg.svd(rows)
    return np.pad(singular**2, (0, len(directions) - len(singular))), directions.T


@dataclass(frozen=True)
class TiedBasis(UnitBasis):
    """Curves that are zero at `zero_at`; or, if that is None, that join up smoothly at the ends and average zero."""

    zero_at: float | None

    @property
    def size(self) -> int:
        return len(self.knots) + (0 if self.zero_at is None else 3)

    @cached_property
    def functions(self) -> BSpline:
        free = UnitBasis(self.knots, anchored=False).functions
        joins = [free(1.0, order) - free(0.0, order) for order in range(3)]
        ties = np.array([*joins, free.integrate(0, 1)] if self.zero_at is None else [free(self.zero_at)])
        return BSpline(free.t, null_space(ties / np.abs(ties).max(axis=1, keepdims=True)), 3)


@lru_cache(maxsize=32)
def even_basis(n_knots: int, anchored: bool) -> UnitBasis:
    """The basis with equally spaced interior knots."""
    return UnitBasis(tuple(np.linspace(0, 1, n_knots + 2)[1:-1].tolist()), anchored)


@dataclass(frozen=True)
class Basis:
    """A `UnitBasis` stretched over [lower, upper] and continued as straight lines beyond."""

    unit: UnitBasis
    lower: float
    upper: float

    @property
    def width(self) -> float:
        return self.upper - self.lower

    @property
    def breaks(self) -> Floats:
        """The knots and both ends."""
        return self.lower + self.width * self.unit.breaks

    def matrix(self, x: Floats, derivative: int = 0) -> Floats:
        """Each basis function (last axis), or its derivative, at each x."""
        return self._evaluate(self.unit.functions, x, derivative)

    def nearest(self, x: Floats, values: Floats) -> Floats:
        """The coefficients whose spline is closest to these values."""
        return np.asarray(np.linalg.lstsq(self.matrix(x), values, rcond=None)[0], float)

    @cached_property
    def pieces(self) -> tuple[Floats, Floats]:
        """Where each piece starts, and its cubics in the distance from there, shaped (pieces, powers, functions).

        The first and the last are the straight lines beyond the ends.
        """
        starts = np.r_[self.lower, self.breaks]
        cubics = np.stack([self.matrix(starts, order) / factorial(order) for order in range(4)], axis=1)
        cubics[1:-1, 3] = self.matrix((starts[1:-1] + starts[2:]) / 2, 3) / 6  # it jumps at the knots
        cubics[[0, -1], 2:] = 0.0
        return starts, cubics

    def table(self, coefficients: Floats) -> Floats:
        """A row for each piece of one curve: where it starts, then its cubic in ``x - start``, constant first.

        The last row is the straight line beyond the upper end.
        """
        starts, cubics = self.pieces
        return np.concatenate([starts[1:, None], cubics[1:] @ coefficients], axis=1)

    def _evaluate(self, spline: BSpline, x: Floats, derivative: int) -> Floats:
        position = (np.ravel(x) - self.lower) / self.width
        inside = np.clip(position, 0.0, 1.0)
        values = spline(inside, derivative)
        beyond = np.flatnonzero(position != inside)
        if derivative == 0 and beyond.size:
            values[beyond] += (spline(inside[beyond], 1).T * (position - inside)[beyond]).T
        elif derivative > 1:
            values[beyond] = 0.0
        if derivative:
            values /= self.width**derivative
        return values.reshape(np.shape(x) + values.shape[1:])


@dataclass(frozen=True, eq=False)
class Spline:
    """One curve: a basis and its coefficients."""

    basis: Basis
    coefficients: Floats

    def __post_init__(self) -> None:
        freeze_fields(self, "coefficients")
        if self.coefficients.shape != (self.basis.unit.size,):
            raise ValueError(f"expected {self.basis.unit.size} spline coefficients")

    @property
    def all_coefficients(self) -> Floats:
        """One coefficient for each clamped B-spline, including an anchored curve's leading zero."""
        return self.basis.unit.functions.c @ self.coefficients

    @cached_property
    def _unit_spline(self) -> BSpline:
        return BSpline(self.basis.unit.functions.t, self.all_coefficients, 3)

    def __call__(self, x: Floats, derivative: int = 0) -> Floats:
        return self.basis._evaluate(self._unit_spline, x, derivative)
