"""Finding the times and the counts in a file or a pandas object."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gradmatch.core.arrays import Floats, as_floats
from gradmatch.core.errors import InputError
from gradmatch.core.files import PathLike
from gradmatch.data.columns import choose_columns, count_column
from gradmatch.data.counts import Counts, to_times
from gradmatch.data.frames import counts_from_pandas, dated
from gradmatch.data.names import find_column, is_plain_time, unit_in
from gradmatch.data.table import Format, Table
from gradmatch.data.table_file import read_table
from gradmatch.data.times import check_order, read_times, steps


def read_counts(
    path: PathLike,
    *,
    time: str | None = None,
    count: str | None = None,
    group: str | None = None,
    where: Mapping[str, Any] | None = None,
    sheet: str | int | None = None,
    interval: float | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    missing: str | Sequence[str] = (),
    encoding: str | None = None,
) -> Counts:
    """Read counts from a file. Whatever is ambiguous is refused, with the argument that settles it.

    Parameters
    ----------
    path : path
        Text separated by commas, semicolons, tabs or spaces, or an Excel workbook.
    time, count : str, optional
        Names of the columns. By default they are recognised by name, such as "day" and "count".
        Times are numbers or dates; `time` may also be the columns of a date, as in "Year,Month" or "Year,Week".
    group : str, optional
        A column that says which series each row belongs to.
    where : mapping, optional
        Keeps only the rows with these values, such as ``{"set": 2}``.
    sheet : str or int, optional
        Of a workbook: its name, or its number from 1.
    interval : float, optional
        The time between rows, for a file that has no times.
    date_order : {"dmy", "mdy", "ymd"}, optional
    decimal : {"point", "comma"}, optional
    missing : str or list of str
        Further spellings of a missed count, such as "-999".
    encoding : str, optional
        Such as "cp1250".

    Returns
    -------
    Counts
        Its `notes` say what was read.
    """
    given = Format(sheet, interval, date_order, decimal, missing, encoding)
    return read_with_columns(path, (), time=time, count=count, group=group, where=where, given=given)[0]


def read_with_columns(
    path: PathLike,
    columns: Sequence[str],
    *,
    time: str | None = None,
    count: str | None = None,
    group: str | None = None,
    where: Mapping[str, Any] | None = None,
    given: Format | None = None,
) -> tuple[Counts, dict[str, Floats]]:
    """Read counts, and other numeric columns in the same order of rows."""
    table = read_table(path, given).where(where or {})
    spoken_for = [find_column(table.header, name) for name in [*(where or {}), *columns, *filter(None, [group])]]
    table, names, counted = _columns(table, time, count, spoken_for)
    labels = None if group is None else table.column(group)
    for row in (row for row, label in zip(table.row_numbers, labels or (), strict=False) if not label):
        raise InputError(f"Row {row} has no label in column {group!r}. Give every row its group.")
    times, count = read_times(table, names) if names else steps(table, labels), counted
    check_order(table, names, times, time is not None, labels)
    values, others = table.numbers(count), {name: table.numbers(name) for name in columns}
    said = (
        f"Time is column {' with '.join(map(repr, names))}"
        if names
        else f"The rows are {table.format.interval:g} apart,"
    )
    notes = (*table.notes, f"{said} and the counts are column {count!r}.")
    counts = object.__new__(Counts)._fill(
        times, values, labels, unit_in(" ".join(names)), count, notes, table.row_numbers
    )
    # The other columns are sorted with the counts, so `per_row` has no order left to doubt.
    settled = counts._with(_order=np.arange(len(counts)), _row_numbers=counts._row_numbers[counts._order])
    return settled if columns else counts, {name: column[counts._order] for name, column in others.items()}


def _columns(
    table: Table, time: str | None, count: str | None, spoken_for: Sequence[str]
) -> tuple[Table, list[str], str]:
    """The table, the columns of its times if it has any, and the column of counts."""
    if table.format.interval is None:
        return table, *choose_columns(table, time, count, spoken_for)
    taken = [*spoken_for, *([] if count is None else [find_column(table.header, count)])]
    timed = [name for name in table.others(taken) if is_plain_time(name) or table.holds_dates(name)]
    for name in [time] if time else timed:
        raise InputError(f"--interval is for a file with no times, and this one has {name!r}. Leave it out.")
    return table.in_steps(), [], count_column(table, count, spoken_for)


def read_repeated(path: PathLike, given: Format | None = None) -> list[Floats]:
    """The counts at each time of a file in which times repeat."""
    table = read_table(path, given)
    try:
        names, count = choose_columns(table, None, None)
    except InputError as error:  # no flag names the columns of this file
        raise InputError(
            f"Cannot tell which columns of {os.path.basename(path)} hold the replicates: "
            f"{', '.join(table.others(()))}. Give it a row for each count, and columns named time and count."
        ) from error
    times = read_times(table, names)
    times = to_times(times)[0]
    order = np.argsort(times)
    return np.split(table.numbers(count)[order], np.flatnonzero(np.diff(times[order])) + 1)


def as_counts(counts: Any) -> Counts:
    """Accept `Counts`, a path, a pandas Series indexed by time, or a DataFrame."""
    if isinstance(counts, Counts):
        return counts
    if isinstance(counts, str | os.PathLike):
        return read_counts(counts)

    import pandas as pd

    if isinstance(counts, pd.DataFrame | pd.Series):
        return counts_from_pandas(counts)
    raise InputError(f"counts must be gm.Counts(time, count), a pandas object or a path, not {type(counts).__name__}.")


def one_series(counts: Any) -> Counts:
    """`as_counts`, for methods that take a single series."""
    series = as_counts(counts)
    if series.group is None:
        return series
    parts = series.split()
    if len(parts) > 1:
        raise InputError(
            f"These counts are {len(parts)} series ({', '.join(list(parts)[:8])}). "
            "Choose one, with counts.split()[label] or --where COLUMN=VALUE."
        )
    return next(iter(parts.values()))


def per_row(values: Any, counts: Counts, name: str) -> Floats:
    """One value for each row of `counts`, from an array in that order or a Series indexed by time."""
    numbers = as_floats(values, name)
    index: Any = getattr(values, "index", None)
    if hasattr(index, "dtype") and not (type(index).__name__ == "RangeIndex" and index.name is None):
        if counts.group is not None:
            raise InputError(f"With groups, an index of times cannot place the values of {name}. Pass an array.")
        times = to_times(dated(index), counts.start_date)[0]
        order = np.argsort(times)
        if len(times) == len(counts) and np.allclose(times[order], counts.time, rtol=0, atol=1e-6 * counts.interval):
            return numbers[order]
        raise InputError(f"The index of {name} does not hold the counts' times. Index it by time, or pass an array.")
    if numbers.shape != counts.time.shape:
        raise InputError(f"{name} has {numbers.size} values for {len(counts)} rows. Give one for each row.")
    if (np.diff(counts._order) < 0).any():
        raise InputError(
            f"The counts were sorted by time, so it is unclear which order {name} is in. "
            "Sort both first, or pass a pandas Series indexed by time."
        )
    return numbers
