import numpy as np
import pytest
from scipy.linalg import toeplitz

import gradmatch as gm
from gradmatch.rates.records.whitening import whitening
from gradmatch.splines.additive import whiten

from helpers import culture, errors, true_birth, true_death


def test_whitening_inverts_the_covariance_of_an_autoregression():
    weights = whitening(gm.Counts(np.arange(12), np.ones(12)), np.arange(12), 0.6 ** np.arange(1, 4))
    operator = whiten(np.eye(12), weights)
    np.testing.assert_allclose(operator.T @ operator, np.linalg.inv(toeplitz(0.6 ** np.arange(12))), atol=1e-10)


def test_gls_is_the_dense_solution_across_chunks():
    counts = culture(time=2.0 * np.arange(4300))
    fit = gm.fit_rates(counts, delay=14, gls=True, knots=0, birth_shape=None, death_shape=None)
    rows = fit.residual_table()
    design = np.column_stack([(rows[name] / 1e3) ** k for name in ("delayed_count", "count") for k in (1, 2, 3)])
    whitened = whiten(np.column_stack([design, rows["gradient"]]), fit._whitening)
    np.testing.assert_allclose(
        rows["fitted"], design @ np.linalg.lstsq(whitened[:, :-1], whitened[:, -1])[0], atol=1e-3
    )


def test_gls_wins_when_only_the_gradient_has_correlated_error(tmp_path):
    counts = culture(capture=None)
    exact = np.append(np.full(7, np.nan), true_birth(counts.count[:-7]) - true_death(counts.count[7:]))
    root = np.linalg.cholesky(toeplitz(0.9 ** np.arange(200)))
    found = {False: [], True: []}
    for seed in range(10):
        gradient = exact + 100 * root @ np.random.default_rng(seed).normal(size=200)
        for gls, kept in found.items():
            fit = gm.fit_rates(counts, delay=14, gradient=gradient, gls=gls)
            kept.append(errors(fit)[0])
    assert np.mean(found[True]) < 0.8 * np.mean(found[False])
    assert gm.load(fit.save(tmp_path / "fit.json")).gcv == pytest.approx(fit.gcv)
