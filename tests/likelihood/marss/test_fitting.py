import json
import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from statsmodels.multivariate.factor_rotation import rotate_factors
from statsmodels.tsa.api import VAR, AutoReg
from statsmodels.tsa.statespace.sarimax import SARIMAX

import gradmatch as gm
from gradmatch.likelihood.marss.fitting.equivalents import varimax
from gradmatch.likelihood.marss.model.entries import linear

from helpers import community

CASES = "gray_whales lake_washington_factors lake_washington_interactions seals_five_populations seals_one_population west_long_lake"  # noqa: E501
PAIR = np.array([[0.7, 0.2], [-0.3, 0.6]])


@pytest.mark.reference
@pytest.mark.parametrize("case", CASES.split())
def test_the_r_packages_fits(shared, case):
    folder = shared / "reference/marss" / case
    expected, model = (
        json.loads((folder / "expected.json").read_text()),
        tomllib.loads((folder / "model.toml").read_text()),
    )
    y = pd.read_csv(folder / "observations.csv", index_col="t")
    covariates = pd.read_csv(folder / "covariates.csv", index_col="t") if "C" in model else None
    given = gm.fit_marss(y, model | expected["parameters"], covariates=covariates)
    assert given.loglik == pytest.approx(expected["best_loglik"], abs=1e-6)
    np.testing.assert_allclose(given.states, pd.read_csv(folder / "smoothed_states.csv", index_col="t"), atol=1e-6)
    fit = gm.fit_marss(y, model, covariates=covariates)
    assert (fit.n_params, fit.n_observed, fit.converged) == (expected["n_params"], expected["n_observed"], True)
    assert fit.loglik > expected["best_loglik"] - 0.01
    assert any("undamped cycle of 1" in warning for warning in fit.warnings) == case.endswith("interactions")


def autoregression(*coefficients, length=300, seed=1):
    return lfilter([1], [1, *-np.array(coefficients)], 0.4 + np.random.default_rng(seed).normal(size=length + 50))[50:]


@pytest.mark.parametrize("method", ["both", "em", "bfgs"])
def test_an_ar2_in_companion_form_is_least_squares(method):
    y = autoregression(0.5, 0.3)
    model = {"B": [["b1", "b2"], [1, 0]], "U": ["u", 0], "Q": [["q", 0], [0, 0]], "Z": [[1, 0]], "R": 0}
    fit, regression = gm.fit_marss(y, model, method=method, starts=2), AutoReg(y, 2).fit()
    assert fit.converged
    np.testing.assert_allclose(fit.params[["u", "b1", "b2"]], regression.params, atol=1e-3)
    # The free x0 fits the first two values exactly.
    assert fit.params["q"] == pytest.approx(regression.sigma2 * 298 / 300, rel=1e-3)


def test_an_ar2_with_observation_error_and_the_lags_form():
    y = autoregression(1.2, -0.6, length=1500) + np.random.default_rng(2).normal(0, 0.8, 1500)
    bounds = gm.fit_marss(y, {"form": "lags", "order": 2}, starts=2).conf_int(0.999)
    assert ((bounds["lower"] < [1.2, -0.6, 0.4, 1, 0.64]) & (bounds["upper"] > [1.2, -0.6, 0.4, 1, 0.64])).all()


def test_mar_is_a_vector_autoregression_with_its_standard_errors():
    y = community(PAIR, 200, error=0) + np.array([500, -3])
    fit, regression = gm.fit_marss(y, {"form": "mar"}), VAR(y.to_numpy()).fit(1)
    np.testing.assert_allclose(fit.matrices["B"], regression.coefs[0], atol=1e-6)
    np.testing.assert_allclose(fit.matrices["Q"], regression.sigma_u_mle, atol=1e-6)
    np.testing.assert_allclose(
        fit.conf_int()["se"][:4], regression.stderr[1:].T.ravel() * (196 / 199) ** 0.5, rtol=1e-4
    )
    conditional = gm.fit_marss(y, gm.marss_model("mar", y, x0=y.iloc[0], V0="zero"))
    assert conditional.loglik == pytest.approx(regression.llf, abs=1e-6)
    assert "2 values exactly" in conditional.summary()


def test_a_moving_average_has_statsmodels_exact_likelihood():
    y = lfilter([1, 0.6, -0.2], [1], np.random.default_rng(3).normal(size=200)) + 4
    fit = gm.fit_marss(y, {"form": "moving-average", "order": 2})
    assert fit.loglik == pytest.approx(SARIMAX(y, order=(0, 0, 2), trend="c").fit(disp=False).llf, abs=1e-4)


