"""An additive model: a sum of shape-constrained splines, each of its own predictor."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from gradmatch.core.arrays import Floats, freeze_fields
from gradmatch.splines.basis import Basis, Spline, spectrum
from gradmatch.splines.program import Moments, Program
from gradmatch.splines.shapes import Shape, shape_rows

_CHUNK = 4096


@dataclass(frozen=True)
class SmoothTerm:
    """One curve of the model. It is added to the others, or with ``sign=-1`` subtracted.

    If `times` is the number of an earlier term, it is multiplied by that one's predictor, scaled to its range.
    `penalty_rows` replaces the basis's roughness by the sum of squares of these rows times the coefficients.
    """

    basis: Basis
    shape: Shape = ()
    sign: int = 1
    times: int | None = None
    penalty_rows: Floats | None = field(default=None, compare=False)

    @cached_property
    def roughness(self) -> tuple[Floats, Floats]:
        """Eigenvalues and eigenvectors of the penalty."""
        return self.basis.unit.roughness if self.penalty_rows is None else spectrum(self.penalty_rows)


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

    terms: tuple[SmoothTerm, ...]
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
        return block_diag(*(term.roughness[1] for term in self.terms))

    @cached_property
    def _signed_rotation(self) -> Floats:
        """Takes the unsigned B-spline columns, with the response last, to the program's columns."""
        return block_diag(*(term.sign * term.roughness[1] for term in self.terms), 1.0)

    @cached_property
    def program(self) -> Program:
        rows = block_diag(*(shape_rows(t.basis.unit, t.shape, grid_only=self.grid_only) for t in self.terms))
        bounds = np.zeros(len(rows))
        if self.extra is not None:
            rows = np.vstack([rows, self.extra.rows])
            bounds = np.concatenate([bounds, self.extra.bounds])
        roughness = block_diag(*(term.roughness[0] for term in self.terms))
        # A user's "zero here" on a non-negative curve leaves no room, so rounding alone would break it.
        return Program(roughness, rows @ self.rotation, bounds, leeway=0.0 if self.extra is None else 1e-10)

    def matrix(self, predictors: Floats) -> Floats:
        """The regression matrix in the B-spline basis. `predictors` has a column for each term."""
        return np.concatenate([term.sign * self._block(k, predictors) for k, term in enumerate(self.terms)], axis=-1)

    def _block(self, k: int, predictors: Floats) -> Floats:
        block, other = self.terms[k].basis.matrix(predictors[..., k]), self.terms[k].times
        return block if other is None else block * predictors[..., [other]] / self.terms[other].basis.upper

    def products(
        self, predictors: Floats, response: Floats, whitening: Floats | None = None, averaging: csr_array | None = None
    ) -> Floats:
        """``[X y]'[X y]`` in rotated coordinates, a few thousand rows at a time.

        Leading axes of `predictors` are separate regressions. See `whiten` for `whitening`. `averaging` is a banded
        matrix by which X is multiplied, for a response that is a local average of the model.
        """
        size = len(self.rotation) + 1
        products = np.zeros((*predictors.shape[:-2], size, size))
        overlap = 0 if whitening is None else whitening.shape[1] - 1
        for chunk in chunks(response.shape[-1]):
            rows = slice(max(chunk.start - overlap, 0), chunk.stop)
            block = np.empty((*predictors[..., rows, 0].shape, size))
            near = rows
            if averaging is not None:
                near = slice(averaging[rows].indices.min(), averaging[rows].indices.max() + 1)
                weights = averaging[rows, near]
            for k, part in enumerate(self.slices):
                columns = self._block(k, predictors[..., near, :])
                block[..., part] = columns if averaging is None else _averaged(weights, columns)
            block[..., -1] = response[..., rows]
            if whitening is not None:
                block = whiten(block, whitening[rows])[..., chunk.start - rows.start :, :]
            products += block.mT @ block
        return self._signed_rotation.T @ products @ self._signed_rotation

    def moments(
        self, predictors: Floats, response: Floats, whitening: Floats | None = None, averaging: csr_array | None = None
    ) -> Moments:
        """Reduce the data to what the program needs."""
        products = self.products(predictors, response, whitening, averaging)
        return Moments(products[:-1, :-1].copy(), products[-1, :-1], products[-1, -1], len(response))

    def splines(self, rotated: Floats) -> list[Spline]:
        """The curves that the program's coefficients describe."""
        coefficients = self.rotation @ rotated
        return [Spline(t.basis, coefficients[part]) for t, part in zip(self.terms, self.slices, strict=True)]

    def rotate(self, splines: Sequence[Spline]) -> Floats:
        """The inverse of `splines`."""
        return np.concatenate([spline.coefficients for spline in splines]) @ self.rotation


def _averaged(weights: csr_array, columns: Floats) -> Floats:
    by_row = np.moveaxis(columns, -2, 0)
    return np.moveaxis((weights @ by_row.reshape(len(by_row), -1)).reshape(-1, *by_row.shape[1:]), 0, -2)


def whiten(columns: Floats, weights: Floats) -> Floats:
    """Replace row ``i`` by ``sum(weights[i, lag] * row[i - lag])``, for generalised least squares."""
    result = weights[:, :1] * columns
    for lag in range(1, weights.shape[1]):
        result[..., lag:, :] += weights[lag:, lag, None] * columns[..., :-lag, :]
    return result


def chunks(length: int, size: int = _CHUNK) -> Iterator[slice]:
    """Consecutive slices that cover ``range(length)``."""
    return (slice(start, start + size) for start in range(0, length, size))
