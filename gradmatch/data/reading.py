"""Finding the times and the counts in a file or a pandas object."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gradmatch.core.arrays import Floats, as_floats
from gradmatch.core.errors import InputError
from gradmatch.core.files import PathLike
from gradmatch.data.cells import to_months, to_numbers, to_numbers_or_dates
from gradmatch.data.counts import Counts, to_times
from gradmatch.data.table import Table, find_column, read_table

_UNITS = ("minute", "hour", "day", "week", "month", "year", "generation")
_TIME_WORDS = {"time", "t", "date", "datetime", *_UNITS}
_COUNT_WORDS = {"count", "n", "abundance", "adult", "density", "population", "number", "individual", "catch"}


def read_counts(
    path: PathLike,
    *,
    time: str | None = None,
    count: str | None = None,
    group: str | None = None,
    where: Mapping[str, Any] | None = None,
) -> Counts:
    """Read counts from a file.

    Parameters
    ----------
    path : path
        Text separated by commas, semicolons or tabs. Times are numbers or ISO dates.
    time, count : str, optional
        Names of the columns. By default they are recognised by name, such as "day" and "count".
    group : str, optional
        A column that says which series each row belongs to.
    where : mapping, optional
        Keeps only the rows with these values, such as ``{"set": 2}``.

    Returns
    -------
    Counts
        Its `notes` say what was read.
    """
    return read_with_columns(path, (), time=time, count=count, group=group, where=where)[0]


def read_with_columns(
    path: PathLike,
    columns: Sequence[str],
    *,
    time: str | None = None,
    count: str | None = None,
    group: str | None = None,
    where: Mapping[str, Any] | None = None,
) -> tuple[Counts, dict[str, Floats]]:
    """Read counts, and other numeric columns in the same order of rows."""
    table = read_table(path).where(where or {})
    spoken_for = [find_column(table.header, name) for name in [*(where or {}), *columns, *filter(None, [group])]]
    header = [name for name in table.header if name]
    pair = time_columns([name for name in header if name not in spoken_for or time], time, strict=True)
    pair = pair if len(pair) == 2 and (time or [_words(name) for name in pair] == [{"year"}, {"month"}]) else []
    time, count = choose_columns(header, pair[0] if pair else time, count, [*spoken_for, *pair])
    counts = object.__new__(Counts)._fill(
        times_in(table, pair or [time]),
        numbers_in(table, count),
        None if group is None else table.column(find_column(table.header, group)),
        unit_in(time),
        count,
        (
            *table.notes,
            f"Time is column {' with '.join(map(repr, pair or [time]))} and the counts are column {count!r}.",
        ),
        table.row_numbers,
    )
    others = {name: numbers_in(table, name)[counts._order] for name in columns}
    # The other columns were sorted with the counts, so `per_row` has no order left to doubt.
    settled = counts._with(_order=np.arange(len(counts)), _row_numbers=counts._row_numbers[counts._order])
    return settled if columns else counts, others


def read_repeated(path: PathLike) -> list[Floats]:
    """The counts at each time of a file in which times repeat."""
    table = read_table(path)
    time, count = choose_columns([name for name in table.header if name], None, None)
    times = to_times(to_numbers_or_dates(table.column(time), table.row_numbers, time))[0]
    if np.isnan(times).any():
        raise InputError(f"Row {table.row_numbers[np.isnan(times).argmax()]} has no time. Give it one or remove it.")
    order = np.argsort(times)
    return np.split(numbers_in(table, count)[order], np.flatnonzero(np.diff(times[order])) + 1)


def numbers_in(table: Table, asked: str) -> Floats:
    name = find_column(table.header, asked)
    return to_numbers(table.column(name), table.row_numbers, name)


def time_columns(header: Sequence[str], asked: str | None, *, strict: bool = False) -> list[str]:
    """The column of times, or those of years and months, or none. If `strict`, a name must be just a word for time."""
    if asked is not None:
        parts = [asked] if "," not in asked or asked in header else asked.split(",")
        if len(parts) > 2:
            raise InputError(f"--time takes one column, or YEAR,MONTH, not {asked!r}.")
        return [find_column(header, part) for part in parts]
    found = [name for name in header if _words(name) & _TIME_WORDS and not _words(name) & _COUNT_WORDS]
    found = [name for name in found if _words(name) <= _TIME_WORDS or not strict]
    if sorted(map(sorted, map(_words, found))) == [["month"], ["year"]]:
        return sorted(found, key=lambda name: _words(name) != {"year"})
    if len(found) > 1 and not strict:
        raise InputError(
            f"Cannot tell which column holds the times: {', '.join(found)}. Name it with --time (in Python, time=)."
        )
    return found


def times_in(table: Table, columns: Sequence[str]) -> Any:
    """Numbers or dates from one column, or the first day of each month from a year and a month."""
    if len(columns) == 1:
        return to_numbers_or_dates(table.column(columns[0]), table.row_numbers, columns[0])
    return to_months(table.column(columns[0]), table.column(columns[1]), table.row_numbers)


def _words(name: str) -> set[str]:
    return {word.removesuffix("s") for word in re.findall(r"[^\W_]+", name.casefold())}


def unit_in(name: str) -> str | None:
    """The unit of time that a column's name gives, as in "day" or "time (weeks)"."""
    units = [unit for unit in _UNITS if unit in _words(name)]
    return f"{units[0]}s" if len(units) == 1 else None


