"""Coordinates in which every point gives valid variance matrices, singular ones included.

Each parameter is a quadratic in the coordinates, so a variance of zero is an ordinary point, not the
far end of a logarithm. Q, R and V0 are split into blocks, each of one of four kinds:

- unconstrained: the coordinates are its Cholesky factor;
- one variance and one covariance: they are the roots of its two eigenvalues;
- a sum of known variance matrices times parameters, such as a diagonal: the roots of the parameters;
- anything else: the parameters themselves, and the search is kept from invalid points.
"""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.sparse.csgraph import connected_components

from gradmatch.core.arrays import Floats
from gradmatch.core.errors import InputError
from gradmatch.likelihood.marss.model.entries import VARIANCES, Matrix, substituted, term_parts
from gradmatch.likelihood.marss.model.structure import MarssModel

# A kind of block, its size, and its parameters (for "cholesky", the lower triangle by rows).
_Group = tuple[str, int, tuple[int, ...]]


def is_variance(matrix: Floats) -> bool:
    """Whether a symmetric matrix has no negative eigenvalue, beyond rounding."""
    diagonal = np.diag(matrix)
    if (diagonal < -1e-12 * np.abs(diagonal).max()).any() or matrix[diagonal == 0].any():
        return False
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    return bool(np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0] > -1e-8)


def root(matrix: Floats) -> Floats:
    """A lower triangular L with ``L L' = matrix``, which may be singular."""
    factor = np.zeros_like(matrix)
    for j in range(len(matrix)):
        column = matrix[j:, j] - factor[j:, :j] @ factor[j, :j]
        if column[0] > max(1e-14 * matrix[j, j], 0):
            factor[j:, j] = column / np.sqrt(column[0])
    return factor


class Coordinates:
    """The map from a point to the parameters.

    Attributes
    ----------
    terms
        Parameter ``owner`` gains ``weight * point[first] * point[second]``, where a 1 follows the point.
    guarded : bool
        Whether some points give invalid variances.
    rooted, positive
        Which coordinates have the unit of a standard deviation, and which of those need never be negative.
    """

    def __init__(self, model: MarssModel, columns: Mapping[str, Floats]) -> None:
        size = len(model.names)
        claims: dict[int, set[_Group]] = {}
        for key in VARIANCES:
            for block in (
                block for matrix in _at_each_time(model.matrices[key], columns) for block in _blocks(key, matrix)
            ):
                for group in _groups(key, block, model.names):
                    for k in group[2]:
                        claims.setdefault(k, set()).add(group)
        agreed = {
            group for groups in claims.values() for group in groups if all(claims[k] == {group} for k in group[2])
        }
        self.groups = sorted(group for group in agreed if group[0] != "plain")
        self.rooted = np.isin(np.arange(size), [k for group in self.groups for k in group[2]])
        self.guarded = bool((model.within(*VARIANCES) & ~self.rooted).any())
        rows: list[tuple[int, int, int, float]] = [(int(k), int(k), size, 1.0) for k in np.flatnonzero(~self.rooted)]
        self.positive = np.zeros(size, bool)
        for kind, n, ks in self.groups:
            self.positive[list(ks) if kind == "equal" else np.diag(_symmetric(np.array(ks), n))] = True
            if kind == "equal":
                a, b = ks
                rows += [(a, a, a, 1 - 1 / n), (a, b, b, 1 / n), (b, a, a, -1 / n), (b, b, b, 1 / n)]
            else:
                at = _symmetric(np.array(ks), n)
                rows += [
                    (at[i, j], at[i, c], at[j, c], 1.0) for i in range(n) for j in range(i + 1) for c in range(j + 1)
                ]
        table = np.array(rows).reshape(-1, 4)
        self.terms = (*(table[:, c].astype(np.intp) for c in range(3)), table[:, 3].copy())

    def params(self, point: Floats) -> Floats:
        owner, first, second, weight = self.terms
        extended = np.append(point, 1.0)
        return np.bincount(owner, weight * extended[first] * extended[second], len(point)).astype(float)

    def jacobian(self, point: Floats) -> Floats:
        owner, first, second, weight = self.terms
        extended, jacobian = np.append(point, 1.0), np.zeros((len(point), len(point) + 1))
        np.add.at(jacobian, (owner, first), weight * extended[second])
        np.add.at(jacobian, (owner, second), weight * extended[first])
        return jacobian[:, :-1]

    def point(self, params: Floats, floor: Floats | None = None) -> Floats:
        """The point of these parameters, with each standard deviation raised to its `floor`.

        The slope at a variance of exactly zero is zero, so a search must not start there.
        """
        point, floor = params.copy(), np.zeros(len(params)) if floor is None else floor
        lone = [ks[0] for _, n, ks in self.groups if n == 1]
        point[lone] = np.maximum(np.sqrt(np.maximum(params[lone], 0)), floor[lone])
        for kind, n, ks in (group for group in self.groups if group[1] > 1):
            own = list(ks)
            if kind == "equal":
                variance, covariance = params[own]
                roots = np.sqrt(np.maximum([variance - covariance, variance + (n - 1) * covariance], 0))
                point[own] = np.maximum(roots, floor[own])
            else:
                factor = root(_symmetric(params[own], n))
                np.fill_diagonal(factor, np.maximum(np.diag(factor), np.diag(_symmetric(floor[own], n))))
                point[own] = factor[np.tril_indices(n)]
        return point

    def units(self, param_units: Floats) -> Floats:
        """A typical size for each coordinate, from one for each parameter."""
        units = np.where(self.rooted, np.sqrt(param_units), param_units)
        for kind, n, ks in self.groups:
            if kind == "cholesky":
                units[list(ks)] = np.diag(_symmetric(units[list(ks)], n))[np.tril_indices(n)[0]]
        return units


