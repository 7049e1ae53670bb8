"""The filled cells of an OpenDocument workbook.

calamine, which reads the other kinds, shows this kind's errors as empty cells, and lays out every sheet in full.
"""

import datetime
import re
from typing import Any
from xml.etree import ElementTree

from gradmatch.data.files.options import check_size

# Filled cells by row and column, from 0.
Sheet = dict[tuple[int, int], Any]

_TABLE, _OFFICE, _TEXT = (f"{{urn:oasis:names:tc:opendocument:xmlns:{n}:1.0}}" for n in ("table", "office", "text"))
_ERROR = re.compile(r"#[A-Z/0]+[!?]?|Err:\d+")


def read_open_document(content: bytes, name: str) -> dict[str, Sheet]:
    """Each sheet of a workbook's content.xml, by title."""
    sheets = {}
    for table in ElementTree.fromstring(content).iterfind(f".//{_OFFICE}spreadsheet/{_TABLE}table"):
        cells: Sheet = {}
        top = 0
        for row in table.iter(f"{_TABLE}table-row"):
            height, left = int(row.get(f"{_TABLE}number-rows-repeated", 1)), 0
            for cell in row:
                width = int(cell.get(f"{_TABLE}number-columns-repeated", 1))
                if (value := _value(cell)) != "":
                    check_size(name, height * width, 0)
                    cells.update({(top + r, left + c): value for r in range(height) for c in range(width)})
                left += width
            top += height
        sheets[table.get(f"{_TABLE}name", "")] = cells
    return sheets


def _value(cell: ElementTree.Element) -> Any:
    for space in cell.iter(f"{_TEXT}s"):
        space.text = " "
    text = "\n".join("".join(line.itertext()) for line in cell.iterfind(f"{_TEXT}p"))
    kind = cell.get(f"{_OFFICE}value-type")
    if _ERROR.fullmatch(text):  # some programs store 0 as its value
        return text
    if kind in ("float", "percentage", "currency"):
        return float(cell.attrib[f"{_OFFICE}value"])
    if kind == "date":
        return (
            datetime.datetime.fromisoformat(cell.attrib[f"{_OFFICE}date-value"]).isoformat().removesuffix("T00:00:00")
        )
    if kind == "time" and (clock := re.match(r"PT(\d+)H(\d+)M([\d.]+)S", cell.get(f"{_OFFICE}time-value", ""))):
        span = datetime.timedelta(hours=int(clock[1]), minutes=int(clock[2]), seconds=float(clock[3]))
        return span if span.days else (datetime.datetime.min + span).time()
    if kind is None and not text and f"{_TABLE}formula" in cell.attrib:
        return "a formula with no value"
    return text or cell.get(f"{_OFFICE}string-value", "")
