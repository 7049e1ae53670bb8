"""Text cells as dates. Where day and month could be either way round, the user must say."""

import datetime
import re
from collections.abc import Sequence

from gradmatch.core.errors import InputError

ORDERS = ("dmy", "mdy", "ymd")
_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:n]: k for k, name in enumerate(_NAMES.split(), start=1) for n in (3, 4, None)}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_CLOCK = re.compile(r"[t ,]+(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(z|utc|gmt|[+-]\d\d:?\d\d)?$")
_PART = re.compile(r"(\d+)(?:st|nd|rd|th)?|([a-z]+)", re.ASCII)
# Day 0 of Excel's dates, for those after February 1900.
_EXCEL_ORIGIN = datetime.datetime(1899, 12, 30)

Fields = tuple[int, int, int]


def _split(cell: str) -> tuple[list[str], datetime.timedelta, bool] | None:
    """The parts of the date, the time of day in UTC, and whether a zone was given."""
    text, offset, zoned = _WEEKDAY.sub("", cell.casefold()), datetime.timedelta(), False
    if clock := _CLOCK.search(text):
        hour, minute, second, half, zone = clock.groups()
        if int(hour) > (12 if half else 24) or int(minute) > 59:
            return None
        hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
        shift = int(zone[0] + "1") * (60 * int(zone[1:3]) + int(zone[-2:])) if zone and zone[0] in "+-" else 0
        offset = datetime.timedelta(hours=hours, minutes=int(minute) - shift, seconds=float(second or 0))
        text, zoned = text[: clock.start()], bool(zone)
    parts = [number or word for number, word in _PART.findall(text)]
    if _PART.sub("", text).strip(" ,./-") or not all(len(p) <= 4 if p.isdigit() else p in _MONTHS for p in parts):
        return None
    return (
        (parts, offset, zoned)
        if len(parts) == 3 or (len(parts) == 2 and any(p.isdigit() and len(p) == 4 for p in parts))
        else None
    )


def _fields(parts: list[str], order: str) -> Fields | None:
    """Year, month and day. A year of four digits or a month's name overrules the order."""
    years = [k for k, part in enumerate(parts) if part.isdigit() and len(part) == 4]
    if len(parts) == 2:
        parts, order = [parts[years[0]], parts[1 - years[0]], "1"], "ymd"
    elif years == [0]:
        order = "ymd"
    elif not parts[0].isdigit():
        order = "mdy"
    elif not parts[1].isdigit():
        order = "ymd" if order == "ymd" and not years else "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    try:
        found = int(year), _MONTHS.get(month) or int(month), int(day)
        datetime.date(found[0] + 2000 * (len(year) == 2), *found[1:])
    except ValueError:
        return None
    return found if len(year) in (2, 4) else None


def is_date(cell: str) -> bool:
    split = _split(cell) if len(cell) < 50 else None
    return split is not None and any(_fields(split[0], order) for order in ORDERS)


def to_dates(
    cells: Sequence[str], rows: Sequence[int], column: str, order: str | None
) -> tuple[list[datetime.datetime], list[str]]:
    """The dates, and notes of how they were read."""
    splits = [_split(cell) for cell in cells]
    dotted = all(re.match(r"\d\d?\. ?\d\d?\.", cell) for cell in cells)
    dashed = all(re.match(r"\d\d-\d\d-\d\d\b", cell) for cell in cells)
    orders = [order] if order else ["dmy"] if dotted else ORDERS if dashed else ORDERS[:2]
    readings = {each: [split and _fields(split[0], each) for split in splits] for each in orders}
    best = max(readings, key=lambda each: sum(map(bool, readings[each])))
    for cell, row, fields, split in zip(cells, rows, readings[best], splits, strict=True):
        if fields is None or split is None:
            raise InputError(
                f"Row {row} has {cell[:40]!r} in column {column!r}, which is not a time like the others. "
                "Write every time as a number, or every time as a date such as 2024-03-31."
            )
        if splits[0] and split[2] != splits[0][2]:
            raise InputError(f"Row {row} has {cell!r}, but only some times have a time zone. Give all or none.")
    for other, fields_by_row in readings.items():
        if all(fields_by_row) and fields_by_row != readings[best]:
            k = next(k for k, fields in enumerate(fields_by_row) if fields != readings[best][k])
            raise InputError(
                f"Row {rows[k]} has {cells[k]!r} in column {column!r}, "
                f"and no row shows whether the day or the month comes "
                f"first. Give --date-order {best} or --date-order {other} (in Python, date_order=)."
            )
    found = [(fields, split[1]) for fields, split in zip(readings[best], splits, strict=True) if fields and split]
    notes = [f"Dates are in the order {best}."] if re.match(r"\d\d?\D+\d\d?\D", cells[0]) else []
    years = _full_years({year for (year, _, _), _ in found if year < 100})
    notes += [f"Years of two digits are taken as {min(years.values())} to {max(years.values())}."] if years else []
    return [
        datetime.datetime(years.get(y, y), m, 1) + datetime.timedelta(d - 1) + offset for (y, m, d), offset in found
    ], notes


def _full_years(short: set[int]) -> dict[int, int]:
    """The shortest span of years that ends by 2068, the limit that POSIX sets."""
    last = min(short, key=lambda end: max((end - year) % 100 for year in short), default=0)
    return {year: last + (2000 if last <= 68 else 1900) - (last - year) % 100 for year in short}


def from_numbers(values: Sequence[float], named_date: bool) -> tuple[list[datetime.datetime], str] | None:
    """Numbers that are dates in disguise, such as 20240331 or, in a column named for dates, Excel's."""
    for low, high, scale, form in ((17e6, 22e6, 1, "YYYYMMDD"), (17e4, 22e4, 100, "YYYYMM")):
        if (named_date or scale == 1) and all(low < value < high and value % 1 == 0 for value in values):
            try:
                days = [int(value) * scale + (scale > 1) for value in values]
                return [datetime.datetime(day // 10_000, day // 100 % 100, day % 100) for day in days], form
            except ValueError:
                return None
    if named_date and all(3000 < value < 80_000 for value in values):
        return [
            _EXCEL_ORIGIN + datetime.timedelta(seconds=round(86400 * value)) for value in values
        ], "Excel's day numbers"
    return None


def from_columns(columns: Sequence[Sequence[str]], rows: Sequence[int]) -> list[datetime.datetime]:
    """From a year, a month (a number or an English name) and perhaps a day."""
    dates = []
    for row, *cells in zip(rows, *columns, strict=True):
        year, month, day = (re.sub(r"[.,]0*$", "", cell.casefold()) for cell in [*cells, "1"][:3])
        try:
            dates.append(datetime.datetime(int(year), _MONTHS.get(month) or int(month), int(day)))
        except (ValueError, OverflowError) as error:
            raise InputError(
                f"Row {row} has {' '.join(map(repr, cells))}, which is no date. Write a whole year, "
                f"and a month from 1 to 12."
            ) from error
    return dates
