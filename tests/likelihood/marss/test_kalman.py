"""The filter, the smoother, the score and EM against one dense Gaussian computation."""

from itertools import islice

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import gradmatch as gm
from gradmatch.likelihood.marss.fitting.em import iterate
from gradmatch.likelihood.marss.kernels.quasi_newton import loglik_and_score
from gradmatch.likelihood.marss.model.inputs import prepare
from gradmatch.likelihood.marss.model.simulation import from_innovations

seeds = st.integers(0, 10**6)


def random_case(seed):
    random = np.random.default_rng(seed)
    m, n, length = *random.choice([1, 2, 3, 9], 2), 9

    def variance(size, rank):
        factor = random.normal(size=(size, rank))
        return factor @ factor.T

    model = {
        key: random.normal(size=shape)
        for key, shape in {"U": m, "C": (m, 2), "Z": (n, m), "A": n, "D": (n, 2), "x0": m}.items()
    }
    model |= {"B": random.normal(0, m**-0.5, (m, m)), "Q": variance(m, random.integers(1, m + 1))}
    model |= {"R": variance(n, n + 2), "V0": variance(m, random.integers(m + 1)), "tinitx": int(random.integers(2))}
    y = random.normal(0, 3, (length, n))
    y[1:][random.uniform(size=(length - 1, n)) < 0.3] = y[4] = np.nan
    return model, y, random.normal(size=(length, 2))


def dense(model, y, covariates):
    """The means of the states and the series, and their loadings on the independent noises x0, w and v."""
    b, z, (length, n) = model["B"], model["Z"], y.shape
    m = len(b)
    noise = linalg.block_diag(model["V0"], *[model["Q"]] * length, *[model["R"]] * length)
    mean, loading, means, loadings = model["x0"], np.eye(m, len(noise)), [], []
    for t in range(length):
        if t or not model["tinitx"]:
            mean = b @ mean + model["U"] + model["C"] @ covariates[t]
            loading = b @ loading + np.eye(m, len(noise), m * (t + 1))
        means.append(mean)
        loadings.append(loading)
    y_mean = (np.array(means) @ z.T + model["A"] + covariates @ model["D"].T).ravel()
    y_loading = np.vstack(z @ np.array(loadings)) + np.eye(length * n, len(noise), m * (length + 1))
    return np.ravel(means), np.vstack(loadings), y_mean, y_loading, noise


@given(seeds)
def test_filter_smoother_residuals_and_forecasts_match_a_dense_computation(seed):
    model, y, covariates = random_case(seed)
    y[-2:] = np.nan
    x_mean, x_loading, y_mean, y_loading, noise = dense(model, y, covariates)
    seen = ~np.isnan(y.ravel())
    joint, gap = y_loading[seen] @ noise @ y_loading[seen].T, (y.ravel() - y_mean)[seen]
    gain = np.linalg.solve(joint, y_loading[seen] @ noise).T
    explained = gain @ y_loading[seen] @ noise
    close = {"rtol": 1e-6, "atol": 1e-6}

    fit = gm.fit_marss(y, model, covariates=covariates)
    assert fit.loglik == pytest.approx(stats.multivariate_normal(cov=joint).logpdf(gap), rel=1e-8)
    np.testing.assert_allclose(fit.states.to_numpy().ravel(), x_mean + x_loading @ gain @ gap, **close)
    variances = np.diag(x_loading @ (noise - explained) @ x_loading.T).reshape(len(y), -1)
    np.testing.assert_allclose(fit.state_table()["se"] ** 2, variances.ravel("F"), **close)

    m, n = len(model["B"]), y.shape[1]
    with np.errstate(invalid="ignore"):
        auxiliary = gain @ gap / np.sqrt(np.diag(explained))
    np.testing.assert_allclose(
        fit.residuals("observation").to_numpy().ravel()[seen], auxiliary[-y.size :][seen], **close
    )
    np.testing.assert_allclose(fit.residuals("state").to_numpy().ravel(), auxiliary[m : -y.size], **close)
    first = np.flatnonzero(seen) < n
    np.testing.assert_allclose(fit.residuals().iloc[0], gap[first] / np.sqrt(np.diag(joint)[first]), **close)

    forecast = gm.fit_marss(y[:-2], model, covariates=covariates[:-2]).forecast(2, covariates=covariates[-2:])
    ahead = y_loading[-2 * n :]
    expected = [y_mean[-2 * n :] + ahead @ gain @ gap, np.diag(ahead @ (noise - explained) @ ahead.T) ** 0.5]
    np.testing.assert_allclose(forecast.sort_values("time", kind="stable")[["forecast", "se"]].T, expected, **close)
    assert list(forecast["time"][:2]) == [8, 9]


