"""An additive model: a sum of shape-constrained splines, each of its own predictor."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from gradmatch.core.arrays import Floats, freeze_fields
from gradmatch.splines.basis import Basis, Spline
from gradmatch.splines.program import Moments, Program
from gradmatch.splines.shapes import Shape, shape_rows

_CHUNK = 4096


@dataclass(frozen=True)
class Term:
    """One curve of the model. It is added to the others, or with ``sign=-1`` subtracted."""

    basis: Basis
    shape: Shape = ()
    sign: int = 1


@dataclass(frozen=True, eq=False)
class LinearConstraints:
    """``rows @ coefficients >= bounds``, on the B-spline coefficients of all terms in turn."""

    rows: Floats
    bounds: Floats

    def __post_init__(self) -> None:
        freeze_fields(self, "rows", "bounds")


@dataclass(frozen=True, eq=False)
class AdditiveModel:
    """The terms and constraints of a model, and the change to its program's rotated coordinates."""

    terms: tuple[Term, ...]
    grid_only: bool = False
    extra: LinearConstraints | None = None

    @cached_property
    def slices(self) -> list[slice]:
        """Where each term's coefficients lie."""
        ends = np.cumsum([term.basis.unit.size for term in self.terms]).tolist()
        return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

    @cached_property
    def rotation(self) -> Floats:
        """The orthogonal matrix that takes the program's coefficients to B-spline coefficients."""
        return block_diag(*(term.basis.unit.roughness[1] for term in self.terms))

    @cached_property
    def program(self) -> Program:
        rows = block_diag(*(shape_rows(t.basis.unit, t.shape, grid_only=self.grid_only) for t in self.terms))
        bounds = np.zeros(len(rows))
        if self.extra is not None:
            rows = np.vstack([rows, self.extra.rows])
            bounds = np.concatenate([bounds, self.extra.bounds])
        roughness = block_diag(*(term.basis.unit.roughness[0] for term in self.terms))
        # A user's "zero here" on a non-negative curve leaves no room, so rounding alone would break it.
        return Program(roughness, rows @ self.rotation, bounds, leeway=0.0 if self.extra is None else 1e-10)

    def matrix(self, predictors: Floats) -> Floats:
        """The regression matrix in the B-spline basis. `predictors` has a column for each term."""
        blocks = [term.basis.matrix(predictors[..., k]) for k, term in enumerate(self.terms)]
        for term, block in zip(self.terms, blocks, strict=True):
            block *= term.sign
        return np.concatenate(blocks, axis=-1)

    def moments(self, predictors: Floats, response: Floats) -> Moments:
        """Reduce the data to what the program needs, a few thousand rows at a time."""
        size = len(self.rotation)
        products = np.zeros((size + 1, size + 1))
        for rows in chunks(len(response)):
            block = np.column_stack([self.matrix(predictors[rows]) @ self.rotation, response[rows]])
            products += block.T @ block
        return Moments(products[:size, :size].copy(), products[size, :size], products[size, size], len(response))

    def splines(self, rotated: Floats) -> list[Spline]:
        """The curves that the program's coefficients describe."""
        coefficients = self.rotation @ rotated
        return [Spline(t.basis, coefficients[part]) for t, part in zip(self.terms, self.slices, strict=True)]

    def rotate(self, splines: Sequence[Spline]) -> Floats:
        """The inverse of `splines`."""
        return np.concatenate([spline.coefficients for spline in splines]) @ self.rotation


def chunks(length: int, size: int = _CHUNK) -> Iterator[slice]:
    """Consecutive slices that cover ``range(length)``."""
    return (slice(start, start + size) for start in range(0, length, size))
