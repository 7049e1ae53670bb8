"""The equilibria of fitted curves, their stability, and how sure the counts are of it."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from gradmatch.core.arrays import Floats
from gradmatch.core.seeds import generator
from gradmatch.dynamics.stability import one_state_roots, swing_period
from gradmatch.rates.inference.bands import error_columns
from gradmatch.rates.records.estimate import RateEstimate

_DRAWS = 200  # of the curves: the chance then has a standard error of 3.5 points at most
_DENSITIES = 1000  # at which net growth is searched for a change of sign


def equilibria(fit: RateEstimate) -> pd.DataFrame:
    def net(x: Any) -> Any:
        return fit.curves[0]._per_capita(x) - sum(curve._per_capita(x) for curve in fit.curves[1:])

    grid = np.linspace(0, np.sqrt(np.nanmax(fit.counts.count)), _DENSITIES + 1)[1:] ** 2
    signs = np.sign(net(grid))
    crossings = np.flatnonzero(signs[:-1] * signs[1:] < 0)
    found = [brentq(lambda x: float(net(np.array(x))), grid[k], grid[k + 1], xtol=1e-12 * grid[k]) for k in crossings]
    rows = []
    for x in map(np.array, [0.0, *found]):
        (root,) = _roots(fit, np.array([[curve._spline(x, 1)] for curve in fit.curves]))
        outside = any(curve._outside(x) for curve in fit.curves)
        chance = _chance_stable(fit, float(x), grid) if fit.refinement else np.nan
        rows.append((float(x), root.real < 0, root.real, swing_period(root), outside, chance))
    table = pd.DataFrame(rows, columns=["density", "stable", "growth_rate", "period", "extrapolated", "chance_stable"])
    return table if fit.refinement else table.drop(columns="chance_stable")


def _chance_stable(fit: RateEstimate, density: float, grid: Floats) -> float:
    """The share of curves drawn from the posterior whose nearest equilibrium is stable, of those that have one."""
    assert fit.refinement is not None
    draws, grid = generator(0).normal(size=(fit.refinement._root.shape[1], _DRAWS)), np.append(0, grid)

    def drawn(k: int, derivative: int) -> Floats:
        return fit.curves[k]._spline(grid, derivative)[:, None] + error_columns(fit, k, grid, derivative) @ draws

    values, slopes = (np.array([drawn(k, derivative) for k in range(len(fit.curves))]) for derivative in (0, 1))
    if not density:
        return float(np.mean(_roots(fit, slopes[:, 0]).real < 0))
    net = values[0] - values[1:].sum(axis=0)
    distance = np.where(net[1:-1] * net[2:] < 0, np.abs(grid[1:-1, None] - density), np.inf)
    exists = np.flatnonzero(np.isfinite(distance).any(axis=0))
    if not exists.size:
        return np.nan
    return float(np.mean(_roots(fit, slopes[:, 1 + distance.argmin(axis=0)[exists], exists]).real < 0))


def _roots(fit: RateEstimate, slopes: Floats) -> np.ndarray:
    """The rightmost eigenvalue for each column of the curves' slopes."""
    return one_state_roots(slopes[0], slopes[1:].sum(axis=0), fit.delay, fit._delay_spread)
