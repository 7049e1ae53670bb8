"""Recognising columns by their names."""

import re
from collections.abc import Sequence

from gradmatch.core.errors import InputError

_UNITS = ("minute", "hour", "day", "week", "month", "year", "generation")
TIME_WORDS = {"time", "t", "date", "datetime", *_UNITS}
COUNT_WORDS = {"count", "n", "abundance", "adult", "density", "population", "number", "individual", "catch"}


def words(name: str) -> set[str]:
    return {word.removesuffix("s") for word in re.findall(r"[^\W_]+", name.casefold())}


def find_column(header: Sequence[str], asked: str) -> str:
    """The one column of this name, in any letter case."""
    found = [name for name in header if name == asked]
    found = found or [name for name in header if name.casefold().split() == str(asked).casefold().split()]
    if len(found) > 1:
        raise InputError(f"{len(found)} columns are named {asked!r}. Rename all but one.")
    if not found:
        raise InputError(f"There is no column {asked!r}. The columns are: {', '.join(filter(None, header))}.")
    return found[0]


def unit_in(name: str) -> str | None:
    """The unit of time that a column's name gives, as in "day" or "time (weeks)"."""
    units = [unit for unit in _UNITS if unit in words(name)]
    return f"{units[0]}s" if len(units) == 1 else None


def choose_columns(
    header: Sequence[str], time: str | None, count: str | None, spoken_for: Sequence[str] = ()
) -> tuple[str, str]:
    """The time and count columns: those asked for, else the only ones that could be meant."""
    chosen = {role: find_column(header, name) for role, name in (("time", time), ("count", count)) if name is not None}
    left = [name for name in header if name not in spoken_for and name not in chosen.values()]
    if len(left) + len(chosen) < 2:
        raise InputError(
            f"A column of times and a column of counts are needed, but found: {', '.join(header)}. "
            f"For a bare column of counts, give the time between them with --interval (in Python, interval=)."
        )
    candidates = {
        "time": [name for name in left if words(name) & TIME_WORDS and not words(name) & COUNT_WORDS],
        "count": [name for name in left if words(name) & COUNT_WORDS and not words(name) & TIME_WORDS],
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


def is_calendar(names: Sequence[str]) -> bool:
    return len(names) > 1 and [words(name) for name in names] == [{"year"}, {"month"}, {"day"}][: len(names)]


def time_columns(header: Sequence[str], asked: str | None, *, strict: bool = False) -> list[str]:
    """The column of times, or those of a calendar date, or none. If `strict`, a name is only words for time."""
    if asked is not None:
        parts = [asked] if "," not in asked or asked in header else asked.split(",")
        if len(parts) > 3:
            raise InputError(f"--time takes one column, or YEAR,MONTH[,DAY], not {asked!r}.")
        return [find_column(header, part) for part in parts]
    found = [name for name in header if words(name) & TIME_WORDS and not words(name) & COUNT_WORDS]
    found = [name for name in found if words(name) <= TIME_WORDS or not strict]
    calendar = [name for unit in ("year", "month", "day") for name in found if words(name) == {unit}]
    if len(calendar) == len(found) and is_calendar(calendar):
        return calendar
    if len(found) > 1 and not strict:
        raise InputError(
            f"Cannot tell which column holds the times: {', '.join(found)}. Name it with --time (in Python, time=)."
        )
    return found


def lone_count(header: Sequence[str], asked: str | None) -> str:
    """The column of counts, where there is none of times."""
    if asked is not None:
        return find_column(header, asked)
    found = [name for name in header if words(name) & COUNT_WORDS] or list(header)
    if len(found) != 1:
        raise InputError(
            f"Cannot tell which column holds the counts: {', '.join(found)}. Name it with --count (in Python, count=)."
        )
    return find_column(header, found[0])
