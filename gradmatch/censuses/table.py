"""Finding the counts, years and sites in a user's table, whether it is long or wide."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gradmatch.core.errors import InputError
from gradmatch.data.calendars import time_index
from gradmatch.data.counts import Counts, first_few
from gradmatch.data.files.options import Format
from gradmatch.data.outliers import name_row
from gradmatch.data.series import read_series
from gradmatch.data.tables.arranging import as_table
from gradmatch.data.tables.roles import choose_columns
from gradmatch.data.tables.table import Table
from gradmatch.data.text.logs import seem_logs
from gradmatch.data.text.names import (
    as_one_name,
)

_FIRST_YEAR, _MOST_YEARS_APART = 1500, 3  # times with no unit are years if they begin so late, or lie so close
MOST_YEARS = 300  # of several sites: no scheme is so old, and the work grows as the cube of the years
TOO_SHORT = "Sites with fewer than two counts have no model and no forecast"
_LOGGED = (
    "A name suggests that these values are logarithms, but they were fitted as counts. If they are logarithms, every "
    "figure here is wrong: give the counts themselves, or use gradmatch marss."
)
_OFF_YEAR = 0.05  # as in any map: times that are numbers are meant exactly


@dataclass(frozen=True)
class CountTable:
    """A long `table`, its `counts`, and the names by which they were read. It may come from a `source`."""

    table: Table
    counts: Counts
    time: str | None
    group: str | None
    yearly: bool
    source: Counts | None
    logged: bool = False  # whether the values seem to be logarithms

    @property
    def source_warnings(self) -> tuple[str, ...]:
        return (*[_LOGGED] * self.logged, *(() if self.source is None else self.source._warnings))

    def with_source(self, clock: Counts) -> Counts:
        """With the notes of the source, and none of columns that the user never saw."""
        if self.source is None:
            return clock
        own = (note for note in clock.notes if "column" not in note)
        return clock._with(notes=tuple(dict.fromkeys([*self.source.notes, *own])))

    @property
    def times_counted(self) -> pd.Series:
        """By the label of each group."""
        counts = self.counts._averaged()
        labels = [""] * len(counts) if counts.group is None else counts.group
        return pd.Series(counts.observed).groupby(labels, sort=False).sum()

    def without_short_series(self) -> tuple[Table, list[str]]:
        """The table without the groups that show no change, and a note that names them."""
        table, times = self.table, self.times_counted
        if not (short := times.index[times < 2].tolist()) or len(short) == len(times):
            return table, []
        keep = np.sort(self.counts._order[~np.isin(np.asarray(self.counts.group), short)]).tolist()
        note = f"{TOO_SHORT}: {first_few(short)}."
        return table.taking(keep), [note]


def unlike(name: str, taken: Sequence[str]) -> str:
    return unlike(name + "_", taken) if name.casefold() in {each.casefold() for each in taken} else name


def read_count_table(
    data: Any,
    columns: Sequence[str | None],
    *,
    time: str | None,
    count: str | None,
    group: str | None,
    where: Mapping[str, Any] | None,
    given: Format | None,
    design: Any = None,
) -> CountTable:
    """`columns` are those that have other roles."""
    source, group = data if isinstance(data, Counts) else None, as_one_name(group)
    if source is not None:
        data, count, time, group = _as_frame(source, [*columns, *(where or ())])
    elif isinstance(data, pd.Series):
        data = data if data.index.nlevels > 1 else data.rename_axis(data.index.name or "time")
        data = data.rename(data.name or "count").to_frame().reset_index()
    if not isinstance(data, str | os.PathLike | pd.DataFrame):
        raise InputError(f"data must be gm.Counts, a DataFrame or the path of a file, not {type(data).__name__}.")
    given = given if design is None else replace(given or Format(), design=design)
    table = as_table(data, given, time=time, group=group, where=where, wanted=[count], shared=columns)
    table = table.where(where or {})
    others, filters = table.find(*columns), table.find(*(where or {}))
    count = choose_columns(table, time, count, [*others, *filters, *table.grouping(group)])[1]
    if len({count, *others}) <= len(others):
        raise InputError("A column is given two roles. Name the counts, each covariate, the catch and the se once.")
    counts = read_series(table, [count], time=time, group=group)[count]
    _check_counts(counts, yearly := _is_yearly(counts, source))
    names = [count, *([] if isinstance(data, pd.DataFrame) else [Path(data).stem])]
    return CountTable(table, counts, time, group, yearly, source, seem_logs(names, counts.count))


def _check_counts(counts: Counts, yearly: bool) -> None:
    for row in np.flatnonzero(counts.count < 0)[:1]:
        raise InputError(
            f"{counts.name!r} is {counts.count[row]:g} {name_row(counts, row)}, and a count cannot be negative. Leave "
            "a missed count empty, and give logarithms as the counts themselves."
        )
    if not (counts.count > 0).any():
        raise InputError(f"{counts.name!r} has no count above zero, so there is no population to follow.")
    years = counts.time - counts.time[0]
    for row in np.flatnonzero(np.abs(years - np.round(years)) > _OFF_YEAR)[: int(yearly and not counts.start_date)]:
        raise InputError(
            f"The row {name_row(counts, row)} is not a whole number of years after the first. A census needs counts "
            "from one season of each year. For uneven times, use fit_gompertz or fit_system."
        )


def _as_frame(counts: Counts, columns: Sequence[str | None]) -> tuple[pd.DataFrame, str, str, str | None]:
    for name in filter(None, columns):
        raise InputError(f"Counts have no column {name!r}. Pass a DataFrame or a file that holds it beside the counts.")
    time, group = (unlike(name, [counts.name]) for name in ("time", "group"))
    frame = pd.DataFrame({time: time_index(counts), counts.name: counts.count})
    if counts.group is None:
        return frame, counts.name, time, None
    return frame.assign(**{group: counts.group}), counts.name, time, group


def _is_yearly(counts: Counts, source: Counts | None) -> bool:
    """Years in which nobody counted are steps of the model too. Other series step from one count to the next."""
    if counts.start_date is not None:
        return counts.interval > 300
    unit = (counts if source is None else source).time_unit
    is_whole = np.allclose(np.diff(counts.time), np.round(np.diff(counts.time)), rtol=0, atol=_OFF_YEAR)
    like_years = unit is None and (counts.time.min() >= _FIRST_YEAR or counts.interval <= _MOST_YEARS_APART)
    return bool(is_whole and like_years) or (unit in ("year", "years") and counts.interval > 0.9)
