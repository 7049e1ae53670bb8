import numpy as np
import pytest
from scipy import stats

import gradmatch as gm

from helpers import blowfly

MODEL = gm.Gompertz(r=0.3, K=200, sigma=0.4, sigma_y=0.25)
TIME = np.arange(33)
COVARIANCE = 0.4**2 / 0.6 * np.exp(-0.3 * np.abs(TIME[:, None] - TIME)) + 0.25**2 * np.eye(33)


def predicted_logs(counts, covariance):
    """The mean and standard deviation of the last three log counts, given the first thirty."""
    gain = np.linalg.solve(covariance[:30, :30], covariance[:30, 30:]).T
    variance = np.diag(covariance[30:, 30:] - gain @ covariance[:30, 30:])
    return np.log(200) + gain @ np.log(counts.count / 200), np.sqrt(variance)


def test_at_given_parameters_each_groups_forecast_is_the_gaussian_one():
    both = MODEL.simulate(gm.Counts(np.tile(TIME[:30], 2), np.ones(60), group=np.repeat(["a", "b"], 30)), seed=1)
    table = gm.particle_filter(MODEL, both, particles=3000, replicates=1, seed=1).forecast(3, level=0.8, seed=1)
    for label, counts in both.split().items():
        mean, sd = predicted_logs(counts, COVARIANCE)
        expected = mean[:, None] + sd[:, None] * stats.norm.ppf([0.5, 0.1, 0.9])
        found = table.loc[table["group"] == label, ["forecast", "lower", "upper"]]
        np.testing.assert_allclose(np.log(found), expected, atol=0.04)
    assert "leave out their uncertainty" in table.attrs["warnings"][-1]


def test_a_fitted_forecast_carries_the_uncertainty_of_the_parameters(monkeypatch):
    monkeypatch.setattr("gradmatch.likelihood.particle.paths._MOST_STEPS", 4)
    model, counts = MODEL.with_params(r=5, sigma=0.1, sigma_y=0.5), gm.Counts([0, 1], [150, 250])
    options = {"particles": 100, "iterations": 4, "final_particles": 100, "restarts": 0, "seed": 1}
    fit = gm.iterated_filtering(model, counts, fixed=["r", "sigma", "sigma_y"], **options)
    # From two counts, the mean's variance is half that of a count, less a little for the prior.
    assert np.log(fit.project(1, seed=1).counts.to_numpy()).var() == pytest.approx(0.25 * 1.45, rel=0.1)


def test_a_harvest_is_further_mortality_and_reaches_the_later_births():
    model = blowfly(midpoint=True, step=0.1, N0=7e7, sigma_p=0, sigma_d=0, sigma_y=0)
    counts = model.simulate(np.arange(0, 18, 2), history=9e7, seed=1)
    forecast = gm.particle_filter(model, counts, particles=5, seed=1).project(12, paths=5, harvest=0.1, seed=1)
    harvested = gm.DelayModel(gm.RickerRate(model.P, model.N0), gm.LinearRate(model.delta + 0.1), delay=14)
    time = np.r_[0, np.linspace(14, 16, 9)]
    history = model.skeleton(gm.Counts(time, np.full(10, 9e7)))
    expected = harvested.simulate(np.arange(16, 42, 2), history=history).count[1:]
    np.testing.assert_allclose(forecast.sizes.mean(axis=1), expected, rtol=0.02)
