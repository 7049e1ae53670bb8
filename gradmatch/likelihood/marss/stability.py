"""Stability measures of Ives, Dennis, Cottingham and Carpenter (2003). For each, lower is more stable."""

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from gradmatch.core.arrays import Floats

MEASURES = (
    "variance from interactions",
    "return rate of the mean",
    "return rate of the variance",
    "reactivity",
    "worst-case reactivity",
)


def stability(b: Floats, q: Floats) -> Floats:
    """The `MEASURES`. Reactivity needs the stationary variance ``V = B V B' + Q``, and is NaN without one."""
    sizes = np.abs(np.linalg.eigvals(b))
    reactivity = np.nan
    if sizes.max() < 1 - 1e-9 and q.any():
        reactivity = -np.trace(q) / np.trace(solve_discrete_lyapunov(b, q, method="bilinear"))
    # The eigenvalues of B kron B are the products of B's, so its largest is the square of theirs.
    return np.array(
        [np.prod(sizes ** (2 / len(b))), sizes.max(), sizes.max() ** 2, reactivity, np.linalg.norm(b, 2) ** 2 - 1]
    )
