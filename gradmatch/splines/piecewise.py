"""Splines as their cubic pieces, for fits that evaluate them thousands of times: ten times as quick as B-splines."""

from dataclasses import dataclass

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.core.kernels.compiling import compiler


@compiler(error_model="numpy", fastmath={"contract"})
def _evaluate(starts: Floats, cubics: Floats, x: Floats, derivative: int, out: Floats) -> None:
    piece = 0
    for i in range(len(x)):
        while piece > 0 and x[i] < starts[piece]:
            piece -= 1
        while piece < len(starts) - 1 and x[i] >= starts[piece + 1]:
            piece += 1
        u = x[i] - starts[piece]
        for j in range(out.shape[1]):
            c0, c1, c2, c3 = cubics[piece, 0, j], cubics[piece, 1, j], cubics[piece, 2, j], cubics[piece, 3, j]
            out[i, j] = c1 + u * (2 * c2 + 3 * u * c3) if derivative else c0 + u * (c1 + u * (c2 + u * c3))


@dataclass(frozen=True, eq=False)
class Piecewise:
    """As `Basis.pieces` gives them: of every basis function, or `combined` into one curve."""

    starts: Floats
    cubics: Floats

    def __call__(self, x: Floats, derivative: int = 0) -> Floats:
        cubics = self.cubics.reshape(len(self.starts), 4, -1)
        out = np.empty((np.size(x), cubics.shape[2]))
        _evaluate(self.starts, cubics, np.array(x, float, order="C").ravel(), derivative, out)
        return out.reshape(np.shape(x) + self.cubics.shape[2:])

    def combined(self, coefficients: Floats) -> "Piecewise":
        return Piecewise(self.starts, self.cubics @ coefficients)
