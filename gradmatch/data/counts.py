"""A series of population counts."""

import datetime
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from gradmatch.core.arrays import Floats, Indices, Mask, as_amounts, as_floats, frozen
from gradmatch.core.errors import InputError
from gradmatch.data.ordering import find_misplaced, find_strays
from gradmatch.data.text.dates import to_dates
from gradmatch.data.text.labels import alike_labels
from gradmatch.data.text.numbers import is_number

MAX_NAMED = 5  # rows, values or labels in one warning


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Counts:
    """Counts of one population through time, or of several replicate populations.

    Parameters
    ----------
    time : array_like
        Numbers in any unit, or dates, which become days since the first. Rows are sorted by time.
    count : array_like
        Counts or densities. NaN is a missed count; zero is an ordinary one.
    group : array_like, optional
        A label for each row, where the rows are several series. See `split`.
    time_unit : str, optional
        Such as "days", for summaries and axes.
    name : str
        What was counted.

    Attributes
    ----------
    time, count : numpy.ndarray
        Read-only, in order of group and then time.
    group : numpy.ndarray or None
        The labels, as text.
    start_date : str or None
        The date of time 0, if the times were dates.
    notes : tuple of str
        What was read, and anything that was done to it.
    """

    time: Floats
    count: Floats
    group: np.ndarray | None
    time_unit: str | None
    name: str
    start_date: str | None
    notes: tuple[str, ...]
    _zone: str | None  # of the dates as given; `start_date` is then in UTC
    _order: Indices  # where each row stood as given
    _row_numbers: Indices  # of the rows as given, as a spreadsheet or a user would count them
    _warnings: tuple[str, ...]  # those of the notes that every result must show as warnings
    _unread: tuple[str, ...]  # the table's other columns of numbers, where a model could have named them

    def __init__(
        self,
        time: ArrayLike,
        count: ArrayLike,
        *,
        group: ArrayLike | None = None,
        time_unit: str | None = None,
        name: str = "count",
    ) -> None:
        self._fill(time, count, group, time_unit, name)
        if time_unit is not None and self.time_unit not in (time_unit, f"{time_unit}s"):
            raise InputError(f"Dates become days, so time_unit cannot be {time_unit!r}. Give the times as numbers.")
        for k, label in enumerate([] if group is None else np.asarray(group, dtype=object).tolist(), start=1):
            if not isinstance(label, str) and str(label) in ("None", "nan", "<NA>", "NaT"):
                raise InputError(f"Row {k} has no label. Give every row its group.")

    def _fill(
        self,
        time: Any,
        count: Any,
        group: Any,
        time_unit: str | None,
        name: str,
        notes: tuple[str, ...] = (),
        row_numbers: Any = None,
        warnings: Sequence[str] = (),
        replicates: bool = False,
    ) -> Self:
        """With `replicates` a series may have several rows at one time, which only a system can fit."""
        times, start_date, dated = to_times(time)
        counts = as_amounts(count, "count")
        labels = None if group is None else np.asarray(group).astype(str)
        if times.ndim != 1 or counts.shape != times.shape or (labels is not None and labels.shape != times.shape):
            shapes = f"time has shape {times.shape} and count {counts.shape}"
            extra = "" if labels is None else f" and group {labels.shape}"
            raise InputError(f"Give one time and one count for each row: {shapes}{extra}.")
        if not times.size:
            raise InputError("There are no counts. Give at least one row.")
        rows = np.arange(1, len(times) + 1) if row_numbers is None else np.asarray(row_numbers)
        for bad, problem in (
            (~np.isfinite(times), "has no finite time. Give it one or remove it"),
            (np.isinf(counts), "has an infinite count. Correct it, or leave it empty if it was missed"),
            (counts < 0, "has a negative count, {:g}. Counts are zero or more; leave a missed one empty"),
        ):
            if bad.any():
                raise InputError(f"Row {rows[bad][0]} {problem.format(counts[bad][0])}.")

        series = np.zeros(len(times), int) if labels is None else _in_order_of_appearance(labels)
        order = np.lexsort((times, series))
        reordered = bool((np.diff(order) < 0).any())
        zone = _zone_of(time) if start_date else None
        if dated:
            since = f" since {start_date}{' UTC' * bool(zone)}" if start_date else ""
            notes += (f"Time is in days{since}.",)
        self.__dict__.update(
            time=frozen(times[order]),
            count=frozen(counts[order]),
            group=None if labels is None else frozen(labels[order], str),
            time_unit="days" if dated else time_unit,
            name=str(name),
            start_date=start_date,
            _zone=zone,
            notes=notes + (("The rows were sorted by time.",) if reordered else ()),
            _order=frozen(order, np.intp),
            _row_numbers=frozen(rows, np.intp),
            _warnings=(),
            _unread=(),
        )
        if not replicates:
            self._refuse_repeats(*warnings)
        found = [*warnings, *self._misspelt(), *self._misplaced(times, series), *filter(None, [self._stray_time()])]
        self.__dict__.update(self._warning(*found).__dict__)
        return self

    @classmethod
    def _read(cls, *fields: Any, **options: Any) -> Self:
        """As the constructor, but with the notes and row numbers of what was read. See `_fill`."""
        return object.__new__(cls)._fill(*fields, **options)

    def _with(self, **changes: Any) -> Self:
        """A copy with some fields replaced, unchecked."""
        copy = object.__new__(type(self))
        copy.__dict__.update(self.__dict__, **changes)
        return copy

    def _warning(self, *warnings: str) -> Self:
        return self._with(notes=(*self.notes, *warnings), _warnings=(*self._warnings, *warnings))

    def _take(self, rows: Any) -> Self:
        fields = {name: getattr(self, name) for name in ("time", "count", "group", "_order")}
        return self._with(**{name: frozen(own[rows], own.dtype) for name, own in fields.items() if own is not None})

    def _row(self, index: int) -> int:
        """The number by which a message names a row."""
        return int(self._row_numbers[self._order[index]])

    def _when(self, time: float) -> str:
        """A time as the user wrote it."""
        if self.start_date is None:
            return f"{time:.10g}"
        import pandas as pd

        date = pd.Timestamp(np.datetime64(self.start_date, "s") + round(time * 86400), tz="UTC")
        return str(date.tz_convert(self._zone).tz_localize(None)).removesuffix(" 00:00:00")

    def _firsts(self) -> Mask:
        """Which rows begin a series."""
        changes = np.zeros(len(self), bool)[1:] if self.group is None else self.group[1:] != self.group[:-1]
        return np.r_[True, changes][: len(self)]

    def _repeats(self) -> Mask:
        """Which rows have the time of the row before them, in the same series."""
        return np.asarray((np.diff(self.time, prepend=np.nan) == 0) & ~self._firsts())

    def _refuse_repeats(self, *causes: str) -> None:
        for k in np.flatnonzero(self._repeats())[:1]:
            raise InputError(
                f"Rows {self._row(k - 1)} and {self._row(k)} have the same time, {self._when(self.time[k])}, and this "
                "method takes one count for each time. If the rows are several series, choose one (where=, or --where "
                "COLUMN=VALUE). If they are replicate counts, give their mean, or fit them all with fit_system "
                f"(gradmatch system). {' '.join(causes)}".strip()
            )

    def _averaged(self) -> Self:
        """One row for each time of a series, with the mean of its replicate counts."""
        new = ~self._repeats()
        total, made = (np.bincount(np.cumsum(new) - 1, each) for each in (np.nan_to_num(self.count), self.observed))
        return self._take(new)._with(count=frozen(total / np.where(made > 0, made, np.nan)))

    def _misspelt(self) -> Iterator[str]:
        if self.group is None:
            return
        rows = {str(self.group[each.start]): each for each in self._slices()}
        pairs = alike_labels({label: set(self.time[each].tolist()) for label, each in rows.items()})
        first = {label: self._row_numbers[self._order[rows[label]].min()] for pair in pairs for label in pair}
        if named := [" and ".join(f"{label!r} (from row {first[label]})" for label in pair) for pair in pairs]:
            yield (
                f"Labels that are spelt almost alike were taken for separate groups: {first_few(named)}. If they mean "
                "one group, spell them alike."
            )

    def _misplaced(self, times: Floats, series: Indices) -> Iterator[str]:
        """`times` and `series` are in the order in which the rows were given."""
        if not (np.diff(self._order) < 0).any():
            return
        named, stray = [], self._order[np.flatnonzero(self._strays())[:1]]  # which has a warning of its own
        for row, *around in find_misplaced(times, series):
            sides = [
                f"{side} {self._when(times[k])}" for side, k in zip(("after", "before"), around, strict=True) if k >= 0
            ]
            if row not in stray:
                named.append(f"{self._when(times[row])} in row {self._row_numbers[row]} comes {' and '.join(sides)}")
        if named:
            yield (
                f"A time is out of order, and may be mistyped: {first_few(named)}. The rows were sorted by their times "
                "as written. Correct the time, or move its row if it is right."
            )

    def _strays(self) -> Mask:
        """Which rows have a time so far from the rest that it was probably mistyped."""
        return find_strays(self.time, self._order if self.group is None else None)

    def _without_strays(self) -> Self:
        return self._take(~self._strays())

    def _stray_time(self) -> str | None:
        """A warning of any stray time."""
        if not (stray := np.flatnonzero(self._strays())).size:
            return None
        rest = np.delete(self.time, stray)
        more = f", as {'does 1 other' if len(stray) == 2 else f'do {len(stray) - 1} others'}" * (len(stray) > 1)
        return (
            f"The time {self._when(self.time[stray[0]])} in row {self._row(stray[0])} lies far from the rest{more}. "
            f"The rest run from {self._when(rest.min())} to {self._when(rest.max())}. Correct it if it is mistyped."
        )

    def __len__(self) -> int:
        return len(self.time)

    def __repr__(self) -> str:
        return f"<Counts: {self.describe()}>"

    @property
    def observed(self) -> Mask:
        """Which rows were not missed."""
        return ~np.isnan(self.count)

    @property
    def interval(self) -> float:
        """The sampling interval: the median step from one time to the next, missed ones included."""
        steps = np.diff(self.time)[~(self._firsts() | self._repeats())[1:]]
        return float(np.median(steps)) if steps.size else float("nan")

    @property
    def rate_unit(self) -> str:
        """What a rate is "per", such as "day"."""
        return self.time_unit.removesuffix("s") if self.time_unit else "unit of time"

    @property
    def time_label(self) -> str:
        """A label for an axis of time."""
        since = f" since {self.start_date}" if self.start_date else ""
        return f"Time ({self.time_unit}{since})" if self.time_unit else "Time"

    def _axis(self) -> tuple[Floats, str]:
        """The times for a figure, and their label. Dates that span years are shown as years."""
        if self.start_date is None or np.ptp(self.time) < 1500:
            return self.time, "Year" if self.time_unit == "years" and self.time[0] > 1000 else self.time_label
        start = datetime.datetime.fromisoformat(self.start_date)
        return start.year + (start.timetuple().tm_yday - 1 + self.time) / 365.25, "Year"

    def describe(self) -> str:
        """The size and span of the series, in a line."""
        missed = int((~self.observed).sum())
        text = f"{len(self) - missed:,} counts" + (f" and {missed:,} missed" if missed else "")
        if self.group is not None:
            text += f" in {len(set(self.group.tolist()))} groups"
        text += f", from {self._when(self.time.min())} to {self._when(self.time.max())}"
        text += f" {self.time_unit}" if self.time_unit and self.start_date is None else ""
        days = f" day{'s' * (self.interval != 1)}" * (self.start_date is not None)
        return text + (f", typically {self.interval:.4g}{days} apart" if np.isfinite(self.interval) else "")

    def split(self) -> dict[str, Self]:
        """One series for each group, by label."""
        if self.group is None:
            raise InputError("These counts have no groups. Name the column of labels with group=.")
        parts = {str(self.group[rows.start]): self._take(rows) for rows in self._slices()}
        return {
            label: part._with(group=None, notes=(*self.notes, f"This is group {label!r}."))
            for label, part in parts.items()
        }

    def _slices(self) -> list[slice]:
        """Where the rows of each series lie."""
        return [slice(*ends) for ends in pairwise([*np.flatnonzero(self._firsts()).tolist(), len(self)])]

    def _parts(self) -> list[tuple[slice, Self]]:
        """Each series, and where its rows lie."""
        if self.group is None:
            return [(slice(0, len(self)), self)]
        return list(zip(self._slices(), self.split().values(), strict=True))

    def _head(self, rows: int) -> Self:
        return self._take(slice(rows))

    def table(self) -> Any:
        """The rows as a pandas DataFrame."""
        import pandas as pd

        groups = {} if self.group is None else {"group": self.group}
        return pd.DataFrame({**groups, "time": self.time, "count": self.count})

    def _to_record(self) -> dict[str, Any]:
        fields = ("time", "count", "group", "time_unit", "name", "start_date", "notes")
        rare: dict[str, Any] = {"zone": self._zone, "warnings": self._warnings, "unread": self._unread}
        rare["replicates"] = bool(self._repeats().any())
        return {field: getattr(self, field) for field in fields} | {key: each for key, each in rare.items() if each}

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        fields = (record[key] for key in ("time", "count", "group", "time_unit", "name"))
        return cls._read(*fields, replicates=record.get("replicates", False))._with(
            start_date=record["start_date"],
            notes=tuple(record["notes"]),
            _zone=record.get("zone"),
            _warnings=tuple(record.get("warnings", ())),
            _unread=tuple(record.get("unread", ())),
        )


