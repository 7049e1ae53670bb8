"""The rows of the regression: counts that have a gradient and a count one delay earlier."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator

from gradmatch.core.arrays import Floats, Indices, Mask
from gradmatch.data.counts import Counts
from gradmatch.rates.gradient.estimator import Gradient
from gradmatch.rates.gradient.spacing import count_interval, local_intervals, typical_interval

END_ROWS = 2  # a quartic needs two neighbours on each side
# In sampling intervals: the widest gap across which a delayed count is interpolated.
WIDEST_GAP = 3.37
_SAME_TIME = 1e-6  # in sampling intervals: rounding error
_STRAIGHT = 1e-9  # of a column's range: rounding error

REASONS = {
    "missed": "missed",
    "before_delay": "within a delay of the start",
    "ends": "at the ends",
    "few_neighbours": "with too few neighbours for a gradient",
    "delayed_in_gap": "whose delayed count falls in a long gap",
    "term_missing": "with no value for a term",
}


@dataclass(frozen=True, eq=False)
class Rows:
    """Which rows of the counts are used, and how many are left out for each of `REASONS`."""

    index: Indices
    left_out: dict[str, int]


def _nearest(time: Floats, at: Floats) -> tuple[Indices, Mask, Mask]:
    """For each of `at`: the nearest time, whether it is the same, and whether it lies in a long gap."""
    after = np.clip(np.searchsorted(time, at), 1, len(time) - 1)
    nearest = after - (at - time[after - 1] < time[after] - at)
    usual = typical_interval(time)
    same = np.abs(time[nearest] - at) <= _SAME_TIME * usual + 4 * np.spacing(np.abs(time).max())
    return nearest, same, (np.diff(time) > WIDEST_GAP * local_intervals(time, usual))[after - 1]


def select_rows(counts: Counts, gradient: Gradient, delay: float, drivers: Floats | None = None) -> Rows:
    """Leave out each row that cannot be used, counting it under the first reason that applies.

    `drivers` has a row for each count and a column for each further term.
    """
    parts = [_unusable(part, gradient.reliable[rows], delay) for rows, part in counts._parts()]
    unusable = {reason: np.concatenate([part[reason] for part in parts]) for reason in parts[0]}
    if drivers is not None and drivers.size:
        unusable["term_missing"] = np.isnan(drivers.sum(axis=1))
    kept = np.ones(len(counts), bool)
    left_out = {}
    for reason, rows in unusable.items():
        left_out[reason] = int((kept & rows).sum())
        kept &= ~rows
    return Rows(np.flatnonzero(kept), left_out)


def _unusable(counts: Counts, reliable: Mask, delay: float) -> dict[str, Mask]:
    observed = np.flatnonzero(counts.observed)
    time = counts.time[observed]
    nearest, same, in_gap = _nearest(time, counts.time - delay)
    ends = np.zeros(len(counts), bool)
    ends[observed[-END_ROWS:]] = True
    # The first counts are used neither as current nor as delayed ones.
    ends |= np.where(same, nearest < END_ROWS, counts.time - delay < time[END_ROWS])
    return {
        "missed": ~counts.observed,
        "before_delay": ~same & (counts.time - delay < time[0]),
        "ends": ends,
        "few_neighbours": ~reliable,
        "delayed_in_gap": ~same & in_gap,
    }


def turns(time: Floats, values: Floats) -> Floats:
    """The times at which the straight lines through some values change course. Those between say nothing new."""
    share = (time[1:-1] - time[:-2]) / (time[2:] - time[:-2])
    bends = values[1:-1] - values[:-2] - share * (values[2:] - values[:-2])
    return time[1:-1][np.abs(bends) > _STRAIGHT * np.ptp(values)] if len(time) > 2 else time[:0]


def turns_between(counts: Counts, column: Floats, rows: slice) -> Floats:
    """The `turns` of a column that fall between the counts of the series in `rows`."""
    time, known = counts.time[rows], ~np.isnan(column[rows])
    made, found = time[counts.observed[rows]], turns(time[known], column[rows][known])
    return found[~np.isin(found, made) & (made.min(initial=np.inf) < found) & (found < made.max(initial=-np.inf))]


def lagged(counts: Counts, column: Floats, rows: slice, at: Floats) -> Floats:
    """A column at these times in one series, joined by straight lines; NaN beyond its ends or in a long gap."""
    known = ~np.isnan(column[rows])
    time, values = counts.time[rows][known], column[rows][known]
    if len(time) < 2:
        return np.full(len(at), np.nan)
    _, same, in_gap = _nearest(time, at)
    # Further rows in one place do not make the usual gap between values a long one in another.
    usual = max(count_interval(counts._take(rows)), np.median(np.diff(np.r_[time[0], turns(time, values), time[-1]])))
    in_gap &= np.diff(time)[np.clip(np.searchsorted(time, at), 1, len(time) - 1) - 1] > WIDEST_GAP * usual
    return np.where(same | ((time[0] < at) & (at < time[-1]) & ~in_gap), np.interp(at, time, values), np.nan)


def predictors(counts: Counts, index: Indices, delay: float, values: Floats | None = None) -> Floats:
    """The delayed and the current count of each row, along the last axis; with no delay, the latter.

    Between counts the delayed one is interpolated by a monotone cubic on the square-root scale,
    which follows a steep rise and neither overshoots nor goes negative. `values` puts other counts,
    with any leading axes, in place of the observed ones.
    """
    values = counts.count if values is None else values
    if counts.group is not None:
        own = [(rows, part, index[(rows.start <= index) & (index < rows.stop)]) for rows, part in counts._parts()]
        return np.concatenate(
            [predictors(part, kept - rows.start, delay, values[..., rows]) for rows, part, kept in own], axis=-2
        )
    current = values[..., index]
    if delay == 0:
        return current[..., None]
    time, observed = counts.time[counts.observed], values[..., counts.observed]
    at = counts.time[index] - delay
    nearest, same, _ = _nearest(time, at)
    delayed = observed[..., nearest]
    if not same.all():
        span = time[-1] - time[0]
        roots = np.sign(observed) * np.sqrt(np.abs(observed))  # added Gaussian error can be negative
        between = PchipInterpolator((time - time[0]) / span, roots, axis=-1)((at[~same] - time[0]) / span)
        delayed[..., ~same] = between * np.abs(between)
    return np.stack([delayed, current], axis=-1)


def describe_left_out(rows: Rows) -> str:
    return ", ".join(f"{count:,} {REASONS[reason]}" for reason, count in rows.left_out.items() if count)
