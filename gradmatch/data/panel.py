"""Several series measured at the same times."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from gradmatch.core.arrays import Floats, as_amounts, as_floats, frozen
from gradmatch.core.checks import flag, one_of
from gradmatch.core.errors import InputError
from gradmatch.core.storage.files import PathLike
from gradmatch.core.storage.records import Record
from gradmatch.data.calendars import following_times, time_index
from gradmatch.data.columns import read_columns
from gradmatch.data.counts import Counts
from gradmatch.data.detection import zero_substitute
from gradmatch.data.files.options import Format
from gradmatch.data.tables.from_file import read_table
from gradmatch.data.tables.from_pandas import dated, frame_table
from gradmatch.data.tables.roles import time_columns, value_columns
from gradmatch.data.tables.turning import times_across
from gradmatch.data.text.names import is_plain_time, names_series, names_time, numbered_apart, unit_in

ZERO_RULES = ("missing", "half-minimum", "add-one", "refuse")


@dataclass(frozen=True, eq=False)
class Panel(Record):
    """`values` has a row for each time and a column for each name. `clock` holds the times and the notes."""

    clock: Counts
    names: tuple[str, ...]
    values: Floats
    timed: bool = True  # False where the times are only row numbers

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.values.shape != (len(self.clock), len(self.names)):
            raise InputError("There must be one value for each time and series.")
        for row, column in np.argwhere(np.isinf(self.values))[:1]:
            raise InputError(
                f"{self.names[column]!r} is infinite at {self.when(row)}, as the logarithm of a zero would be. "
                "Leave it empty, or give the untransformed values with log=True (--log)."
            )

    @property
    def time(self) -> Floats:
        return self.clock.time

    @property
    def notes(self) -> tuple[str, ...]:
        return self.clock.notes

    def index(self, time: Floats | None = None) -> pd.Index:
        """The times as they were given: numbers or dates."""
        return time_index(self.clock, time)

    def following(self, steps: int) -> pd.Index:
        """The times that would come next, for rows on a regular grid."""
        return self.index(following_times(self.clock, steps, float(np.diff(self.time).mean())))

    def axis(self) -> tuple[Floats, str]:
        """The times for a figure, and their label. Dates that span years are shown as years."""
        return self.clock._axis() if self.timed else (self.time, "Time (steps)")

    def when(self, row: int) -> str:
        return f"time {self.clock._when(self.time[row])}" if self.timed else f"row {row + 1}"

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.values.copy(), self.index(), list(self.names))

    def noting(self, *notes: str) -> Self:
        return replace(self, clock=self.clock._with(notes=(*self.notes, *notes)))

    def columns(self, names: Sequence[str]) -> Self:
        return replace(self, names=tuple(names), values=self.values[:, [self.names.index(name) for name in names]])

    def logged(self, zeros: str) -> Self:
        """The natural logarithms, with a note of what became of any zeros."""
        one_of(zeros, "treatment of zeros", ZERO_RULES)
        for row, column in np.argwhere((self.values < 0) | ((self.values == 0) & (zeros == "refuse")))[:1]:
            value = self.values[row, column]
            raise InputError(
                f"{self.names[column]!r} is {value:g} at {self.when(row)}, which has no logarithm. "
                + ("Are the values logarithms already?" if value else "Choose a treatment with zeros= (--zeros).")
            )
        empty = self.values == 0
        substitute = list(map(zero_substitute, self.values.T)) if zeros == "half-minimum" else np.nan
        values = np.log1p(self.values) if zeros == "add-one" else np.log(np.where(empty, substitute, self.values))
        found = ", ".join(f"{n} in {name}" for name, n in zip(self.names, empty.sum(axis=0), strict=True) if n)
        fate = {
            "missing": "treated as missing, which hides the lowest abundances",
            "half-minimum": "replaced by half the smallest positive value of their series",
        }.get(zeros, "kept")
        taken = "Took natural logarithms" + (" of each value plus one." if zeros == "add-one" else ".")
        return replace(self, values=values).noting(
            f"{taken} Zeros ({found}) were {fate}." if found else f"{taken} There were no zeros."
        )

    def standardised(self, what: str) -> Self:
        """Each column with mean 0 and standard deviation 1."""
        frame = self.frame()
        for name in frame.columns[~(frame.std() > 0)]:
            raise InputError(f"{name!r} does not vary, so it cannot be standardised. Leave it out.")
        scaled = ((frame - frame.mean()) / frame.std()).to_numpy()
        parts = "; ".join(f"{name} {frame[name].mean():.6g}, {frame[name].std():.6g}" for name in self.names)
        return replace(self, values=scaled).noting(f"Standardised the {what}, by these means and deviations: {parts}.")

    def transformed(self, log: bool, zeros: str, standardise: bool) -> Self:
        one_of(zeros, "treatment of zeros", ZERO_RULES)
        panel = self.logged(zeros) if flag(log, "log") else self
        return panel.standardised("series") if flag(standardise, "standardise") else panel


def _from_frame(frame: pd.DataFrame, time: Any, unit: str | None, notes: Sequence[str]) -> Panel:
    """With no `time`, the rows are steps."""
    values = np.column_stack([as_amounts(column, f"Column {name!r}") for name, column in frame.items()])
    times = np.arange(1, len(values) + 1) if time is None else time
    clock = Counts._read(times, np.zeros(len(values)), None, unit, "", tuple(notes))
    return Panel(clock, tuple(map(str, frame)), values[clock._order], time is not None)


def read_panel(
    path: PathLike,
    *,
    time: str | None = None,
    columns: Sequence[str] | None = None,
    apart_from: Sequence[str] = (),
    where: Mapping[str, Any] | None = None,
    given: Format | None = None,
) -> Panel:
    """Read the named columns of a file, or all but the time. Without a time column, rows are steps."""
    table = read_table(path, given).where(where or {})
    named, skipped = table.find(*(columns or ())), table.find(*apart_from, *(where or {}))
    found = time_columns(table, time, named + skipped)
    if len(set(named)) < len(named):
        raise InputError("A column is asked for twice. Name each once.")
    names, left_out = (named, []) if named else value_columns(table, found + skipped)
    if time is None and not named and (unsure := list(filter(names_time, names))):
        names = [name for name in names if name not in unsure]
        left_out.append(f"Left out {' and '.join(map(repr, unsure))}, which is named for a time.")
    for label in filter(names_series, [] if found or table.format.interval else table.others(skipped + named)):
        if table.holds_words(label) and table.distinct(label) == len(table.rows) > 1:
            raise InputError(
                f"Each row has a {label!r} of its own, so the rows are not times. Give the file a row for each time, "
                "or head its columns with their years or dates."
            )
    if not names:
        raise InputError(f"{os.path.basename(path)} has no column of values beside {', '.join(table.header)}.")
    said = f"Time is {' and '.join(map(repr, found))}." if found else "It has no time column, so each row is one step."
    clock, values = read_columns(table, found, names, asked=time is not None).in_order(*left_out, said)
    timed = bool(found or table.format.interval)
    clock = clock if timed else clock._with(time=frozen(clock.time + 1))  # rows count from 1
    return Panel(clock, tuple(values), np.column_stack(list(values.values())), timed)


def as_panel(given: Any, name: str, prefix: str) -> Panel:
    """Accept a path, a pandas object, `Counts`, or an array with a row for each time."""
    if isinstance(given, Panel):
        return given
    if isinstance(given, str | os.PathLike):
        return read_panel(given)
    if isinstance(given, Counts):
        given._refuse_repeats()
        parts = {given.name: given} if given.group is None else given.split()
        frame = pd.DataFrame({label: pd.Series(part.count, part.time) for label, part in parts.items()})
        panel = _from_frame(frame, frame.index, None, given.notes)
        kept = {name: getattr(given, name) for name in ("time_unit", "start_date", "_zone", "notes", "_warnings")}
        return replace(panel, clock=panel.clock._with(**kept))
    if isinstance(given, Mapping):
        try:
            given = pd.DataFrame(dict(given))
        except ValueError as error:
            raise InputError(f"The columns of {name} must be lists of one length ({error}).") from error
    if isinstance(given, pd.Series):
        given = given.to_frame(f"{prefix}1" if given.name is None else given.name)
    if not isinstance(given, pd.DataFrame):
        values = as_floats(given, name)
        if values.ndim not in (1, 2) or not values.size:
            raise InputError(
                f"{name} needs a row for each time and a column for each series, not shape {values.shape}."
            )
        given = pd.DataFrame(values.reshape(len(values), -1)).rename(columns=lambda k: f"{prefix}{k + 1}")
    header, notes = numbered_apart(list(map(str, given.columns)))
    frame = given.set_axis(header, axis=1)
    if isinstance(frame.index, pd.MultiIndex):
        raise InputError(f"The index of {name} has several levels. Make one time of them.")
    numbered = frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame)))
    if frame.index.name is None and frame.index.dtype.kind in "iu" and frame.shape[1] > 1:
        found = [column for column in frame.columns if is_plain_time(column)]
        if len(found) > 1:
            raise InputError(f"{name} has the columns {' and '.join(found)}. Make one time of them, as its index.")
        if found:
            frame, numbered = frame.set_index(found[0]), False
            notes.append(f"Column {found[0]!r} of {name} is the time.")
    if not frame.size:
        raise InputError(f"{name} is empty. It needs a row for each time and a column for each series.")
    timed = (
        frame.index.dtype.kind in "mM" or names_time(str(frame.index.name)) or times_across(list(map(str, frame.index)))
    )
    if not timed and any(times_across(header[start:]) for start in range(3)):
        raise InputError(f"The columns of {name} are named for times. It needs a row for each time: transpose it.")
    # Row names that pandas has read back as a column. Any other column of a DataFrame is there by the user's choice.
    if (
        frame.shape[1] > 1
        and frame.columns[0] in ("Unnamed: 0", "X", "...1", "rownames")
        and frame_table(frame.iloc[:, :1]).holds_row_numbers(frame.columns[0])
    ):
        frame, notes = frame.iloc[:, 1:], [*notes, f"Left out {frame.columns[0]!r}, which only numbers the rows."]
    return _from_frame(frame, None if numbered else dated(frame.index), unit_in(str(frame.index.name)), notes)
