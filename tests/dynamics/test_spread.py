"""A few weighted lags stand for the gamma distribution."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gradmatch as gm
from gradmatch.dynamics.spread import spread_lags
from gradmatch.dynamics.stability import leading_spread_roots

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


@pytest.mark.parametrize("stages", [2, 3, 4, 11, 25])
def test_the_leading_root_is_that_of_a_chain_of_stages(stages):
    random, pace = np.random.default_rng(stages), stages / 5
    births = random.normal(size=60) * 10 ** random.uniform(-3, 2, 60)
    deaths = np.r_[pace, -0.1, 10 ** random.uniform(-2, 1.5, 58)]
    for birth, death, root in zip(births, deaths, leading_spread_roots(births, deaths, 5, stages**-0.5), strict=True):
        chain = pace * (np.eye(stages + 1, k=-1) - np.eye(stages + 1))
        chain[0, 0], chain[0, -1], chain[1, 0] = -death, 1, pace * birth
        roots = np.linalg.eigvals(chain)
        expected = roots[roots.real.argmax()]
        assert root == pytest.approx(complex(expected.real, abs(expected.imag)), abs=1e-8)


@pytest.mark.parametrize(
    ("stages", "fecundity", "mortality", "delay"),
    [(4, 30, 1, 20), (4, 400, 5, 40), (3, 2000, 4, 30), (9, 60, 2, 30), (50, 9, 1, 40), (4, 100, 0.4, 14)],
)
def test_a_simulation_follows_the_chain_however_fast_the_rates(stages, fecundity, mortality, delay):
    birth, time = gm.RickerRate(fecundity, 100), np.linspace(0, 12 * delay, 240)

    def chain(t, y):
        return [y[-1] - mortality * y[0], *(stages / delay * (np.r_[birth(y[0]), y[1:-1]] - y[1:]))]

    first = [300, *[birth(300)] * stages]
    expected = solve_ivp(chain, time[[0, -1]], first, "LSODA", time, rtol=1e-8, atol=1e-8).y[0]
    model = gm.DelayModel(birth, gm.LinearRate(mortality), delay=delay, delay_spread=stages**-0.5)
    assert model.simulate(time, history=300).count == pytest.approx(expected, abs=0.01 * expected.max())
