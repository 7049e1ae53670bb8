import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter
from statsmodels.tsa.stattools import acf

import gradmatch as gm
from gradmatch.inference.autocorrelation import (
    autocorrelation,
    autoregression,
    correlogram,
    ljung_box,
    serial_correlation,
)


@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_autocorrelations_agree_with_statsmodels(missing):
    random = np.random.default_rng(1)
    values = 5 + lfilter([1], [1, -0.7], random.normal(size=200))
    values[1:-1][random.random(198) < missing] = np.nan
    time, seen = 2.0 * np.arange(200), ~np.isnan(values)
    by_pairs = acf(values, adjusted=True, nlags=8, missing="conservative")
    assert autocorrelation(time[seen], values[seen], 2.0, 8) == pytest.approx(by_pairs[1:])
    assert correlogram(time[seen], values[seen], 2.0)[:9] == pytest.approx(by_pairs)
    textbook = acf(values, nlags=3, missing="conservative")
    assert [serial_correlation(values - np.nanmean(values), lag) for lag in (1, 2, 3)] == pytest.approx(textbook[1:])


def test_an_autoregression_is_a_linear_filter():
    pushes = np.random.default_rng(1).normal(size=(30, 2))
    assert autoregression(pushes, 0.7) == pytest.approx(lfilter([1], [1, -0.7], pushes, axis=0))


def test_the_ljung_box_test_closes_gaps_and_allows_for_coefficients():
    values = np.random.default_rng(2).normal(size=40)
    correlations, p = ljung_box(np.insert(values, [3, 20], np.nan), coefficients=2)
    centred, lags = values - values.mean(), np.arange(1, 9)
    expected = np.correlate(centred, centred, "full")[39 + lags] / (centred @ centred)
    assert correlations == pytest.approx(expected)
    assert p == pytest.approx(stats.chi2.sf(40 * 42 * np.sum(expected**2 / (40 - lags)), 8 - 2))


@pytest.fixture
def cycling():
    return 5 + lfilter([1], [1, -1.2, 0.7], np.random.default_rng(3).normal(0, 0.2, 150))


def test_too_low_an_order_of_log_arma_leaves_a_pattern(cycling):
    counts = gm.Counts(np.arange(150), np.exp(cycling))
    captions = [gm.fit_log_arma(counts, order=(p, 0))._charts()["autocorrelation"]().caption for p in (1, 2)]
    low, right = (float(caption.split("p = ")[1].split(". ")[0]) for caption in captions)
    assert low < 1e-6 < 0.05 < right
    assert "autocorrelation" not in gm.fit_gompertz(gm.Counts(np.arange(19), np.exp(cycling[:19])))._charts()


def test_marss_names_the_series_whose_innovations_have_a_pattern(cycling):
    walk = np.random.default_rng(4).normal(0, 0.2, 150).cumsum()
    fit = gm.fit_marss({"walk": walk, "cycle": cycling}, {"R": "zero"}, starts=1)
    caption = fit._charts()["innovation_residuals"]().caption
    assert "autocorrelation in cycle (p =" in caption
    assert "walk" not in caption
