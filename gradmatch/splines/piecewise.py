"""Splines as their cubic pieces, for fits that evaluate them thousands of times: ten times as quick as B-splines."""

from dataclasses import dataclass

import numpy as np
from numba import uintp

from gradmatch.core.arrays import Floats
from gradmatch.core.kernels.compiling import compiler


@compiler(error_model="numpy", fastmath={"contract"}, _nrt=False)
def _add(starts: Floats, cubics: Floats, x: Floats, derivative: int, weights: Floats, first: int, out: Floats) -> None:
    """To the columns of `out` from the `first`. If `x` is the longer, it goes round the rows again."""
    piece, row = 0, 0
    for i in range(len(x)):
        while piece > 0 and x[i] < starts[piece]:
            piece -= 1
        while piece < len(starts) - 1 and x[i] >= starts[piece + 1]:
            piece += 1
        u, p, weight = x[i] - starts[piece], uintp(piece), weights[i] if len(weights) else 1.0
        for j in range(cubics.shape[2] if weight else 0):
            c0, c1, c2, c3 = cubics[p, 0, j], cubics[p, 1, j], cubics[p, 2, j], cubics[p, 3, j]
            value = c1 + u * (2 * c2 + 3 * u * c3) if derivative else c0 + u * (c1 + u * (c2 + u * c3))
            out[uintp(row), uintp(first + j)] += weight * value if value else 0.0
        row = row + 1 if row + 1 < len(out) else 0


_UNWEIGHTED = np.zeros(0)


@dataclass(frozen=True, eq=False)
class Piecewise:
    """As `Basis.pieces` gives them: of every basis function, or `combined` into one curve."""

    starts: Floats
    cubics: Floats

    def __call__(self, x: Floats, derivative: int = 0) -> Floats:
        cubics = self.cubics.reshape(len(self.starts), 4, -1)
        x = np.array(x, float, order="C")
        out = np.zeros((x.size, cubics.shape[2]))
        _add(self.starts, cubics, x.ravel(), derivative, _UNWEIGHTED, 0, out)
        return out.reshape(x.shape + self.cubics.shape[2:])

    def add_to(self, out: Floats, first: int, x: Floats, weights: Floats) -> None:
        """Add the basis functions, times `weights`, to the columns of `out` from the `first`.

        `x` and `weights` have the rows of `out` along their last axis, and any other is summed over. In each product,
        zero beats infinity.
        """
        both = np.empty((2, *np.broadcast(x, weights, out[:, 0]).shape))
        both[0], both[1] = x, weights
        _add(self.starts, self.cubics, both[0].ravel(), 0, both[1].ravel(), first, out)

    def combined(self, coefficients: Floats) -> "Piecewise":
        return Piecewise(self.starts, self.cubics @ coefficients)
