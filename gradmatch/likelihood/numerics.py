"""Helpers for models that live on a regular grid of times and have an exact likelihood."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import accumulate
from typing import Self

import numpy as np
from scipy.special import log_ndtr, ndtri

from gradmatch.core.arrays import Floats, Indices, Mask
from gradmatch.core.checks import number, one_of
from gradmatch.core.errors import InputError
from gradmatch.data.counts import Counts
from gradmatch.data.detection import are_whole, detection_limit
from gradmatch.data.grids import MOST_STEPS_PER_COUNT, check_grid

NORMAL_95 = np.array([0, -1.96, 1.96])  # a centre and its 95% limits, in standard deviations
# How far an interval may be from a whole number of steps. February is 0.08 short of a mean month.
_OFF_GRID = 0.11
# A step shorter than every interval must fit them closely, or some step would fit any times.
_OFF_FINE_GRID = 0.01
# Visits on fixed weekdays are at most three days apart at their closest. More parts would take rough weeks for days.
_MOST_PARTS = 3
_MAX_GRID = 2_000_000  # steps, which a filter crosses in about a second
_DAYS = {"day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
_ADVERBS = {"daily": "day", "weekly": "week", "monthly": "month", "yearly": "year", "annual": "year"}
# Below this, the density of a whole count can differ from its probability by several per cent.
_SMALL_COUNT = 10
DENSITY_NOTE = (
    "Small whole counts are scored by a density, so set this AIC against a model of whole counts only through compare."
)


def duration(value: float | str, name: str, unit: str | None) -> float:
    """A number in the series' unit of time, from a number or a word such as "month"."""
    if not isinstance(value, str):
        return number(value, name, above=0)
    given, own = value.strip().lower(), (unit or "").lower().removesuffix("s")
    word = _ADVERBS.get(given, given.removesuffix("s"))
    word = one_of(word if word in _DAYS else value, name, _DAYS)
    if own not in _DAYS:
        raise InputError(f"The unit of the times is not known, so {name} must be a number in that unit, not {value!r}.")
    return _DAYS[word] / _DAYS[own]


def later_than(counts: Counts, after: float | None) -> Mask:
    """Which rows have a count, and come after a time."""
    if after is None:
        return counts.observed
    return counts.observed & (counts.time > number(after, "after") + 1e-6 * np.nan_to_num(counts.interval))


def grid_places(counts: Counts, model: str) -> tuple[Indices, float]:
    """Each row's place on the coarsest regular grid that holds the times, and the grid's step.

    Intervals may miss a whole number of steps by a tenth of one, as calendar months do. The step may be shorter than
    every interval: Mondays, Wednesdays and Fridays lie on a grid of days.
    """
    gaps = np.diff(counts.time)
    usual, least = float(np.median(gaps)), float(gaps.min())
    fine = [(least / parts, _OFF_FINE_GRID) for parts in range(2, _MOST_PARTS + 1)]
    check_grid(counts, usual, model, most=_MAX_GRID)
    for guess, tolerance in [(usual, _OFF_GRID), (least, _OFF_GRID), *fine]:
        steps = np.maximum(np.round(gaps / guess), 1)
        step = float(gaps.sum() / steps.sum())
        fits = np.abs(gaps / step - steps).max() <= tolerance
        if fits and (guess == usual or steps.sum() < min(_MAX_GRID, MOST_STEPS_PER_COUNT * len(counts))):
            return np.concatenate([[0], np.cumsum(steps)]).astype(np.intp), step
    odd = int(np.argmax(np.abs(gaps / usual - np.maximum(np.round(gaps / usual), 1))))
    start, end = (counts._when(time) for time in counts.time[odd : odd + 2])
    raise InputError(
        f"{model} needs counts on a regular grid of times, with gaps allowed. The step from {start} to {end} does not "
        f"fit the usual {usual:.4g}. {counts._stray_time() or 'Round the times to a grid.'}"
    )