def _symmetric(lower: np.ndarray, n: int) -> np.ndarray:
    i, j = np.indices((n, n))
    return lower[np.maximum(i, j) * (np.maximum(i, j) + 1) // 2 + np.minimum(i, j)]


def _at_each_time(matrix: Matrix, columns: Mapping[str, Floats]) -> Iterator[Matrix]:
    """Each form that a matrix takes, given the values of what its entries multiply."""
    used = list({by: None for row in matrix for entry in row for _, by in map(term_parts, entry) if by})
    for values in set(zip(*(columns[by] for by in used), strict=True)) or [()]:
        yield substituted(matrix, {}, dict(zip(used, values, strict=True)))


def _blocks(key: str, matrix: Matrix) -> Iterator[Matrix]:
    for i, row in enumerate(matrix):
        for j, entry in enumerate(row):
            mirror = matrix[j][i]
            if entry.keys() != mirror.keys() or any(abs(w - mirror[name]) > 1e-9 * abs(w) for name, w in entry.items()):
                raise InputError(
                    f"{key} must be symmetric, but row {i + 1}, column {j + 1} differs from row {j + 1}, "
                    f"column {i + 1}. Put the same number or name in both."
                )
            if entry and not row[i]:
                raise InputError(
                    f"Row {i + 1} of {key} has a variance of zero, so it cannot have a covariance in column {j + 1}. "
                    "Make that covariance 0, or free the variance."
                )
    count, labels = connected_components(np.array([[bool(entry) for entry in row] for row in matrix]), directed=False)
    for label in range(count):
        members = np.flatnonzero(labels == label)
        yield [[matrix[i][j] for j in members] for i in members]


def _groups(key: str, block: Matrix, names: list[str]) -> list[_Group]:
    n = len(block)
    used = list(dict.fromkeys(name for row in block for entry in row for name in entry))
    own = [names.index(name) for name in used if name]
    if all(is_variance(np.array([[entry.get(name, 0.0) for entry in row] for row in block])) for name in used):
        return [("cholesky", 1, (k,)) for k in own]
    if not own:
        raise InputError(
            f"{key} is not a valid variance matrix: a variance is negative, or a correlation is beyond 1. "
            "Check its numbers."
        )
    lower = [block[i][j] for i in range(n) for j in range(i + 1)]
    if "" not in used and all(list(entry.values()) == [1.0] for entry in lower):
        ks = tuple(names.index(next(iter(entry))) for entry in lower)
        if len(set(ks)) == len(ks):
            return [("cholesky", n, ks)]
        if ks[0] != ks[1] and np.array_equal(_symmetric(np.array(ks), n), np.where(np.eye(n), ks[0], ks[1])):
            return [("equal", n, ks[:2])]
    return [("plain", 1, (k,)) for k in own]
