"""The chosen columns of a table, read as times, labels and numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.core.errors import InputError
from gradmatch.data.tables.groups import forgotten_groups
from gradmatch.data.tables.table import Table
from gradmatch.data.tables.times import check_order, read_times, steps
from gradmatch.data.text.names import find_column, unit_in

SEVERAL_SERIES = "The rows seem to be several series"  # begins the warning of a forgotten group


@dataclass(frozen=True)
class Columns:
    """In the table's order of rows. `time` holds numbers or dates, and `labels` the group of each row."""

    time: Any
    time_unit: str | None
    labels: list[str] | None
    values: dict[str, Floats]
    row_numbers: list[int]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def read_columns(
    table: Table, times: Sequence[str], names: Sequence[str], group: str | None = None, *, asked: bool = False
) -> Columns:
    """With no columns of `times`, each row is a step. Times that the user `asked` for need not be in order."""
    try:
        return _read(table, times, names, group, asked)
    except InputError as error:
        if table.turned:
            raise InputError(
                f"{error} The times run across this file, so its rows and columns are swapped here."
            ) from None
        raise


def _read(table: Table, times: Sequence[str], names: Sequence[str], group: str | None, asked: bool) -> Columns:
    if times and table.format.interval is not None:
        raise InputError(f"--interval is for a file with no times, and this one has {times[0]!r}. Leave it out.")
    table = table if times else table.in_steps()
    labels = None if group is None else table.column(group)
    for row in (row for row, label in zip(table.row_numbers, labels or (), strict=False) if not label):
        raise InputError(f"Row {row} has no label in column {group!r}. Give every row its group.")
    time, notes = read_times(table, times) if times else (steps(table, labels), [])
    check_order(table, times, time, asked, labels)
    values = {}
    for name in names:
        values[name], said = table.numbers(name)
        notes += said
    used, warnings = [find_column(table.header, name) for name in filter(None, [*times, *names, group])], table.warnings
    if forgotten := forgotten_groups(table, used, _ranks(time), labels, list(values.values())):
        warnings += (
            f"{SEVERAL_SERIES}, told apart by {' and '.join(map(repr, forgotten))}, but were read "
            "as one. Name the column of labels with group= (--group), or choose one series with where= (--where). If "
            "they are all one population, remove that column.",
        )
    unit = unit_in(" ".join(times))
    return Columns(time, unit, labels, values, table.row_numbers, (*table.notes, *notes), warnings)


def _ranks(time: Any) -> Floats:
    """Numbers in the order of these times. Dates that are objects go by their text, which begins with the year."""
    values = np.asarray(time)
    return np.unique(values.astype(str) if values.dtype.kind == "O" else values, return_inverse=True)[1].astype(float)