def hidden_lag_warnings(places: np.ndarray, lags: Iterable[int]) -> list[str]:
    """What a pattern of gaps hides from a model that looks back by these `lags`. `places` are the counted steps."""
    hidden = [lag for lag in lags if not np.isin(places + lag, places).any()]
    if not hidden:
        return []
    said = f"No two counts are {' or '.join(map(str, hidden))} step{'s' * (hidden != [1])} apart, so "
    if (np.diff(places) % 2).any():
        return [said + "what happens over that lag is inferred from longer ones, and may not be determined."]
    return [
        said + "the sign of the correlation from one step to the next is not determined: a steady return and a swing "
        "back and forth look alike. Leave out the empty rows to model the interval that was counted."
    ]


def check_step(fitted: float | None, step: float, model: str) -> None:
    """Refuse to carry the coefficients of one step over to a grid with another."""
    if fitted is not None and abs(step / fitted - 1) > _OFF_GRID:
        raise InputError(f"{model} was fitted in steps of {fitted:.4g}, and these counts need steps of {step:.4g}.")


@dataclass(frozen=True)
class Resolution:
    """What a count stands for: every size that is `rounded` to it; if zero, every size below a `limit`; or itself."""

    rounded: bool = False
    limit: float | None = None

    @classmethod
    def of(cls, counts: Counts, limit: float | None = None) -> Self:
        """Whole counts were rounded, unless a `limit` is given. Zeros among densities get the limit that they suggest."""
        if limit is not None:
            check_limit(counts, limit := number(limit, "detection_limit", above=0))
        elif are_whole(counts.count):
            return cls(rounded=True)
        elif (counts.count == 0).any():
            limit = detection_limit(counts.count)
        return cls(limit=limit)

    def limits(self, count: Floats) -> Floats:
        """The least and the greatest size for each count."""
        half = 0.5 * self.rounded
        if not (self.rounded or self.limit):
            return np.array([count, count])
        return np.where(count == 0, [[-np.inf], [self.limit or half]], [count - half, count + half])

    def recorded(self, sizes: Floats) -> Floats:
        """The count that each size would give."""
        return np.round(sizes) if self.rounded else sizes * (sizes >= (self.limit or 0))

    @staticmethod
    def score(lower: Floats, upper: Floats, mean: Floats, sd: Floats) -> Floats:
        """The log chance that a normal variable is between its limits, or its log density where they are equal."""
        with np.errstate(all="ignore"):
            low, high, wide = (lower - mean) / sd, (upper - mean) / sd, lower < upper
            scores = log_normal_density(high) - np.log(sd)
            scores[..., wide] = log_normal_between(low[..., wide], high[..., wide])
        return scores

    def notes(self, count: Floats) -> list[str]:
        if self.rounded:
            return ["Each count gets the probability of rounding to it, not a density."]
        if self.limit and not count.all():
            return [f"{np.sum(count == 0):,} zeros were treated as below a detection limit of {self.limit:.4g}."]
        return [DENSITY_NOTE] if are_whole(count) and count.min() < _SMALL_COUNT else []


def check_limit(counts: Counts, limit: float) -> None:
    for row in np.flatnonzero((counts.count > 0) & (counts.count < limit))[:1]:
        raise InputError(
            f"Row {counts._row(row)} has a count of {counts.count[row]:g}, which is below the detection limit of "
            f"{limit:g}. Lower the limit."
        )


def log_normal_density(z: Floats) -> Floats:
    return -(z**2 + np.log(2 * np.pi)) / 2


def log_normal_between(lower: Floats, upper: Floats) -> Floats:
    """The log probability that a standard normal lies between two limits, accurate in either tail."""
    near, far = np.where(lower > 0, -lower, upper), np.where(lower > 0, -upper, lower)
    return log_ndtr(near) + np.log(-np.expm1(log_ndtr(far) - log_ndtr(near)))


def harmonics(phase: Floats, order: int) -> Floats:
    """Columns of the sine and the cosine of each harmonic, at these numbers of periods."""
    waves, turn = np.empty((2 * order, len(phase))), np.exp(2j * np.pi * phase)
    for k, power in enumerate(accumulate([turn] * order, np.multiply)):
        waves[2 * k], waves[2 * k + 1] = power.imag, power.real
    return waves.T


def normal_quantile(level: float) -> float:
    """How many standard errors reach to either end of an interval of this level."""
    return float(ndtri((1 + number(level, "level", above=0, at_most=0.9999)) / 2))
