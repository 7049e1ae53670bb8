"""Intervals and forecasts, against closed forms and a dense computation."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.regression.linear_model import OLS

import gradmatch as gm
from gradmatch.likelihood.marss.model.inputs import prepare
from gradmatch.likelihood.marss.uncertainty.restricted import RestrictedLikelihood

CUTOFF = stats.chi2.ppf(0.95, 1)


def drifting(seed, years=30):
    random = np.random.default_rng(seed)
    return 6 + np.cumsum(random.normal(-0.02, 0.1, years)) + random.normal(0, 0.22, years)


def dense_limits(y):
    """Those of U, Q and R, from the differences of the series on a grid of Q and R."""
    steps = np.diff(y)
    sizes, axes = np.linalg.eigh(2 * np.eye(len(steps)) - np.eye(len(steps), k=1) - np.eye(len(steps), k=-1))
    q, r = (each.ravel() ** 2 for each in np.meshgrid(*[np.linspace(1e-4, 0.4, 250)] * 2))
    weights, ones, data = 1 / (q[:, None] + r[:, None] * sizes), axes.sum(axis=0), steps @ axes
    information = weights @ ones**2
    trend = weights @ (ones * data) / information
    deviance = weights @ data**2 - information * trend**2 - np.log(weights).sum(axis=1) + np.log(information)
    inside = (room := deviance.min() + CUTOFF - deviance) > 0
    reach = np.sqrt(room[inside] / information[inside])
    trends = np.r_[trend[inside] - reach, trend[inside] + reach]
    return np.array([[values.min(), values.max()] for values in (trends, q[inside], r[inside])])


@pytest.mark.parametrize(("seed", "at_zero"), [(2, True), (6, False)])
def test_the_default_intervals_are_the_restricted_profile(seed, at_zero):
    fit = gm.fit_marss(drifting(seed), starts=4)
    assert (fit.params["Q[y1]"] < 1e-9) == at_zero
    limits, expected = fit.conf_int()[["lower", "upper"]].to_numpy()[:3], dense_limits(drifting(seed))
    assert (0.02 * np.ptp(expected, axis=1) > np.abs(limits - expected).T).all()
    assert np.ptp(limits[0]) > (3 if at_zero else 1) * 4 * fit.conf_int(method="hessian")["se"].iloc[0]


def test_the_penalty_has_the_right_slope_with_gaps_and_covariates():
    random = np.random.default_rng(1)
    y = np.where(random.uniform(size=(25, 2)) < 0.2, np.nan, random.normal(size=(25, 2)).cumsum(axis=0))
    model = {"B": [["b", 0.2], [0, 1]], "Q": "unconstrained", "C": "unconstrained", "D": "equal", "A": "unequal"}
    problem, _ = prepare(y, model, random.normal(size=25), False, "missing", False)
    objective, point = RestrictedLikelihood(problem, problem.guess(random, 0.3)), problem.guess(random, 0.3)
    slopes = [(objective(point + h)[0] - objective(point - h)[0]) / 2e-5 for h in 1e-5 * np.eye(len(point))]
    np.testing.assert_allclose(objective(point)[1], slopes, rtol=1e-4, atol=1e-4)


def test_a_profile_without_end_is_named():
    fit = gm.fit_marss(np.random.default_rng(2).normal(5, 1, 30), {"B": "unconstrained", "R": "zero"}, starts=2)
    assert "long ridge, so the intervals of x0[y1]" in " ".join(fit.summary().warnings)


def test_a_saved_fit_keeps_the_intervals_it_was_made_with():
    old = gm.load(Path(__file__).parents[2] / "saved/format-1/marss.json")
    pd.testing.assert_frame_equal(old.conf_int(), old.conf_int(method="hessian"))
    states = old.state_table()
    np.testing.assert_allclose(states["upper"] - states["estimate"], stats.norm.ppf(0.975) * states["se"], atol=1e-12)
    assert 'conf_int(method="profile")' in " ".join(old.summary().notes)


def test_a_walk_without_error_has_students_forecast_and_paths_that_agree():
    logs = 5 + np.random.default_rng(4).normal(0.05, 0.2, 12).cumsum()
    counts = pd.Series(np.exp(logs), pd.date_range("2020-01-31", periods=12, freq="ME"))
    fit = gm.fit_marss(counts, {"R": "zero"}, log=True, standardise=True, starts=2)
    table, steps, ahead = fit.forecast(10, level=0.8, scale="data"), np.diff(logs), np.arange(1, 11)
    reach = stats.t.ppf(0.9, 10) * steps.std(ddof=1) * np.sqrt(ahead + ahead**2 / 11)
    expected = logs[-1] + ahead * steps.mean() + np.outer([-1, 0, 1], reach)
    assert (np.abs(np.log(table[["lower", "forecast", "upper"]].T.to_numpy()) - expected) < 0.15 * reach).all()
    paths = np.log(fit._sample_paths(10, 800)[..., 0])
    assert (np.abs(np.quantile(paths, [0.1, 0.5, 0.9], axis=0) - expected) < 0.25 * reach).all()
    assert list(table["time"][:2].astype(str)) == ["2021-01-31", "2021-02-28"]


def test_a_forecast_allows_for_a_process_variance_estimated_at_zero():
    fit = gm.fit_marss(drifting(2), starts=4)
    table = fit.forecast(10)
    assert table["se"].iloc[-1] > 1.2 * fit.params["R[diagonal]"] ** 0.5
    np.testing.assert_allclose(np.diff(table["forecast"]), fit.params["U[y1]"])


@pytest.mark.parametrize("tinitx", [0, 1])
def test_a_straight_line_has_the_limits_of_a_regression(tinitx):
    years = np.arange(20)  # enough that the prior on the error is worth under 3% of the width
    y = 5 + 0.1 * years + np.random.default_rng(3).normal(0, 0.5, 20)
    line = OLS(y, np.column_stack([np.ones(20), years])).fit().get_prediction().conf_int(alpha=0.2)
    fit = gm.fit_marss(y, {"Q": "zero", "tinitx": tinitx}, starts=2)
    for table in (fit.state_table(0.8), fit.table(0.8)):
        assert (0.12 * np.ptp(line, axis=1) > np.abs(table[["lower", "upper"]].to_numpy() - line).T).all()


def states_held(random, years, error):
    """Whether Q is estimated at zero, and the shares of a walk within its limits and within 1.96 standard errors.

    `simulations.accuracy.likelihood.marss_coverage` measures these. One series' share varies by 9 points, so here the
    mean of eight or more is within 10 points of 95%.
    """
    state = 6 + np.cumsum(random.normal(-0.02, 0.1, years))
    fit = gm.fit_marss(state + random.normal(0, error, years), starts=3)
    table = fit.state_table()
    within = (table["lower"] <= state) & (state <= table["upper"])
    return fit.params["Q[y1]"] < 1e-6, within.mean(), (abs(table["estimate"] - state) <= 1.96 * table["se"]).mean()


def test_the_limits_of_the_states_hold_the_truth_where_the_process_variance_is_estimated_at_zero():
    at_zero, held, plain = np.array([states_held(np.random.default_rng(seed), 30, 0.3) for seed in range(12)]).T
    assert at_zero.sum() >= 8
    assert np.average(plain, weights=at_zero) < 0.85 < np.average(held, weights=at_zero) < 0.99


def test_the_limits_of_the_states_hold_the_truth_in_short_series_of_precise_counts():
    _, held, plain = np.mean([states_held(np.random.default_rng([1, seed]), 20, 0.045) for seed in range(8)], axis=0)
    assert plain < 0.85 < held < 0.99


def test_a_state_seen_without_error_has_limits_only_in_its_gaps():
    y = drifting(1)
    y[10] = np.nan
    table = gm.fit_marss(y, {"R": "zero"}, starts=2).state_table()
    np.testing.assert_allclose(table.drop(index=10)[["lower", "upper"]].T, [np.delete(y, 10)] * 2, atol=1e-6)
    assert table["upper"][10] - table["lower"][10] == pytest.approx(3.92 * table["se"][10], rel=0.15)


def test_the_command_prints_the_ends_of_its_forecast(command, undrawn):
    pd.DataFrame({"date": pd.date_range("2020-01-31", periods=30, freq="ME"), "seals": drifting(6)}).to_csv(
        "y.csv", index=False
    )
    out = command("marss", "y.csv", "--starts", 2, "--forecast", 3)[1]
    printed = [line.split() for line in out.splitlines() if line.startswith("2022-")]
    written = pd.read_csv("y-marss/forecast.csv").iloc[[0, -1]]
    assert [row[0] for row in printed] == ["2022-07-31", "2022-09-30"]
    np.testing.assert_allclose(np.array(printed)[:, 2:].astype(float), written[["forecast", "lower", "upper"]], 1e-3)


def test_a_forecast_that_overflows_is_refused_after_the_fit_is_printed(command):
    pd.DataFrame({"flies": 1.3 ** np.arange(20) + np.random.default_rng(1).normal(size=20)}).to_csv(
        "y.csv", index=False
    )
    Path("model.toml").write_text('B = "unconstrained"')
    code, out, error = command("marss", "y.csv", "--model", "model.toml", "--starts", 2, "--forecast", 2000, "--json")
    assert (code != 0, '"loglik"' in out, "overflows after" in error) == (True, True, True)
