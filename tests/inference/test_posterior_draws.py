import numpy as np
import pytest
from scipy import stats

from gradmatch.inference.draws import draw_errors, draw_sd_ratios, ensemble_sample

ROOT = np.array([[2.0, 0.0], [0.6, 0.8]])


def test_errors_follow_the_t_distribution():
    errors, scale = draw_errors(ROOT, 5000, np.random.default_rng(1), df=5)
    assert stats.kstest(errors[:, 0], stats.t(5, scale=2).cdf).pvalue > 0.01
    assert stats.kstest(5 / scale**2, stats.chi2(5).cdf).pvalue > 0.01
    assert np.cov(errors.T / scale) == pytest.approx(ROOT @ ROOT.T, rel=0.1)


@pytest.mark.parametrize("limit", [0.5, -1.8, -9.0])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_bound_cuts_the_distribution_off_however_far_in_the_tail(limit, sign):
    bounds = tuple(sign * np.array([[-np.inf, -np.inf], [np.inf, limit]])[::sign])
    errors = sign * draw_errors(ROOT, 4000, np.random.default_rng(2), bounds=bounds).errors
    assert stats.kstest(errors[:, 1], stats.truncnorm(-np.inf, limit).cdf).pvalue > 0.01
    assert stats.kstest(errors[:, 0] - 1.2 * errors[:, 1], stats.norm(scale=1.6).cdf).pvalue > 0.01


def test_a_draw_that_breaks_a_constraint_is_projected_onto_it():
    free = draw_errors(np.eye(2), 50, np.random.default_rng(3)).errors
    held = draw_errors(np.eye(2), 50, np.random.default_rng(3), constraints=(np.eye(2), np.zeros(2))).errors
    assert held == pytest.approx(np.maximum(free, 0), abs=1e-8)


def test_small_errors_of_standard_deviations_are_those_of_their_logs():
    covariance = ROOT @ ROOT.T / 1e4
    assert np.cov(np.log(draw_sd_ratios(covariance, 8000, np.random.default_rng(4)))) == pytest.approx(covariance, 0.1)


def test_the_ensemble_samples_a_skewed_density_within_bounds():
    random, bounds = np.random.default_rng(5), (np.array([1e-9, 0.0]), np.array([np.inf, 1.0]))
    points, heights = ensemble_sample(
        lambda x: stats.gamma(2).logpdf(x[:, 0]), random.random((600, 2)), 80, random, bounds=bounds
    )
    assert stats.kstest(points[-1, :, 0], stats.gamma(2).cdf).pvalue > 0.01
    assert stats.kstest(points[-1, :, 1], "uniform").pvalue > 0.01
    assert heights == pytest.approx(stats.gamma(2).logpdf(points[..., 0]))
