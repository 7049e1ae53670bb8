"""Model and study files that have been through a word processor, or saved on Windows."""

import tomllib

import pytest

import gradmatch as gm
from gradmatch.core.typography import plain_formula
from gradmatch.data.files.toml import read_toml
from gradmatch.likelihood.marss.model.entries import linear
from gradmatch.systems.language.model_file import model_tables

from helpers import community

GOOD = """# prédateur, "big"
title = "Ann\u2019s pond \u2013 été"
[equations]
N = "r * N"
[parameters]
r = { lower = -1, names = ['a', 'b'] }
"""
CURLY = GOOD.replace('"r * N"', "\u201cr * N\u201d").replace("'a', 'b'", "\u2018a\u2019, \u2018b\u2019")
TYPED = {
    "curly quotes": CURLY,
    "one curly quote": GOOD.replace('N"', "N\u201d"),
    "German quotes": GOOD.replace('"r * N"', "\u201er * N\u201c"),
    "no-break spaces": GOOD.replace(" =", "\u00a0="),
    "a dash for minus": GOOD.replace("-1", "\u20131"),
    "line ends": GOOD.replace("\n", "\r"),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("fault", TYPED)
def test_a_typed_file_says_what_the_plain_one_does(tmp_path, fault, encoding):
    (tmp_path / "model.toml").write_bytes(TYPED[fault].encode(encoding))
    assert read_toml(tmp_path / "model.toml") == tomllib.loads(GOOD)


def test_model_text_is_read_in_the_same_way():
    assert model_tables("\ufeff" + CURLY) == tomllib.loads(GOOD)


@pytest.mark.parametrize("read", [gm.read_study, model_tables, lambda path: gm.fit_marss(community([[0.5]], 9), path)])
@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[equations]\nN = r * N\n", r"Line 2 is:\n    N = r \* N\nA formula or a word needs quotes"),
        ("[equations]\nN = 2 * N", "needs quotes"),
        ('[equations]\nN = "r * N\nP = "P"\n', "Line 2 is:\n.*\nA quotation mark has no partner"),
        ("a = 1\n\u2022 b = 2\n", r"Line 2 is:\n.*\n.*U\+2022, bullet"),
        ("r = { lower = 0,5 }\n", "decimals with a point"),
        ('fit = "C:\\data\\fit.json"\n', "in place of each backslash"),
        ("lièvre = 1\n", "with grave.*in quotes"),
        ("PK\x03\x04 and so on", "is a Word document"),
        ("{\\rtf1\\ansi [equations]}", "is a rich text"),
    ],
)
def test_what_cannot_be_read_is_shown_and_named(tmp_path, read, content, message):
    (tmp_path / "model.toml").write_bytes(content.encode())
    with pytest.raises(gm.InputError, match=message):
        read(tmp_path / "model.toml")


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("r\u00a0\u00d7 N \u2212 N \u00f7 K \u2013 a\u00b7N", "r * N - N / K - a*N"),
        ("N\u00b2 + (N)\u00b3 + 2\u00d710\u207b\u00b3", "N^(2) + (N)^(3) + 2*10^(-3)"),
        ("`a \u2013 b` * per_m\u00b2", "`a \u2013 b` * per_m\u00b2"),  # names
        ("0\u00b75 * \u00adN", "0\u00b75 * \u00adN"),  # a decimal point or a product? A minus or nothing?
    ],
)
def test_a_formula_is_made_plain_only_where_its_meaning_is_sure(typed, plain):
    assert plain_formula(typed, {"N"}) == plain


def test_the_entries_and_words_of_a_marss_model():
    assert linear("1 \u2212 2\u00d7p") == {"": 1, "p": -2}
    y = community([[0.5]], 9)
    with pytest.raises(gm.InputError, match="middle dot"):
        gm.fit_marss(y, {"B": [["0\u00b75"]]})
    with pytest.raises(gm.InputError, match="no-break space"):
        gm.fit_marss(y, {"Q": "diagonal\u00a0and equal"})
