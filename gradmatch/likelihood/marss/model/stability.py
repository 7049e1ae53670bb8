"""Stability measures of Ives, Dennis, Cottingham and Carpenter (2003). For each, lower is more stable."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import matrix_balance, solve_discrete_lyapunov

from gradmatch.core.arrays import Floats
from gradmatch.core.checks import one_of
from gradmatch.core.errors import InputError
from gradmatch.likelihood.marss.model.structure import MarssModel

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
        balanced, (scale, _) = matrix_balance(b, permute=False, separate=True)  # the states' units may differ widely
        stationary = solve_discrete_lyapunov(balanced, q / np.outer(scale, scale), method="bilinear")
        reactivity = -np.trace(q) / (stationary.diagonal() @ scale**2)
    # The eigenvalues of B kron B are the products of B's, so its largest is the square of theirs.
    return np.array(
        [np.prod(sizes ** (2 / len(b))), sizes.max(), sizes.max() ** 2, reactivity, np.linalg.norm(b, 2) ** 2 - 1]
    )


def stability_of(model: MarssModel, params: Floats, states: Sequence[str] | None) -> Floats:
    """The `MEASURES` of some states, or of all."""
    if model.varies("B", "Q"):
        raise InputError("Stability is measured for a constant B and Q. Fit each period on its own.")
    names, values = model.labels["state"], model.values(params)
    asked = [states] if isinstance(states, str) else names if states is None or not len(states) else states
    rows = [names.index(one_of(name, "state", names)) for name in dict.fromkeys(asked)]
    return stability(*(values[model.places[key][np.ix_(rows, rows)]] for key in "BQ"))


def is_community(model: MarssModel) -> bool:
    """Whether B is estimated, B and Q are constant, and every state has noise of its own."""
    noisy = model.free[np.diag(model.places["Q"])] | (model.fixed[np.diag(model.places["Q"])] > 0)
    return bool(model.within("B").any() and noisy.all() and not model.varies("B", "Q"))
