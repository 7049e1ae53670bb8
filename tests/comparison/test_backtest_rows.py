"""A backtest goes by the times of the counts, whatever other rows and groups the table has."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import gradmatch as gm
from gradmatch.forecasting.forecaster import Forecaster, Origin
from gradmatch.forecasting.future import SamplePaths

NOISE = np.random.default_rng(1).lognormal(7, 0.3, 400).round()
DECAY = {"equations": {"N": "-a * N * spray"}, "parameters": {"a": {}}, "process": {"N": {"sd": 0}}}
QUICK = {"horizon": 2, "origins": 2, "seed": 1, "workers": 1}


@pytest.mark.parametrize("model", ["gompertz", "ricker", "marss"])  # ARMA is laid on its grid as Gompertz's model is
def test_rows_between_the_counts_change_nothing(model):
    day = np.arange(172)
    count = np.where(day % 7 == 0, NOISE[:172], np.nan)
    daily, weekly = (
        gm.backtest(gm.Counts(day[rows], count[rows]), models=[model], **QUICK | {"origins": 1})
        for rows in (day, day[::7])
    )
    assert not daily._trials.failed.any()
    assert daily.forecast()["time"].tolist() == [175, 182]
    pd.testing.assert_frame_equal(daily.forecasts(), weekly.forecasts())


@cache
def alone_by(model):
    return gm.backtest(gm.Counts(np.arange(24), NOISE[:24]), models=[model], **QUICK | {"origins": [21]}).forecasts()


@pytest.mark.parametrize(
    ("model", "counted"),
    [("arma", slice(0, 3)), ("arma", slice(-6, None)), ("marss", slice(-3, None)), ("marss", slice(0, 5))],
)
def test_one_short_site_costs_the_others_nothing(model, counted):
    year, short = np.arange(24), np.full(24, np.nan)
    short[counted] = NOISE[100:124][counted]
    both = gm.Counts([*year, *year], [*NOISE[:24], *short], group=np.repeat(["long", "short"], 24))
    found = gm.backtest(both, models=[model], **QUICK | {"origins": [21]})
    assert not found._trials.failed.any()
    rows = found.forecasts().query("group == 'long'")
    assert rows["forecast"].tolist()[:2] == pytest.approx(alone_by(model)["forecast"].tolist()[:2], rel=0.05)
    assert any("left out: short" in text for text in found.warnings) == (np.sum(short > 0) == 3)


class Sum(Forecaster):
    """Forecasts the total of the covariate's values since the last row."""

    def __init__(self, table):
        self.counts = gm.Counts(table["time"], table["N"], group=table["group"])

    def _forecast_origin(self):
        return Origin({"N": self.counts}, covariates=("spray",))

    def _sample_paths(self, future, paths, random):
        at, values = future.courses["spray"]
        return SamplePaths(
            *np.tile([values[(future.start < at) & (at <= end)].sum() for end in future.time], (2, paths, 1))
        )


def test_every_groups_covariates_are_passed_on_in_full_and_leading_rows_reach_the_fit():
    day, pasts = np.arange(-3, 85), []
    sites = [
        pd.DataFrame({"site": site, "day": day, "N": np.where(day % 7, np.nan, 5), "spray": dose * (day == 73)})
        for site, dose in (("a", 1.0), ("b", 2.0))
    ]
    extra = {"sum": lambda past: pasts.append(past) or Sum(past)}
    found = gm.backtest(
        pd.concat(sites), system=DECAY, group="site", models=[], extra=extra, **QUICK | {"origins": [63]}
    )
    assert found.forecasts().query("model == 'sum'")["forecast"].tolist() == [0, 1, 0, 2]
    assert pasts[0]["time"].tolist() == [*range(-3, 64)] * 2


@pytest.mark.parametrize("stamped", [lambda dates: dates, lambda dates: [date.isoformat() for date in dates]])
@pytest.mark.parametrize("written", [lambda dates: dates, lambda dates: list(dates.strftime("%Y-%m-%d"))])
def test_origins_on_both_sides_of_a_change_of_the_clocks(stamped, written):
    dates = pd.date_range("2024-03-10", periods=30, tz="Europe/Prague")
    asked = {"origins": written(dates[[15, 20, 25]]), "models": ["gompertz"]}
    rows = gm.backtest(gm.Counts(stamped(dates), NOISE[:30]), **QUICK | asked).forecasts().query("model == 'stacked'")
    assert rows["origin"].tolist() == dates[[15, 15, 20, 20, 25, 25]].tolist()
    assert rows["count"].tolist() == NOISE[[16, 17, 21, 22, 26, 27]].tolist()


def test_groups_that_are_counted_on_different_days_are_scored_at_every_horizon():
    week = 7 * np.arange(20)
    counts = gm.Counts([*week, *week + 2, *week + 4], NOISE[:60], group=np.repeat(list("abc"), 20))
    table = gm.backtest(counts, models=["gompertz"], **QUICK | {"origins": 1, "horizon": 3}).table()
    assert table["n"].tolist() == [3] * 9


def test_replicate_counts_are_all_fitted_and_one_of_each_time_is_scored():
    day, pasts = np.repeat(np.arange(12), 3), []
    table = pd.DataFrame({"day": day, "N": 100 * day + np.tile([3, 1, 2], 12), "spray": 0.0})
    extra = {"first": lambda past: pasts.append(past) or gm.fit_gompertz(past.groupby("time")["N"].first())}
    found = gm.backtest(table, system=DECAY, models=[], extra=extra, **QUICK | {"origins": [8], "horizon": 3})
    assert len(pasts[0]) == 27
    assert found.forecasts().query("model == 'first'")["count"].tolist() == [901, 1002, 1103]
    assert found.forecast()["time"].tolist() == [12, 13, 14]
