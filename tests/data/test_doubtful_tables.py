"""Slips in a table that must be named, and their innocent twins that must not."""

import numpy as np
import pandas as pd
import pytest

import gradmatch as gm
from gradmatch.data.covariates import covariate_warnings
from gradmatch.data.extinction import extinction_warnings

DAY = np.arange(40.0)
TEMP = (15 + 5 * np.sin(DAY / 3) + np.random.default_rng(1).normal(0, 0.5, 40)).round(1)


def of_covariate(values, time=DAY, group=None, counted=None, **settings):
    clock = gm.Counts(time, np.ones(len(time)), group=group)
    counted = np.ones(len(time), bool) if counted is None else counted
    return " ".join(covariate_warnings(clock, {"x": np.asarray(values, float)}, counted, **settings))


def changed(values, rows, new):
    return pd.Series(values, dtype=float).mask(np.isin(np.arange(len(values)), rows), new).to_numpy()


@pytest.mark.parametrize("row", [0, 17, 39])
@pytest.mark.parametrize(
    ("value", "kind"), [(155, "wild"), (-15.5, "wild"), (-999, "code"), (-99, "code"), (9999, "code"), (-99.9, "code")]
)
def test_a_wild_value_or_a_code_is_named_by_row_and_time(row, value, kind):
    said = of_covariate(changed(TEMP, [row], value))
    assert f"it is {value} at time {row} (row {row + 1})." in said
    assert kind in said


def test_wild_values_do_not_hide_each_other_or_behind_a_code():
    said = of_covariate(changed(changed(TEMP, [5, 6, 30], 10 * TEMP), range(10, 20), -999))
    assert all(f"(row {row})" in said for row in (6, 7, 31, 11))


def test_a_slip_is_found_among_values_that_are_coarsely_rounded():
    ph = [7.4, 7.5, 7.4, 7.6, 75, 7.5, 7.6, 7.4, 7.5, 7.5]
    assert "75 at time 4 (row 5)" in of_covariate(ph, DAY[:10])


def test_a_slip_is_found_in_a_constant_and_in_yearly_figures_that_are_repeated():
    assert "155 at time 7 (row 8)" in of_covariate(changed(np.full(40, 15.5), [7], 155))
    assert "155 at time 12 (row 13)" in of_covariate(np.repeat(changed(TEMP[:10], [3], 155), 4))


@pytest.mark.parametrize(
    ("values", "said"),
    [
        (changed(TEMP, range(8, 40), np.nan), "no value for 32 of the 40 counts, from 8 (row 9) to 39"),
        (changed(TEMP, range(10), np.nan), "no value for 10 of the 40 counts, from 0 (row 1) to 9"),
        (changed(TEMP, range(10, 25), np.nan), "no value for 15 of the 40 counts, from 10 (row 11) to 24"),
        (np.where(np.isin(DAY, [0, 3, 11, 12, 20, 27, 33, 39]), TEMP, np.nan), "only 8 of 40 counts"),
    ],
)
def test_counts_that_a_covariate_does_not_cover_are_named(values, said):
    assert said in of_covariate(values)


def test_only_the_group_that_is_not_covered_is_named():
    said = of_covariate(np.r_[TEMP, changed(TEMP, range(1, 40), np.nan)], np.tile(DAY, 2), np.repeat(["a", "b"], 40))
    assert "39 of the 40 counts of group 'b'" in said
    assert "'a'" not in said


CLEAN = {
    "temperature": TEMP,
    "one pulse": 50.0 * (DAY == 12),
    "pulses of many sizes": changed(np.zeros(40), [3, 11, 20, 33], DAY**2),
    "a pulse with its neighbours alone": changed(changed(DAY * np.nan, [0, 9, 11], 0), [10], 1),
    "rain": np.random.default_rng(1).gamma(0.3, 20, 40).round(),
    "humidity": np.minimum(TEMP + 80, 99).round(),
    "given once": changed(DAY * np.nan, [0], 100),
    "every third day": np.where(DAY % 3 == 0, 15 + 5 * np.sin(DAY / 6), np.nan),
}


@pytest.mark.parametrize("kind", CLEAN)
def test_an_ordinary_covariate_is_clean_however_many_rows_trace_it(kind):
    values, fine = CLEAN[kind], np.union1d(DAY, np.random.default_rng(1).uniform(0, 39, 200))
    given = ~np.isnan(values)
    assert of_covariate(values) == ""
    assert of_covariate(np.interp(fine, DAY[given], values[given]), fine, counted=fine % 1 == 0) == ""


