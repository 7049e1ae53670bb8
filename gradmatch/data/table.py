"""A file as a table of text cells, with the row numbers that a spreadsheet would show."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.core.checks import number, one_of
from gradmatch.core.errors import InputError
from gradmatch.core.files import PathLike
from gradmatch.data import dates
from gradmatch.data.cells import decimal_mark, is_missing, is_number, proven_marks, same_value, to_numbers
from gradmatch.data.layout import SEPARATORS, Layout, Rows, find_layout, find_separator, split_rows
from gradmatch.data.names import find_column, words
from gradmatch.data.sources import check_size, open_source

_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}


@dataclass(frozen=True)
class Format:
    """What a user may have to say about a file. See `read_counts`."""

    sheet: str | int | None = None
    interval: float | None = None
    date_order: str | None = None
    decimal: str | None = None
    missing: Sequence[str] = ()
    encoding: str | None = None

    def __post_init__(self) -> None:
        codes = self.missing if isinstance(self.missing, list | tuple) else [self.missing] * (self.missing is not None)
        self.__dict__.update(
            missing=tuple(map(str, codes)),
            interval=None if self.interval is None else number(self.interval, "interval", above=0),
            date_order=self.date_order and one_of(self.date_order, "date order", dates.ORDERS),
            decimal=self.decimal and _DECIMALS[one_of(self.decimal, "decimal mark", _DECIMALS)],
        )


@dataclass(frozen=True)
class Table:
    """Cells under a header. `notes` says how they were read, and grows as columns are read."""

    header: list[str]
    rows: Rows
    row_numbers: list[int]
    format: Format
    semicolons: bool
    # Empty rows among the data: their numbers, and whether each has cells.
    gaps: dict[int, bool]
    notes: list[str] = field(default_factory=list)

    def column(self, name: str) -> list[str]:
        index = self.header.index(find_column(self.header, name))
        return [row[index] for row in self.rows]

    @cached_property
    def _marks(self) -> set[str]:
        return proven_marks([cell for row in self.rows[:2000] for cell in row])

    def numbers(self, name: str) -> Floats:
        cells, given = self.column(name), self.format
        mark = given.decimal or decimal_mark(cells, self.row_numbers, name, self._marks, self.semicolons)
        values = to_numbers(cells, self.row_numbers, name, mark, given.missing)
        read = [cell for cell, value in zip(cells, values, strict=True) if value == value]
        if odd := next(
            (cell for cell in read if not re.fullmatch(r"[-+\w.]*" if mark == "." else r"[-+\w]*", cell)), None
        ):
            self.notes.append(f"In {name!r}, {odd!r} is read as {values[cells.index(odd)]:.10g}.")
        if spelt := Counter(cell for cell, value in zip(cells, values, strict=True) if cell and value != value):
            self.notes.append(
                f"In {name!r}, {spelt.total():,} cells of {' or '.join(map(repr, spelt))} are missed values."
            )
        return values

    def times(self, names: Sequence[str]) -> Any:
        """Numbers or dates from one column, or dates from those of the year, the month and the day."""
        if len(names) > 1:
            return dates.from_columns([self.column(name) for name in names], self.row_numbers)
        cells = self.column(names[0])
        for row in (row for row, cell in zip(self.row_numbers, cells, strict=True) if is_missing(cell)):
            raise InputError(f"Row {row} has no finite time. Give it one, or remove it if it holds no count.")
        if sum(map(is_number, cells[:50])) <= len(cells[:50]) / 2 and any(map(dates.is_date, cells[:50])):
            found, notes = dates.to_dates(cells, self.row_numbers, names[0], self.format.date_order)
            self.notes.extend(notes)
            return found
        values = self.numbers(names[0])
        if disguised := dates.from_numbers(values.tolist(), bool(words(names[0]) & {"date", "datetime"})):
            self.notes.append(f"The dates are written as {disguised[1]}.")
            return disguised[0]
        return values

    def in_steps(self) -> tuple[Self, Floats]:
        """For a table with no times, in which every row is a step: the table with its empty rows, and their times."""
        for row in (row for row, has_cells in self.gaps.items() if not has_cells):
            raise InputError(
                f"Row {row} is blank, and with no column of times it could be a missed count or just a space. "
                "Write NA there, or delete the row."
            )
        every = sorted(
            [*zip(self.row_numbers, self.rows, strict=True), *((row, [""] * len(self.header)) for row in self.gaps)]
        )
        table = replace(self, rows=[cells for _, cells in every], row_numbers=[row for row, _ in every], gaps={})
        return table, (self.format.interval or 1.0) * np.arange(len(every), dtype=np.float64)

    def where(self, conditions: Mapping[str, Any]) -> Self:
        """The rows in which each named column has the given value."""
        table = self
        for asked, value in conditions.items():
            name, cells = find_column(self.header, asked), table.column(asked)
            keep = [k for k, cell in enumerate(cells) if same_value(cell, str(value))]
            if not keep:
                found = ", ".join(list(dict.fromkeys(cells))[:12])
                raise InputError(f"No row has {name} = {value}. That column holds: {found}.")
            numbers = [table.row_numbers[k] for k in keep]
            table = replace(
                table,
                rows=[table.rows[k] for k in keep],
                row_numbers=numbers,
                gaps={row: cells for row, cells in table.gaps.items() if numbers[0] < row < numbers[-1]},
                notes=[*table.notes, f"Kept the {len(keep):,} rows where {name} = {value}."],
            )
        return table


def read_table(path: PathLike, given: Format | None = None) -> Table:
    """Read separated text or a worksheet."""
    name, given, separator = Path(path).name, given or Format(), None
    source, kind = open_source(path, given.encoding, given.sheet)
    if isinstance(source, str):
        declared = re.match(r'"?sep=([\t;,|])"?\n', source)
        source = source[declared.end() - 1 :] if declared else source
        separator = declared[1] if declared else find_separator(source, given.decimal)
        form = "one column of" if separator is None else f"{SEPARATORS[separator]}-separated"
        rows, kind = list(split_rows(source, separator)), f"{form} text" + f" in {kind}" * (kind != "utf-8")
    else:
        rows = source
    check_size(name, len(rows), max(map(len, rows), default=0))
    if not any(map(any, rows)):
        raise InputError(f"{name} is empty. It needs a header and a row for each count.")
    if (layout := find_layout(rows)) is None:
        raise InputError(f"{name} has no rows of numbers near its top. It needs a header and a row for each count.")
    header, notes = _header(rows, layout), [f"Read {name} as {kind}."]
    if titles := [
        " ".join(filter(None, row)) for row in rows[: layout.first - (layout.header is not None)] if any(row)
    ]:
        notes.append(
            f"Skipped {len(titles)} rows above the table: {'; '.join(repr(title[:40]) for title in titles[:3])}."
        )
    notes += ["It has no header."] * (layout.header is None)
    body = dict(enumerate(rows[layout.first :], start=layout.first + 1))
    if remarks := [number for number, row in body.items() if row and re.match(r"#(\s|$)", row[0])]:
        notes.append(f"Skipped {len(remarks)} comment rows, the first being row {remarks[0]}.")
    kept = {number: row for number, row in body.items() if any(row) and number not in remarks}
    for place, row in kept.items():
        # Some programs drop empty cells at the end of a row, which is harmless only past the last column of numbers.
        if (
            len(row) <= max(layout.numeric, default=0)
            or any(row[len(header) :])
            or (len(row) < len(header) and separator in (" ", "  "))
        ):
            raise InputError(
                f"Row {place} of {name} has {len(row)} cells where the table has {len(header)}: "
                f"{' '.join(row)[:50]!r}. "
                "Check it for a missing or extra separator, or remove it if it is not data."
            )
    cells, last = [(row + [""] * len(header))[: len(header)] for row in kept.values()], max(kept, default=0)
    gaps = {
        place: bool(row) for place, row in body.items() if not any(row) and place < last and (row or place > min(kept))
    }
    if layout.header is not None and _is_row_names(header, cells):
        header[0] = ""
        notes.append("Its first column is row names.")
    elif not header[0] and len(header) == 2:
        header[0] = "row names"
    return Table(header, cells, list(kept), given, separator == ";", gaps, notes)


def _header(rows: Rows, layout: Layout) -> list[str]:
    if layout.header is None:
        return [
            f"column {k + 1}"
            if k in layout.numeric or any(row[k : k + 1] != [""] for row in rows[layout.first :] if row)
            else ""
            for k in range(layout.width)
        ]
    names = [" ".join(name.removeprefix("#").split()) or name for name in rows[layout.header]]
    return [""] * (len(names) < layout.width) + names


def _is_row_names(header: list[str], rows: Rows) -> bool:
    """As R and pandas write them."""
    labels = [row[0] for row in rows]
    counted = any(labels == [str(k + start) for k in range(len(rows))] for start in (0, 1))
    return (counted and header[0] in ("", "Unnamed: 0", "...1")) or (not header[0] and any(labels) and len(header) > 2)
