"""Parameters that the segments share, and each segment's own block of them.

No row involves two segments. So derivatives need a *column* for each shared parameter, and just one for each
parameter that the segments have of their own: the row's segment says whose it is. The curvature is then an arrowhead,
and each segment's block is eliminated before the shared parameters, at a cost that is linear in the segments.
A parameter that some segments share, such as a treatment's, also needs one column, and counts among the shared.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from gradmatch.core.arrays import Floats, Indices, Mask

# An array with a column for each parameter: dense, or sparse if the segments have many of their own.
Matrix = Any

_MOST_DENSE = 40  # own parameters in all: with fewer, sparse arrays cost more in overhead than they save
# Relative to the diagonal. It keeps the factorisation going when penalties span many orders of magnitude.
_JITTER = 1e-11


def dense(matrix: Matrix) -> Floats:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def row_squares(matrix: Matrix) -> Floats:
    """The sum of the squares in each row."""
    return np.vecdot(matrix, matrix) if isinstance(matrix, np.ndarray) else (matrix * matrix).sum(axis=1)


def solve(matrix: Floats, values: Floats) -> Floats:
    """As numpy's, whose checks take longer than the solution of a few equations."""
    *_, solution, singular = lapack.dgesv(matrix, values) if len(values) else (values, 0)
    if singular:
        raise np.linalg.LinAlgError("the matrix is singular")
    return np.asarray(solution)


class Factor(NamedTuple):
    """A curvature is ``upper.T @ upper``, and its inverse is ``root @ root.T``. The two are each other's inverse."""

    upper: Matrix
    root: Matrix


