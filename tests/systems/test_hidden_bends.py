"""Bands allow for bends that the smoothing hides."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import gradmatch as gm
from gradmatch.systems.solving.hidden_bends import Smoothed

MODEL = {"next": {"n": "n * exp(growth(n))"}, "curves": {"growth": ["decreasing"]}, "observations": {"n": "poisson"}}


def test_the_further_covariance_is_that_of_the_average_of_two_regressions():
    random = np.random.default_rng(2)
    design, bends = random.normal(size=(12, 4)), 3 * np.eye(4)
    y, loosening = design @ [0.9, -0.6, 0.2, 0] + random.normal(size=12), np.diag([30.0, 20, 10, 5])
    priors = [np.eye(4) / 9, loosening / 9]
    covariances = [np.linalg.inv(design.T @ design + np.linalg.inv(each)) for each in priors]
    smooth, rough = (each @ design.T @ y for each in covariances)
    logs = [stats.multivariate_normal(cov=design @ each @ design.T + np.eye(12)).logpdf(y) for each in priors]
    weight = expit(np.log(4) + logs[1] - logs[0])
    assert 0.1 < weight < 0.99

    further = Smoothed(smooth, covariances[0], np.zeros(4), np.empty((0, 4)), bends).further_root(loosening)
    expected = weight * (covariances[1] + np.outer(rough - smooth, rough - smooth) - covariances[0])
    np.testing.assert_allclose(further @ further.T, expected, atol=1e-8)


def census(growth, seed):
    random, sizes = np.random.default_rng(seed), [10.0]
    for _ in range(34):
        sizes.append(sizes[-1] * np.exp(growth(sizes[-1]) + random.normal(0, 0.15)))
    return pd.DataFrame({"year": range(35), "n": random.poisson(sizes)}), np.percentile(sizes, range(5, 96, 3))


@pytest.mark.filterwarnings("ignore::gradmatch.ExtrapolationWarning")
def test_the_band_of_a_curve_with_steps_mostly_holds_it(monkeypatch):
    def terraces(n):
        return 0.6 - 0.45 * expit((n - 70) / 8) - 0.6 * expit((n - 320) / 20)

    def covered():
        found = []
        for seed in range(10):
            table, x = census(terraces, seed)
            band = gm.fit_system(table, MODEL, seed=1).bands("growth", x)
            found.append((band["lower"] <= terraces(x)) & (terraces(x) <= band["upper"]))
        return np.mean(found)

    allowing = covered()
    monkeypatch.setattr("gradmatch.systems.solving.hidden_bends._LOG_ODDS", -np.inf)
    assert allowing > max(0.82, covered() + 0.04)


def test_a_straight_curve_is_not_passed_off_as_the_truth():
    def noted(growth):
        fits = [gm.fit_system(census(growth, seed)[0], MODEL, seed=1) for seed in range(6)]
        return sum("growth came out nearly straight" in " ".join(fit.summary().notes) for fit in fits)

    assert noted(lambda n: 0.5 - n / 600) >= 2
    assert noted(lambda n: 0.5 - 0.5 * (n / 300) ** 4) == 0
