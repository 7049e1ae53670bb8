"""Draws from a posterior, for forecasts and for intervals that have no formula.

Where the posterior is nearly normal, `draw_errors` draws from the normal or t distribution at its mode, within bounds
and linear constraints. Where it is not, `ensemble_sample` walks on the density itself.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from gradmatch.core.arrays import Floats
from gradmatch.splines.program import moved_within

_MOST_REDRAWS = 30  # with three parameters at their bounds, this leaves 2% of the draws outside
_PROPOSAL_DF = 5  # tails heavy enough for a proposal to reach wherever the posterior does


class Draws(NamedTuple):
    """A row of `errors` for each draw, and the `scale` by which its normal errors were multiplied.

    The scale is a draw of the noise's standard deviation over its estimate. It is 1 if the noise is known.
    """

    errors: Floats
    scale: Floats


def draw_errors(
    root: Floats,
    count: int,
    random: np.random.Generator,
    *,
    df: float = np.inf,
    bounds: tuple[Floats, Floats] | None = None,
    constraints: tuple[Floats, Floats] | None = None,
) -> Draws:
    """Errors of an estimate, from the t distribution with `df` degrees of freedom and scale matrix ``root @ root.T``.

    It is cut off at the `bounds`, the least and the greatest of each error. `constraints` are `rows` and `limits`
    such that ``rows @ error >= limits``, which an error of zero must meet. Those of a shape are so many that almost no
    draw would meet them all by chance, so each draw is moved as little as it must be.
    """
    lower, upper = bounds or (np.full(len(root), -np.inf), np.full(len(root), np.inf))
    scale, standard, again = np.ones(count), np.empty((count, root.shape[1])), np.arange(count)
    for _ in range(_MOST_REDRAWS):
        if np.isfinite(df):
            scale[again] = np.sqrt(df / random.chisquare(df, len(again)))
        standard[again] = scale[again, None] * random.standard_normal((len(again), root.shape[1]))
        errors = standard[again] @ root.T
        again = again[((errors < lower) | (errors > upper)).any(axis=1)]
    # A draw that is still beyond a bound gets a new component across it, from the tail that lies within.
    for row, limit in zip([*root, *-root], [*upper, *-lower], strict=True):
        if (sd := np.linalg.norm(row)) and (beyond := again[standard[again] @ row > limit]).size:
            across = scale[beyond] * normal_below(limit / (sd * scale[beyond]), random)
            standard[beyond] += np.outer(across - standard[beyond] @ row / sd, row / sd)
    if constraints is not None:
        standard = moved_within(standard, root, *constraints)
    return Draws(np.clip(standard @ root.T, lower, upper), scale)


def normal_below(limit: Floats, random: np.random.Generator) -> Floats:
    """A standard normal draw below each limit, however far that lies in the tail."""
    return ndtri_exp(log_ndtr(limit) - random.exponential(size=limit.shape))


def draw_sd_ratios(log_sd_covariance: Floats, count: int, random: np.random.Generator) -> Floats:
    """Standard deviations over their estimates: a row for each, and a column for each draw.

    The standard deviation is taken as normal, and not its log. The log of one that may be zero is so unsure that its
    draws would be huge.
    """
    variances, axes = np.linalg.eigh(log_sd_covariance)
    root = axes * np.sqrt(np.abs(variances)) @ axes.T
    return np.abs(1 + root @ random.standard_normal((len(root), count)))


def covariance_root(points: Floats) -> Floats:
    """The Cholesky factor of the covariance of these rows, which may lie in a plane."""
    return np.linalg.cholesky(np.cov(points.T) + 1e-14 * np.eye(points.shape[1])).astype(float)


def ensemble_sample(
    log_density: Callable[[Floats], Floats],
    walkers: Floats,
    sweeps: int,
    random: np.random.Generator,
    *,
    bounds: tuple[Floats, Floats] | None = None,
    heights: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Metropolis draws (sweeps, walkers, parameters) and their log densities (sweeps, walkers).

    `walkers` holds an even number of starts, and `heights` their log densities if those are known. Each half of the
    walkers moves by what the other half shows. Moves alternate between the difference of two others (ter Braak 2006),
    which follows ridges and jumps between modes, and a draw from a t distribution fitted to the others, which mixes
    fast where the posterior is nearly normal. No point is evaluated twice, so an unbiased estimate of the density
    serves as well as the density (Andrieu, Doucet and Holenstein 2010).
    """
    walkers, heights = walkers.copy(), np.array(log_density(walkers) if heights is None else heights)
    (count, size), (lower, upper) = walkers.shape, bounds or (-np.inf, np.inf)
    points, densities = np.empty((sweeps, count, size)), np.empty((sweeps, count))
    halves = np.split(np.arange(count), 2)
    for sweep in range(sweeps):
        for own, rest in (halves, halves[::-1]):
            proposed, log_ratio = (_t_proposal if sweep % 2 else _difference_proposal)(
                walkers[own], walkers[rest], random
            )
            allowed = np.clip(proposed, lower, upper)
            found = np.where((allowed == proposed).all(axis=1), log_density(allowed), -np.inf)
            moves = found - heights[own] + log_ratio > -random.exponential(size=len(own))
            walkers[own[moves]], heights[own[moves]] = proposed[moves], found[moves]
        points[sweep], densities[sweep] = walkers, heights
    return points, densities


def _difference_proposal(own: Floats, others: Floats, random: np.random.Generator) -> tuple[Floats, Floats]:
    """Strides are short, the best for a normal posterior, or whole, which leads from one mode to another."""
    stride = random.choice([0.2, 1.7 / own.shape[1] ** 0.5, 1.0], (len(own), 1), p=[0.3, 0.6, 0.1])
    return own + stride * (random.permutation(others) - random.permutation(others)), np.zeros(len(own))


def _t_proposal(own: Floats, others: Floats, random: np.random.Generator) -> tuple[Floats, Floats]:
    """Points, and the log of the proposal's density at the old ones over that at the new."""
    centre, root = others.mean(axis=0), covariance_root(others)
    new = random.normal(size=others.shape) / random.gamma(_PROPOSAL_DF / 2, 2, (len(own), 1)) ** 0.5
    old = np.linalg.solve(root, (own - centre).T).T / _PROPOSAL_DF**0.5
    log_ratio = (_PROPOSAL_DF + own.shape[1]) / 2 * np.log((1 + (new**2).sum(1)) / (1 + (old**2).sum(1)))
    return centre + _PROPOSAL_DF**0.5 * new @ root.T, log_ratio
