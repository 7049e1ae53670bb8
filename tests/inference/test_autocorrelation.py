import numpy as np
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.stattools import acf

from gradmatch.inference.autocorrelation import autocorrelation, correlogram, serial_correlation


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
