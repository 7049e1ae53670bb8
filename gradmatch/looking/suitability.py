"""What a series can support. Each limit lies a margin inside the one at which a method refuses or warns."""

from collections.abc import Sequence

import numpy as np

from gradmatch.core.errors import InputError
from gradmatch.data.counts import Counts
from gradmatch.data.grids import check_grid
from gradmatch.likelihood.time_grid import grid_places
from gradmatch.looking.features import Features
from gradmatch.systems.problem.inputs import MIN_TIMES

LEAST_COUNTS = 12  # above zero: four for each parameter of the smallest model
LEAST_FOR_CURVE = 24  # a rate fit warns below 20 rows for each curve, and loses two at each end
LEAST_FOR_DELAY = 60  # two such curves, and the rows that the longest delay tried uses up
LEAST_FOR_FORECAST = 20  # so that the half on which the models are first fitted has ten
LEAST_PERSISTENCE = 0.6  # above the 0.4 at which a rate fit warns that it has no gradient to match
LONG_GAP = 10  # steps between counts above zero: across more, as in a winter, the model would only guess
_SMOOTH = 0.9  # persistence: the change from one count to the next is then under half the scatter of the counts
_LEAST_PER_CYCLE = 6  # counts: with five, the gradient of a sine wave is already damped by half
_ROWS_PER_GAP = 2  # that have no gradient: one on either side
_FOUNDERS = 0.1  # of the median count: a population that only wanders is seldom so low
# A natural crash is seldom so deep in one step, or on time three times running. Fewer steps show no curve of regrowth.
_LEAST_DILUTION, _LEAST_TRANSFERS, _LEAST_REGROWTH = 3, 3, 3
_YEARS = {"days": 365.25, "weeks": 52.18, "months": 12.0, "years": 1.0}
_NEAR_YEAR = 0.1  # a length within this share of a year is taken for one


def usable(series: Features) -> bool:
    return series.varies and series.above_zero >= LEAST_COUNTS


def enough_together(series: Sequence[Features]) -> bool:
    """Whether groups that are each too short have enough counts for a model that they share."""
    found = [each for each in series if each.varies and not mostly_zeros(each)]
    longest, total = max((each.made for each in found), default=0), sum(each.above_zero - 1 for each in found)
    return len({each.group for each in found}) > 1 and longest >= MIN_TIMES and total >= LEAST_COUNTS


def mostly_zeros(series: Features) -> bool:
    return series.zeros >= series.above_zero


def founded(series: Features) -> bool:
    """Whether it grew from a few founders to a ceiling, so that no one rate of growth describes it."""
    values = series.counts.count[series.counts.observed]
    return bool(values[0] < _FOUNDERS * np.median(values))


def travels(series: Features) -> bool:
    """Whether it follows a smooth course, as a culture does that grows or dies out, and not only jitters."""
    return series.persistence >= _SMOOTH


def traced_in_pair(series: Features) -> bool:
    """The partner's part in the changes is not noise, so this needs less persistence than one series does."""
    quick_cycle = series.cycle >= _LEAST_PER_CYCLE * series.counts.interval  # whose successive counts differ much
    return series.persistence >= LEAST_PERSISTENCE / 2 or quick_cycle


def transfers(series: Features) -> tuple[float, float] | None:
    """The time of the count before the first crash, and that between crashes, if they are abrupt and regular."""
    counts, seen = series.counts, series.counts.count > 0
    time, changes = counts.time[seen], np.diff(np.log(counts.count[seen]))
    if counts.start_date is not None or stepwise(counts) or seasonal(series) or len(changes) < LEAST_COUNTS:
        return None
    crashed = changes < -np.log(_LEAST_DILUTION)
    if crashed.sum() < _LEAST_TRANSFERS or np.diff(np.flatnonzero(crashed)).min() < _LEAST_REGROWTH:
        return None
    at = time[:-1][crashed]
    every = float(at[1] - at[0])
    all_seen = at[0] - time[0] <= every and time[-2] - at[-1] < every
    abrupt = changes[~crashed].min() > changes[crashed].max() / 2
    return (float(at[0]), every) if np.allclose(np.diff(at), every) and all_seen and abrupt else None


def fits_system(series: Sequence[Features]) -> bool:
    """Whether every group has the two times that show a change, and some group enough for a slope."""
    return min(each.made for each in series) > 1 and max(each.made * each.varies for each in series) >= MIN_TIMES


def gradients(series: Features) -> int:
    """About how many counts have neighbours to give a rate of change."""
    return series.made - _ROWS_PER_GAP * sum(start > series.counts.time[0] for start, _ in series.gaps)


def untraced(series: Features) -> str | None:
    """Why the counts do not follow each rise and fall, if they do not."""
    reasons = {
        "Most counts are zeros": mostly_zeros(series),
        "The counts are too few": series.made < LEAST_FOR_CURVE,
        "The counts are too broken by gaps": gradients(series) < LEAST_FOR_CURVE,
        "Each cycle has too few counts": series.cycle < _LEAST_PER_CYCLE * series.counts.interval,
        "The counts are too unlike their neighbours": not series.persistence >= LEAST_PERSISTENCE,
    }
    return next((reason for reason, applies in reasons.items() if applies), None)


def _in_years(counts: Counts, length: float) -> float:
    return length / _YEARS.get(counts.time_unit or "", float("nan"))


def seasonal(series: Features) -> bool:
    """Whether its cycle is a year long."""
    return abs(_in_years(series.counts, series.cycle) - 1) < _NEAR_YEAR


def stepwise(counts: Counts) -> bool:
    """Whether a whole season of breeding lies between two counts."""
    return counts.time_unit == "generations" or _in_years(counts, counts.interval) > 1 - _NEAR_YEAR


def sparse(counts: Counts) -> bool:
    """Whether a grid of its usual interval would be nearly all gaps."""
    try:
        check_grid(counts, counts.interval, "")
    except InputError:
        return True
    return False


def regular(counts: Counts) -> bool:
    """Whether the times lie on a grid, gaps allowed."""
    try:
        grid_places(counts, "")
    except InputError:
        return False
    return True
