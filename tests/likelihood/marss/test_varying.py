"""Matrices that vary in time, against statsmodels and least squares."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from statsmodels.api import WLS
from statsmodels.tsa.statespace.mlemodel import MLEModel

import gradmatch as gm
from gradmatch.likelihood.marss.model.inputs import prepare
from gradmatch.likelihood.marss.model.simulation import from_innovations
from gradmatch.likelihood.marss.uncertainty.restricted import RestrictedLikelihood

RANDOM = np.random.default_rng(1)
HEAT, EFFORT = RANDOM.normal(size=63), RANDOM.uniform(0.5, 3, 63)
GROWTH = (
    (1 + RANDOM.normal(0, 0.2, 60).cumsum()) * HEAT[:60]
    + RANDOM.normal(0, 0.2, 60).cumsum()
    + RANDOM.normal(0, 0.3, 60)
)
DYNAMIC = {"states": ["level", "effect"], "Z": [[1, "heat(t)"]], "U": "zero"}


def theirs(y, x0, v0, **stacks):
    """A statsmodels model from matrices with time first. Its step at row t leads to row t + 1."""
    model = MLEModel(y, k_states=len(x0), initialization="known", initial_state=x0, initial_state_cov=v0)
    model["selection"] = np.eye(len(x0))
    names = {"B": "transition", "U": "state_intercept", "Q": "state_cov", "Z": "design", "A": "obs_intercept"}
    for key, stack in stacks.items():
        stack = np.moveaxis(np.roll(stack, -(key in "BUQ"), axis=0), 0, 2)
        model[names.get(key, "obs_cov")] = stack[:, 0] if key in "UA" else stack
    return model.ssm


@pytest.mark.parametrize("time_last", [False, True])
def test_every_matrix_may_vary(time_last, tmp_path):
    random = np.random.default_rng(2)
    shapes = {"B": (2, 2), "U": (2, 1), "Q": (2, 2), "Z": (3, 2), "A": (3, 1), "R": (3, 3)}
    stacks = {key: random.normal(0, 0.7, (12, *shape)) for key, shape in shapes.items()}
    stacks |= {key: stacks[key] @ stacks[key].mT for key in "QR"}
    y = random.normal(size=(12, 3))
    y[10:] = y[4] = y[2, 1] = np.nan
    model = {key: np.moveaxis(stack, 0, 2 * time_last) for key, stack in stacks.items()}
    fit = gm.load(gm.fit_marss(y[:10], model | {"x0": [1, 2], "V0": "identity", "tinitx": 1}).save(tmp_path / "f.json"))
    expected = theirs(y, [1, 2], np.eye(2), **stacks).smooth()
    assert fit.loglik == pytest.approx(expected.llf)
    np.testing.assert_allclose(fit.states, expected.smoothed_state.T[:10])
    np.testing.assert_allclose(fit.table()["fitted"], expected.smoothed_forecasts[:, :10].ravel())
    np.testing.assert_allclose(fit.matrix_by_time("B"), stacks["B"][:10])
    centre, sd = expected.forecasts[:, 10:], expected.forecasts_error_cov.diagonal()[10:].T ** 0.5
    np.testing.assert_allclose(fit.forecast(2)[["forecast", "se"]].T, [centre.ravel(), sd.ravel()])
    paths = (fit._sample_paths(2, 400, seed=1) - centre.T) / sd.T
    assert max(np.abs(paths.mean(axis=0)).max(), np.abs(paths.std(axis=0) - 1).max()) < 0.17
    estimate = fit._estimate
    again = from_innovations(estimate.problem, estimate.values, estimate.smoothed, estimate.smoothed.white)
    np.testing.assert_allclose(again[5:], y[5:10])
    with pytest.raises(gm.InputError, match="given for 12 rows, and 13 are needed"):
        fit.forecast(3)


def test_a_dynamic_regression_is_at_the_maximum_of_statsmodels_likelihood():
    fit = gm.fit_marss(GROWTH, DYNAMIC, covariates={"heat": HEAT[:60]}, starts=2)
    z, ones = np.column_stack([np.ones(63), HEAT])[:, None], np.ones((63, 1, 1))

    def filtered(params):
        q = np.diag(params[:2])
        stacks = {"B": ones * np.eye(2), "Q": ones * q, "Z": z, "R": ones * params[2]}
        return theirs(np.r_[GROWTH, [np.nan] * 3], params[3:], q, **stacks).filter()

    best = fit.params.to_numpy()
    assert fit.loglik == pytest.approx(filtered(best).llf)
    assert all(filtered(best * (1 + step)).llf < fit.loglik for step in np.r_[np.eye(5), -np.eye(5)] / 100)
    table = fit.forecast(3, covariates=HEAT[60:])
    np.testing.assert_allclose(table["forecast"], filtered(best).forecasts[0, 60:])
    np.testing.assert_allclose(table["se"], filtered(best).forecasts_error_cov[0, 0, 60:] ** 0.5, rtol=0.15)


def test_known_weights_and_a_change_of_mean_are_weighted_least_squares():
    after = np.arange(60) >= 25
    model = {"B": 0, "U": 0, "Q": 0, "x0": 0, "A": np.where(after, "late", "early")[:, None, None], "R": [["r * w(t)"]]}
    fit = gm.fit_marss(GROWTH, model, covariates={"w": 1 / EFFORT[:60]}, starts=2)
    regression = WLS(GROWTH, np.column_stack([~after, after]).astype(float), EFFORT[:60]).fit()
    np.testing.assert_allclose(fit.params, [*regression.params, regression.ssr / 60], rtol=1e-5)
    reach = regression.bse * np.sqrt(58 * np.expm1(3.8415 / 58))  # where the restricted deviance has risen by 3.84
    np.testing.assert_allclose((fit.conf_int()["upper"] - fit.params)[:2], reach, rtol=0.01)


def test_the_score_is_the_slope_when_parameters_multiply_covariates():
    model = {"B": [["b + c * heat(t)", 0], [0.2, 0.5]], "U": ["u * heat(t)", "v"], "Z": [[1, "z * heat(t)"]]}
    model |= {"Q": [["q * w(t)", 0], [0, "s"]], "R": [["r + p * w(t)"]], "D": [["d * w(t)"]], "d": ["heat"]}
    problem, _ = prepare(GROWTH, model, {"heat": HEAT[:60], "w": EFFORT[:60]}, False, "missing", False)
    point = problem.guess(np.random.default_rng(1), 0.3) + 0.1 * problem.units
    objective = RestrictedLikelihood(problem, point)
    slopes = [(objective(point + h)[0] - objective(point - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(point))]
    np.testing.assert_allclose(objective(point)[1], slopes, rtol=1e-4, atol=1e-5)


def test_the_restricted_penalty_counts_effects_that_vary():
    covariates, base = {"heat": HEAT[:60], "w": EFFORT[:60]}, {"B": 0.5, "x0": 0, "Q": 0.3}
    written = base | {"U": ["u + c * heat(t)"], "A": ["d * w(t)"]}
    usual = base | {"U": ["u"], "C": [["c"]], "c": ["heat"], "D": [["d"]], "d": ["w"]}
    first, second = (gm.fit_marss(GROWTH, m, covariates=covariates, starts=1).conf_int() for m in (written, usual))
    pd.testing.assert_frame_equal(first, second, atol=2e-3)


def test_a_variance_may_be_zero_for_part_of_the_time():
    before = np.arange(60) < 21
    fit = gm.fit_marss(GROWTH, {"R": [["r * before(t)"]]}, covariates={"before": 1.0 * before}, starts=2)
    np.testing.assert_allclose(fit.states[~before].iloc[:, 0], GROWTH[~before])
    assert fit.residuals("observation").notna().iloc[:, 0].tolist() == before.tolist()


def test_a_model_file_names_the_covariate(command):
    pd.DataFrame({"year": range(1960, 2020), "growth": GROWTH}).to_csv("y.csv", index=False)
    pd.DataFrame({"year": range(1960, 2023), "heat": HEAT}).to_csv("heat.csv", index=False)
    Path("model.toml").write_text('Z = [[1, "heat(t)"]]\nU = "zero"')
    arguments = ["--model", "model.toml", "--covariates", "heat.csv", "--starts", 2, "--forecast", 3, "--json"]
    printed = json.loads(command("marss", "y.csv", *arguments)[1])
    fit = gm.fit_marss(GROWTH, {"Z": np.column_stack([np.ones(63), HEAT])[:, None], "U": "zero"}, starts=2)
    assert printed["loglik"] == pytest.approx(fit.loglik)
    expected = fit.states.iloc[-1] @ [np.ones(3), HEAT[60:]]
    np.testing.assert_allclose([row["forecast"] for row in printed["forecast"]], expected, atol=1e-4)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"U": ["haet(t)"]}, "Did you mean 'heat'"),
        ({"U": ["heat(t) * heat(t)"]}, "not linear"),
        ({"x0": ["heat(t)"]}, "cannot vary in time"),
        ({"R": [["heat(t)"]]}, "R is not a valid variance"),
        ({"B": np.ones((59, 1, 1))}, "each of the 60 rows"),
    ],
)
def test_bad_variation_is_refused(model, message):
    with pytest.raises(gm.InputError, match=message):
        gm.fit_marss(GROWTH, model, covariates={"heat": HEAT[:60]})
