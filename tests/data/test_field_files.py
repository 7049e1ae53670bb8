"""Files as field workers keep them: turned on their side, with units and totals, and with more columns than counts."""

import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gradmatch as gm
from gradmatch.cli.output import Output
from gradmatch.data.panel import as_panel, read_panel
from gradmatch.data.series import read_series

YEARS, COUNTS = [2001, 2002, 2003, 2005, 2006], [50, 61, 47, 80, 72]


@pytest.fixture
def file(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "counts.csv").write_text(text, encoding=encoding)
        return tmp_path / "counts.csv"

    return write


def table(header, row="{y},{n}", foot=""):
    rows = [
        row.format(y=y, n=n, k=k, e=(9, 4, 7, 4, 8)[k - 1])
        for k, (y, n) in enumerate(zip(YEARS, COUNTS, strict=True), 1)
    ]
    return "\n".join([header, *rows, foot])


def across(corner, *labels, time="{}", last=("", "")):
    lines = [corner + ",".join(map(time.format, YEARS)) + last[0]]
    return "\n".join(lines + [label + ",".join(str(n + k) for n in COUNTS) + last[1] for k, label in enumerate(labels)])


def short(value):
    return repr(value)[:40]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (table("year,trap days,count", "{y},{e},{n}"), "Time is column 'year'"),
        (table("year,trap days,voles", "{y},{k}0,{n}"), "counts are column 'voles'"),
        (table("days_surveyed,Year,count", "{e},{y},{n}"), "Time is column 'Year'"),
        (table("year,hours,count", "{y},{e},{n}"), "Time is column 'year'"),
        (table("year,degree days,count", "{y},{k}00,{n}"), "Time is column 'year'"),
        (table("year,search time (min),count", "{y},{e},{n}"), "Time is column 'year'"),
        (table("season,trapDays,count", "{y},{k}0,{n}"), "Time is column 'season'"),
        (table("year,n,temperature", "{y},{n},{e}"), "counts are column 'n'"),
        (table("year,count,notes,notes", "{y},{n},a,b"), "called 'notes (2)'"),
        (table('"X","year","moose"', "{k},{y},{n}"), "counts are column 'moose'"),
        (table("year,voles\nyyyy,ind/ha"), "1 row of units: 'yyyy ind/ha'"),
        (table("Time,voles\nyears,individuals"), "counts are column 'voles'"),
        (table("year,voles\n,per 100 traps"), "of units"),
        (table("year,voles\n,head"), "of units"),
        (table("```csv\nyear,voles", foot="```"), "counts are column 'voles'"),
        (table("year,voles\n,-"), "of units"),
        (table("year,voles\nAD,trapped"), "of units"),
        (table("year,voles", foot="Total,310"), "1 row of totals: 'Total 310'"),
        (table("year,voles", foot="\nMean,62\nSD,14.1\nSource: my notebook"), "2 rows of totals"),
        (table("year,voles", foot=",310"), "of totals"),
        (table("site,year,voles", "A,{y},{n}", "Total 2001-06,,310"), "of totals"),
        (table("#comment\nyear,voles"), "counts are column 'voles'"),
        (table("year,voles\n#checked,twice"), "counts are column 'voles'"),
        (table("#first visit, by boat"), "counts are column 'column 2'"),
        (table("#year,voles", foot="#2007,99"), "1 row of comment"),
        (across("year,", "voles,"), "turned"),
        (across("", ""), "turned"),
    ],
    ids=short,
)
def test_an_ordinary_file_is_read_and_says_how(file, text, said):
    counts = gm.read_counts(file(text))
    assert (counts.time.tolist(), counts.count.tolist()) == (YEARS, COUNTS)
    assert said in " ".join(counts.notes)


@pytest.mark.parametrize("name", ["n", "N", "number", "site count", "count of samples"])
def test_what_may_be_a_sample_size_is_asked_about(file, name):
    with pytest.raises(gm.InputError, match=f"counts: moose, {name}.*--count"):
        gm.read_counts(file(table(f"year,moose,{name}", "{y},{n},{e}")))


