"""Finding a table in a text: its separator, its header, and the rows above that."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import islice

from gradmatch.core.errors import InputError
from gradmatch.data.cells import is_missing, is_number
from gradmatch.data.dates import is_date
from gradmatch.data.names import COUNT_WORDS, TIME_WORDS, words

SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space", "  ": "space"}
_SAMPLE = 150
# What people write in place of a count. A first row of these is data, to be refused, and not a header.
_NO_COUNT = {"nd", "n.d.", "n/d", "ns", "none", "nil", "lost", "absent", "present", "unknown", "nan"}

Rows = list[list[str]]


def is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def is_units(row: list[str]) -> bool:
    """Such as "(days)" and "[per litre]", under a header."""
    return any(row) and all(re.fullmatch(r"[(\[]\D.*[)\]]", cell) for cell in row if cell)


def split_rows(text: str, separator: str | None) -> Iterator[list[str]]:
    """A blank line has no cells. With no separator, a line is one cell."""
    if separator is None or separator in (" ", "  "):
        yield from _split_at_spaces(text, separator)
        return
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for row in reader:
            if any("\n" in cell and _holds_rows(cell, separator, len(row)) for cell in row):
                raise csv.Error("a quote opens there and runs on into the next rows")
            yield [cell.strip() for cell in row]
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"The file cannot be read at line {start} ({error}). Check its quotes.") from error


def _split_at_spaces(text: str, separator: str | None) -> Iterator[list[str]]:
    cell = {" ": r'"[^"]*"(?!\S)|[^ \t]+', "  ": r"[^ \t]+(?: [^ \t]+)*", None: r"\S.*"}[separator]
    begun = False
    for line in map(str.rstrip, io.StringIO(text)):
        row = [re.sub(r'^"(.*)"$', r"\1", each.strip()) for each in re.findall(cell, line.removeprefix("# "))]
        # NumPy writes the header as a comment. Any other comment stays one, though it be a row of numbers.
        if line.startswith("# ") and (begun or all(map(is_value, row))):
            yield [line]
        else:
            begun = begun or (not line.startswith("# ") and bool(row) and 2 * sum(map(is_value, row)) > len(row))
            yield row


def _holds_rows(cell: str, separator: str, width: int) -> bool:
    """Whether a cell of several lines has swallowed rows, as happens after a stray quote or a ditto mark."""
    lines = [[part.strip() for part in line.split(separator)] for line in cell.strip("\n").split("\n")]
    whole = any(len(line) >= max(2, width - 1) and any(map(is_value, line)) for line in lines)
    return whole or (is_value(lines[-1][-1]) and (len(lines[-1]) > 1 or width == 1))


@dataclass(frozen=True)
class Layout:
    """`header` and `first` are places among the rows. `numeric` lists the columns that mostly hold values."""

    header: int | None
    first: int
    width: int
    numeric: list[int]
    coverage: int  # how much of the text is values


def find_layout(rows: Rows, missing: Collection[str] = ()) -> Layout | None:
    """From the first rows; None if they hold no values."""
    sample = rows[:_SAMPLE]
    kinds = [["value" if is_value(c) else "" if is_missing(c, missing) else "text" for c in row] for row in sample]
    body = [row for row in kinds if "value" in row]
    if not body:
        return None
    width = Counter(map(len, body)).most_common(1)[0][0]
    tallies = [Counter(row[j] for row in body if j < len(row)) for j in range(width)]
    numeric = [j for j, tally in enumerate(tallies) if tally["value"] >= max(tally["text"], 1)]
    own = [[row[j] for j in numeric if j < len(row)] for row in kinds]
    sound = (
        k
        for k, row in enumerate(own)
        if len(row) == len(numeric) and "text" not in row and 2 * row.count("value") > len(row)
    )
    first = next(sound, len(sample))
    filled = max((j + 1 for j, tally in enumerate(tallies) if tally["value"] or tally["text"]), default=width)
    header = _find_header(sample[:first], filled, numeric, missing)
    if header is None:  # a row that has any value is data, and will be refused if it is wrong
        started = (
            k
            for k, row in enumerate(own)
            if "value" in row
            or (row and re.search(r"^\W*\d", sample[k][0]))
            or (row and any(sample[k]) and "text" not in kinds[k])
        )
        first = next(started, first)
    coverage = sum(
        len(c) + 1
        for row, kind in zip(sample, kinds, strict=True)
        for c, k in zip(row, kind, strict=True)
        if k == "value"
    )
    return Layout(header, first if header is None else header + 1, width, numeric, coverage)


def _find_header(rows: Rows, width: int, numeric: list[int], missing: Collection[str]) -> int | None:
    """The last row that names the columns of values; but one with more familiar names beats one with fewer."""
    found = []
    for k, row in enumerate(rows):
        names = [""] * (len(row) == width - 1) + row  # R's write.table does not name its row names
        own = [names[j] for j in numeric if j < len(names) and names[j]]
        unnamed = len(numeric) - len(own) - (0 in numeric and len(numeric) > 1 and names[:1] == [""])
        if len(names) < width or not own or (unnamed and len(own) < max(2, unnamed)) or (len(row) < width < 3):
            continue
        familiar = sum(bool(words(name) & (TIME_WORDS | COUNT_WORDS)) and len(words(name)) < 4 for name in own)
        if is_units(row) or any(name.casefold() in _NO_COUNT or name in missing for name in own[-1:] if len(own) < 3):
            continue
        named = all(re.search(r"[^\W\d]|^[#%]$", name) and not is_value(name) for name in own)
        if (named and not all(map(is_missing, own))) or (words(own[0]) and words(own[0]) <= TIME_WORDS and all(own)):
            found.append((named, not unnamed, min(familiar, 2), k))
    return max(found)[-1] if found else None


def find_separator(text: str, decimal: str | None) -> str | None:
    """The one that gives a header and the most values; None for a single column."""
    start, ranked = "".join(islice(io.StringIO(text), _SAMPLE)), []
    for order, separator in enumerate([*SEPARATORS, None]):
        try:
            rows = list(split_rows(start, separator))
        except InputError:
            rows = list(split_rows(start.replace('"', ""), separator))  # the fault is reported when it is read
        layout = find_layout(rows)
        if layout is not None and (layout.width > 1 or separator is None):
            orderly = layout.header is not None or not any(map(any, rows[: layout.first]))
            if separator in (" ", "  ") and layout.header is not None:
                orderly = len(rows[layout.header]) <= layout.width
            several = separator is not None and (layout.header is not None or not (separator == decimal == ","))
            # Split at its spaces, a table of tabs would gain values from remarks such as "2 traps lost".
            tabbed = separator == "\t" and layout.header is not None and len(layout.numeric) > 1
            ranked.append(((orderly, several, tabbed, layout.coverage, -order), separator))
    return max(ranked)[1] if ranked else next((mark for mark in "\t;," if mark in start), None)
