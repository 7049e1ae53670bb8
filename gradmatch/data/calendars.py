"""From a model's times back to dates, and on along the calendar that a series keeps.

Months differ in length and clocks change in spring, so equal steps in days drift off a schedule such as "the last
day of each month". A schedule numbers its own dates, and the steps are taken in those numbers.
"""

import datetime
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gradmatch.core.arrays import Floats, Indices
from gradmatch.core.errors import InputError
from gradmatch.data.counts import Counts, to_times

_MONTH = 365.25 / 12
_LAST_YEAR = 9998  # time zones need Python's own dates, which end a year later
_USUAL_UNIT = pd.date_range("2000", periods=1).unit  # it depends on the version of pandas
# February is 8% short of the mean month, so a step within a tenth of a schedule's is that schedule's.
_STEP_TOLERANCE = 0.1
# Fixed days of the week or month are believed once they have come round three times, with few visits left out.
_LEAST_CYCLES, _LEAST_KEPT = 3, 0.75
# Empty rows are missed counts if this share of the counts follow another at once. Chance leaves fewer only where well
# over half were missed, and a plan of three counts a week leaves at most a third.
_LEAST_ADJACENT = 3 / 8
_FEW_EMPTY = 8  # so few can fall between the counts of a short series by chance


def time_index(counts: Counts, time: Floats | None = None) -> pd.Index:
    """Times on the scale of `counts`, by default its own, as the user gave them: dates in their zone, or numbers."""
    time = counts.time if time is None else np.asarray(time, dtype=float)
    if counts.start_date is None:
        whole = ((time % 1 == 0) & (np.abs(time) < 1e15)).all()
        return pd.Index(time.astype(int) if whole else time, name="time")
    # Seconds reach far beyond the year 2262, where pandas' nanoseconds end.
    seconds = np.round(time * 86400).astype("m8[s]")
    dates = pd.DatetimeIndex(np.datetime64(counts.start_date, "s") + seconds, name="time")
    if pd.Timestamp.min.year < dates.min().year and dates.max().year < pd.Timestamp.max.year:
        dates = dates.as_unit(_USUAL_UNIT)
    return dates if counts._zone is None else dates.tz_localize("UTC").tz_convert(counts._zone)


def times_at(counts: Counts, dates: Any) -> Floats:
    """The inverse of `time_index`. Where only one side has a time zone, both are read on the same clock."""
    if counts.start_date is not None and getattr(getattr(dates, "dtype", None), "kind", "O") == "O":
        first = next(iter(dates), None)
        if hasattr(first, "to_timestamp"):
            dates = pd.PeriodIndex(dates).to_timestamp()
        elif isinstance(first, datetime.date) and getattr(first, "tzinfo", None) is None:
            dates = pd.DatetimeIndex(dates)
    if counts.start_date is not None and getattr(getattr(dates, "dtype", None), "kind", "") == "M":
        dates = pd.DatetimeIndex(dates)
        if counts._zone is not None and dates.max().year > _LAST_YEAR:
            raise InputError(f"The dates would run past the year {_LAST_YEAR}. Ask for fewer steps.")
        if dates.tz is None or counts._zone is None:
            summer = np.ones(len(dates), bool)
            dates = dates.tz_localize(None).tz_localize(counts._zone, ambiguous=summer, nonexistent="shift_forward")
    return to_times(dates, counts.start_date)[0]


def sampled(counts: Counts) -> Counts:
    """The times at which one series was meant to be counted, each once, with NaN where the count was missed.

    Other empty rows are left out. They hold something else, as daily temperatures do beside weekly counts.
    """
    time = np.unique(counts.time)
    made = np.isin(time, counts.time[counts.observed])
    rows = counts._with(time=time, count=np.where(made, 0.0, np.nan), _order=np.arange(len(time)))
    if made.all() or made.sum() < 2:
        return rows
    alone = rows._with(time=time[made], count=rows.count[made], _order=np.flatnonzero(made))
    planned, own = _schedule(rows, None), _schedule(alone, None)
    usual, steps = _stride(planned), np.diff(planned.places)
    gaps = np.round(np.diff(planned.places[made]) / usual)
    # On a calendar of several days a week, those days are the plan, however many of them lie side by side.
    is_own = (own.length or 0) > (planned.length or np.inf) or (own.length and not planned.length)
    adjacent = np.mean(gaps <= 1) >= _LEAST_ADJACENT or np.sum(~made) <= _FEW_EMPTY
    return rows if adjacent and not is_own and steps.min() > usual / 2 else alone


def following_times(counts: Counts, steps: int, step: float | None = None) -> Floats:
    """The times of the next `steps` counts after the last row of one series, on its own calendar.

    Without a `step`, they are the usual interval apart or on the usual days, such as Mondays and Fridays. A model that
    moves in steps of its own gives their length, in the unit of the times, and gets one time for each.
    """
    plan = sampled(counts)
    schedule = _schedule(plan, step)
    stride = _stride(schedule)
    if step is not None:
        stride = step if schedule.length is None else round(step / schedule.length)
    interval = stride * (schedule.length or 1)
    passed = int((counts.time[-1] - plan.time[-1]) / interval) + 2 if counts.time[-1] > plan.time[-1] else 0
    time = schedule.times(schedule.places[-1] + stride * np.arange(1, passed + steps + 1))
    return time[time > counts.time[-1] + 1e-6 * interval][:steps] if passed else time


