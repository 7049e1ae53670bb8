"""Putting dates that are only roughly regular on a grid of steps."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from gradmatch.core.arrays import Floats, Indices, frozen
from gradmatch.core.errors import InputError
from gradmatch.data.counts import Counts
from gradmatch.data.grids import check_grid
from gradmatch.likelihood.time_grid import duration, grid_places

# Twice a week makes an interval of four days. Beyond that, a grid of days is only the precision of rough dates.
_MOST_STEPS_BETWEEN = 4
_MOVED = 0.01  # in steps: more than the rounding of a decimal year
_BETTER_FIT = 0.05  # a gain in `misfit` that chance seldom gives: three of its standard errors with 60 dates
# The usual intervals, in days, for which rough dates are taken to follow the calendar.
_ROUGHLY = {"week": (6, 8), "month": (27, 34), "year": (345, 385)}


@dataclass(frozen=True)
class Assigned:
    """`counts` with at most one row in a step, each row's step, and how many rows moved and collided.

    `misfit` is the root mean square of the moves, in steps. Dates that ignore the grid give 0.29.
    """

    counts: Counts
    places: Indices
    moved: int
    collided: int
    misfit: float


def assign(counts: Counts, step: float) -> Assigned:
    """Give each row a step. Counts that share one are averaged."""
    check_grid(counts, step, "A Ricker model", most_per_count=np.inf)
    places, offsets = _places(counts.time / step)
    places, rows = np.unique(places - places[0], return_inverse=True)
    made = np.bincount(rows, counts.observed)
    moved, collided = int((np.abs(offsets[counts.observed]) > _MOVED).sum()), int(made[made > 1].sum())
    notes = [f"Steps are {step:.6g} long."]
    if moved or collided:
        notes[0] += f" {moved:,} counts were moved onto a step and {collided:,} collided."
    if moved:
        notes[0] += f" The largest move was {np.abs(offsets[counts.observed]).max() * step:.3g}."
    misfit = float(np.sqrt(np.sum(offsets[counts.observed] ** 2) / max(made.sum(), 1)))
    if len(places) < len(counts):
        used = counts.observed | (made[rows] == 0)
        mean = np.bincount(rows, np.where(counts.observed, counts.count, 0)) / np.where(made > 0, made, np.nan)
        time = np.bincount(rows, counts.time * used) / np.bincount(rows, used)
        counts = counts._with(time=frozen(time), count=frozen(mean), _order=np.arange(len(time)))
        notes += ["Counts that shared a step were averaged."] * bool(collided)
    return Assigned(counts._with(notes=(*counts.notes, *notes)), places, moved, collided, misfit)


def usual_step(counts: Counts) -> float | str:
    """The median interval or, where most steps have no row, the shortest common one if the dates fit it better.

    Counts on fixed weekdays, which neither fits, get the step that holds them all.
    """
    intervals = np.diff(counts.time)
    if not intervals.size:
        return 1.0
    short = np.quantile(intervals, 0.15, method="lower")
    alike = intervals[(intervals > 0.6 * short) & (intervals < 1.7 * short)]

    def named(step: float) -> float | str:
        is_rough = counts.start_date is not None and np.mean(intervals % step == 0) < 0.9
        return next((word for word, (least, most) in _ROUGHLY.items() if is_rough and least <= step <= most), step)

    def misfit(step: float | str) -> float:
        return assign(counts, duration(step, "step", counts.time_unit)).misfit

    median, shortest = (named(float(np.quantile(each, 0.5, method="lower"))) for each in (intervals, alike))
    step = shortest if shortest != median and misfit(shortest) < misfit(median) - _BETTER_FIT else median
    with suppress(InputError):
        exact = grid_places(counts, "")[1]
        if (
            not isinstance(step, str)
            and 1.5 < step / exact < _MOST_STEPS_BETWEEN + 0.5
            and misfit(step) > 2 * _BETTER_FIT
        ):
            return exact
    return step


def _places(time: Floats) -> tuple[Indices, Floats]:
    """Steps, and how far each date moved: on one fixed grid or, for dates that drift, by the interval since the last.

    The way with the smallest moves and fewest collisions is taken.
    """
    places, offsets, anchor = np.zeros(len(time), np.intp), np.zeros(len(time)), time[0]
    for k in range(1, len(time)):
        jump = round(time[k] - anchor)
        places[k], offsets[k] = places[k - 1] + jump, time[k] - anchor - jump
        anchor = time[k] if jump else anchor
    ways = [(places, offsets)]
    for cut in (np.arange(28) + 0.5) / 28:
        places = np.floor(time - time[0] + cut).astype(np.intp)
        ways.append((places, time - places - np.median(time - places)))
    return min(ways, key=lambda way: np.sum(way[1] ** 2) + np.sum(np.diff(way[0]) == 0) / 2)