@dataclass(frozen=True, eq=False)
class Blocks:
    """`places` (segments, columns) says which parameter each column stands for. If all are shared, one row serves.

    The last `random` columns stand for random effects, which are the last parameters. They are eliminated first, so
    their columns of a `Factor.root` are a root of their covariance given the rest.
    """

    places: Indices
    random: int = 0

    @cached_property
    def varying(self) -> Mask:
        """The columns that do not stand for the same parameter in every segment."""
        return np.asarray((self.places != self.places[0]).any(axis=0))

    @cached_property
    def alike(self) -> bool:
        """Whether no column is `varying`, so that the columns are the parameters."""
        return not self.varying.any()

    @cached_property
    def is_random(self) -> Mask:
        """Of each column."""
        return np.arange(self.places.shape[1]) >= self.places.shape[1] - self.random

    @cached_property
    def own(self) -> Mask:
        """The columns that stand for another parameter in each segment. Beside random effects, only those count."""
        distinct = (np.diff(np.sort(self.places, axis=0), axis=0) > 0).all(axis=0)
        return np.asarray(self.varying & distinct & (self.is_random | (not self.random)))

    @cached_property
    def size(self) -> int:
        return int(self.places.max(initial=-1)) + 1

    @cached_property
    def fixed(self) -> int:
        """The number of parameters that are not random effects."""
        return int(self.places[:, self.is_random].min(initial=self.size))

    @cached_property
    def shared(self) -> Indices:
        """The parameters that are no segment's own, in the order in which they are eliminated."""
        found = np.setdiff1d(np.arange(self.size), self.places[:, self.own])
        return np.r_[found[found >= self.fixed], found[found < self.fixed]]

    @cached_property
    def is_sparse(self) -> bool:
        return bool(len(self.places) * self.own.sum() > _MOST_DENSE)

    def spread(self, columns: Floats, segment: Indices) -> Matrix:
        """From the columns of rows in these segments to a column for each parameter."""
        if self.alike:
            return columns
        if not self.is_sparse:
            matrix = np.zeros((len(columns), self.size))
            matrix[np.arange(len(columns))[:, None], self.places[segment]] = columns
            return matrix
        starts = np.arange(0, columns.size + 1, len(self.own))
        return sparse.csr_array((columns.flatten(), self.places[segment].ravel(), starts), (len(columns), self.size))

    def summed(self, weights: Floats, columns: Floats, segment: Indices) -> Floats:
        """``weights @ spread(columns, segment)``, without forming that matrix."""
        if self.alike:
            return weights @ columns
        return np.bincount(self.places[segment].ravel(), (weights[:, None] * columns).ravel(), self.size).astype(float)

    def diagonal(self, values: Floats) -> Matrix:
        if not self.is_sparse:
            return np.diag(values)
        places = np.arange(len(values) + 1)
        return sparse.csr_array((values, places[:-1], places), (len(values),) * 2)

    def stack(self, parts: Sequence[Matrix]) -> Matrix:
        """Rows on the parameters, one part below another."""
        parts = list(parts) or [np.zeros((0, self.size))]
        return sparse.vstack([*map(sparse.csr_array, parts)], format="csr") if self.is_sparse else np.concatenate(parts)

    def factor(self, curvature: Matrix) -> Factor:
        """Cholesky's, of a curvature that links no two segments' own parameters. Raises `LinAlgError` if singular."""
        curvature = curvature + self.diagonal(_JITTER * curvature.diagonal())
        if not (self.is_sparse or self.random):
            return _cholesky(curvature)
        own, shared = self.places[:, self.own], self.shared
        if not self.is_sparse:
            order = np.r_[own.ravel(), shared]
            back = np.ix_(*[np.argsort(order)] * 2)
            return Factor(*(each[back] for each in _cholesky(curvature[np.ix_(order, order)])))
        rows, columns = (each.ravel() for each in np.broadcast_arrays(own[..., None], own[:, None]))
        inner = np.linalg.cholesky(np.asarray(curvature[rows, columns]).reshape(*own.shape, -1)).mT
        inverse, with_shared = np.linalg.inv(inner), curvature[:, shared].toarray()
        cross = inverse.mT @ with_shared[own]
        rest = _cholesky(with_shared[shared] - np.tensordot(cross, cross, ((0, 1), (0, 1))))
        width = own.shape[1]
        index = np.tile(np.r_[own[0], shared], (self.size, 1))
        index[own, :width] = own[:, None]

        def assembled(within: Floats, across: Floats, last: Floats) -> Matrix:
            found = np.zeros(index.shape)
            found[own, :width], found[own, width:], found[shared, width:] = within, across, last
            kept = found != 0
            starts = np.r_[0, np.cumsum(kept.sum(axis=1))]
            return sparse.csr_array((found[kept], index[kept], starts), (self.size, self.size))

        return Factor(assembled(inner, cross, rest.upper), assembled(inverse, -inverse @ cross @ rest.root, rest.root))

    def log_volume(self, rows: Matrix) -> float:
        """Half the log determinant of ``rows.T @ rows``, where no row has both shared and own parameters.

        Penalties span too many orders of magnitude for that product to be formed, so the shared part uses a QR.
        """
        shared = dense(rows[:, self.shared])
        total = np.log(np.abs(lapack.dgeqrf(shared)[0].diagonal())).sum() if shared.size else 0.0
        if self.own.any():
            own = np.isin(range(self.size), self.places[:, self.own])
            kept = rows @ self.diagonal(own.astype(float))
            total += np.log(self.factor(kept.T @ kept + self.diagonal((~own).astype(float))).upper.diagonal()).sum()
        return float(total)


@cache
def all_shared(size: int) -> Blocks:
    """Of so many parameters, none of which is a segment's own."""
    return Blocks(np.arange(size)[None])


def _cholesky(curvature: Floats) -> Factor:
    if not len(curvature):
        return Factor(curvature, curvature)
    upper, failed = lapack.dpotrf(curvature, clean=True)
    if failed or not np.isfinite(upper[-1, -1]):
        raise np.linalg.LinAlgError("the curvature is not positive definite")
    return Factor(upper, lapack.dtrtri(upper)[0])