def test_autocorrelated_noise_is_an_ar2_with_those_roots():
    y = autoregression(0.8 + 0.3, -0.8 * 0.3, length=3000)
    fit = gm.fit_marss(y, {"form": "autocorrelated-noise", "R": "zero"}, starts=2)
    np.testing.assert_allclose(sorted(fit.params[["b1", "rho1"]]), sorted(1 / AutoReg(y, 2).fit().roots), atol=0.01)


@pytest.mark.parametrize("lag", [0, 1])
def test_a_covariate_seen_with_error_and_gaps_keeps_its_effect(lag):
    random, driver = np.random.default_rng(4), autoregression(0.7, length=1501)
    x = lfilter([1], [1, -0.5], 0.8 * driver[1 - lag : 1501 - lag] + random.normal(0, 0.5, 1500))
    y = pd.DataFrame({"heat": driver[1:] + random.normal(0, 0.7, 1500), "flies": x + random.normal(0, 0.3, 1500)})
    y.loc[random.uniform(size=1500) < 0.2, "heat"] = np.nan
    fit = gm.fit_marss(y, {"form": "observed-covariates", "drivers": ["heat"], "lag": lag}, starts=2)
    np.testing.assert_allclose(fit.params[["b1", "c1", "rho1", "R[heat]"]], [0.5, 0.8, 0.7, 0.49], atol=0.08)


def test_the_level_model_finds_an_outlier_and_a_break():
    y = np.random.default_rng(5).normal(size=120) + 5 * (np.arange(120) >= 70) + 7 * (np.arange(120) == 30)
    fit = gm.fit_marss(pd.Series(y, np.arange(1900, 2020), name="flow"), {"form": "level"})
    facts = dict(fit.summary().facts)
    assert facts["Outliers"].startswith("flow at time 1930")
    assert facts["Breaks"].startswith("flow at time 1970")


def test_series_that_watch_one_population_get_their_offsets():
    random = np.random.default_rng(6)
    y = random.normal(0, 0.3, (200, 2)).cumsum(axis=0)[:, [0, 1, 0]] + [0, 1, 2] + random.normal(0, 0.2, (200, 3))
    fit = gm.fit_marss(y, {"form": "shared-population", "populations": ["north", "south", "north"]})
    assert list(fit.states) == ["north", "south"]
    np.testing.assert_allclose(fit.matrices["A"]["A"], [0, 0, 2], atol=0.06)


def test_factors_are_rotated_to_their_simple_structure():
    random, truth = np.random.default_rng(7), np.array([[1, 0], [1.2, 0], [0.9, 0], [0, 0.6], [0, 0.7]])
    y = random.normal(size=(400, 2)).cumsum(axis=0) @ truth.T + random.normal(0, 0.5, (400, 5))
    fit = gm.fit_marss(y[:, [0, 3, 1, 2, 4]], {"form": "factors", "trends": 2}, starts=4)
    loadings, trends = fit.factors()
    np.testing.assert_allclose(loadings, truth[[0, 3, 1, 2, 4]], atol=0.13)
    np.testing.assert_allclose(trends @ loadings.T, fit.states @ fit.matrices["Z"].T, atol=1e-9)
    rows = random.normal(size=(8, 3))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    theirs = rotate_factors(rows, "varimax")[0]
    assert ((rows @ varimax(rows)) ** 2).var(axis=0).sum() == pytest.approx((theirs**2).var(axis=0).sum(), rel=1e-5)


@pytest.mark.parametrize("units", [(1e-6, 1e-6), (1e6, 1e-3)])
def test_units_only_rescale_the_fit(units):
    y, model = community(PAIR, 150) + 30, {"form": "community", "R": "diagonal and unequal", "Q": "unconstrained"}
    fit, scaled = gm.fit_marss(y, model, starts=2), gm.fit_marss(y * np.array(units), model, starts=2)
    assert scaled.loglik == pytest.approx(fit.loglik - 150 * np.log(units).sum(), abs=1e-5)
    np.testing.assert_allclose(scaled.matrices["B"] / np.divide.outer(units, units), fit.matrices["B"], atol=1e-3)
    assert scaled.converged


def test_a_correlation_and_a_linear_expression_are_estimated():
    w = np.random.default_rng(8).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 2000)
    y = np.column_stack([lfilter([1], [1, -b], noise) for b, noise in zip((0.8, 0.2), w.T, strict=True)])
    fit = gm.fit_marss(y, {"form": "mar", "B": [["p", 0], [0, "1 - p"]], "Q": [[1, "rho"], ["rho", 1]]}, starts=2)
    np.testing.assert_allclose(fit.params[["p", "rho"]], [0.8, 0.6], atol=0.03)


