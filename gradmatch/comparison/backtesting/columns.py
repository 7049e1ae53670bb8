"""The table of a backtest, and the part of it that is the past of an origin."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from gradmatch.core.arrays import Floats, Mask
from gradmatch.data.calendars import sampled, time_index
from gradmatch.data.counts import Counts
from gradmatch.forecasting.future import by_group

LEAST_PAST = 4  # times at which a group was counted; with fewer, no model can be fitted to it

Key = tuple[str | None, str]  # a group and a series


@dataclass(frozen=True)
class BacktestTable:
    """Series and covariates by name, all on the same rows. `is_last` says that no count follows them.

    Any columns of standard errors are among the covariates.
    """

    series: dict[str, Counts]
    covariates: dict[str, Counts]
    is_last: bool = True

    @property
    def clock(self) -> Counts:
        return next(iter(self.series.values()))

    @cached_property
    def seen(self) -> Mask:
        """The rows in which any series was counted."""
        return np.asarray(np.any([counts.observed for counts in self.series.values()], axis=0))

    @cached_property
    def _planned(self) -> Mask:
        """The first row of each time at which its group was meant to be counted."""
        clock, planned = self.clock._with(count=np.where(self.seen, 0.0, np.nan)), np.zeros(len(self.clock), bool)
        for rows, part in clock._parts() if len(clock) else ():
            planned[rows.start + np.searchsorted(part.time, sampled(part).time)] = True
        return planned

    @cached_property
    def scheduled(self) -> Self:
        """The series with one row for each sampling time, and no covariates."""
        single = {name: counts._with(count=_one_of_each_time(counts)) for name, counts in self.series.items()}
        return replace(self, series=single, covariates={})._rows(self._planned)

    @cached_property
    def tracks(self) -> dict[Key, Counts]:
        """Each series of each group, as it is scored."""
        return {
            (group, name): part
            for name, counts in (self.scheduled.series.items() if len(self.clock) else ())
            for group, part in by_group(counts).items()
        }

    def until(self, origin: float) -> Self:
        """Each group's rows up to its last sampling time by then, without the groups that have hardly begun."""
        past = self._rows(self.clock.time <= origin)
        kept = np.zeros(len(past.clock), bool)
        for rows, part in past.clock._parts() if len(kept) else ():
            kept[rows] = part.time <= part.time[past._planned[rows]][-1]
            kept[rows] &= all((each.observed & kept)[rows].any() for each in past.covariates.values())
        return replace(past._rows(kept).counted(LEAST_PAST), is_last=not self.seen[self.clock.time > origin].any())

    def counted(self, least: int) -> Self:
        """The groups that were counted at so many times or more."""
        kept = np.zeros(len(self.clock), bool)
        for rows, part in self.clock._parts() if len(kept) else ():
            kept[rows] = len(np.unique(part.time[self.seen[rows]])) >= least
        return self._rows(kept)

    def _rows(self, kept: Mask) -> Self:
        series, covariates = (
            {name: _rows_of(counts, kept) for name, counts in each.items()} for each in (self.series, self.covariates)
        )
        return replace(self, series=series, covariates=covariates)

    def frame(self) -> pd.DataFrame:
        labels = {} if self.clock.group is None else {"group": self.clock.group}
        values = {name: counts.count for name, counts in (self.series | self.covariates).items()}
        return pd.DataFrame({"time": time_index(self.clock), **labels, **values})


def _rows_of(counts: Counts, kept: Mask) -> Counts:
    numbers = counts._row_numbers[counts._order[kept]]
    return counts._take(kept)._with(notes=(), _order=np.arange(kept.sum()), _row_numbers=numbers)


def _one_of_each_time(counts: Counts) -> Floats:
    """In the first row of replicate counts, one of them: from time to time the least, the next, and so on in turn.

    A forecast is of a single count, which varies more than their mean does.
    """
    values = np.array(counts.count)
    for rows, part in counts._parts() if len(counts) else ():
        _, first, sizes = np.unique(part.time, return_index=True, return_counts=True)
        for turn, (row, size) in enumerate(zip(first[sizes > 1], sizes[sizes > 1], strict=True)):
            made = np.sort(part.count[row : row + size])[: max(part.observed[row : row + size].sum(), 1)]
            values[rows.start + row] = made[turn % len(made)]
    return values