def first_few(named: Sequence[str]) -> str:
    """As many as one warning can hold, and the number of the rest."""
    return "; ".join(named[:MAX_NAMED]) + f"; and {len(named) - MAX_NAMED:,} more" * (len(named) > MAX_NAMED)


def _in_order_of_appearance(labels: np.ndarray) -> np.ndarray:
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return first[inverse]


def _zone_of(dates: Any) -> str | None:
    """The name of the dates' time zone. Of bare offsets the most easterly is taken, in which midnight keeps its day."""
    values = np.asarray(dates)
    if isinstance(values[0], str):
        values = np.array(to_dates([str(cell).strip() for cell in values], range(len(values)), "time", None)[0])
    aware = [date for date in values if getattr(date, "tzinfo", None)] if values.dtype.kind == "O" else []
    if not aware:
        return None
    named = {getattr(date.tzinfo, "key", None) or getattr(date.tzinfo, "zone", None) for date in aware}
    if len(named) == 1 and None not in named:
        return named.pop()
    return str(datetime.timezone(max(date.utcoffset() for date in aware)))


def to_times(time: Any, start_date: str | None = None) -> tuple[Floats, str | None, bool]:
    """Times as numbers; the date of time 0, if any; and whether they were dates or durations."""
    try:
        values: Any = np.asarray(time) if not np.ma.isMaskedArray(time) else np.empty(0)
        first = values.flat[0] if values.size else None
        values = values.astype("m8[us]") if isinstance(first, datetime.timedelta) else values
    except (TypeError, ValueError) as error:
        raise InputError(f"time must be one list of numbers or of dates ({error}).") from error
    if isinstance(first, str) and values.ndim == 1 and not is_number(first.strip()):
        cells = [str(value).strip() for value in values]
        return to_times(to_dates(cells, range(1, len(cells) + 1), "time", None)[0], start_date)
    kind = values.dtype.kind
    if kind == "m":
        return values / np.timedelta64(1, "D"), None, True
    if kind != "M" and not isinstance(first, datetime.date) and not hasattr(first, "to_timestamp"):
        return as_floats(time, "time"), None, False

    import pandas as pd

    try:
        if kind == "O" and any(isinstance(value, int | float) and value == value for value in values.flat):
            raise TypeError("some are numbers")
        dates = pd.PeriodIndex(values).to_timestamp() if hasattr(first, "to_timestamp") else values
        dates = pd.to_datetime(dates, utc=True).tz_localize(None)
    except (TypeError, ValueError) as error:
        raise InputError(f"time must be all numbers or all dates ({error}).") from error
    origin = dates.min() if start_date is None else pd.Timestamp(start_date)
    days = np.asarray((dates - origin) / pd.Timedelta(days=1), dtype=float)
    return days, origin.isoformat().removesuffix("T00:00:00"), True
