"""Durations, and cells that a workbook stores without their addresses."""

import datetime
import re
import zipfile

import numpy as np
import openpyxl
import pytest

import gradmatch as gm
from gradmatch.data.panel import read_panel

HOURS = 6.5 * np.arange(12)


def workbook(path, rows, shown=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cell in book.active["A"][1:] if shown else ():
        cell.number_format = shown
    book.save(path)
    return path


@pytest.mark.parametrize("shown", ["[h]:mm:ss", "[mm]:ss", "h:mm:ss"])
@pytest.mark.parametrize(("heading", "per_hour"), [("time", 1 / 24), ("hours", 1), ("time (min)", 60)])
def test_durations_are_times_in_the_unit_of_their_heading(tmp_path, shown, heading, per_hour):
    rows = [[heading, "count"], *([hour / 24, 10 + k] for k, hour in enumerate(HOURS))]
    counts = gm.read_counts(workbook(tmp_path / "jar.xlsx", rows, shown))
    np.testing.assert_allclose(counts.time, HOURS * per_hour)
    assert f"The durations in column {heading!r} are read as" in " ".join(counts.notes)


def test_a_duration_beside_a_date_is_the_time_of_day(tmp_path):
    rows = [[hour % 24 / 24, datetime.date(2024, 5, 1 + int(hour // 24)), 10] for hour in HOURS]
    path = workbook(tmp_path / "jar.xlsx", [["time", "date", "count"], *rows], "[h]:mm:ss")
    np.testing.assert_allclose(gm.read_counts(path, time="date,time").time, HOURS / 24)


@pytest.mark.parametrize("unaddressed", [rb' r="[A-Z]*\d+"', rb' r="B\d+"'])
def test_an_error_in_a_cell_without_an_address_is_not_taken_as_empty(tmp_path, unaddressed):
    path = workbook(tmp_path / "full.xlsx", [["day", "count"], [0, 5], [1, 6], [2, "#DIV/0!"], [3, 7]])
    with zipfile.ZipFile(path) as full, zipfile.ZipFile(tmp_path / "bare.xlsx", "w") as bare:
        for name in full.namelist():
            bare.writestr(name, re.sub(unaddressed, b"", full.read(name)))
    with pytest.raises(gm.InputError, match="Row 4 has '#DIV/0!'"):
        gm.read_counts(tmp_path / "bare.xlsx")
    counts = gm.read_counts(tmp_path / "bare.xlsx", missing=["#DIV/0!"])
    np.testing.assert_array_equal(counts.count, [5, 6, np.nan, 7])


def test_the_length_of_each_visit_does_not_become_a_series(tmp_path):
    rows = [[2000 + k, 10 + k, datetime.timedelta(minutes=30 + k % 3)] for k in range(9)]
    path = workbook(tmp_path / "visits.xlsx", [["year", "voles", "watched"], *rows])
    with pytest.raises(gm.InputError, match="'0:30:00' in column 'watched'"):
        read_panel(path)


def test_durations_in_an_open_document(tmp_path):
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for name in ("office", "table")
    )
    rows = ['<c office:string-value="hours"/><c office:string-value="count"/>'] + [
        f'<c office:value-type="time" office:time-value="PT{hour // 1:.0f}H{hour % 1 * 60:.0f}M00S"/>'
        '<c office:value-type="float" office:value="7"/>'
        for hour in HOURS
    ]
    table = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows).replace("<c ", "<table:table-cell ")
    with zipfile.ZipFile(tmp_path / "jar.ods", "w") as book:
        sheet = f"<office:spreadsheet><table:table>{table}</table:table></office:spreadsheet>"
        book.writestr("content.xml", f"<office:document-content {spaces}>{sheet}</office:document-content>")
    np.testing.assert_allclose(gm.read_counts(tmp_path / "jar.ods").time, HOURS)