def test_days_of_effort_are_not_the_day_of_the_month(file):
    counts = gm.read_counts(file("year,month,days,count\n2020,1,9,5\n2020,2,3,6\n2020,3,7,7\n"))
    assert (counts.start_date, counts.time.tolist()) == ("2020-01-01", [0, 31, 60])


def test_a_comment_above_a_bare_column_is_not_its_name(file):
    for comment in ("#comment", "# comment", "# counts of voles"):
        assert read_panel(file(f"{comment}\n5\n9\n7\n")).names == ("column 1",)
        assert read_panel(file(f"{comment}\nvoles\n5\n9\n7\n")).names == ("voles",)
    assert read_panel(file("voles\n#comment\n5\n9\n7\n")).names == ("voles",)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (across(",", "1,", "2,"), ("series 1", "series 2")),
        (across("site,", "A,", "B,", "Total,"), ("A", "B")),
        (across("Voles\n\nsite,latitude,", "A,60.1,", "B,61.5,", last=(",Total", ",310")), ("A", "B")),
        (across('"",', '"A",', '"B",', time='"X{}"'), ("A", "B")),
        (across("", "A,", "B,"), ("A", "B")),
        (across("", "", ""), ("series 1", "series 2")),
        (across("site,", "A,", "B,", time="count_{}"), ("A", "B")),
        (table(",101,205,310", "{y},{n},7,{e}"), ("101", "205", "310")),
        (table("year,2001,2002,2003", "{y},{n},7,{e}"), ("2001", "2002", "2003")),
        (table("year,vole,year,shrew", "{y},{n},{y},{e}"), ("vole", "shrew")),
        (table("year,vole,degree days", "{y},{n},{e}"), ("vole",)),
        (table("year,vole,trend,effort", "{y},{n},{k},{e}"), ("vole", "trend", "effort")),
        (table("vole,survey days,shrew", "{n},{y},{e}"), ("vole", "shrew")),
        (table("year,vole,vole", "{y},{n},{e}"), ("vole", "vole (2)")),
        (table('"","X","year","wolf"', '"{k}",{k},{y},{n}'), ("wolf",)),
        (table("rownames,year,wolf", "{k}0,{y},{n}"), ("wolf",)),
        (table("year,wolf,trap nights", "{y},{n},{e}"), ("wolf",)),
    ],
    ids=short,
)
def test_only_series_become_series(file, text, names):
    panel = read_panel(file(text))
    assert (panel.time.tolist(), panel.values[:, 0].tolist(), panel.names) == (YEARS, COUNTS, names)


def test_row_names_are_no_series_without_a_header_or_in_a_dataframe(file):
    assert read_panel(file(table('"wolf"', '"{k}" {n}'))).values.T.tolist() == [COUNTS]
    frame = pd.read_csv(file(table('"","year","wolf"', '"{k}",{y},{n}')))
    assert as_panel(frame, "y", "y").names == ("wolf",)


@pytest.mark.parametrize("header", [",0,7,14,21", "site,1,2,3,4", "0,1,2,3,4", ",3,10,12,40", "plot,3,10,12,40"])
def test_a_header_of_other_numbers_is_refused(file, header):
    with pytest.raises(gm.InputError, match=r"Row 1 .* header of numbers"):
        read_panel(file(f"{header}\n1,50,61,47,80\n2,9,4,7,4\n3,5,5,8,2\n"))


def test_sites_are_not_steps_of_time(file):
    with pytest.raises(gm.InputError, match="rows are not times"):
        read_panel(file("site,t1,t2,t3\nA,5,7,1\nB,8,9,2\nC,4,4,6\n"))