def test_simulations_have_the_dense_mean_and_covariance():
    model, y, covariates = random_case(5)
    fit = gm.fit_marss(y, model, covariates=covariates)
    _, _, mean, loading, noise = dense(model, y, covariates)
    runs = np.array([fit.simulate(seed=seed).to_numpy().ravel() for seed in range(1500)])
    white = np.linalg.solve(np.linalg.cholesky(loading @ noise @ loading.T), (runs - mean).T)
    assert np.abs(white.mean(axis=1)).max() < 0.11
    assert np.abs(np.cov(white) - np.eye(len(mean))).max() < 0.14


@given(seeds)
def test_the_filter_run_in_reverse_gives_back_the_data(seed):
    model, y, covariates = random_case(seed)
    fit = gm.fit_marss(y, model, covariates=covariates)
    again = from_innovations(
        fit._estimate.problem, fit._estimate.values, fit._estimate.smoothed, fit._estimate.smoothed.white
    )[-len(y) :]
    np.testing.assert_allclose(again[~np.isnan(y)], y[~np.isnan(y)], atol=1e-8)


MODELS = [
    {"B": "unconstrained", "Q": "unconstrained", "R": "equalvarcov", "C": "unconstrained", "D": "equal"},
    {"B": [["p", "1 - p", 0], [0, "p", "b"], [0.1, 0, "2*b"]], "V0": "identity", "tinitx": 1, "D": "unconstrained"},
    {
        "Z": [["z", 0], [1, "z"], ["v", 1]],
        "R": [["r", 0, 0], [0, "2*r", 0], [0, 0, "0.1 + s"]],
        "x0": "zero",
        "V0": "diagonal and equal",
    },
    {"Z": [[1, 0], [1, 0], ["z", 0]], "B": [["b1", "b2"], [1, 0]], "Q": [["q", 0], [0, 0]], "U": ["u", "v"]},
    {
        "Q": [[1, "c", 0], ["c", 1, "c"], [0, "c", "q"]],
        "R": [["r", 0, 0], [0, 0, 0], [0, 0, "r"]],
        "A": [0, "a", 0],
        "x0": "zero",
    },
    {
        "Q": [["v", 0, 0], [0, "q", "q"], [0, "q", "q"]],
        "R": [["v", 0, 0], [0, "r", 0], [0, 0, "r"]],
        "B": "diagonal and equal",
    },
]


def random_problem(seed, model):
    random = np.random.default_rng(seed)
    y = random.normal(size=(40, 3)) + 0.5 * random.normal(size=(40, 3)).cumsum(axis=0)
    y[random.uniform(size=y.shape) < 0.2] = np.nan
    problem, _ = prepare(y, model, random.normal(size=(40, 2)), False, "missing", False)
    return problem, problem.guess(random, 0.5) + 0.01 * random.normal(size=len(problem.units)) * problem.units


@given(seeds, st.sampled_from(MODELS))
def test_the_score_is_the_slope_of_the_likelihood(seed, model):
    problem, point = random_problem(seed, model)
    slopes = [(problem.loglik(point + h) - problem.loglik(point - h)) / 2e-6 for h in 1e-6 * np.eye(len(point))]
    np.testing.assert_allclose(loglik_and_score(problem.likelihood, point, -np.inf)[1], slopes, rtol=1e-5, atol=1e-4)


@given(seeds, st.sampled_from(MODELS))
def test_em_never_lowers_the_likelihood(seed, model):
    gains = np.diff([loglik for _, loglik in islice(iterate(*random_problem(seed, model)), 25)])
    assert gains.min() > -1e-8
    assert gains.sum() > 1
