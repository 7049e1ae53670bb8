"""A widely spread delay: how many lags stand for it, and whether the counts call for one.

A fit that starts from a narrow spread stays near it, since slower rates with a fixed delay imitate a wide spread.
"""

import numpy as np
from scipy.sparse import csr_array

from gradmatch.core.arrays import Floats
from gradmatch.dynamics.spread import LAGS_TO_FIT, lags_needed, spread_lags
from gradmatch.rates.refinement.curves import DELAY
from gradmatch.rates.refinement.problem import RefinementProblem

WIDE = (0.3, 0.45, 0.6)  # the spreads that a regression sets against none
# In radians a step. The grid holds no faster swings, so lags that are closer would change nothing.
_FASTEST = 1.2
_HARMONICS = 2  # a fit must follow the shape of each pulse of births, which is finer than any swing that can grow
_MOST_LAGS = 61  # each costs as much as a fixed delay's births
_SMALL = 0.1  # of the largest count: below about this, the errors of a change stop shrinking with the size


def lags_for(problem: RefinementProblem, params: Floats, spread: float) -> int:
    """Enough for the curves of these parameters, at the sizes that were seen."""
    sizes = np.quantile(problem.guess, np.linspace(0.02, 0.98, 49))
    birth, death = (
        spline(sizes * problem.lattice.unit, 1) for spline in problem.curves.splines(params, problem.lattice.unit)[:2]
    )
    rate = min(max(-birth.min(), death.max()), _FASTEST)
    return min(lags_needed(_HARMONICS * rate * params[DELAY] * spread, LAGS_TO_FIT), _MOST_LAGS)


def seems_wide(problem: RefinementProblem, states: Floats, delay: float) -> bool:
    """Whether a regression of the changes in the `states` fits better with a wide spread than with a fixed `delay`.

    The states were fitted with little or no spread, which favours that. Raw counts would favour a wide one, since it
    averages their errors away.
    """
    grid, used = problem.lattice.grid, problem.lattice.governed
    sizes, changes = np.maximum(states[grid.steps] + states[grid.steps + 1], 0) / 2, np.diff(states)[grid.steps]
    births, here = problem.curves.basis.functions(np.minimum(sizes, 1)), np.flatnonzero(used)
    first, weights = np.searchsorted(grid.steps, grid.first[grid.segment[grid.steps[here]]]), 1 / (sizes[used] + _SMALL)

    def misfit(spread: float) -> float:
        shares, _, own = spread_lags(spread, _MOST_LAGS)
        by_lag = np.bincount(np.round(shares * delay).astype(int), own)
        lags = np.flatnonzero(by_lag)
        earlier = np.maximum(here[:, None] - lags, first[:, None]).ravel()
        rows = np.tile(by_lag[lags], len(here)), earlier, np.arange(len(here) + 1) * len(lags)
        lagged = csr_array(rows, (len(here), len(births))) @ births
        design = (
            np.column_stack([lagged, sizes[used], sizes[used] ** 2, problem.lattice.terms[used]]) * weights[:, None]
        )
        response = changes[used] * weights
        return float(np.sum((response - design @ np.linalg.lstsq(design, response, rcond=1e-6)[0]) ** 2))

    return min(map(misfit, WIDE)) < misfit(0.0)
