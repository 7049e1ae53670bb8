"""The program against the paper's formulation: a truncated power basis, solved by quadprog."""

from dataclasses import replace

import numpy as np
import pytest
import quadprog
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import null_space

import gradmatch as gm
from gradmatch.splines import program
from gradmatch.splines.additive import AdditiveModel, LinearConstraints, SmoothTerm
from gradmatch.splines.basis import Basis, even_basis
from gradmatch.splines.moran import morans_i, morans_i_function, nearest_rows
from gradmatch.splines.reported import solve_reported
from gradmatch.splines.smoothness import choose_penalties, gcv_score, penalty_range

KNOTS = np.arange(1, 7) / 7


def truncated(u):
    return np.column_stack([u, u**2, u**3, np.maximum(u[:, None] - KNOTS, 0) ** 3])


def two_curves(seed, knots=20):
    random = np.random.default_rng(seed)
    x = random.random((150, 2))
    y = 9 * x[:, 0] * np.exp(-9 * x[:, 0]) - np.minimum(x[:, 1], 0.5) + random.normal(0, 0.15, 150)
    basis = Basis(even_basis(knots, True), 0, 1)
    model = AdditiveModel((SmoothTerm(basis, ("non-negative",)), SmoothTerm(basis, ("non-negative", "increasing"), -1)))
    return model, x, y


@given(st.integers(0, 999), st.floats(-6, 0))
def test_matches_the_truncated_power_estimator_and_its_degrees_of_freedom(seed, log_penalty):
    random = np.random.default_rng(seed)
    u = random.random(80)
    y = np.sin(7 * u) + random.normal(0, 0.2, 80)
    design, rows = truncated(u), truncated(np.append(KNOTS, 1))
    hessian = design.T @ design + np.diag([0] * 3 + [10**log_penalty] * 6)
    expected, *_, active = quadprog.solve_qp(hessian, design.T @ y, rows.T, np.zeros(7))
    free = null_space(rows[active - 1])
    hat = design @ free @ np.linalg.solve(free.T @ hessian @ free, (design @ free).T)

    model = AdditiveModel((SmoothTerm(Basis(even_basis(6, True), 0, 50), ("non-negative",)),), grid_only=True)
    found = model.program.solve(model.moments(50 * u[:, None], y), np.array([10**log_penalty]))

    assert len(active) > 0
    np.testing.assert_allclose(model.splines(found.coefficients)[0](50 * u), design @ expected, atol=1e-6)
    assert found.df == pytest.approx(np.trace(hat), abs=1e-5)
    assert found.rss == pytest.approx(np.sum((y - design @ expected) ** 2), rel=1e-6)


@given(st.integers(0, 999), st.floats(-9, 3), st.floats(-9, 3))
def test_daqp_and_cvxpy_agree(seed, first, second):
    model, x, y = two_curves(seed)
    moments = model.moments(x, y)
    found = model.program.solve(moments, 10 ** np.array([first, second]))
    # Told nothing of daqp's active constraints, cvxpy has to find them all itself.
    reported = solve_reported(model, moments, replace(found, multipliers=0 * found.multipliers))
    design = model.matrix(x) @ model.rotation
    np.testing.assert_allclose(design @ reported, design @ found.coefficients, atol=2e-5)


def test_the_fallback_solver_gives_the_same_answer(monkeypatch):
    model, x, y = two_curves(3)
    moments, penalties = model.moments(x, y), np.array([1e-6, 1e-3])
    expected = model.program.solve(moments, penalties)
    monkeypatch.setattr(program.daqp, "solve", lambda *_, **__: (None, None, -2, None))
    found = model.program.solve(moments, penalties)
    np.testing.assert_allclose(found.coefficients, expected.coefficients, atol=1e-7)
    assert found.df == pytest.approx(expected.df)


def test_a_wrong_search_result_is_caught():
    model, x, y = two_curves(3)
    moments = model.moments(x, y)
    found = model.program.solve(moments, np.array([1e-6, 1e-3]))
    with pytest.raises(gm.FitError, match="disagree"):
        solve_reported(model, moments, replace(found, coefficients=1.01 * found.coefficients))


def test_impossible_constraints_raise():
    model, x, y = two_curves(0)
    below_zero = LinearConstraints(-model.matrix(np.array([[0.5, 0.0]])), np.array([1.0]))
    with pytest.raises(gm.FitError, match="No curve satisfies"):
        replace(model, extra=below_zero).program.solve(model.moments(x, y), np.array([1e-4, 1e-4]))


def test_moments_do_not_depend_on_how_the_rows_are_chunked():
    model, _, _ = two_curves(0)
    random = np.random.default_rng(0)
    x, y = random.random((9000, 2)), random.random(9000)
    design, moments = model.matrix(x) @ model.rotation, model.moments(x, y)
    np.testing.assert_allclose(moments.gram, design.T @ design, atol=1e-9)
    np.testing.assert_allclose(moments.cross, design.T @ y, atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_the_search_does_about_as_well_as_an_exhaustive_grid(seed):
    model, x, y = two_curves(seed, knots=10)
    moments = model.moments(x, y)
    score = gcv_score(moments, 2)
    first, second = (np.logspace(*limits, 25) for limits in penalty_range(model.program, moments))
    best = min(score(model.program.solve(moments, np.array([a, b]))) for a in first for b in second)
    assert score(choose_penalties(model.program, moments, score)) < 1.005 * best


def test_morans_i_is_the_textbook_statistic():
    model, x, y = two_curves(1)
    coefficients = model.program.solve(model.moments(x, y), np.array([1.0, 1.0])).coefficients
    residuals = y - model.matrix(x) @ model.rotation @ coefficients
    scaled = x / np.ptp(x, axis=0)
    distance = np.linalg.norm(scaled[:, None] - scaled, axis=2)
    weights = (distance > 0) & (distance <= np.sort(distance)[:, [150 // 9]])
    z = residuals - residuals.mean()
    expected = len(z) / weights.sum() * (z @ weights @ z) / (z @ z)
    assert expected > 0.05
    assert morans_i(residuals, nearest_rows(x)) == pytest.approx(expected)
    assert morans_i_function(model, x, y)(coefficients) == pytest.approx(expected)
