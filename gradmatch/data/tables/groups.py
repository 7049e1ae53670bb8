"""Columns that were not read, though they seem to tell separate series apart."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gradmatch.core.arrays import Floats, Indices
from gradmatch.data.tables.table import Table
from gradmatch.data.text.names import count_names, names_recount, names_time, names_unit, words

SEVERAL_SERIES = "The rows seem to be several series"  # begins the warning
_LEAST_ROWS = 2  # for each label, on average: with fewer the column is a measurement or a serial number
_MOSTLY = 0.8  # which allows for a few missed visits
_SMOOTHER = 2.0  # times, in mean squared change: as when two series lie two standard deviations of their noise apart
_CHANCE = 5.0  # standard errors of the log of that ratio, about one over the root of the rows, with room for few rows


def _codes(*columns: Sequence | np.ndarray) -> Indices:
    """A number for each row, shared by the rows that agree in all these columns, and rising as they do."""
    found = np.zeros(len(columns[0]), np.intp)
    for column in columns:
        own = np.unique(column, return_inverse=True)[1]
        found = np.unique(found * (own.max() + 1) + own, return_inverse=True)[1]
    return found


def group_warnings(
    table: Table, used: Sequence[str], times: Any, labels: Sequence[str] | None, values: Sequence[Floats]
) -> list[str]:
    """A warning of any columns, apart from those `used`, that part the rows of one group into several series."""
    names = [name for name in table.others(used) if not names_time(name) and not names_recount(name)]
    if not names:
        return []
    time = np.asarray(times)
    time = _codes(time.astype(str) if time.dtype.kind == "O" else time)  # the text of a date begins with its year
    group = _codes(labels or np.zeros(len(time)))
    visit, found = _codes(group, time), []
    repeated = np.bincount(visit) > 1
    for name in names:
        cells = table.column(name)
        if not 1 < len(set(cells)) <= len(cells) / _LEAST_ROWS or cells.count("") > (1 - _MOSTLY) * len(cells):
            continue
        series = _codes(group, cells)
        if not group.max() < series.max() < len(cells) / _LEAST_ROWS:
            continue
        is_label = names_unit(name) or table.holds_words(name)
        if repeated.any():
            kinds = np.bincount(visit[np.unique(_codes(visit, series), return_index=True)[1]])
            # Numbers are labels if much the same ones come at every time, as doses do and measurements do not.
            crossed = kinds.sum() >= _MOSTLY * _distinct(group, visit) @ _distinct(group, series)
            if np.mean(kinds[repeated] > 1) >= _MOSTLY and (is_label or (crossed and not count_names([name]))):
                found.append(name)
                continue
        order = np.lexsort((time, group))
        interleave = np.count_nonzero(np.diff(series[order])) > 2 * series.max()
        # One culture may pass from one treatment to the next, but not from one site to the next.
        named = names_unit(name) and (interleave or "treatment" not in words(name))
        if named or (is_label and interleave and any(_is_smoother(each, time, group, series) for each in values)):
            found.append(name)
    return [
        f"{SEVERAL_SERIES}, told apart by {' and '.join(map(repr, found))}, but were read as one. Name the column of "
        "labels with group= (--group), or choose one series with where= (--where). If they are all one population, "
        "remove that column."
    ] * bool(found)


def _distinct(group: Indices, within: Indices) -> Indices:
    return np.bincount(group[np.unique(within, return_index=True)[1]])


def _is_smoother(values: Floats, time: Indices, group: Indices, series: Indices) -> bool:
    """Whether the values change far less from one time to the next within each series than within each group."""
    rows, changes = np.flatnonzero(np.isfinite(values)), []
    level = np.sign(values) * np.sqrt(np.abs(values))
    for part in (group, series):
        order = rows[np.lexsort((time[rows], part[rows]))]
        changes.append(np.diff(level[order])[np.diff(part[order]) == 0] ** 2)
    together, apart = changes
    return bool(apart.size and together.mean() > max(_SMOOTHER, np.exp(_CHANCE / apart.size**0.5)) * apart.mean())
