import re
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.tsa.arima_process import arma_generate_sample

import gradmatch as gm
from gradmatch.forecasting.forecaster import Forecaster, Origin
from gradmatch.forecasting.future import SamplePaths

COLUMNS = ["forecast", "lower", "upper"]


def logs(length, ar=(1, -0.7), ma=(1,), seed=1):
    return 5 + arma_generate_sample(ar, ma, length, 0.2, np.random.default_rng(seed).standard_normal, burnin=50)


def ricker_series(length, season=0.0):
    random, x = np.random.default_rng(1), [300.0]
    for t in range(1, length):
        x.append(x[-1] * np.exp(0.8 * (1 - x[-1] / 300) + season * np.sin(t * np.pi / 6) + random.normal(0, 0.1)))
    return np.array(x)


def test_log_arma_matches_statsmodels_after_missed_counts():
    y = logs(600, (1, -1.2, 0.5), (1, 0.4))
    y[[100, 596, 599]] = np.nan
    theirs = sm.tsa.ARIMA(y, order=(2, 0, 1)).fit().get_forecast(6)
    table = gm.fit_log_arma(gm.Counts(2 * np.arange(600), np.exp(y)), order=(2, 1), restarts=0).forecast(
        6, level=0.8, seed=1
    )
    assert table["time"].tolist() == list(range(1200, 1212, 2))
    np.testing.assert_allclose(
        np.log(table[COLUMNS]), np.c_[theirs.predicted_mean, theirs.conf_int(alpha=0.2)], atol=0.04
    )


def test_a_short_series_gets_the_prediction_interval_of_a_normal_sample():
    y = logs(8, (1,))
    table = gm.fit_log_arma(gm.Counts(np.arange(8), np.exp(y)), order=(0, 0)).forecast(1, seed=1)
    expected = stats.t.interval(0.95, 7, y.mean(), y.std(ddof=1) * np.sqrt(1 + 1 / 8))
    np.testing.assert_allclose(np.log(table[["lower", "upper"]].iloc[0]), expected, atol=0.025)


def test_gompertz_separates_sizes_from_counts_and_a_harvest_lowers_its_equilibrium():
    y = logs(800) + np.random.default_rng(2).normal(0, 0.2, 800)
    fit = gm.fit_gompertz(gm.Counts(np.arange(800) / 2, np.exp(y)))
    (r, size, sigma, error), far = fit.params, fit.project(25, seed=1, harvest=0.3)
    assert np.log(far.sizes.iloc[-1]).median() == pytest.approx(np.log(size) - 0.3 / r, abs=0.03)
    assert np.log(far.counts / far.sizes).iloc[-1].std() == pytest.approx(error, rel=0.06)
    assert np.log(fit.project(25, seed=1).sizes.iloc[-1]).std() == pytest.approx(sigma / np.sqrt(2 * r), rel=0.06)


def test_whole_counts_with_zeros_are_forecast_by_the_chances_that_were_fitted():
    count = np.floor(np.exp(3 * (logs(400) - 5)))
    fit = gm.fit_log_arma(gm.Counts(np.arange(400), count), order=(1, 0))
    zeros = np.exp(fit._score(gm.Counts(np.arange(402), [*count, 0, 0]), 399)[0])
    assert (fit.project(2, seed=1).counts == 0).all().mean() == pytest.approx(zeros, abs=0.015)


@pytest.mark.parametrize("own", [{}, {"growth": lambda x, a, b: a + float(b) * x, "start": {"a": 1, "b": -0.01}}])
def test_ricker_gets_the_prediction_interval_of_its_regression(own):
    x, angle = ricker_series(30, season=0.3), np.arange(1, 31) * np.pi / 6
    design = np.c_[np.ones(30), x, np.sin(angle), np.cos(angle)]
    ols = sm.OLS(np.diff(np.log(x)), design[:-1]).fit()
    theirs = ols.get_prediction(design[-1:])
    # The Ricker's own growth is also corrected for Kendall's bias in the slope of an autoregression.
    shift = 0 if own else (4 + 3 * ols.params[1] * x.mean()) / 29 * (x[-1] / x.mean() - 1)
    table = gm.fit_ricker(gm.Counts(np.arange(30), x), step=1, period=12, harmonics=1, **own).forecast(1, seed=1)
    np.testing.assert_allclose(
        np.log(table[COLUMNS] / x[-1]) - shift, np.c_[theirs.predicted_mean, theirs.conf_int(obs=True)], atol=0.012
    )