def grid_times(counts: Counts, places: Indices) -> Floats:
    """The time of every step of a grid on which the rows lie at `places`, from 0: skipped ones follow the calendar."""
    schedule = _schedule(counts, float(np.ptp(counts.time)) / max(places[-1], 1))
    time = schedule.times(np.interp(np.arange(places[-1] + 1), places, schedule.places))
    time[places] = counts.time
    return time


@dataclass(frozen=True)
class _Schedule:
    """Each row's number in a schedule, the time of any number, and the mean days between numbers if they are whole."""

    places: np.ndarray
    times: Callable[[np.ndarray], Floats]
    length: float | None = None


def _stride(schedule: _Schedule) -> float:
    """The usual difference in number from one row to the next."""
    return float(np.quantile(np.diff(schedule.places), 0.5, method="lower")) if len(schedule.places) > 1 else 1.0


def _schedule(counts: Counts, step: float | None) -> _Schedule:
    if counts.start_date is None or len(counts) < 2 or (step or counts.interval) < 1 - _STEP_TOLERANCE:
        return _Schedule(counts.time, np.array)
    local = time_index(counts).tz_localize(None).as_unit("s")
    days = local.to_numpy().astype("M8[D]")

    def times(dates: np.ndarray) -> Floats:
        return times_at(counts, dates + (local.to_numpy()[-1] - days[-1]))

    gaps = np.diff(days).astype(int)
    if gaps.min() > 0:
        for schedule in (_by_month(days, times), _by_weekday(days, times) if step is None else None):
            if schedule and schedule.length and (step is None or _is_multiple(step, schedule.length)):
                return schedule
        if step is None or abs(step - round(step)) < 1 / 24:  # a change of the clocks moves a step by an hour
            return _Schedule(days.astype(int), lambda at: times(np.round(at).astype("M8[D]")), 1.0)
    return _Schedule(counts.time, np.array)


def _is_multiple(step: float, length: float) -> bool:
    return abs(step / length - max(round(step / length), 1)) < _STEP_TOLERANCE


def _day_of(months: np.ndarray, day: Any) -> np.ndarray:
    """That day of each month, or its last if it has fewer."""
    return np.minimum(months.astype("M8[D]") + (day - 1), (months + 1).astype("M8[D]") - 1)


def _by_month(days: np.ndarray, times: Callable[[np.ndarray], Floats]) -> _Schedule | None:
    """Dates once in so many months, or on the same few days of every month."""
    months, gaps = days.astype("M8[M]"), np.diff(days).astype(int)
    day = (days - months).astype(int) + 1
    if len(np.unique(months)) < len(months):
        fixed, turn = np.unique(np.where(days == _day_of(months, 31), 31, day), return_inverse=True)
        places, n = months.astype(int) * len(fixed) + turn, len(fixed)
        if n > 3 or not _is_kept(places, n):  # three a month are the "dekads" of agricultural records
            return None
        return _Schedule(
            places, lambda at: times(_day_of((_whole(at) // n).astype("M8[M]"), fixed[_whole(at) % n])), _MONTH / n
        )

    weekday = [k == days[0].item().weekday() for k in range(7)]
    exact: list[Callable[[np.ndarray], np.ndarray]] = [
        lambda m: _day_of(m, 31),
        lambda m: _day_of(m, day.max()),
        lambda m: np.busday_offset(_day_of(m, 31), 0, "backward"),
        lambda m: np.busday_offset(_day_of(m, 1), 0, "forward"),
        lambda m: np.busday_offset(_day_of(m, 1), (day[0] - 1) // 7, "forward", weekday),
        lambda m: np.busday_offset(_day_of(m, 31), 0, "backward", weekday),
    ]
    # Dates a fixed number of days apart, such as 28, can keep to a weekday of the month for a while by chance.
    is_even = not (gaps % gaps.min()).any()
    rule = next((rule for rule in exact[: 2 if is_even else None] if (rule(months) == days).all()), None)
    if rule is None and (is_even or not _is_multiple(float(np.median(gaps)), _MONTH)):
        return None
    chosen = rule or (lambda m: _day_of(m, int(np.median(day))))
    return _Schedule(months.astype(int), lambda at: times(chosen(_whole(at).astype("M8[M]"))), _MONTH)


def _by_weekday(days: np.ndarray, times: Callable[[np.ndarray], Floats]) -> _Schedule | None:
    """Dates on the same few days of every week."""
    fixed, turn = np.unique(days.astype(int) % 7, return_inverse=True)
    places, n = days.astype(int) // 7 * len(fixed) + turn, len(fixed)
    if not _is_kept(places, n):
        return None
    return _Schedule(places, lambda at: times((_whole(at) // n * 7 + fixed[_whole(at) % n]).astype("M8[D]")), 7 / n)


def _is_kept(places: np.ndarray, per_cycle: int) -> bool:
    return len(places) >= _LEAST_CYCLES * per_cycle and np.mean(np.diff(places) == 1) >= _LEAST_KEPT


def _whole(places: np.ndarray) -> np.ndarray:
    return np.round(places).astype(int)
