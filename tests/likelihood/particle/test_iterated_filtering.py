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
    return gm.iterated_filtering(
        gm.Gompertz(r=0.9, K=70, sigma=1.2, sigma_y=0.25),
        counts,
        fixed="sigma_y",
        particles=400,
        iterations=20,
        final_particles=2000,
        seed=1,
    )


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
    options = {"fixed": "sigma_y", "starts": 1, "iterations": 4, "perturbation": 0.01, "particles": 400, "seed": 1}
    short, finished = (gm.iterated_filtering(start, counts, newton_steps=n, **options).model for n in (0, 12))
    assert gompertz_loglik(short, counts) < exact_maximum(counts) - 5
    assert gompertz_loglik(finished, counts) > exact_maximum(counts) - 0.3


def test_a_profile_interval_matches_the_exact_one(fit, counts, tmp_path, undrawn):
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
        far, counts, starts=starts, iterations=4, perturbation=0.05, cooling=1, particles=200, newton_steps=0, seed=1
    )
    assert not fit.converged
    assert "may not have been reached" in fit.warnings[0]


def test_a_fit_is_the_same_on_any_threads_and_survives_saving(tmp_path, undrawn):
    flies = blowfly().simulate(np.arange(0, 100, 2), history=900, seed=1)
    options = {"particles": 300, "iterations": 4, "newton_steps": 1, "restarts": 1, "final_particles": 300, "seed": 1}
    one, two = (gm.iterated_filtering(blowfly(), flies, workers=workers, **options) for workers in (1, 2))
    one.report(tmp_path, formats=[])
    loaded = gm.load(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(loaded.traces(), two.traces(), check_exact=True)
    assert loaded.summary() == two.summary()
    assert loaded.model.params == two.params.to_dict()


def test_intervals_near_a_variance_of_zero_match_the_exact_ones():
    counts = TRUE.with_params(sigma_y=0.02).simulate(np.arange(30), history=1, seed=1)
    options = {"particles": 150, "iterations": 8, "final_particles": 450, "newton_steps": 2, "seed": 1, "workers": 1}
    fit = gm.iterated_filtering(TRUE.with_params(sigma_y=1e-4), counts, fixed=["r", "K"], **options)
    assert fit.params["sigma_y"] < 1e-3

    def profile(name, value):
        other = {"sigma": "sigma_y", "sigma_y": "sigma"}[name]
        models = (TRUE.with_params(**{name: value, other: each}) for each in np.linspace(0.001, 0.6, 40))
        return max(gompertz_loglik(model, counts) for model in models)

    cutoff = profile("sigma_y", 1e-4) - 1.92
    upper = brentq(lambda value: profile("sigma_y", value) - cutoff, 1e-4, 1, xtol=2e-3)
    assert fit.profile("sigma_y", workers=1).interval == pytest.approx((0, upper), rel=0.08)
    # Less process noise is possible only with more observation noise, which the search must find again from zero.
    lower = brentq(lambda value: profile("sigma", value) - cutoff, 0.01, fit.params["sigma"], xtol=2e-3)
    assert gompertz_loglik(fit.model.with_params(sigma=lower), counts) < cutoff - 2
    assert fit.profile("sigma", workers=1).interval[0] == pytest.approx(lower, rel=0.08)


def test_replicate_series_share_their_parameters(counts, tmp_path):
    halves = gm.Counts(counts.time % 60, counts.count, group=np.where(counts.time < 60, "a", "b"))
    options = {"particles": 200, "iterations": 6, "newton_steps": 4, "final_particles": 400, "seed": 1, "workers": 1}
    fit = gm.iterated_filtering(TRUE.with_params(K=120), halves, fixed=["r", "sigma", "sigma_y"], **options)

    def exact(capacity):
        return sum(gompertz_loglik(TRUE.with_params(K=capacity), each) for each in halves.split().values())

    assert exact(fit.params["K"]) > max(map(exact, range(140, 280, 5))) - 0.1
    assert fit.loglik == pytest.approx(exact(fit.params["K"]), abs=4 * fit.loglik_se)
    loaded = gm.load(fit.save(tmp_path / "fit.json"))
    assert loaded.conditional_loglik["b"].index.tolist() == list(range(60))
    assert np.isnan(loaded._charts()["ess"]().layers[0].x).sum() == 1


def test_a_wild_count_is_named_with_the_estimates_without_it():
    truth = TRUE.with_params(sigma=0.1, sigma_y=0.05)
    count = truth.simulate(np.arange(40), history=1, seed=1).count.round()
    options = {"particles": 100, "iterations": 4, "newton_steps": 3, "final_particles": 100, "seed": 1, "workers": 1}
    typed, without = (
        gm.iterated_filtering(
            truth,
            gm.Counts(np.arange(1980, 2020), np.where(np.arange(40) == 20, factor * count, count)),
            fixed=["r", "K", "sigma"],
            **options,
        )
        for factor in (10, np.nan)
    )
    assert f"{10 * count[20]:.0f} at time 2000" in typed.summary().warnings[0]
    assert f"sigma_y is {without.params['sigma_y']:.4g} instead of" in typed.warnings[0]
    assert "wild" not in without.summary()


@pytest.mark.parametrize("final_particles", [10**8, 10**7])
def test_too_many_final_particles_are_refused_before_the_search(final_particles, monkeypatch):
    monkeypatch.setattr("gradmatch.likelihood.particle.search.iterate", None)
    flies = blowfly().simulate(np.arange(0, 40, 2), history=900, seed=1)
    with pytest.raises(gm.InputError, match=r"final_particles must be at most|would not fit in memory"):
        gm.iterated_filtering(blowfly(step=0.003), flies, final_particles=final_particles)
