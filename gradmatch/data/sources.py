"""The content of a file as text or as a worksheet's cells, whatever its encoding."""

import codecs
import datetime
import io
import re
import zipfile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from gradmatch.core.errors import InputError
from gradmatch.core.files import PathLike, read_bytes

MAX_ROWS, MAX_COLUMNS = 2_000_000, 2_000
_MAX_UNPACKED = 2**30
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "cp950", "cp1252"]


def check_size(name: str, rows: int, columns: int) -> None:
    for count, limit, what in ((rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns")):
        if count > limit:
            raise InputError(f"{name} has {count:,} {what}, and the limit is {limit:,}. Use a part of it.")


def open_source(path: PathLike, encoding: str | None, sheet: str | int | None) -> tuple[str | list[list[str]], str]:
    """A text with plain line endings or a worksheet's rows, and what it was read as."""
    content, name = read_bytes(path), Path(path).name
    if content.startswith(_WORKBOOKS):
        return _worksheet(content, name, sheet)
    if sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheets. Leave --sheet out.")
    used = encoding or _encoding_of(content)
    try:
        text = content.decode(used)
    except (LookupError, UnicodeError) as error:
        raise InputError(f"{name} cannot be read as {used} text. Name its encoding with --encoding.") from error
    if re.search(r"[\x00-\x08\x0e-\x19]", text):
        raise InputError(f"{name} is neither text nor a workbook. Save it as CSV or as an Excel file.")
    text = re.sub(r"\r*\n|[\r\u2028\u2029\x85]", "\n", re.sub("[\ufeff\u200b\u200e\u200f\x1a]", "", text))
    check_size(name, text.count("\n"), 0)
    return text, used


def _encoding_of(content: bytes) -> str:
    if marked := next((name for mark, name in _MARKS.items() if content.startswith(mark)), None):
        return marked
    start = content[:2000]
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[0::2].count(0) else "utf-16-be"
    try:
        content.decode()
    except UnicodeDecodeError:
        # A Western word has an accent here and there. Only whole words of other bytes give a detector enough to go on.
        if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", content):
            from charset_normalizer import from_bytes

            words = b" ".join(re.findall(rb"[^\s,;]*[\x80-\xff][^\s,;]*", content)[:500])
            best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
            return "latin-1" if best is None else best.encoding
        return "cp1252"
    return "utf-8"


def _worksheet(content: bytes, name: str, asked: str | int | None) -> tuple[list[list[str]], str]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if (
            content.startswith(b"PK")
            and sum(i.file_size for i in zipfile.ZipFile(io.BytesIO(content)).filelist) > _MAX_UNPACKED
        ):
            raise InputError(f"{name} unpacks to over 1 GB. Save the sheet that you need as a file of its own.")
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        titles = book.sheet_names
        if asked is not None:
            matches = [title for title in titles if title.strip().casefold() == str(asked).strip().casefold()]
            titles = matches or [title for k, title in enumerate(titles, start=1) if str(k) == str(asked)]
            if not titles:
                raise InputError(f"{name} has no sheet {asked!r}. Its sheets are: {', '.join(book.sheet_names)}.")
        sheets = {}
        for title in titles:
            sheet = book.get_sheet_by_name(title)
            if sheet.end is not None:
                check_size(name, sheet.end[0] + 1, sheet.end[1] + 1)
                sheets[title] = sheet.to_python(skip_empty_area=False)
    except (CalamineError, zipfile.BadZipFile, OSError) as error:
        raise InputError(f"{name} is damaged, or locked by a password ({error}). Save it again.") from error
    numeric = [t for t, rows in sheets.items() if sum(any(isinstance(c, int | float) for c in row) for row in rows) > 2]
    if len(usable := numeric or list(sheets)) > 1:
        raise InputError(f"{name} has several sheets of data: {', '.join(usable)}. Choose one with --sheet (sheet=).")
    title = usable[0] if usable else titles[0]
    rows = [list(map(_as_text, row)) for row in sheets.get(title, [])]
    for row, column, text in _faulty_cells(content, title):
        if row < len(rows) and column < len(rows[row]):
            rows[row][column] = text
    return rows, f"sheet {title!r}"


def _faulty_cells(content: bytes, title: str) -> list[tuple[int, int, str]]:
    """The errors and the formulas never worked out in an xlsx sheet, which calamine shows as empty cells."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        sheets, links = (
            ElementTree.fromstring(archive.read(f"xl/{part}")) for part in ("workbook.xml", "_rels/workbook.xml.rels")
        )
        ids = next(sheet for sheet in sheets.iterfind(".//{*}sheet") if sheet.get("name") == title).attrib.values()
        target = next(link.attrib["Target"] for link in links if link.get("Id") in ids)
        text = archive.read(target[1:] if target.startswith("/") else f"xl/{target}").decode()
    except (zipfile.BadZipFile, KeyError, StopIteration, ValueError, ElementTree.ParseError):
        return []  # another kind of workbook
    found = []
    for letters, digits, rest, inside in re.findall(r'<c r="([A-Z]+)(\d+)"([^>/]*)>(.*?)</c>', text):
        value = re.search("<v>(.+?)</v>", inside)
        if 't="e"' in rest or ("<f" in inside and value is None and 't="str"' not in rest):
            column = sum((ord(letter) - 64) * 26**k for k, letter in enumerate(letters[::-1]))
            found.append((int(digits) - 1, column - 1, value[1] if value else "a formula with no value"))
    return found


def _as_text(cell: Any) -> str:
    if isinstance(cell, float):
        text = repr(int(cell) if cell.is_integer() and abs(cell) < 1e15 else cell)
        return text + "0" * bool(re.search(r"\.\d{3}$", text))  # so that the point cannot pass for a separator
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell).strip()
