"""Text cells as numbers and dates. A cell that could mean anything else is refused by row."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from gradmatch.core.arrays import Floats
from gradmatch.core.errors import InputError

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null"})
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ].+)?")
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:n]: k for k, name in enumerate(_MONTH_NAMES.split(), start=1) for n in (3, 4, None)}


def is_value(cell: str) -> bool:
    """Whether a cell is data rather than a column's name."""
    return cell.casefold() in MISSING or bool(_NUMBER.fullmatch(cell) or _ISO_DATE.fullmatch(cell))


def same_value(cell: str, asked: str) -> bool:
    """Whether a cell equals what was asked for, as text or as a number."""
    both_numbers = _NUMBER.fullmatch(cell) and _NUMBER.fullmatch(asked)
    return float(cell) == float(asked) if both_numbers else cell == asked.strip()


def to_numbers(cells: Sequence[str], row_numbers: Sequence[int], column: str) -> Floats:
    """The cells as numbers, with NaN for a missing value."""
    numbers = np.full(len(cells), np.nan)
    for k, cell in enumerate(cells):
        if _NUMBER.fullmatch(cell):
            numbers[k] = float(cell)
        elif cell.casefold() not in MISSING:
            raise InputError(
                f"Row {row_numbers[k]} has {cell!r} in column {column!r}, which is not a number. "
                "Write a plain number such as 1234.5, or leave the cell empty if it was missed."
            )
    return numbers


def to_numbers_or_dates(cells: Sequence[str], row_numbers: Sequence[int], column: str) -> Any:
    """The cells as numbers, or as dates if the first is one."""
    first = next((cell for cell in cells if cell.casefold() not in MISSING), "0")
    if _NUMBER.fullmatch(first):
        return to_numbers(cells, row_numbers, column)
    dates = []
    for cell, row in zip(cells, row_numbers, strict=True):
        try:
            if not _ISO_DATE.fullmatch(cell):
                raise ValueError(cell)
            dates.append(datetime.datetime.fromisoformat(cell))
        except ValueError as error:
            raise InputError(
                f"Row {row} has {cell!r} in column {column!r}, which is not a time. "
                "Write every time as a number, or every time as a date such as 2024-03-31."
            ) from error
        if (dates[-1].tzinfo is None) != (dates[0].tzinfo is None):
            raise InputError(f"Row {row} has {cell!r}, but only some times have a time zone. Give all or none.")
    return dates


def to_months(years: Sequence[str], months: Sequence[str], row_numbers: Sequence[int]) -> list[datetime.datetime]:
    """The first day of each month, which is a number or an English name."""
    dates = []
    for year, month, row in zip(years, months, row_numbers, strict=True):
        try:
            dates.append(datetime.datetime(int(year), _MONTHS.get(month.casefold()) or int(month), 1))
        except (ValueError, OverflowError) as error:
            raise InputError(
                f"Row {row} has year {year!r} and month {month!r}. Write a whole year, and a month from 1 to 12."
            ) from error
    return dates
