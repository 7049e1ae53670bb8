"""The bytes of a workbook as the cells of one sheet.

A sheet is held as its filled cells alone until any strays are set aside, since one cell in a far corner would make a
rectangle of billions.
"""

import datetime
import io
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Collection, Iterator
from functools import cache
from inspect import signature
from typing import Any
from xml.etree import ElementTree

from gradmatch.core.errors import InputError
from gradmatch.data.files.durations import durations_as_clocks, durations_as_numbers
from gradmatch.data.files.layout import Rows, plain_spaces
from gradmatch.data.files.open_document import Sheet, read_open_document
from gradmatch.data.files.options import check_size

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_MAX_UNPACKED = 2**30
# A few cells are strays if more empty rows or columns part them from the table than a screen shows.
_STRAY_CELLS, _STRAY_ROWS, _STRAY_COLUMNS = 20, 100, 20


def read_sheet(
    content: bytes, name: str, asked: str | int | None
) -> tuple[Rows, tuple[str, ...], dict[tuple[int, int], str]]:
    """The rows of the sheet that is asked for, or of the only one with numbers; notes; and its durations as text."""
    from python_calamine import CalamineError

    try:
        sheets, shows_errors = _sheets(content, name, asked)
    except InputError:
        raise
    except (
        CalamineError,
        zipfile.BadZipFile,
        zlib.error,
        ElementTree.ParseError,
        OSError,
        EOFError,
        KeyError,
        ValueError,
        RuntimeError,
    ) as error:
        raise InputError(f"{name} is damaged, or locked by a password ({error}). Save it again.") from error
    numeric = [
        t for t, cells in sheets.items() if len({r for (r, _), c in cells.items() if isinstance(c, int | float)}) > 2
    ]
    if len(usable := numeric or [title for title in sheets if sheets[title]]) > 1:
        raise InputError(f"{name} has several sheets of data: {', '.join(usable)}. Choose one with --sheet (sheet=).")
    if not usable:
        return [], (), {}
    cells, notes = sheets[usable[0]], [f"Read {name} as sheet {usable[0]!r}."]
    if strays := sorted(_strays(cells)):
        notes.append(f"Ignored what lies far from the table, in {', '.join(map(_address, strays))}.")
    kept, converted = durations_as_numbers({place: cell for place, cell in cells.items() if place not in strays})
    notes += converted
    height, width = _extent(kept, name)
    rows = [[""] * width for _ in range(height)]
    for (row, column), cell in kept.items():
        rows[row][column] = _as_text(cell)
    if not shows_errors and len(kept) < height * width:
        notes.append(
            "In this kind of workbook an error such as #DIV/0! reads as an empty cell. Save as .xlsx to check."
        )
    return rows, tuple(notes), durations_as_clocks(cells)


def _sheets(content: bytes, name: str, asked: str | int | None) -> tuple[dict[str, Sheet], bool]:
    """The sheets that may be meant, and whether their errors can be told from empty cells."""
    from python_calamine import CalamineWorkbook

    archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(b"PK") else None
    if archive and sum(part.file_size for part in archive.filelist) > _MAX_UNPACKED:
        raise InputError(f"{name} unpacks to over 1 GB. Save the sheet that you need as a file of its own.")
    if archive and "content.xml" in archive.namelist():
        sheets = read_open_document(archive.read("content.xml"), name)
        return {title: sheets[title] for title in _titles(list(sheets), name, asked)}, True
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    titles, unread = _titles(book.sheet_names, name, asked), dict[str, Sheet]()
    if archive and "xl/workbook.xml" in archive.namelist():
        content, unread = _screened(archive, titles, name)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    # Later releases of calamine warn unless told whether to read merged cells, and earlier ones cannot be told.
    told = {"load_merged_cells": False} if "load_merged_cells" in signature(book.get_sheet_by_name).parameters else {}
    sheets = {}
    for title in titles:
        rows = book.get_sheet_by_name(title, **told).to_python(skip_empty_area=False)
        cells = {
            (r, c): cell
            for r, row in enumerate(rows)
            if row.count("") < len(row)
            for c, cell in enumerate(row)
            if cell != ""
        }
        sheets[title] = cells | unread.get(title, {})
    return sheets, bool(unread)


def _titles(titles: list[str], name: str, asked: str | int | None) -> list[str]:
    matches = [title for title in titles if asked is None or title.strip().casefold() == str(asked).strip().casefold()]
    if not (found := matches or [title for k, title in enumerate(titles, start=1) if str(k) == str(asked)]):
        raise InputError(f"{name} has no sheet {asked!r}. Its sheets are: {', '.join(titles)}.")
    return found


