"""A few weighted lags stand for the gamma distribution."""

import numpy as np
import pytest

from gradmatch.dynamics.spread import spread_lags

SPREADS = np.array([0.001, 0.05, 0.3, 0.5, 0.8, 1.0])


@pytest.mark.parametrize(
    ("size", "fastest", "error"), [(5, 1, 0.03), (21, 2, 0.005), (100, 10, 0.002), (300, 30, 3e-4)]
)
def test_the_lags_have_the_gammas_laplace_transform(size, fastest, error):
    shares, _, weights = spread_lags(SPREADS, size)
    assert weights @ shares == pytest.approx(1, abs=1e-12)
    for s in np.outer([1j, 1, 1 + 1j], np.linspace(0, fastest, 31)).ravel():
        assert weights @ np.exp(-s * shares) == pytest.approx((1 + s * SPREADS**2) ** -(SPREADS**-2), abs=error)


@pytest.mark.parametrize("size", [5, 7, 300])
def test_the_derivatives_are_those_of_the_lags(size):
    above, below = (spread_lags(SPREADS + step, size)[0] for step in (1e-6, -1e-6))
    assert spread_lags(SPREADS, size)[1] == pytest.approx((above - below) / 2e-6, abs=1e-6)
    shares, slopes, weights = spread_lags(0.0, size)
    assert shares == pytest.approx(np.ones(size), abs=1e-14)
    assert weights @ slopes**2 == pytest.approx(1, abs=1e-6)
    assert spread_lags(SPREADS.reshape(2, 3), size)[0][:, 1, 0] == pytest.approx(spread_lags(0.5, size)[0])
