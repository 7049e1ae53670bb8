import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq, minimize

import gradmatch as gm
from gradmatch.likelihood.particle.profile import adjusted_interval

from helpers import blowfly, gompertz_loglik

TRUE = gm.Gompertz(r=0.3, K=200, sigma=0.4, sigma_y=0.25)


@pytest.fixture(scope="module")
def counts():
    return TRUE.simulate(np.arange(120), history=1, seed=3)


@pytest.fixture(scope="module")
def fit(counts):
    return gm.iterated_filtering(gm.Gompertz(r=0.9, K=70, sigma=1.2, sigma_y=0.25), counts, fixed="sigma_y", seed=1)


def exact_maximum(counts, **held):
    names = [name for name in ("r", "K", "sigma") if name not in held]

    def cost(logs):
        return -gompertz_loglik(TRUE.with_params(**held, **dict(zip(names, np.exp(logs), strict=True))), counts)

    return -minimize(cost, np.log([TRUE.params[name] for name in names])).fun


def test_reaches_the_exact_maximum_and_reports_an_unperturbed_likelihood(fit, counts):
    assert fit.converged
    assert gompertz_loglik(fit.model, counts) > exact_maximum(counts) - 0.15
    assert fit.loglik == pytest.approx(gompertz_loglik(fit.model, counts), abs=0.25)
    assert fit.aic == pytest.approx(6 - 2 * fit.loglik)


def test_newton_steps_finish_a_climb_that_was_cut_short(counts):
    start = TRUE.with_params(r=0.15, K=400, sigma=0.7)
    options = {"fixed": "sigma_y", "starts": 1, "iterations": 4, "perturbation": 0.01, "seed": 1}
    short, finished = (gm.iterated_filtering(start, counts, newton_steps=n, **options).model for n in (0, 12))
    assert gompertz_loglik(short, counts) < exact_maximum(counts) - 5
    assert gompertz_loglik(finished, counts) > exact_maximum(counts) - 0.3


def test_a_profile_interval_matches_the_exact_one(fit, counts, tmp_path):
    top, estimate = exact_maximum(counts), fit.params["sigma"]
    exact = [
        brentq(lambda s: exact_maximum(counts, sigma=s) - top + 1.92, estimate, far, xtol=1e-3) for far in (0.1, 1)
    ]
    profile = gm.load(fit.save(tmp_path / "fit.json")).profile("sigma")
    assert profile.interval == pytest.approx(exact, rel=0.05)
    assert profile.warnings == ()
    profile.report(tmp_path)
    assert gm.load(tmp_path / "profile.json").interval == profile.interval


def test_the_cutoff_is_chi_squared_without_noise_and_wider_with_it():
    x = np.linspace(-4, 4, 15)
    assert adjusted_interval(x, -(x**2) / 2, 0.95)[3] == pytest.approx((-1.96, 1.96), abs=0.025)
    noisy = [
        adjusted_interval(x, -(x**2) / 2 + np.random.default_rng(seed).normal(0, 1.5, 15), 0.95) for seed in range(9)
    ]
    assert np.median([smooth.max() - cutoff for _, smooth, cutoff, _ in noisy]) > 2.0
    assert adjusted_interval(x, -(np.maximum(x, 0) ** 2), 0.95)[3][0] == -np.inf


@pytest.mark.parametrize("starts", [1, [{}, {"K": 20_000, "r": 3}]])
def test_stopping_short_is_reported(counts, starts):
    far = gm.Gompertz(r=2, K=20, sigma=0.4, sigma_y=0.25)
    fit = gm.iterated_filtering(
        far, counts, starts=starts, iterations=4, perturbation=0.05, cooling=1, particles=200, seed=1
    )
    assert not fit.converged
    assert "may not have been reached" in fit.warnings[0]


def test_a_fit_is_the_same_on_any_threads_and_survives_saving(tmp_path):
    flies = blowfly().simulate(np.arange(0, 100, 2), history=900, seed=1)
    options = {"particles": 300, "iterations": 4, "final_particles": 300, "seed": 1}
    one, two = (gm.iterated_filtering(blowfly(), flies, workers=workers, **options) for workers in (1, 2))
    one.report(tmp_path, formats=[])
    loaded = gm.load(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(loaded.traces(), two.traces(), check_exact=True)
    assert loaded.summary() == two.summary()
    assert loaded.model.params == two.params.to_dict()