def test_ricker_starts_from_below_the_detection_limit():
    x = ricker_series(100)
    x[-1] = 200
    fit = gm.fit_ricker(gm.Counts(np.arange(100), x * (x > 260)), step=1, zeros="below", detection_limit=260)
    counts = fit.project(1, seed=1).counts.to_numpy()
    chance = np.exp(fit._score(gm.Counts(np.arange(101), [*x * (x > 260), 0]), 99)[0])
    assert np.mean(counts == 0) == pytest.approx(chance, abs=0.025)


@pytest.mark.parametrize(
    ("fit", "options"),
    [(gm.fit_log_arma, {"order": (1, 0)}), (gm.fit_gompertz, {}), (gm.fit_ricker, {"step": "month"})],
)
def test_month_ends_go_on_and_a_saved_fit_forecasts_the_same(fit, options, tmp_path):
    result = fit(pd.Series(ricker_series(37), pd.date_range("2019-01-31", periods=37, freq="ME")), **options)
    table = result.forecast(3, seed=1)
    assert table["time"].astype(str).tolist() == ["2022-02-28", "2022-03-31", "2022-04-30"]
    pd.testing.assert_frame_equal(gm.load(result.save(tmp_path / "fit.json")).forecast(3, seed=1), table)


class Walks(Forecaster):
    """Two series in two groups, which move by `heat` and a fair coin at each step."""

    def _forecast_origin(self):
        dates = np.tile(pd.date_range("2020-01-01", periods=4, freq="MS"), 2)
        counts = gm.Counts(dates, np.full(8, 10), group=list("aaaabbbb"))
        return Origin({"prey": counts, "predator": counts}, covariates=("heat",))

    def _sample_paths(self, future, paths, random):
        moves = random.choice([-1, 1], (paths, len(future.time), 2)) + future.covariates["heat"][:, None]
        sizes = (10 if future.group == "a" else 50) + np.cumsum(moves + future.stocking, axis=1)
        return SamplePaths(sizes, 2 * sizes)


def test_the_chance_of_falling_below_counts_paths_that_recover(tmp_path):
    projection = Walks().project(4, seed=1, covariates={"heat": 0})
    chances = [projection.chance_below(10, by=by, series="prey", group="a") for by in ("2020-06-15", None)]
    assert chances == pytest.approx([1 / 2, 5 / 8], abs=0.015)
    small = Walks().project(4, paths=20, seed=1, covariates={"heat": 0})
    loaded = gm.load(small.save(tmp_path / "paths.json"))
    assert (loaded.summary(), len(loaded.plot().axes)) == (small.summary(), 4)
    assert loaded.sizes.equals(small.sizes)


def test_a_long_summary_shows_the_same_dates_of_every_series():
    projection = Walks().project(21, paths=20, seed=1, covariates={"heat": 0})
    dates = Counter(re.findall(r"\d{4}-\d\d-\d\d", str(projection.summary())))
    assert set(dates.values()) == {4}
    assert (min(dates), max(dates), len(dates)) == ("2020-05-01", "2022-01-01", 7)


def test_covariates_are_matched_by_date_and_rates_by_series():
    heat = pd.Series(100.0 * np.arange(12), pd.date_range("2020-01-01", periods=12, freq="MS"))
    table = Walks().forecast(2, seed=1, covariates={"heat": heat[::-1]}, stocking={"predator": [5, 0]})
    uppers = table.set_index(["group", "series"]).sort_index().loc["b", "upper"] / 2
    assert (uppers["prey"].tolist(), uppers["predator"].tolist()) == ([451, 952], [456, 957])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": None}, "future values of heat"),
        ({"covariates": [1, 2]}, "each of the 3 steps"),
        ({"covariates": pd.Series(1.0, pd.date_range("2020-05-01", periods=9))}, "cover the forecast"),
        ({"harvest": 0.1}, "which series"),
        ({"harvest": {"prey": -1}}, "negative"),
        ({"paths": 10**9}, "memory"),
    ],
)
def test_what_cannot_be_assumed_is_named(options, message):
    with pytest.raises(gm.InputError, match=message):
        Walks().project(3, **{"covariates": 0} | options)


def test_xia_and_tongs_map_is_forecast_as_its_true_parameters_would_be():
    def continued(x, noise):
        for each in noise:
            x = [*x, 8 * x[-3] * np.exp(-x[-3] / 300) + 0.5 * x[-1] + each]
        return np.array(np.broadcast_arrays(*x))

    random = np.random.default_rng(1)
    count = continued([200.0, 300, 400], random.normal(0, 20, 1000))
    true = continued(list(count[:-1]), random.normal(0, 20, (6, 4000)))[-5:]
    count[-1] = np.nan
    table = gm.fit_xia_tong(gm.Counts(np.arange(1003), count), delay=3).forecast(5, level=0.8, seed=1)
    np.testing.assert_allclose(table[COLUMNS], np.quantile(true, [0.5, 0.1, 0.9], axis=1).T, atol=10)