def test_expressions():
    assert linear(" -(1 - 2*p)/4 + b.1 * 1e-1 - -3") == {"": 2.75, "p": 0.5, "b.1": 0.1}
    for bad in ("p*q", "1/p", "p q", "2 +", "(p", "p)", "", "p**2", "open('x')", "1/0", "NA", "1e999", None, True):
        with pytest.raises(ValueError, match=r"^(is|has|divides) "):
            linear(bad)


def test_doubtful_fits_say_so():
    noise = np.random.default_rng(9).normal(size=200)
    assert "cannot separate process" in gm.fit_marss(noise, {"B": 0, "x0": 0}).summary()
    assert "do not determine" in gm.fit_marss(noise.cumsum(), {"A": "unequal"}).summary()
    assert not gm.fit_marss(noise.cumsum() + noise[::-1]).warnings
    unbounded = gm.fit_marss(noise.cumsum(), {"tinitx": 1})
    assert "tinitx = 0" in " ".join(unbounded.warnings)
    short = gm.fit_marss(community(PAIR, 100), {"form": "community"}, method="em", max_iterations=3, starts=1)
    assert (short.converged, "did not converge" in short.summary()) == (False, True)
    assert short.conf_int()["lower"].isna().all()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"B": [[1, 0]]}, "B is 1 by 2, and must be 2 by 2"),
        ({"Q": "diagonal and unequl"}, "word for Q.*Did you mean 'diagonal and unequal'"),
        ({"U": "identity"}, "word for U"),
        ({"q": "zero"}, "model key 'q'"),
        ({"Q": [["a", "b"], ["c", "a"]]}, "Q must be symmetric"),
        ({"R": [[0, "c"], ["c", "r"]]}, "Row 1 of R has a variance of zero"),
        ({"R": [[1, 2], [2, 1]]}, "R is not a valid variance"),
        ({"Q": [["q", "2*q"], ["2*q", "q"]]}, "make Q a valid variance matrix, so its pattern cannot"),
        ({"U": ["a + b", "a + b"]}, "a and b appear in U only in a fixed combination"),
        ({"U": ["a", 0], "Q": [["a", 0], [0, 1]]}, "'a' is in U and Q"),
        ({"B": [["a*b", 0], [0, 1]]}, "Row 1, column 1 of B.*not linear"),
        ({"V0": "diagonal and equal"}, "both x0 and V0"),
        ({"R": "zero", "tinitx": 1}, "no variance at row 1.*tinitx = 0"),
        ({"C": "unconstrained"}, "has C, but there are no covariates"),
        ({"form": "lags", "oder": 2}, "Did you mean 'order'"),
    ],
)
def test_a_bad_model_is_refused(model, message):
    with pytest.raises(gm.InputError, match=message):
        gm.fit_marss(community(PAIR, 30), model)


def test_covariates_are_matched_by_time_and_a_gap_is_refused():
    heat = pd.Series(np.random.default_rng(10).normal(size=80), np.arange(1940, 2020), name="heat")
    y = (2 * heat + np.random.default_rng(11).normal(0, 0.1, 80)).loc[1950:].drop(1960)
    model = {"B": 0, "U": 0, "R": 0, "x0": 0}
    fit = gm.fit_marss(y.rename("flies")[::-1], model, covariates=heat)
    assert fit.params["C[flies, heat]"] == pytest.approx(2, abs=0.04)
    assert "Added 1 empty rows" in fit.summary()
    scaled = gm.fit_marss(y, model | {"U": "unequal"}, covariates=heat, standardise=True)
    assert scaled.forecast(1, covariates=[3.0])["forecast"][0] * y.std() + y.mean() == pytest.approx(6, abs=0.15)
    early = gm.fit_marss(y.loc[:2010], model, covariates=heat, starts=1)
    expected = early.params.iloc[0] * heat.loc[2011:2012]
    np.testing.assert_allclose(early.forecast(2, covariates=heat)["forecast"], expected)
    with pytest.raises(gm.InputError, match="for the times 2011 to 2012"):
        early.forecast(2, covariates=heat.iloc[:2])
    with pytest.raises(gm.InputError, match=r"'heat' has no value at time 1960, but C.*observed-covariates"):
        gm.fit_marss(y, model, covariates=heat.drop(1960))


@pytest.mark.parametrize(
    ("rule", "value", "said"),
    [("missing", np.nan, "treated as missing"), ("half-minimum", 0, "half"), ("add-one", 0, "plus")],
)
def test_logs_say_what_became_of_zeros(rule, value, said):
    fit = gm.fit_marss([2, 5, 0, 3, 9, 4, 7, 8], log=True, zeros=rule, starts=1)
    np.testing.assert_equal(fit.y.iloc[2, 0], value)
    assert said in " ".join(fit.summary().notes)