def choose_columns(
    header: Sequence[str], time: str | None, count: str | None, spoken_for: Sequence[str] = ()
) -> tuple[str, str]:
    """The time and count columns: those asked for, else the only ones that could be meant."""
    chosen = {role: find_column(header, name) for role, name in (("time", time), ("count", count)) if name is not None}
    left = [name for name in header if name not in spoken_for and name not in chosen.values()]
    if len(left) + len(chosen) < 2:
        raise InputError(f"A column of times and a column of counts are needed, but found: {', '.join(header)}.")
    candidates = {
        "time": [name for name in left if _words(name) & _TIME_WORDS and not _words(name) & _COUNT_WORDS],
        "count": [name for name in left if _words(name) & _COUNT_WORDS and not _words(name) & _TIME_WORDS],
    }
    for role, names in candidates.items():
        if role not in chosen and len(names) == 1:
            chosen[role] = names[0]
            left.remove(names[0])
    for role, other in (("time", "count"), ("count", "time")):
        if role in chosen:
            continue
        # With nothing else to go on, two columns are a time and a count, in that order.
        if candidates[role] or len(left) != 2 - len(chosen) or left[0] in candidates[other]:
            raise InputError(
                f"Cannot tell which column holds the {role}s: {', '.join(candidates[role] or left)}. "
                f"Name it with --{role} (in Python, {role}=)."
            )
        chosen[role] = left.pop(0)
    if chosen["time"] == chosen["count"]:
        raise InputError(f"Column {chosen['time']!r} cannot be both the time and the count. Name two columns.")
    return find_column(header, chosen["time"]), find_column(header, chosen["count"])


def as_counts(counts: Any) -> Counts:
    """Accept `Counts`, a path, a pandas Series indexed by time, or a DataFrame."""
    if isinstance(counts, Counts):
        return counts
    if isinstance(counts, str | os.PathLike):
        return read_counts(counts)

    import pandas as pd

    if isinstance(counts, pd.DataFrame):
        if counts.shape[1] == 1:
            return as_counts(counts.iloc[:, 0])
        frame = counts.rename(columns=str)
        try:
            time, count = choose_columns(list(frame.columns), None, None)
        except InputError as error:
            cause = str(error).split(" Name it")[0]
            raise InputError(f"{cause} Pass gm.Counts(frame[...], frame[...]) to choose.") from error
        note = f"Time is column {time!r} and the counts are column {count!r}."
        return object.__new__(Counts)._fill(dated(frame[time]), frame[count], None, unit_in(time), count, (note,))
    if isinstance(counts, pd.Series):
        name = "count" if counts.name is None else counts.name
        unit = unit_in(str(counts.index.name))
        numbered = isinstance(counts.index, pd.RangeIndex) and counts.index.name is None
        notes = ("The Series has no times, so its row numbers are the times.",) if numbered else ()
        return object.__new__(Counts)._fill(dated(counts.index), counts, None, unit, name, notes)
    raise InputError(f"counts must be gm.Counts(time, count), a pandas object or a path, not {type(counts).__name__}.")


def dated(values: Any) -> Any:
    """Dates that pandas left as text."""
    if len(values) and all(isinstance(value, str) for value in values):
        return to_numbers_or_dates(list(values), range(1, len(values) + 1), str(values.name))
    return values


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
