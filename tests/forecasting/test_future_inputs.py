"""What is assumed about the future is matched by group and by time, and acts in full."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import gradmatch as gm
from gradmatch.forecasting.forecaster import Forecaster, Origin
from gradmatch.forecasting.future import SamplePaths, futures

SITES = gm.Counts(np.tile(np.arange(2010, 2020), 2), np.ones(20), group=np.repeat(["north", "south"], 10))
COMING = pd.DataFrame({"site": ["south", "north"] * 2, "year": [2021, 2021, 2020, 2020], "heat": [4.0, 2, 3, 1]})
BY_SITE = {site: rows.set_index("year")["heat"] for site, rows in COMING.groupby("site")}
WEEKS = gm.Counts(np.arange(0, 141, 7), np.ones(21))


@dataclass
class Echo(Forecaster):
    """Its forecast is its covariate plus its stocking."""

    counts: gm.Counts
    held: tuple = ()

    def _forecast_origin(self):
        return Origin({"N": self.counts}, covariates=("heat",), held=self.held, paths=1)

    def _sample_paths(self, future, paths, random):
        return SamplePaths(*np.tile(future.covariates["heat"] + future.stocking[:, 0], (2, paths, 1)))


def forecast(counts, steps, covariates, **others):
    return Echo(counts).forecast(steps, covariates=covariates, **others)["forecast"].tolist()


@pytest.mark.parametrize(
    "given",
    [
        COMING,
        COMING.rename(columns={"site": "where", "year": "census"}).assign(note="warm", N=np.nan),
        COMING.set_index(["site", "year"]),
        COMING.set_index(["year", "site"])["heat"].rename_axis([None, None]),
        COMING.set_index("year"),
        COMING.to_dict("list"),
        {"heat": COMING},
        {"heat": COMING.pivot(index="year", columns="site", values="heat")},
        {"heat": BY_SITE},
        BY_SITE,
        {"south": {"heat": [3, 4]}, "north": {"heat": [1, 2]}},
        dict(list(COMING.groupby("site"))),
        pd.concat([COMING, COMING, COMING.assign(site="east", heat=9)]),
    ],
)
def test_values_are_matched_by_group_and_time(given):
    assert forecast(SITES, 2, given) == [1, 2, 3, 4]


def test_stocking_is_matched_in_the_same_way_and_every_group_is_recorded():
    for given in (COMING.rename(columns={"heat": "N"}), COMING.rename(columns={"heat": "stocking"}), BY_SITE):
        assert forecast(SITES, 2, 0, stocking=given) == [1, 2, 3, 4]
    projection = Echo(SITES).project(2, covariates=COMING)
    assert [each["covariates"]["heat"]["values"] for each in projection.settings["assumed"]] == [[1, 2], [3, 4]]
    assert projection.settings["covariates"] == {"heat": [3, 4]}
    assert "1 to 4" in str(projection.summary())


def test_groups_that_are_numbers_are_not_mistaken_for_times():
    jars = gm.Counts(np.tile([-1, 0], 2), np.ones(4), group=[1, 1, 2, 2])
    table = pd.DataFrame({"day": [1, 2, 1, 2], "flask": [2, 2, 1, 1], "heat": [3, 4, 1, 2]})
    assert forecast(jars, 2, table) == [1, 2, 3, 4]


@pytest.mark.parametrize(
    "written", [lambda d: d, lambda d: d.astype(str), lambda d: d.date, lambda d: d.to_period("D")]
)
@pytest.mark.parametrize("zone", [None, "Pacific/Auckland"])
def test_dates_are_matched_however_they_are_written(written, zone):
    counts = gm.Counts(pd.date_range("2024-03-01", periods=5, freq="7D", tz=zone), np.ones(5))
    dates = pd.date_range("2024-04-01", "2024-04-30")[::-1]
    assert forecast(counts, 2, pd.DataFrame({"visit": written(dates), "heat": dates.day})) == [5, 12]


@pytest.mark.parametrize(
    ("steps", "given", "message"),
    [
        (4, COMING, "cover the forecast in group 'north', from 2020 to 2023"),
        (2, COMING[COMING["site"] == "north"], "Group 'south' has no future values"),
        (2, COMING.assign(site=COMING["site"].str.title()), "Group 'north' has no future values"),
        (2, {"heat": {"north": 1}}, "Group 'south' has no future values"),
        (2, COMING.drop(columns="site"), "different values for the time 2020"),
        (2, pd.Series([1, 2], [2019, 2020]), "cover the forecast"),
        (2, {"year": [2030, 2031], "heat": [1, 2]}, "cover the forecast"),
        (2, pd.DataFrame({"date": ["2020-01-01", "2021-01-01"], "heat": [1, 2]}), "same kind of times"),
    ],
)
def test_values_that_do_not_serve_are_refused_by_their_cause(steps, given, message):
    with pytest.raises(gm.InputError, match=message):
        forecast(SITES, steps, given)


def test_rows_with_no_times_go_by_position():
    assert forecast(WEEKS, 2, pd.DataFrame({"heat": [5, 6], "degree days": [900, 950]}, [21, 22])) == [5, 6]


def test_a_held_value_covers_one_more_of_its_own_intervals():
    counts = gm.Counts(pd.date_range("2022-01-01", "2022-12-01", freq="MS"), np.ones(12))
    heat = pd.Series([1.0, 2.0], pd.to_datetime(["2023", "2024"]))
    assert Echo(counts, ("heat",)).forecast(25, covariates=heat)["forecast"].tolist() == [1] * 12 + [2] * 13
    for held, steps in ((("heat",), 26), ((), 14)):
        with pytest.raises(gm.InputError, match="cover the forecast"):
            Echo(counts, held).forecast(steps, covariates=heat)


@pytest.mark.parametrize("every", [1, 2])
def test_values_between_the_forecasts_times_are_kept(every):
    day = pd.Index(np.arange(140, 155, every), name="day")
    pulse = pd.Series(1.0 * (day == 146), day)
    (future,) = futures(Echo(WEEKS)._forecast_origin(), 2, pulse, 0, pulse)
    np.testing.assert_array_equal(future.courses["heat"], [day, pulse])
    assert 7 * future.stocking[:, 0] == pytest.approx([every, 0])


def steady(seed=1, length=150):
    random, x = np.random.default_rng(seed), [0.0]
    for _ in range(length - 1):
        x.append(0.8 * x[-1] + random.normal(0, 0.02))
    return 1000 * np.exp(x)


@pytest.mark.parametrize("day", [1, 6])
def test_a_days_harvest_between_weekly_counts_is_partly_made_up_by_the_next(day):
    fit = gm.fit_gompertz(gm.Counts(7 * np.arange(-1499, 1), steady(length=1500)))
    days = pd.Index(np.arange(8), name="day")
    taken, left = (fit.project(1, seed=1, harvest=pd.Series(h * (days == day), days)).sizes for h in (1.0, 0.0))
    expected = -np.exp(-fit.params["r"] * (7.5 - day))
    assert np.log(taken).mean(axis=None) - np.log(left).mean(axis=None) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(("fit", "options"), [(gm.fit_ricker, {"step": 7}), (gm.fit_log_arma, {"order": (1, 0)})])
def test_a_model_in_steps_takes_all_the_harvest_and_stocking_of_a_step_in_their_order(fit, options):
    found, days = fit(gm.Counts(7 * np.arange(-149, 1), steady()), **options), pd.Index(np.arange(8), name="day")
    rates = {"harvest": pd.Series(0.5 * (days == 2), days), "stocking": pd.Series(300.0 * (days == 4), days)}
    left = found.project(1, seed=1, paths=50).sizes
    np.testing.assert_allclose(found.project(1, seed=1, paths=50, **rates).sizes, left * np.exp(-0.5) + 300)


@pytest.mark.parametrize(
    ("made", "rows", "expected"),
    [
        (np.arange(0, 141, 7), np.arange(141), [147, 154, 161]),
        (np.arange(0, 141, 7), np.arange(-3, 146), [147, 154, 161]),
        (np.arange(0, 141, 7), np.r_[0:141:7, 71:140], [147, 154, 161]),
        (np.r_[0:71:7, 84:134:14], np.arange(0, 141, 7), [147, 154, 161]),
        (np.r_[0:8, 10:30:2], np.arange(30), [30, 31, 32]),
    ],
)
def test_a_step_is_the_time_between_counts_and_missed_ones_keep_their_place(made, rows, expected):
    rows = np.unique(rows)
    counts = gm.Counts(rows, np.where(np.isin(rows, made), 1, np.nan))
    assert Echo(counts).forecast(3, covariates=0)["time"].tolist() == expected


@pytest.mark.parametrize("calendar", ["ME", "B", "W-FRI", "SMS"])
def test_daily_rows_leave_a_calendar_as_it_is(calendar):
    visits = pd.date_range("2021-01-01", periods=44, freq=calendar, tz="Europe/Oslo")
    days = pd.date_range(visits[0], visits[35])
    counts = gm.Counts(days, np.where(days.isin(visits), 1, np.nan))
    assert Echo(counts).forecast(8, covariates=0)["time"].tolist() == visits[36:].tolist()


def test_marss_forecasts_the_sampling_times_and_takes_the_covariates_of_every_row():
    random, day = np.random.default_rng(1), pd.Index(np.arange(155), name="day")
    heat = pd.DataFrame({"heat": random.normal(size=155)}, day)
    y = (0.5 * heat["heat"].cumsum() + random.normal(0, 0.01, 155)).rename("y")
    model = {"B": "identity", "U": "zero", "C": "unconstrained", "Q": [[1e-6]], "R": [[1e-4]]}
    fit = gm.fit_marss(y.where(day % 7 == 0)[:141], model, covariates=heat[:141], seed=1, workers=1)
    for coming in (heat, heat[141:].to_numpy(), heat.rename_axis("census").reset_index()[::-1].reset_index(drop=True)):
        table = fit.forecast(2, covariates=coming)
        assert table["time"].tolist() == [147, 154]
        assert table["forecast"].tolist() == pytest.approx(y[[147, 154]].tolist(), abs=0.05)
    assert np.diff(fit.forecast(2, covariates=[0, 1])["forecast"]) == pytest.approx(3.5, abs=0.05)


def test_a_binned_fit_reads_the_times_of_a_table():
    heat = pd.Series(np.sin(np.arange(80) / 4), name="heat")
    size = np.random.default_rng(1).poisson(20 * np.exp(0.3 * heat.cumsum() - 1))
    fit = gm.fit_binned(1 + np.searchsorted([5, 20, 50], size), heat.to_frame(), upper_bounds=[5, 20, 50, 1000])
    expected = fit.predict([1.0, 0.0], time=[85, 90])
    pd.testing.assert_frame_equal(fit.predict(pd.DataFrame({"day": [90, 85], "heat": [0.0, 1.0]})), expected)
