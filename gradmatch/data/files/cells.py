"""A file of any kind as rows of text cells."""

import re
from dataclasses import dataclass
from pathlib import Path

from gradmatch.core.errors import InputError
from gradmatch.core.storage.files import PathLike, read_bytes
from gradmatch.data.files.decoding import decode
from gradmatch.data.files.layout import SAMPLE, Rows
from gradmatch.data.files.limits import check_size
from gradmatch.data.files.options import Format
from gradmatch.data.files.separators import SEPARATORS, find_separator, split_rows
from gradmatch.data.files.workbooks import SIGNATURES, read_sheet


@dataclass(frozen=True)
class Cells:
    """Every row of a file, titles and all. Of a text, `lines` are the first as they were written, with their quotes."""

    name: str
    rows: Rows
    notes: tuple[str, ...]
    separator: str | None = None
    lines: tuple[str, ...] = ()


def read_cells(path: PathLike, given: Format) -> Cells:
    """Read separated text or a worksheet."""
    content, name = read_bytes(path), Path(path).name
    if content.startswith(SIGNATURES):
        cells = Cells(name, *read_sheet(content, name, given.sheet))
    else:
        cells = _from_text(content, name, given)
    check_size(name, len(cells.rows), max(map(len, cells.rows), default=0))
    if not any(map(any, cells.rows)):
        raise InputError(f"{name} is empty. It needs a header and a row for each count.")
    return cells


def _from_text(content: bytes, name: str, given: Format) -> Cells:
    if given.sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheets. Leave --sheet out.")
    text, encoding = decode(content, name, given.encoding)
    check_size(name, text.count("\n"), 0)
    text = re.sub(r"(?m)^```\w*$", "", text)  # the fence around a table that was copied from a Markdown page
    declared = re.match(r'"?sep=([\t;,|])"?\n', text)
    text = text[declared.end() - 1 :] if declared else text
    separator = declared[1] if declared else find_separator(text, given.decimal)
    form = "one column of" if separator is None else f"{SEPARATORS[separator]}-separated"
    note = f"Read {name} as {form} text" + f" in {encoding}" * (encoding != "utf-8") + "."
    if given.encoding is None and not encoding.startswith("utf"):
        note += " That encoding is a guess: if accented letters look wrong, name another with --encoding."
    return Cells(name, list(split_rows(text, separator)), (note,), separator, tuple(text.split("\n", SAMPLE)[:SAMPLE]))
