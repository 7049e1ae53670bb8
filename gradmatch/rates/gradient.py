"""The rate of change of a series of counts.

A local polynomial gives a stable gradient that is too flat where the series is steepest. To measure
that bias, the smoothed series is taken as a truth whose gradient is known, by passing a cubic spline
through it. The local polynomial is run on that truth, a monotone spline maps what it estimates to
what it should have, and the same map is applied to the real estimates.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from scipy.interpolate import CubicSpline

from gradmatch.core.arrays import Floats, Mask, freeze_fields
from gradmatch.core.checks import flag, number, whole_number
from gradmatch.core.errors import InputError
from gradmatch.data.counts import Counts
from gradmatch.data.reading import one_series, per_row
from gradmatch.rates.local_polynomial import REACH, local_polynomial
from gradmatch.splines.additive import AdditiveModel, Term
from gradmatch.splines.basis import Basis, even_basis
from gradmatch.splines.smoothness import choose_penalties, gcv_score

# The correction's pairs are almost free of noise, so GCV alone would follow every wiggle in them.
CORRECTION_FLOOR = 1e-6
_MIN_PAIRS = 8
_END_PAIRS = 4
_MAX_GAIN = 3.0
_BREAK = 6.5


@dataclass(frozen=True, eq=False, repr=False)
class Gradient:
    """The smooth and the gradient of a series, with one value for each of its rows.

    Values are NaN where the count was missed or has too few neighbours.

    Attributes
    ----------
    time : numpy.ndarray
    smooth : numpy.ndarray
        In individuals.
    raw, corrected : numpy.ndarray
        In individuals per unit of time, before and after the bias correction.
    reliable : numpy.ndarray of bool
        Where there are two neighbours on each side, spaced so that errors are not magnified.
        Only these rows enter a fit.
    bandwidth : float or None
        In units of time. None if the gradient was computed elsewhere.
    degree : int or None
    correction_penalty : float or None
        None if no correction was made.
    correction_pairs : numpy.ndarray
        Rows of an estimated and an exact gradient, from which the correction was learnt.
    """

    time: Floats
    smooth: Floats
    raw: Floats
    corrected: Floats
    reliable: Mask
    bandwidth: float | None
    degree: int | None
    correction_penalty: float | None
    correction_pairs: Floats

    def __post_init__(self) -> None:
        object.__setattr__(self, "correction_pairs", np.reshape(self.correction_pairs, (-1, 2)))
        freeze_fields(self, "time", "smooth", "raw", "corrected", "correction_pairs")
        freeze_fields(self, "reliable", dtype=bool)
        if any(values.shape != self.time.shape for values in (self.smooth, self.raw, self.corrected, self.reliable)):
            raise InputError("A gradient needs one value of each kind for each time.")

    def describe(self) -> str:
        """The method, in a line."""
        if self.bandwidth is None:
            return "supplied"
        corrected = "not corrected" if self.correction_penalty is None else "corrected"
        return f"local polynomial of degree {self.degree}, bandwidth {self.bandwidth:.4g}, {corrected} for bias"

    def __repr__(self) -> str:
        return f"<Gradient at {np.isfinite(self.corrected).sum():,} of {len(self.time):,} times: {self.describe()}>"

    def table(self) -> Any:
        """The values as a pandas DataFrame."""
        import pandas as pd

        return pd.DataFrame({name: getattr(self, name) for name in ("time", "smooth", "raw", "corrected", "reliable")})

    def _to_record(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        return cls(**record)


def typical_interval(time: Floats) -> float:
    """The mean time between counts, leaving out breaks such as a winter with no sampling."""
    steps = np.diff(time)
    return float(steps[steps < _BREAK * np.median(steps)].mean())


def estimate_gradient(
    counts: Any,
    *,
    bandwidth: float | None = None,
    degree: int = 4,
    correct: bool = True,
    correction_penalty: float | None = None,
) -> Gradient:
    """Estimate dx/dt at each count. Uneven times and missed counts need no filling in.

    Parameters
    ----------
    counts : Counts or pandas object
    bandwidth : float, optional
        The ``h`` of the weights ``exp(-(dt / h) ** 2)``, in units of time. By default one sampling
        interval: the mean time between the counts that were made.
    degree : int
        Of the local polynomial, from 1 to 6.
    correct : bool
        Whether to remove the bias at steep gradients. If not, `corrected` equals `raw`. A series of
        fewer than 17 counts is too short for it.
    correction_penalty : float, optional
        Fixes the unit-free penalty of the correction's spline. By default GCV chooses it, no lower
        than 1e-6.
    """
    series = one_series(counts)
    degree = whole_number(degree, "degree", at_least=1, at_most=6)
    if correction_penalty is not None:
        number(correction_penalty, "correction_penalty", above=0)
    time, count = series.time[series.observed], series.count[series.observed]
    if len(time) <= degree:
        raise InputError(f"A gradient of degree {degree} needs {degree + 1} counts, and there are {len(time)}.")
    interval = typical_interval(time)
    width = interval if bandwidth is None else number(bandwidth, "bandwidth", above=0)

    local = local_polynomial(time, count, time, width, degree)
    if np.isnan(local.slope).all():
        raise InputError(
            f"No count has {degree} others within {REACH:g} bandwidths, so no gradient can be estimated. "
            f"Raise bandwidth from {width:.4g}; the counts are about {interval:.4g} apart."
        )
    corrected, penalty, pairs = local.slope, None, np.empty((0, 2))
    if flag(correct, "correct"):
        pairs = _pairs(time, np.where(np.isnan(local.value), count, local.value), width, degree)
        # A straight series has one gradient, and so no bias to learn.
        if len(pairs) >= _MIN_PAIRS and np.ptp(pairs[:, 0]) * width > 1e-9 * count.max():
            corrected, penalty = _correct(local.slope, pairs, correction_penalty)

    def by_row(values: np.ndarray, missed: float = np.nan) -> np.ndarray:
        spread = np.full(len(series), missed)
        spread[series.observed] = values
        return spread

    reliable = (local.before >= 2) & (local.after >= 2) & (local.gain < _MAX_GAIN)
    smooth, raw, corrected = (by_row(values) for values in (local.value, local.slope, corrected))
    return Gradient(series.time, smooth, raw, corrected, by_row(reliable, False), width, degree, penalty, pairs)


def _pairs(time: Floats, truth: Floats, bandwidth: float, degree: int) -> Floats:
    """Estimated and exact gradients of a spline through `truth`, midway between the counts."""
    midpoints = (time[:-1] + np.diff(time) / 2)[_END_PAIRS:-_END_PAIRS]
    local = local_polynomial(time, truth, midpoints, bandwidth, degree)
    kept = (local.gain < _MAX_GAIN) & (local.before > 0) & (local.after > 0)
    exact = CubicSpline((time - time[0]) / bandwidth, truth)((midpoints[kept] - time[0]) / bandwidth, 1)
    return np.column_stack([local.slope[kept], exact / bandwidth])


def _correct(raw: Floats, pairs: Floats, penalty: float | None) -> tuple[Floats, float]:
    basis = Basis(even_basis(20, anchored=False), pairs[:, 0].min(), pairs[:, 0].max())
    model = AdditiveModel((Term(basis, ("increasing",)),))
    moments = model.moments(pairs[:, :1], pairs[:, 1])
    solution = choose_penalties(model.program, moments, gcv_score(moments, 1), [penalty], floor=CORRECTION_FLOOR)
    return model.splines(solution.coefficients)[0](raw), float(solution.penalties[0])


def supplied_gradient(gradient: Any, counts: Counts) -> Gradient:
    """Check a gradient that was computed elsewhere against the counts it is meant for."""
    if isinstance(gradient, Gradient):
        if not np.array_equal(gradient.time, counts.time):
            raise InputError("gradient was estimated at other times than these counts. Estimate it from them.")
        return gradient
    values = per_row(gradient, counts, "gradient")
    if np.isinf(values).any():
        when = counts.time[np.isinf(values)][0]
        raise InputError(f"gradient is infinite at time {when:.10g}. Use NaN to leave a row out.")
    no_smooth = np.full(len(values), np.nan)
    return Gradient(counts.time, no_smooth, values, values, np.isfinite(values), None, None, None, np.empty((0, 2)))
