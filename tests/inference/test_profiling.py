"""The optimiser, the curvature and the profile, against closed forms."""

import numpy as np
import pytest
import statsmodels.api as sm

from gradmatch.inference.maximising import IMPOSSIBLE, Maximum, Surface, curvature, maximise
from gradmatch.inference.profiling import ENDLESS, HeldProfile, Region, regression_extremes

MEAN, COVARIANCE = np.array([1.0, -2.0]), np.array([[4.0, 1.2], [1.2, 1.0]])
ERRORS = np.sqrt(np.diag(COVARIANCE))


def normal(point):
    slope = np.linalg.solve(COVARIANCE, MEAN - point)
    return slope @ (point - MEAN) / 2, slope


def limits(ends):
    return np.array([np.diag(ends[0::2]), np.diag(ends[1::2])])


@pytest.mark.parametrize("axes", [None, np.eye(2)])
def test_the_maximum_is_the_mean_or_the_conditional_mean_on_an_edge(axes):
    free = maximise(Surface(normal), np.zeros(2), axes)
    assert free.converged
    np.testing.assert_allclose(free.point, MEAN, atol=1e-3)
    held = maximise(Surface(normal, np.array([-np.inf, -1.0])), np.zeros(2), axes)
    assert held.converged
    assert held.loglik == pytest.approx(-0.5, abs=1e-3)


def test_an_impossible_start_is_no_maximum():
    top = maximise(Surface(lambda point: (-np.inf, 0 * point)), np.zeros(2), np.eye(2))
    assert top.loglik == IMPOSSIBLE
    assert not top.converged


def test_the_curvature_gives_the_covariance_and_the_gain_of_a_newton_step():
    found = curvature(Surface(normal), np.zeros(2), np.array([[1.0, 0.5], [0.0, 2.0]]))
    np.testing.assert_allclose(found.covariance(np.eye(2))[0], COVARIANCE, rtol=1e-6)
    assert found.expected_gain == pytest.approx(-normal(np.zeros(2))[0])
    assert not found.is_maximum
    assert curvature(Surface(normal), MEAN).is_maximum


def test_the_curvature_shows_what_is_not_identified():
    found = curvature(Surface(lambda p: (-(p[0] ** 2) / 2, np.array([-p[0], 0.0]))), np.zeros(2))
    assert found.covariance(np.eye(2))[1].tolist() == [False, True]
    assert not curvature(Surface(lambda p: (0.0 if p[0] >= 0 else -np.inf, 0 * p)), np.zeros(2)).valid


def test_a_search_with_an_exact_gradient_finds_the_normal_limit():
    region = Region(Surface(normal), np.eye(2), -2.0)
    end, solved = region.search(lambda point: (point[0], np.array([1.0, 0.0])), MEAN, lead=2.0)
    assert solved
    assert end[0] == pytest.approx(MEAN[0] + 2 * ERRORS[0], abs=3e-3)
    assert min(normal(point)[0] for point in region.visited) > -2.003


def test_limits_follow_a_curved_ridge():
    def banana(points):
        return -(points[:, 0] ** 2 + (points[:, 1] - 5 * points[:, 0] ** 2) ** 2) / 2

    region = Region(Surface.by_differences(banana, -np.inf, np.inf), np.eye(2), -2.0)
    ends = region.extremes(lambda points: points, np.array([[0.01, 0.0]]))
    np.testing.assert_allclose(limits(ends), [[-2, -2], [2, 20.05]], rtol=3e-3)


def test_a_likelihood_that_levels_off_has_no_limit():
    surface = Surface.by_differences(lambda points: -(np.tanh(points[:, 0]) ** 2 + points[:, 1] ** 2), -np.inf, np.inf)
    ends = Region(surface, np.eye(2), -2.0).extremes(lambda points: points[:, :1], np.zeros((1, 2)))
    assert (np.abs(ends[:, 0]) >= ENDLESS).all()


def test_a_held_profile_gives_the_normal_limits_or_the_edge():
    def hold(near, value):
        point = MEAN + COVARIANCE[0] / COVARIANCE[0, 0] * (value - MEAN[0])
        return Maximum(point, normal(point)[0], True)

    profile = HeldProfile(hold, MEAN, 0)
    assert profile.at(3.0) == pytest.approx(-0.5)
    assert [profile.limit(-2.0, 1.0, edge) for edge in (-np.inf, 0.0, np.inf)] == pytest.approx([-3, 0, 5], abs=1e-3)


def test_a_regression_gets_students_intervals():
    random = np.random.default_rng(1)
    design, y = sm.add_constant(random.normal(size=9)), random.normal(size=9)
    exact = sm.OLS(y, design).fit()

    def loglik(points):
        return -((y - points[:, :2] @ design.T) ** 2).sum(axis=1) / 2 * np.exp(-2 * points[:, 2]) - 9 * points[:, 2]

    surface, start = Surface.by_differences(loglik, -np.inf, np.inf), np.append(exact.params, 0.0)
    ends = regression_extremes(surface, lambda points: points, [start], curvature(surface, start).axes(), 9, 0.95)
    np.testing.assert_allclose(limits(ends)[:, :2].T, exact.conf_int(), atol=2e-3)
