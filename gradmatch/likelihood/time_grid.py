"""Times for models that move in regular steps: the grid, what its gaps hide, and the harmonics of a season."""

from collections.abc import Iterable
from itertools import accumulate

import numpy as np

from gradmatch.core.arrays import Floats, Indices, Mask
from gradmatch.core.checks import number, one_of
from gradmatch.core.errors import InputError
from gradmatch.data.counts import Counts
from gradmatch.data.grids import MOST_STEPS_PER_COUNT, OFF_GRID, check_grid

# A step shorter than every interval must fit them closely, or some step would fit any times.
_OFF_FINE_GRID = 0.01
# Visits on fixed weekdays are at most three days apart at their closest. More parts would take rough weeks for days.
_MOST_PARTS = 3
_MAX_GRID = 2_000_000  # steps, which a filter crosses in about a second
_DAYS = {"day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
_ADVERBS = {"daily": "day", "weekly": "week", "monthly": "month", "yearly": "year", "annual": "year"}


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
    for guess, tolerance in [(usual, OFF_GRID), (least, OFF_GRID), *fine]:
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
    if fitted is not None and abs(step / fitted - 1) > OFF_GRID:
        raise InputError(f"{model} was fitted in steps of {fitted:.4g}, and these counts need steps of {step:.4g}.")


def harmonics(phase: Floats, order: int) -> Floats:
    """Columns of the sine and the cosine of each harmonic, at these numbers of periods."""
    waves, turn = np.empty((2 * order, len(phase))), np.exp(2j * np.pi * phase)
    for k, power in enumerate(accumulate([turn] * order, np.multiply)):
        waves[2 * k], waves[2 * k + 1] = power.imag, power.real
    return waves.T