def test_counts_that_look_like_years_are_not_turned(file):
    panel = read_panel(file("1990,1995,2001,2004\n1991,1800,1700,1900\n1992,1850,1800,1700\n1993,1900,1990,1800\n"))
    assert (panel.time.tolist(), panel.values[0].tolist()) == ([1990, 1991, 1992, 1993], [1995, 2001, 2004])


def test_a_dataframe_with_years_across_is_refused():
    with pytest.raises(gm.InputError, match="transpose"):
        gm.fit_marss(pd.DataFrame(np.ones((12, 5)), columns=YEARS))


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("cp1250", "Počet jedinců|Hraboš polní|Křeček|Liczebność|Łoś|Żółw błotny|Zając|Őz|Číslo|Vrăbii|Množství|Kuća"),
        ("cp1254", "Sayı|Kuş sayısı|Yoğunluk|Balık|Tavşan|Ağırlık"),  # noqa: RUF001
        ("cp1252", "Käfer|Lièvre|Espèces|Œufs|Año niño|População|Densità|Rådyr|Ørret|Nº por m³|Größe|Forêt"),
        ("cp1251", "Численность|Волк серый"),
    ],
)
def test_names_keep_their_letters(file, page, names):
    names = names.split("|")
    assert [gm.read_counts(file(table(f"year,{name}"), page)).name for name in names] == names


@pytest.mark.parametrize("cell", ["AZ1048576", "XFD3", "XFD1048576", "A1048576"])
def test_a_stray_cell_is_named_and_left_out(tmp_path, cell):
    book = openpyxl.Workbook()
    for row in [("year", "count"), *zip(YEARS, COUNTS, strict=True)]:
        book.active.append(row)
    book.active[cell] = 7
    book.save(tmp_path / "voles.xlsx")
    counts = gm.read_counts(tmp_path / "voles.xlsx")
    assert counts.count.tolist() == COUNTS
    assert f"far from the table, in {cell}." in " ".join(counts.notes)