def test_treatments_and_held_values_are_clean():
    assert of_covariate(np.repeat([0, 1, 10, 5000], 10), np.tile(DAY[:10], 4), np.repeat(list("abcd"), 10)) == ""
    sparse = changed(DAY * np.nan, [0, 4, 9, 15], TEMP)
    assert of_covariate(sparse, held=("x",)) == ""
    assert "no value for 24" in of_covariate(sparse)
    assert "no value for 4" in of_covariate(changed(sparse, [0], np.nan), held=("x",))


def of_times(time, group=None):
    return " ".join(gm.Counts(time, np.ones(len(time)), group=group)._warnings)


@pytest.mark.parametrize(
    ("time", "said"),
    [
        ([0, 2, 4, 6, 8, 10, 12, 23, 16, 18], "23 in row 8 comes after 12 and before 16"),
        ([18, 16, 23, 12, 10, 8, 6, 4, 2, 0], "23 in row 3 comes after 16 and before 12"),
        ([14.49, 15.02, 15.51, 16.02, 15.99, 17, 17.52], "15.99 in row 5 comes after 16.02 and before 17"),
        ([10, 12, 14, 16, 18, 20, 13], "13 in row 7 comes after 20"),
        ([50, 51, 52, 1, 2, 55, 56, 57, 58, 59, 60], "2 in row 5 comes after 52 and before 55"),
    ],
)
def test_a_time_out_of_order_is_named(time, said):
    assert said in of_times(time)
    assert said in of_times([*time, 1, 2], ["a"] * len(time) + ["b"] * 2)


@pytest.mark.parametrize(
    "time",
    [DAY[::-1], np.random.default_rng(1).permutation(DAY), np.roll(DAY, 15), [0, 1, 3, 2, 4, 5], [0, 1, 3, 4, 5, 2]],
)
def test_rows_that_are_only_unsorted_are_clean(time):
    assert of_times(time) == ""


def test_a_warning_about_the_rows_is_saved():
    counts = gm.Counts([0, 2, 4, 61, 8, 10, 12], np.ones(7))
    assert "row 4" in gm.Counts._from_record(counts._to_record())._warnings[0]


@pytest.mark.parametrize(
    "pair",
    [
        ("north", "North"),
        ("north", "north "),
        ("Long Wood", "Long  wood"),
        ("Sävar", "Savar"),
        ("jar 1", "jar01"),
        ("control", "contorl"),
        ("control", "controll"),
        ("meadow", "meadou"),
    ],
)
def test_two_spellings_of_a_label_are_named(pair):
    said = of_times(DAY, np.repeat(pair, 20))
    assert all(repr(label) in said for label in pair)
    assert "(from row 21)" in said


@pytest.mark.parametrize("pair", [("east", "west"), ("siteA", "siteB"), ("jar1", "jar11"), ("N+", "N-"), ("1.1", "11")])
def test_labels_that_differ_on_purpose_are_clean(pair):
    assert of_times(DAY, np.repeat(pair, 20)) == ""


@pytest.mark.parametrize("pair", [("Mill", "Hill"), ("Aa", "AA")])
def test_labels_that_were_counted_side_by_side_are_two(pair):
    assert of_times(np.tile(DAY, 2), np.repeat(pair, 40)) == ""


def test_rows_that_a_choice_misses_by_their_spelling_are_named(tmp_path):
    pd.DataFrame({"site": np.repeat(["Sävar", "savar"], 20), "day": DAY, "count": 5}).to_csv(
        tmp_path / "a", index=False
    )
    assert "'savar' (from row 22) were left out" in gm.read_counts(tmp_path / "a", where={"site": "Sävar"})._warnings[0]


@pytest.mark.parametrize(("name", "apart", "is_named"), [("site", 1, True), ("bank", 4, True), ("bank", 1, False)])
def test_series_that_interleave_are_a_forgotten_group(tmp_path, name, apart, is_named):
    table = pd.DataFrame({name: ["left", "right"] * 20, "day": DAY, "count": TEMP * np.tile([1, apart], 20)})
    table.to_csv(tmp_path / "a.csv", index=False)
    assert (f"told apart by {name!r}" in " ".join(gm.read_counts(tmp_path / "a.csv")._warnings)) == is_named


@pytest.mark.parametrize(
    ("count", "said"),
    [
        ([900] * 20 + [0] * 20, "last 20 times, from 20 on"),
        ([9, 8, 8, 5, 6, 4, 2, 0, 1, 1] + [0] * 8, "last 8 times, from 10 on"),
        (([50] * 5 + [0] * 5) * 4, ""),
        ([1, 0, 2, 0, 0, 1, 1, 0, 1, 0, 0, 0], ""),
        ([0] * 12, ""),
    ],
)
def test_an_extinction_is_told_from_a_winter_and_from_rarity(count, said):
    found = " ".join(extinction_warnings(gm.Counts(range(len(count)), count), ""))
    assert said in found if said else not found
