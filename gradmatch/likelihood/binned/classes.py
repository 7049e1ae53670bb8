"""The chance that a negative binomial count falls in a class, accurate far into both tails.

With size r and ``q = mean / (r + mean)``, a narrow class is a short sum. A wide one is a difference of
two lower tails or two upper tails, whichever are smaller, each from the continued fraction of the
incomplete beta function. All of it is in logarithms: SciPy's tails underflow to zero.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import betaln

from gradmatch.core.arrays import Floats, Indices, as_floats, frozen
from gradmatch.core.errors import InputError
from gradmatch.core.kernels.elementary import helper, kernel
from gradmatch.data.counts import Counts

_NARROW = 24


def read_bounds(upper: Sequence[float | None], lower: Sequence[float] | None) -> Floats:
    """The largest count in each class."""
    if isinstance(upper, str) or np.array(upper, object).ndim != 1 or len(upper) < 2:
        raise InputError("upper_bounds must list the largest count of each of at least two classes.")
    bounds = as_floats([np.inf if bound is None else bound for bound in upper], "upper_bounds")
    for k, bound in enumerate(bounds):
        if not (bound >= 0 and (bound == np.floor(bound) <= 1e12 or (bound == np.inf and k == len(bounds) - 1))):
            raise InputError(
                f"Class {k + 1} has the upper bound {bound:g}. Bounds are whole counts from 0; "
                f"only the last may be open."
            )
        if k and bound <= bounds[k - 1]:
            fault = "overlap" if bound == bounds[k - 1] else "are out of order"
            raise InputError(
                f"Classes {k} and {k + 1} {fault}: their upper bounds are {bounds[k - 1]:g} and {bound:g}. "
                "Each must be above the last."
            )
    if lower is not None:
        starts, wanted = as_floats(lower, "lower_bounds"), np.append(0, bounds[:-1] + 1)
        if starts.shape != bounds.shape:
            raise InputError("Give one lower bound for each upper bound.")
        for k in np.flatnonzero(starts != wanted)[:1]:
            fault = f"overlaps class {k}" if k and starts[k] < wanted[k] else "leaves some counts in no class"
            raise InputError(f"Class {k + 1} starts at {starts[k]:g}, which {fault}. It must start at {wanted[k]:g}.")
    return bounds


def in_classes(counts: Counts, bounds: Floats) -> Counts:
    """The class of each count. A fractional one is rounded up, as in the paper."""
    for row in np.flatnonzero(counts.count > bounds[-1])[:1]:
        raise InputError(
            f"Row {counts._row(row)} has {counts.count[row]:g}, above the top class. Leave that class open."
        )
    classes = np.where(counts.observed, 1 + np.searchsorted(bounds, counts.count), np.nan)
    return counts._with(
        count=frozen(classes), notes=(*counts.notes, "The counts were rounded up and put into classes.")
    )


def class_names(bounds: Floats) -> list[str]:
    starts = np.append(0, bounds[:-1] + 1)
    return [
        f"{a:.0f}+" if b == np.inf else f"{a:.0f}" if a == b else f"{a:.0f}-{b:.0f}"
        for a, b in zip(starts, bounds, strict=True)
    ]


def log_chances(edges: Floats, which: Indices, log_mean: Floats, size: float) -> Floats:
    """Rows of the log chance of each class, and of its first and second derivative in the log mean.

    A row of `edges` is a class's first count and the first count beyond it. `which` picks one for each mean.
    """
    counts = np.where(np.isfinite(edges) & (edges > 0), edges, 1.0)
    return _log_chances(edges, np.where(edges > 0, -np.log(counts) - betaln(counts, size), 0.0), which, log_mean, size)


@helper
def _fraction(a: float, b: float, x: float) -> float:
    """The incomplete beta function divided by ``x^a (1 - x)^b / (a B(a, b))``, by Lentz's method."""
    c, d = 1.0, 1 / (1 - (a + b) * x / (a + 1))
    value = d
    for m in range(1, 2_000_000):
        for term in (
            m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m)),
            -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1)),
        ):
            d, c = 1 / (1 + term * d), 1 + term / c
            value *= d * c
        if not abs(d * c - 1) > 1e-15:
            break
    return value


@helper
def _log_rest(log_share: float) -> float:
    return math.log(-math.expm1(log_share)) if log_share > -0.7 else math.log1p(-math.exp(log_share))


@helper
def _tails(count: float, log_chance: float, size: float, p: float, q: float) -> tuple[float, float]:
    """The logs of P(Y < count) and P(Y >= count), given that of P(Y = count)."""
    if count == 0:
        return -np.inf, 0.0
    if count == np.inf:
        return 0.0, -np.inf
    if p < (size + 1) / (size + count + 2):
        lower = log_chance + math.log(count / size * _fraction(size, count, p))
        return lower, _log_rest(lower)
    upper = log_chance + math.log(_fraction(count, size, q))
    return _log_rest(upper), upper


@kernel
def _log_chances(edges: Floats, log_ways: Floats, which: Indices, log_mean: Floats, size: float) -> Any:
    out, log_size = np.empty((3, len(which))), math.log(size)
    for i in range(len(which)):
        first, beyond, odds = edges[which[i], 0], edges[which[i], 1], log_mean[i] - log_size
        small = math.exp(-abs(odds))
        log_p = -max(odds, 0.0) - math.log1p(small)
        log_q = min(odds, 0.0) + log_p + max(odds, 0.0)
        p, q = (small / (1 + small), 1 / (1 + small)) if odds > 0 else (1 / (1 + small), small / (1 + small))
        at_first = log_ways[which[i], 0] + size * log_p + first * log_q
        if beyond - first <= _NARROW:
            term, total, centre, square = 1.0, 1.0, 0.0, 0.0
            for j in range(1, int(beyond - first)):
                term *= (first + j - 1 + size) * q / (first + j)
                total, centre, square = total + term, centre + j * term, square + j * j * term
            mean = first + centre / total
            out[0, i], out[1, i] = at_first + (math.log(total) if total > 1 else 0.0), mean * p - size * q
            out[2, i] = p * p * (square / total - (centre / total) ** 2) - (mean + size) * p * q
            continue
        at_beyond = log_ways[which[i], 1] + size * log_p + beyond * log_q if beyond < np.inf else -np.inf
        (below, above), (under, over) = _tails(first, at_first, size, p, q), _tails(beyond, at_beyond, size, p, q)
        out[0, i] = under + _log_rest(below - under) if under < above else above + _log_rest(over - above)
        # Raising the mean moves chance across each edge at the rate count * P(Y = count).
        inflow = first * math.exp(at_first - out[0, i]) if first > 0 else 0.0
        out[1, i], out[2, i] = inflow, inflow * (first * p - size * q)
        if beyond < np.inf:
            outflow = beyond * math.exp(at_beyond - out[0, i])
            out[1, i] -= outflow
            out[2, i] -= outflow * (beyond * p - size * q)
        out[2, i] -= out[1, i] ** 2
    return out
