"""What can be said of one series without a model."""

from dataclasses import dataclass, replace

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.data.counts import Counts
from gradmatch.data.outliers import WildCount, find_wild_values
from gradmatch.looking.cycles import GAP, cycle_length
from gradmatch.rates.gradient.spacing import scheduled


@dataclass(frozen=True)
class Features:
    """Of one population in one group, with the mean of any replicate counts.

    `gaps` has a row for each, with the times of the counts on either side. `persistence` is the correlation of
    successive counts. `cycle` is NaN if there is no clear one.
    """

    counts: Counts
    group_column: str | None
    group: str | None
    made: int
    zeros: int
    gaps: Floats
    wild: tuple[WildCount, ...]
    persistence: float
    cycle: float

    @property
    def label(self) -> str:
        return self.counts.name + ("" if self.group is None else f" where {self.group_column} is {self.group}")

    @property
    def cycles(self) -> bool:
        return bool(np.isfinite(self.cycle))

    @property
    def above_zero(self) -> int:
        return self.made - self.zeros

    @property
    def varies(self) -> bool:
        """Whether it takes more values than the two of presence and absence."""
        return len(np.unique(self.counts.count[self.counts.observed])) > 2


def describe(counts: Counts, group_column: str | None, logged: bool) -> list[Features]:
    """The features of each group's series."""
    parts: dict = {None: counts} if counts.group is None else counts.split()
    return [_describe(part, group_column, group, logged) for group, part in parts.items()]


def _describe(counts: Counts, group_column: str | None, group: str | None, logged: bool) -> Features:
    wild = find_wild_values(counts.time, np.exp(np.clip(counts.count, -300, 300)) if logged else counts.count)
    if logged:
        wild = tuple(WildCount(w.row, counts.count[w.row], float(np.log(max(w.expected, 1e-300)))) for w in wild)
    visits, counts = np.cumsum(~counts._repeats()) - 1, counts._averaged()
    wild = tuple(replace(each, row=int(visits[each.row])) for each in wild)
    time, values = counts.time[counts.observed], counts.count[counts.observed]
    step = scheduled(counts).interval
    before = np.flatnonzero(np.diff(time) > GAP * step)
    gaps = np.column_stack([time[before], time[before + 1]])
    tame = counts.observed & ~np.isin(np.arange(len(counts)), [each.row for each in wild])
    # Square roots keep a few high peaks from deciding everything, and unlike logarithms they allow zeros.
    level = counts.count[tame] if logged or (values < 0).any() else np.sqrt(counts.count[tame])
    persistence, cycle = _persistence(counts.time[tame], level, step), cycle_length(counts.time[tame], level, step)
    zeros = 0 if logged else int((values == 0).sum())
    return Features(counts, group_column, group, len(values), zeros, gaps, wild, persistence, cycle)


def _persistence(time: Floats, values: Floats, step: float) -> float:
    adjacent = np.flatnonzero(np.diff(time) <= GAP * step)
    if len(adjacent) < 3 or not (np.ptp(values[adjacent]) and np.ptp(values[adjacent + 1])):
        return np.nan
    return float(np.corrcoef(np.array([values[adjacent], values[adjacent + 1]]) / np.abs(values).max())[0, 1])