def open_document(path, third):
    def cell(kind, text, value=""):
        return f'<table:table-cell office:value-type="{kind}" {value}><text:p>{text}</text:p></table:table-cell>'

    gap = '<table:table-cell table:number-columns-repeated="16000"/>'
    counts = [cell("float", "1,5", 'office:value="1.5"'), "<table:table-cell/>", third, cell("string", "8")]
    rows = [cell("string", "date") + cell("string", "field<text:s/>voles") + gap]
    rows += [cell("date", "x", f'office:date-value="2020-01-0{k}"') + count for k, count in enumerate(counts, 1)]
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    body += f'<table:table-row table:number-rows-repeated="1000000">{gap}</table:table-row>'
    body += f"<table:table-row>{gap}{cell('string', 'x')}</table:table-row>"
    spaces = " ".join(f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table", "text"))
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr(
            "content.xml",
            f'<office:document-content {spaces}><office:body><office:spreadsheet><table:table table:name="Voles">'
            f"{body}</table:table></office:spreadsheet></office:body></office:document-content>",
        )
    return path


@pytest.mark.parametrize("stored", ['"string" office:string-value=""', '"float" office:value="0"'])
def test_an_error_in_an_open_document_is_not_a_missed_count(tmp_path, stored):
    cell = f"<table:table-cell office:value-type={stored}><text:p>#DIV/0!</text:p></table:table-cell>"
    with pytest.raises(gm.InputError, match="Row 4 has '#DIV/0!'"):
        gm.read_counts(path := open_document(tmp_path / "voles.ods", cell))
    counts = gm.read_counts(path, missing="#DIV/0!")
    np.testing.assert_array_equal(counts.count, [1.5, np.nan, np.nan, 8])
    assert (counts.name, counts.start_date) == ("field voles", "2020-01-01")


@pytest.mark.parametrize(("year", "is_named"), [(2203, True), (1003, True), (203, True), (2012, False)])
def test_a_mistyped_year_is_named(file, year, is_named):
    notes = " ".join(gm.read_counts(file(table("year,count").replace("2003", str(year)))).notes)
    assert (f"The time {year} in row 4 lies far from the rest" in notes) == is_named


def test_a_nearer_year_is_named_only_if_its_row_was_out_of_order():
    dates = pd.date_range("2021-01-04", periods=120, freq="7D").strftime("%Y-%m-%d").to_list()
    dates[30] = "2020" + dates[30][4:]
    assert "2020-08-02 in row 31 lies far" in gm.Counts(dates, np.ones(120)).notes[-1]
    assert "lies far" not in " ".join(gm.Counts(sorted(dates), np.ones(120)).notes)


def test_several_columns_share_their_rows(file):
    path = file("jar,Day,prey,Predator\nb,2,5,\nb,0,6,1\na,0,7,-2\n")
    for data in (path, pd.read_csv(path), pd.read_csv(path, index_col="jar")):
        found = read_series(data, ["prey", "predator", "hidden"], group="jar")
        assert list(found) == ["prey", "predator"]
        assert found["prey"].table().to_numpy().tolist() == [["b", 0, 6], ["b", 2, 5], ["a", 0, 7]]
        np.testing.assert_array_equal(found["predator"].count, [1, np.nan, -2])


def test_written_tables_have_dates_and_json_has_no_nan(tmp_path, capsys):
    dates = pd.date_range("2019-01-31", periods=30, freq="ME", tz="Europe/Oslo")
    fit = gm.fit_gompertz(gm.Counts(dates, np.random.default_rng(1).lognormal(5, 0.3, 30)))
    chart = dict(list(fit._charts().items())[:1])
    Output(tmp_path, as_json=True).destination("", "").deliver(fit, charts=chart, extra={"x": [np.nan, -np.inf]})
    assert json.loads(capsys.readouterr().out)["x"] == [None, None]
    written = pd.read_csv(tmp_path / "observations.csv")["date"].tolist()
    assert written == list(map(str, dates[-len(written) :]))


NAMES = [
    "year",
    "date",
    "day",
    "month",
    "count",
    "n",
    "site",
    "trap days",
    "X",
    "",
    "#",
    "Total",
    "2001",
    "ind/L",
    "(d)",
]
CELLS = ["0", "1", "2", "3", "1,5", "2.5", "-1", "1e400", "2001", "2002", "2003", "9999", "20240230", "1-2", "12:00"]
CELLS += ["", " ", "NA", "x", "#", "#N/A", "Total", '"', "é"]
CELLS += ["2024-01-31", "0100-01-01", "9998-12-31", "3/4/24", "2024-03-01T00:00+23:59", "2023/24"]


@settings(max_examples=250)
@given(
    st.lists(st.sampled_from(NAMES), max_size=4),
    st.lists(st.lists(st.sampled_from(CELLS), max_size=5), max_size=4),
    st.integers(0, 6),
    st.sampled_from([",", ";", "\t", " "]),
    st.sampled_from(["utf-8", "cp1252", "utf-16"]),
    st.sampled_from([{}, {"interval": 1}, {"group": "site"}, {"time": "year,month"}, {"date_order": "dmy"}]),
    st.randoms(use_true_random=False),
)
def test_any_small_file_gives_counts_or_one_plain_error(
    tmp_path_factory, header, mess, sound, mark, page, options, rng
):
    rows = [[str(2001 + k), *(str(rng.randrange(9)) for _ in header[1:])] for k in range(sound)]
    for row in mess:
        rows.insert(rng.randint(0, len(rows)), row)
    path = tmp_path_factory.getbasetemp() / "messy.csv"
    path.write_text("\n".join(map(mark.join, [header, *rows])), encoding=page)
    for read in (lambda: gm.read_counts(path, **options), lambda: read_panel(path).clock):
        try:
            counts = read()
        except gm.InputError:
            continue
        assert np.isfinite(counts.time).all()
        assert not (counts.count < 0).any()
        assert "Read messy.csv" in counts.notes[0]
