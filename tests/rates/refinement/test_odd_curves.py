"""Curves of no textbook family, and the mixtures of priors that let a refinement follow them."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import gradmatch as gm
from gradmatch.rates.refinement.mixture import Mixture, stand_in

from helpers import TIDY, relative_error, true_birth, true_death

pytestmark = pytest.mark.filterwarnings("ignore::gradmatch.ExtrapolationWarning")
SAMPLING = gm.PoissonSampling(0.3)
ODD = {
    "two humps": (lambda x: true_birth(x) + 500 * np.exp(-(((x - 2800) / 500) ** 2)), true_death),
    "tent": (lambda x: np.interp(x, [0, 700, 2400], [0, 1400, 0]), true_death),
    "predator pit": (true_birth, lambda x: 0.13 * x + 300 * x**4 / (800**4 + x**4)),
    "threshold": (true_birth, lambda x: 0.15 * x + 0.4 * np.maximum(x - 2500, 0)),
}


@pytest.mark.parametrize("name", ODD)
def test_an_odd_curve_is_followed_better_than_by_the_plain_fit_and_lies_in_its_band(name):
    truths, ratios, covered = dict(zip(("birth", "death"), ODD[name], strict=True)), [], []
    model = gm.DelayModel(*ODD[name], delay=14, process_noise=0.12)
    for seed in range(8):
        sizes = model.simulate(np.arange(0, 400, 2), history=500, start=-200, seed=seed, tolerance=1e-3)
        plain, x = gm.fit_rates(SAMPLING.sample(sizes, seed=seed), delay=14), np.percentile(sizes.count, range(5, 96))
        bands = (fit := gm.refine(plain, SAMPLING, **TIDY)).bands(x)
        for curve, true in truths.items():
            ours, theirs = (relative_error(getattr(each, curve)(x), true(x)) for each in (fit, plain))
            ratios.append(ours / theirs)
            covered.append((bands[f"{curve}_lower"] <= true(x)) & (true(x) <= bands[f"{curve}_upper"]))
    assert stats.gmean(ratios) < 0.6
    assert np.mean(covered) > 0.85  # the points of a band miss together, so this mean has a standard error of 0.03
    assert (fit.refinement._chosen.birth_form == "ricker") == (truths["birth"] is true_birth)


def exact(mixture, information, linear):
    """The log evidence, up to a constant, and the posterior's mean and covariance."""
    seen, error = np.linalg.solve(information, linear), np.linalg.inv(information)
    logs, means, covariances = [], [], []
    for log_weight, mean, prior in zip(*mixture, strict=True):
        logs.append(log_weight + stats.multivariate_normal(mean, prior + error).logpdf(seen))
        covariances.append(np.linalg.inv(information + np.linalg.inv(prior)))
        means.append(covariances[-1] @ (linear + np.linalg.solve(prior, mean)))
    weights = np.exp(logs - logsumexp(logs))
    spread = np.cov(np.transpose(means), aweights=weights, ddof=0)
    return logsumexp(logs), weights @ means, np.tensordot(weights, covariances, 1) + spread


@pytest.mark.parametrize("apart", [0.3, 3.0])  # far apart, the posterior is wider than the likelihood
@pytest.mark.parametrize("share", [1.0, 0.5])
def test_a_stand_in_has_the_evidence_and_the_moments_of_its_mixture(apart, share):
    random = np.random.default_rng(1)
    roots, design = 0.3 * random.normal(size=(3, 5)) * [[[1.0]], [[1.01]]], random.normal(size=(6, 3))
    mixture = Mixture(np.log([0.4, 0.6]), np.outer([apart, -apart], [1, 0, 0.2]), roots @ roots.mT)
    information = design.T @ design
    linear = information @ [0.01, 0.1, -0.1]
    found = stand_in(mixture, information, linear, np.eye(3, 4), share)
    evidence, mean, covariance = exact(mixture, information, linear)

    prior = np.linalg.inv(found.rows.T @ found.rows)
    own = exact(Mixture([0.0], [np.linalg.solve(found.rows, found.target)], [prior]), information, linear)
    assert own[0] + found.log_ratio == pytest.approx(evidence, abs=1e-6)
    if share == 1:
        further = own[2] @ found.excess
        np.testing.assert_allclose(own[1], mean, atol=1e-4)
        np.testing.assert_allclose(own[2] + further @ further.T, covariance, atol=1e-4)
        assert (np.abs(further).max() > 0.5) == (apart > 1)