def _screened(archive: zipfile.ZipFile, titles: list[str], name: str) -> tuple[bytes, dict[str, Sheet]]:
    """An xlsx file with its strays emptied; and those, with the faulty cells that calamine would show as empty."""
    book, links = (ElementTree.fromstring(archive.read(f"xl/{p}")) for p in ("workbook.xml", "_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.attrib["Target"] for link in links}
    changed, unread = {}, dict[str, Sheet]()
    for sheet in (sheet for sheet in book.iterfind(".//{*}sheet") if sheet.get("name") in titles):
        target = targets[next((value for key, value in sheet.items() if key.endswith("}id")), "")]
        part = target[1:] if target.startswith("/") else f"xl/{target}"
        root = ElementTree.fromstring(archive.read(part).lstrip())
        cells = {place: cell for place, cell in _placed(root) if len(cell)}
        strays = _strays(cells)
        _extent(cells.keys() - strays, name)
        unread[sheet.attrib["name"]] = dict(_faults(cells)) | dict.fromkeys(strays, "stray")
        for place in strays:
            del cells[place][:]
        changed[part] = ElementTree.tostring(root) if strays else None
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as screened:
        for part in dict.fromkeys(archive.namelist()):
            screened.writestr(part, changed.get(part) or archive.read(part))
    return copy.getvalue(), unread


def _placed(sheet: ElementTree.Element) -> Iterator[tuple[tuple[int, int], ElementTree.Element]]:
    """Each cell with its row and column. A row or a cell that has no address follows the last."""
    number = 0
    for row in sheet.iterfind("{*}sheetData/{*}row"):
        number, column = int(row.get("r", number + 1)), -1
        for cell in row:
            place = _place(cell.attrib["r"]) if "r" in cell.attrib else (number - 1, column + 1)
            column = place[1]
            yield place, cell


def _faults(cells: dict[tuple[int, int], ElementTree.Element]) -> Iterator[tuple[tuple[int, int], str]]:
    """Errors, and formulas that were never worked out."""
    for place, cell in cells.items():
        parts = {part.tag.rpartition("}")[2]: part.text for part in cell}
        if cell.get("t") == "e" or ("f" in parts and not parts.get("v") and cell.get("t") != "str"):
            yield place, parts.get("v") or "a formula with no value"


def _strays(places: Collection[tuple[int, int]]) -> set[tuple[int, int]]:
    """The few cells beyond a wide gap below or to the right of the others."""
    found: set[tuple[int, int]] = set()
    for axis, gap in enumerate((_STRAY_ROWS, _STRAY_COLUMNS)):
        tally = Counter(place[axis] for place in places if place not in found)
        lines, beyond, edge = sorted(tally), 0, None
        for line, before in zip(lines[:0:-1], lines[-2::-1], strict=True):
            beyond += tally[line]
            if beyond > min(_STRAY_CELLS, len(places) // 3):
                break
            edge = line if line - before > gap else edge
        found |= {place for place in places if edge is not None and place[axis] >= edge}
    return found


def _extent(places: Collection[tuple[int, int]], name: str) -> tuple[int, int]:
    height, width = (max((place[axis] + 1 for place in places), default=0) for axis in (0, 1))
    check_size(name, height, width)
    if height * width > max(100 * len(places), 10**6):  # under one cell in a hundred is filled
        raise InputError(
            f"{name} has cells scattered as far as {_address((height - 1, width - 1))}. Copy the table to a new sheet."
        )
    return height, width


def _place(address: str) -> tuple[int, int]:
    letters = address.rstrip("0123456789")
    return int(address[len(letters) :]) - 1, _column(letters)


@cache
def _column(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**k for k, letter in enumerate(letters[::-1])) - 1


def _address(place: tuple[int, int]) -> str:
    letters, column = "", place[1] + 1
    while column:
        column, letter = divmod(column - 1, 26)
        letters = chr(65 + letter) + letters
    return f"{letters}{place[0] + 1}"


def _as_text(cell: Any) -> str:
    if isinstance(cell, float):
        text = repr(int(cell) if cell.is_integer() and abs(cell) < 1e15 else cell)
        return text + "0" * bool(re.search(r"\.\d{3}$", text))  # so that the point cannot pass for a separator
    return cell.isoformat() if isinstance(cell, datetime.date) else plain_spaces(str(cell))
