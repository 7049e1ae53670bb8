"""Nicholson's blowflies, against Ionides (2011) as recomputed with R's arima and pomp.

The searches here are short. `simulations.accuracy.likelihood.blowfly_likelihoods` runs them at their default lengths.
"""

import pytest

import gradmatch as gm

from helpers import BLOWFLY, blowfly

pytestmark = pytest.mark.reference
STEP_2 = {
    "step": 2,
    "P": 2.7319,
    "N0": 800.31,
    "delta": 0.17377,
    "sigma_p": 1.442,
    "sigma_d": 0.76033,
    "sigma_y": 0.010846,
}


@pytest.fixture(scope="module")
def flies(shared):
    return gm.read_counts(shared / "data/nicholson_adults.csv")


def test_log_arma(flies):
    assert gm.fit_log_arma(flies, order=(2, 2), after=14).loglik == pytest.approx(-1542.294, abs=0.002)


def test_xia_and_tong(flies):
    fit = gm.fit_xia_tong(flies, delay=14)
    assert fit.loglik == pytest.approx(-1563.2, abs=0.05)
    assert fit.params.tolist()[:4] == pytest.approx([43.4, 0.722, 567, 0.785], rel=0.005)


@pytest.mark.parametrize(("changes", "expected"), [({}, -1465.8), (STEP_2, -1471.2)])
def test_the_filter_at_the_published_estimates(flies, changes, expected):
    fit = gm.particle_filter(blowfly(**changes), flies, particles=5000, replicates=4, seed=1)
    assert fit.loglik == pytest.approx(expected, abs=0.7)


def test_iterated_filtering_from_far_away(flies):
    """On the first 70 counts, whose maximum can be no lower than their likelihood at the published estimates."""
    flies = flies._head(70)
    published = gm.particle_filter(blowfly(), flies, particles=2000, replicates=2, seed=1).loglik
    factors = dict(zip(BLOWFLY, [3, 1 / 3] * 3, strict=True))
    start = blowfly(**{name: factors[name] * value for name, value in BLOWFLY.items()})
    options = {"starts": 1, "particles": 500, "iterations": 30, "newton_steps": 3, "restarts": 0}
    assert gm.iterated_filtering(start, flies, final_particles=2000, seed=1, **options).loglik > published


def test_the_polished_spline_beats_the_best_model_of_the_paper(flies):
    fit = gm.compare(flies, delay=14, seed=1, models=["spline"], effort=0.2).fits["spline rates, polished"]
    assert fit.loglik > -1458
    assert fit.aic < 2942.8
