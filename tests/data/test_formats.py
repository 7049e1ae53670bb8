"""The same three counts, saved in every way that people save them."""

import datetime
import json

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gradmatch as gm
from gradmatch.data.panel import read_panel

PLAIN = "day,count\n0,1234.5\n13,\n14,0\n"
ACCENTED = "Tag (Zählung);Käfer\n0;1234,5\n13;\n14;0\n"


def dated(*dates):
    return "Date\tcount\n" + "".join(f"{date}\t{count}\n" for date, count in zip(dates, (1234.5, "", 0), strict=True))


FORMS = {
    "csv": PLAIN,
    "tsv": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", " | "),
    "spaces": "  day   count\n 0  1234.5\n13      NA\n14\t0\n",
    "spaces, long names": "time (days)   adult flies\n0   1234.5\n13   NA\n14   0\n",
    "numpy": "# day count\n0.0e+00 1.2345e+03\n1.3e+01 nan\n1.4e+01 0.0e+00\n",
    "write.csv": '"","day","count"\n"1",0,1234.5\n"2",13,NA\n"3",14,0\n',
    "write.csv2": '"";"day";"count"\n"7";0;1234,5\n"8";13;NA\n"9";14;0\n',
    "write.table": '"day" "count"\n"1" 0 1234.5\n"2" 13 NA\n"3" 14 0\n',
    "times as row names": '"","x"\n"0",1234.5\n"13",NA\n"14",0\n',
    "pandas": ",day,count\n0,0,1234.5\n1,13,\n2,14,0\n",
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16, unmarked": PLAIN.encode("utf-16-be"),
    "windows": ACCENTED.encode("cp1252"),
    "cyrillic": "День наблюдения;Численность особей\n0;1234,5\n13;\n14;0\n".encode("cp1251"),
    "sep line": "sep=;\nday;count\n0;1234,5\n13;\n14;0\n",
    "quoted decimal comma": 'day,count\n0,"1234,5"\n13,\n14,0\n',
    **{
        f"thousands {text}": f"day;count\n0;{text}\n13;\n14;0\n"
        for text in ("1,234.5", "1.234,5", "1 234,5", "1\xa0234,5", "1'234.5")
    },
    **{f"line ends {end!r}": PLAIN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n")},
    "header padding": "  DAY , Count \n0, 1234.5\n13, \n14, 0",
    "titles": "Blowflies, second jar\nYear:,1957\n,\n\n" + PLAIN,
    "padded titles": "Counts by day;;;\n;;;\n;day;count;\n;0;1234,5;\n;13;;\n;14;0;\n;;;\n",
    "blank rows": "\n" + PLAIN.replace("\n", "\n\n,\n"),
    "comments": "# jar 2\nday,count\n0,1234.5\n# thermometer broke\n13,\n14,0\n",
    "remarks": 'day,count,remark\n0,1234.5,"cold;\nwet"\n13,\n14,0,ok\n',
    **{
        f"missing {text}": PLAIN.replace("13,", f"13,{text}")
        for text in ("NA", "n/a", "#N/A", "NaN", "NULL", "None", ".", "-", "?")
    },
    "iso": dated("2024-02-20", "2024-03-04", "2024-03-05"),
    "day first": dated("20/02/2024", "04/03/2024", "05/03/2024"),
    "month first": dated("2/20/24", "3/4/24", "3/5/24"),
    "dots": dated("20.2.2024", "4.3.2024", "5.3.2024"),
    "year first": dated("2024/02/20", "2024/3/4", "2024/03/05"),
    "month names": dated("20-Feb-24", "04-Mar-24", "05-MAR-24"),
    "written out": dated("Tuesday, February 20, 2024", "March 4th, 2024", "5 March 2024"),
    "clock": dated("2/20/2024 1:30 PM", "3/4/2024 13:30", "3/5/2024 1:30:00 pm"),
    "new century": dated("20/12/99", "02/01/00", "03/01/00"),
    "compact": dated(20240220, 20240304, 20240305),
    "excel numbers": dated(45342, 45355, 45356),
    "calendar columns": "Month,Day,Year,count\nFeb,20,2024,1234.5\n3,4,2024,\nmarch,5,2024,0\n",
}
SETTLED = {
    "day or month": (
        dated("03/02/2024", "04/02/2024", "05/02/2024"),
        "day or the month comes first.*--date-order",
        {"date_order": "mdy"},
        [0, 31, 61],
        [1234.5, np.nan, 0],
    ),
    "comma": (
        'day,count\n0,"1,234"\n2,5\n',
        "could be 1234 or 1.234.*--decimal",
        {"decimal": "point"},
        [0, 2],
        [1234, 5],
    ),
    "point": (
        "day;count\n0;1.234\n2;5\n",
        "could be 1.234 or 1234.*--decimal",
        {"decimal": "comma"},
        [0, 2],
        [1234, 5],
    ),
    "point by hundreds": ("day\tcount\n0\t1.234\n2\t948\n", "--decimal", {"decimal": "comma"}, [0, 2], [1234, 948]),
    "bare": ("5\n7\nNA\n3\n", "--interval", {"interval": 2}, [0, 2, 4, 6], [5, 7, np.nan, 3]),
    "bare, commas": ('flies\n5,5\n""\n3,25\n', "--interval", {"interval": 7}, [0, 7, 14], [5.5, np.nan, 3.25]),
    "bare from R": ('"","x"\n"1",5\n"2",6\n', "--interval", {"interval": 2}, [0, 2], [5, 6]),
    "code": ("day,count\n0,-999\n2,5\n", "--missing=-999", {"missing": "-999"}, [0, 2], [np.nan, 5]),
    "not detected": ("day,count\n0,ND\n2,5\n", "Row 2 has 'ND'.*--missing", {"missing": ["ND"]}, [0, 2], [np.nan, 5]),
    "months": ("Year,Month,Wolf,Moose\n1962,1,3,4\n1962,2,5,6\n", "--count", {"count": "wolf"}, [0, 31], [3, 5]),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "counts.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
        return gm.read_counts(tmp_path / "counts.txt", **options)

    return read


def assert_is(counts, time=(0, 13, 14), count=(1234.5, np.nan, 0)):
    np.testing.assert_array_equal([counts.time, counts.count], [time, count])


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_counts(read, form):
    assert_is(read(FORMS[form]))


def test_names_dates_and_notes_come_out_right(read):
    assert [read(FORMS[form]).name for form in ("windows", "cyrillic")] == ["Käfer", "Численность особей"]
    forms = list(FORMS)[list(FORMS).index("iso") :]
    assert {read(FORMS[form]).start_date[:10] for form in forms if form != "new century"} == {"2024-02-20"}
    assert read(dated("20/12/62", "2/1/75", "3/1/94")).start_date == "1962-12-20"
    for form, said in [
        ("titles", "Skipped 2 rows above the table: 'Blowflies second jar'"),
        ("thousands 1.234,5", "'1.234,5' is read as 1234.5"),
        ("missing -", "'-' are missed"),
        ("month first", "order mdy"),
        ("excel numbers", "Excel's day numbers"),
        ("windows", "cp1252"),
        ("iso", "in days since 2024-02-20"),
    ]:
        assert said in " ".join(read(FORMS[form]).notes)


@pytest.mark.parametrize("case", SETTLED)
def test_an_ambiguous_file_names_the_flag_that_settles_it(read, case):
    content, message, options, time, count = SETTLED[case]
    with pytest.raises(gm.InputError, match=message):
        read(content)
    assert_is(read(content, **options), time, count)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("day,count\n0,<5\n2,7\n", {}, "Row 2 has '<5'"),
        ("0,12?\n2,7\n4,8\n", {}, "Row 1 has '12\\?'"),
        ("count\nlost\n7\n8\n", {"interval": 1}, "Row 2 has 'lost'"),
        ("<5\n7\n8\n", {"interval": 1}, "Row 1 has '<5'"),
        (PLAIN, {"interval": 1}, "this one has 'day'"),
        ("count\n5\n\n8\n", {"interval": 1}, "Row 3 is blank"),
        ("day;count\n0;1,5\n2;2.5\n4;3,5\n", {}, "Row 3 has '2.5'.*decimal comma"),
        (PLAIN + "Total,1234.5\n15,3\n", {}, "Row 5 has 'Total'"),
        ("day count\n0 5\n2\n4 7\n", {}, "Row 3 .* has 1 cells"),
        ('day,count,note\n0,5,"cold\n2,7,9\n', {}, "quote"),
        (dated("13/02/2024", "02/14/2024", "15/02/2024"), {}, "Row 3 has '02/14/2024'"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x01", {}, "neither text nor a workbook"),
        (b"PK\x03\x04 cut short", {}, "damaged"),
        ("1,2\n" * 2_000_001, {}, "limit is 2,000,000"),
        ("1," * 3000, {}, "limit is 2,000"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_what_cannot_be_read_is_refused_by_row(read, content, options, message):
    with pytest.raises(gm.InputError, match=message):
        read(content, **options)


def test_workbooks(tmp_path, command):
    book, path = openpyxl.Workbook(), tmp_path / "flies.xlsx"
    book.active.append(["Notes on the jars"])
    rows = [
        ["Jar 1"],
        [],
        [None, "Date", "Adults"],
        [None, datetime.date(2024, 2, 20), 1234.5],
        [None, datetime.datetime(2024, 3, 4)],
        [None, "2024-03-05", "0"],
    ]
    for row in rows:
        book.create_sheet("Jar 1") if row is rows[0] else None
        book["Jar 1"].append(row)
    book["Jar 1"].append([])
    for k in range(3):
        book["Jar 1"].cell(4 + k, 5, k)
    book.save(path)
    assert_is(gm.read_counts(path))
    sheet = book.create_sheet("Jar 2")
    for value in ["count", 1.234, None, 100, *np.linspace(101, 140, 20)]:
        sheet.append([value])
    book.save(path)
    with pytest.raises(gm.InputError, match=r"several sheets of data: Jar 1, Jar 2.*--sheet"):
        gm.read_counts(path)
    assert_is(gm.read_counts(path, sheet="jar 1"))
    np.testing.assert_array_equal(gm.read_counts(path, sheet=3, interval=2).count[:3], [1.234, np.nan, 100])
    for name, more in (
        ("ricker", ["--bootstrap", 0]),
        ("marss", ["--starts", 1]),
        ("compare", ["--delay", 0, "--models", "gompertz"]),
    ):
        printed = json.loads(command(name, path, "--sheet", "Jar 2", "--interval", 2, *more, "--json")[1])
        assert "Read flies.xlsx as sheet 'Jar 2'." in " ".join(printed["notes"])


@pytest.mark.parametrize(("cell", "message"), [("#DIV/0!", "Row 3 has '#DIV/0!'"), ("=1+1", "Row 3 has 'a formula")])
def test_a_faulty_cell_of_a_workbook_is_not_taken_as_empty(tmp_path, cell, message):
    book = openpyxl.Workbook()
    for row in (["day", "count"], [0, 5], [1, cell], [2, "#N/A"], [3, 7]):
        book.active.append(row)
    book.save(tmp_path / "flies.xlsx")
    with pytest.raises(gm.InputError, match=message):
        gm.read_counts(tmp_path / "flies.xlsx")


@given(
    st.lists(st.floats(0, 1e7).map(lambda value: round(value, 2)), min_size=2, max_size=8),
    st.sampled_from([",.", ".,", " ,", "'."]),
    st.sampled_from(";\t"),
)
def test_formatted_numbers_are_read_back(tmp_path_factory, values, marks, separator):
    cells = [f"{value:,.2f}".translate(str.maketrans(",.", marks)) for value in values]
    path = tmp_path_factory.mktemp("numbers") / "counts.csv"
    path.write_text(f"day{separator}n\n" + "".join(f"{k}{separator}{cell}\n" for k, cell in enumerate(cells)))
    assert gm.read_counts(path).count.tolist() == values


@pytest.mark.reference
def test_real_files_read(shared):
    import pandas as pd

    flags = {name: {} for name in ("nicholson_adults", "gray_whales", "wild_dogs", "redstart")} | {
        "nicholson_four_cultures": {"group": "set"},
        "lake_washington_plankton": {"count": "Daphnia"},
        "west_long_lake_plankton": {"time": "Study week", "count": "Daphnia"},
        "harbor_seals_log": {"count": "HC"},
        "lynx_hare": {"count": "lynx"},
        "becks_chemostat": {"count": "algae"},
        "gause_paramecium": {"count": "aurelia", "group": "culture"},
        "huffaker_mites": {"count": "prey", "group": "universe"},
        "isle_royale": {"count": "Moose"},
    }
    for name, options in flags.items():
        path = shared / f"data/{name}.csv"
        counts, frame = gm.read_counts(path, **options), pd.read_csv(path, sep=None, engine="python")
        np.testing.assert_allclose(counts.count, frame[counts.name])
    assert read_panel(shared / "data/lake_washington_plankton.csv").values.shape == (396, 18)
