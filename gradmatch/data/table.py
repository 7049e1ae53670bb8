"""A delimited text file as a table of text cells, with the row numbers a spreadsheet would show."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from gradmatch.core.errors import InputError
from gradmatch.core.files import PathLike, read_bytes
from gradmatch.data.cells import is_value, same_value

_DELIMITERS = {"\t": "tab", ";": "semicolon", ",": "comma"}


@dataclass(frozen=True)
class Table:
    """Cells under a header. `notes` says how the file was read."""

    header: list[str]
    rows: list[list[str]]
    row_numbers: list[int]
    notes: tuple[str, ...]

    def column(self, name: str) -> list[str]:
        index = self.header.index(name)
        return [row[index] for row in self.rows]

    def where(self, conditions: Mapping[str, Any]) -> Self:
        """The rows in which each named column has the given value."""
        table = self
        for asked, value in conditions.items():
            name = find_column(self.header, asked)
            cells = table.column(name)
            keep = [k for k, cell in enumerate(cells) if same_value(cell, str(value))]
            if not keep:
                found = ", ".join(list(dict.fromkeys(cells))[:12])
                raise InputError(f"No row has {name} = {value}. That column holds: {found}.")
            table = replace(
                table,
                rows=[table.rows[k] for k in keep],
                row_numbers=[table.row_numbers[k] for k in keep],
                notes=(*table.notes, f"Kept the {len(keep):,} rows where {name} = {value}."),
            )
        return table


def find_column(header: Sequence[str], asked: str) -> str:
    """The one column of this name, in any letter case."""
    found = [name for name in header if name == asked]
    found = found or [name for name in header if name.strip().casefold() == str(asked).strip().casefold()]
    if len(found) > 1:
        raise InputError(f"{len(found)} columns are named {asked!r}. Rename all but one.")
    if not found:
        raise InputError(f"There is no column {asked!r}. The columns are: {', '.join(header)}.")
    return found[0]


def read_table(path: PathLike) -> Table:
    """Read a file whose cells are separated by commas, semicolons or tabs."""
    name = Path(path).name
    try:
        text = read_bytes(path).decode("utf-8-sig")
    except UnicodeDecodeError as error:
        raise InputError(f"{name} is not UTF-8 text. Save it as 'CSV UTF-8'.") from error
    first_line = next((line for line in text.splitlines() if line.strip()), "")
    delimiter = max(_DELIMITERS, key=lambda mark: len(next(csv.reader([first_line[:100_000]], delimiter=mark), [])))
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        rows = {number: [cell.strip() for cell in row] for number, row in enumerate(reader, start=1)}
    except csv.Error as error:
        raise InputError(f"Line {reader.line_num} of {name} cannot be read ({error}). Check its quotes.") from error
    rows = {number: row for number, row in rows.items() if any(row)}
    if not rows:
        raise InputError(f"{name} is empty. It needs a header and a row for each count.")

    notes: tuple[str, ...] = (f"Read {name} as {_DELIMITERS[delimiter]}-separated text.",)
    header = rows[min(rows)]
    if all(is_value(cell) for cell in header):
        header = [f"column {k}" for k in range(1, len(header) + 1)]
        notes += ("It has no header.",)
    else:
        del rows[min(rows)]
    for number, row in rows.items():
        if len(row) < len(header) or any(row[len(header) :]):
            raise InputError(
                f"Row {number} of {name} has {len(row)} cells where the first row has {len(header)}. "
                f"Check it for a missing or extra {_DELIMITERS[delimiter]}."
            )
    if not rows:
        raise InputError(f"{name} has a header but no rows. Add a row for each count.")
    return Table(header, list(rows.values()), list(rows), notes)
