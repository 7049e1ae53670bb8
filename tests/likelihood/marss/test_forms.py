import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.api import AutoReg
from statsmodels.tsa.statespace.sarimax import SARIMAX

import gradmatch as gm
from gradmatch.likelihood.marss.fitting.equivalents import invertible

from helpers import community

HEAT = 12 + 3 * np.random.default_rng(0).normal(size=300)
NOISE = np.random.default_rng(1).normal(size=(300, 4))
PAIR = np.array([[0.7, 0.2], [-0.3, 0.6]])


def test_covariates_leave_the_lags_alone():
    y = lfilter([1], [1, -0.5, -0.3], 0.3 * (HEAT - 12) + NOISE[:, 0])
    fit = gm.fit_marss(y, {"form": "lags", "R": "zero"}, covariates=HEAT, starts=2)
    assert fit.n_params == 5
    np.testing.assert_allclose(
        fit.params[["b1", "b2", "C[y1, c1]"]], AutoReg(y, 2, exog=HEAT).fit().params[1:], atol=0.01
    )
    model = gm.marss_model("autocorrelated-noise", y, R="zero")
    assert gm.fit_marss(y, model, covariates=HEAT, starts=1).matrices["C"].iloc[1, 0] == 0


def test_covariates_of_a_moving_average_are_a_regression_with_such_errors():
    y = 0.3 * HEAT + lfilter([1, 0.5], [1], NOISE[:, 0])
    fit = gm.fit_marss(y, {"form": "moving-average"}, covariates=HEAT, starts=2)
    theirs = SARIMAX(y, np.column_stack([np.ones(300), HEAT]), order=(0, 0, 1)).fit(disp=False)
    np.testing.assert_allclose(fit.params[["A[y1]", "D[y1, c1]", "theta1", "q1"]], theirs.params, atol=2e-3)


@pytest.mark.parametrize("given", [{}, {"D": "unconstrained"}])
def test_a_factor_model_recovers_the_effects_of_a_covariate_that_is_not_centred(given):
    effects, trend = [0.3, -0.2, 0, 0.5], 0.3 * np.random.default_rng(2).normal(size=300).cumsum()
    y = np.outer(trend, [1, 0.5, -0.7, 0.2]) + np.outer(HEAT, effects) + 0.5 * NOISE
    fit = gm.fit_marss(y, {"form": "factors"} | given, covariates=HEAT, starts=2)
    np.testing.assert_allclose(fit.matrices["D"]["c1"], effects, atol=0.03)
    assert (fit.n_params, fit.converged, fit.warnings) == (12, True, ())


def test_words_beside_a_form_leave_its_lags_alone():
    y = community(PAIR, 60)
    fit = gm.fit_marss(y, {"form": "lags", "Q": "unconstrained", "U": "equal", "R": "zero"}, starts=1)
    assert list(fit.params.index[8:]) == ["u", "q1", "q1_2", "q2"]
    assert not fit.matrices["Q"].iloc[2:].to_numpy().any()
    average = gm.fit_marss(y, {"form": "moving-average", "Q": "diagonal and equal"}, starts=1)
    np.testing.assert_array_equal(average.matrices["V0"], average.params["q_diagonal"] * np.eye(4))
    with pytest.raises(gm.InputError, match="B also carries the lags"):
        gm.fit_marss(y, {"form": "lags", "B": "diagonal and unequal"})


def test_a_moving_average_is_reported_in_its_invertible_form():
    y = lfilter([1, 0.5], [1], NOISE[:, 0])
    fit = gm.fit_marss(y, {"form": "moving-average"}, start={"theta1": 2, "q1": 0.25}, starts=1)
    theirs = SARIMAX(y, order=(0, 0, 1), trend="c").fit(disp=False)
    np.testing.assert_allclose(fit.params[["theta1", "q1"]], theirs.params[1:], atol=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_reflecting_several_series_keeps_the_likelihood(seed):
    fit = gm.fit_marss(NOISE[:40, :2], {"form": "moving-average", "order": 2}, starts=1)
    problem, params = fit._estimate.problem, fit.params
    params[params.index.str.startswith("theta")] = np.random.default_rng(seed).normal(0, 1.2, 8)
    before, after = (problem.model.values(each) for each in (params.to_numpy(), invertible(problem, params.to_numpy())))
    radii = [
        np.abs(np.linalg.eigvals(np.vstack([-values[problem.model.places["Z"]][:, 2:], np.eye(2, 4)]))).max()
        for values in (before, after)
    ]
    assert radii[0] > 1 > radii[1]
    assert problem.smooth(after).loglik == pytest.approx(problem.smooth(before).loglik, abs=1e-6)


def test_two_roots_that_can_change_places_are_pointed_out():
    y = lfilter([1], [1, -1.0, 0.16], NOISE[:, 1])
    assert "quite different B" in " ".join(gm.fit_marss(y, {"form": "autocorrelated-noise", "R": "zero"}).warnings)


def test_the_posterior_of_loadings_keeps_their_sign():
    y = np.outer(NOISE[:40, 0].cumsum(), [1, -0.5]) + 0.5 * NOISE[:40, 1:3]
    fit = gm.fit_marss(y, {"form": "factors"}, starts=2)
    assert (fit.posterior(200, seed=1).draws["z1"] * fit.params["z1"] > 0).all()


def test_a_model_written_for_the_untransformed_series_is_refused():
    y = np.exp(community(PAIR, 40))
    with pytest.raises(gm.InputError, match="before they were logged"):
        gm.fit_marss(y, gm.marss_model("community", y), log=True)
    with pytest.raises(gm.InputError, match="zeros is for logarithms"):
        gm.fit_marss(y, zeros="add-one")


def test_a_labelled_matrix_is_read_by_its_labels():
    b = pd.DataFrame(PAIR, ["s1", "s2"], ["s1", "s2"])
    fit = gm.fit_marss(community(PAIR, 40), {"B": b.iloc[::-1, ::-1], "U": pd.Series({"s2": 2, "s1": 1})}, starts=1)
    np.testing.assert_array_equal(fit.matrices["B"], PAIR)
    np.testing.assert_array_equal(fit.matrices["U"]["U"], [1, 2])
    pd.testing.assert_series_equal(fit.stability(fit.states.columns), fit.stability())
