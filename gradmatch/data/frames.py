"""Finding the times and the counts in a pandas object, by the rules that serve for files."""

from collections.abc import Sequence
from typing import Any

from gradmatch.core.errors import InputError
from gradmatch.data.columns import choose_columns
from gradmatch.data.counts import Counts
from gradmatch.data.names import names_time, unit_in
from gradmatch.data.table import Format, Table
from gradmatch.data.times import check_order, read_times


def counts_from_pandas(given: Any) -> Counts:
    """From a Series indexed by time, or a DataFrame."""
    import pandas as pd

    index = given.index
    if isinstance(index, pd.MultiIndex):
        return _from_frame(pd.DataFrame(given).reset_index(allow_duplicates=True))
    if isinstance(given, pd.DataFrame) and given.shape[1] != 1:
        timed = index.dtype.kind in "mM" or isinstance(index, pd.PeriodIndex) or names_time(str(index.name))
        if timed and index.name not in given.columns:
            given = given.rename_axis(index.name or "time").reset_index(allow_duplicates=True)
        return _from_frame(given)
    series = given.iloc[:, 0] if isinstance(given, pd.DataFrame) else given
    notes: tuple[str, ...] = ()
    if index.name is None and index.dtype.kind in "iu":
        notes = ("The Series has no named times, so its row numbers are the times.",)
    name = "count" if series.name is None else series.name
    return object.__new__(Counts)._fill(dated(index), series, None, unit_in(str(index.name)), name, notes)


def _from_frame(frame: Any) -> Counts:
    frame = frame.rename(columns=str)
    if not len(frame):
        raise InputError("There are no counts. Give at least one row.")
    table = _as_table(list(frame.columns), [frame.iloc[:, k] for k in range(frame.shape[1])])
    try:
        names, count = choose_columns(table, None, None)
        times = frame[names[0]]
        if len(names) > 1 or not _is_temporal(times):
            times = read_times(table, names)
            check_order(table, names, times, False, None)
    except InputError as error:
        cause = str(error).split(" Name ")[0].split(" For a bare")[0].split(" Give --")[0]
        raise InputError(f"{cause} Pass gm.Counts(times, counts) to say which is which.") from error
    notes = (*table.notes, f"Time is column {' with '.join(map(repr, names))} and the counts are column {count!r}.")
    return object.__new__(Counts)._fill(times, frame[count], None, unit_in(" ".join(names)), count, notes)


def _is_temporal(column: Any) -> bool:
    return column.dtype.kind in "mM" or hasattr(column.iloc[0], "to_timestamp") or hasattr(column.iloc[0], "days")


def _as_table(header: list[str], columns: Sequence[Any]) -> Table:
    rows = [[str(cell).strip() for cell in row] for row in zip(*(each.tolist() for each in columns), strict=True)]
    return Table(header, rows, list(range(1, len(rows) + 1)), Format(decimal="point"), None, {})


def dated(index: Any) -> Any:
    """An index as times, where pandas left dates as text or as numbers."""
    if not len(index) or not (index.dtype.kind in "iuf" or all(isinstance(value, str) for value in index)):
        return index
    name = "index" if index.name is None else str(index.name)
    return read_times(_as_table([name], [index]), [name])
