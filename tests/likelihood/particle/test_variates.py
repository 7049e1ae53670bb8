"""The compiled samplers against SciPy's distributions."""

import numpy as np
import pytest
from numba import njit
from scipy import stats

from gradmatch.core.kernels import elementary
from gradmatch.likelihood.particle.models import variates as draws


@njit
def normals(values, state):
    for k in range(len(values)):
        values[k], state = draws.normal(state)


def many(kind, first, second, count, key=1):
    values, state = np.empty(count), np.uint64(draws.stream(np.uint64(key), 1))
    first, second = np.full(count, first), np.full(count, second)
    sampler, arguments = [
        (normals, [values]),
        (draws.gammas, [first, values, second]),
        (draws.poissons, [first, values]),
        (draws.binomials, [first, second, values]),
    ][kind]
    sampler(*arguments, state)
    return values


CASES = [
    ((0, 0, 0), stats.norm()),
    *(((1, shape, 0), stats.gamma(shape, scale=1 / shape)) for shape in (0.05, 0.55, 1, 1.8, 400)),
    *(((2, mean, 0), stats.poisson(mean)) for mean in (0.02, 3, 9.99, 10, 47.5, 2e4)),
    ((2, 3e10, 0), stats.norm(3e10, 3e10**0.5)),  # SciPy's Poisson tails are not monotone this far out
    *(
        ((3, n, p), stats.binom(int(n), p))
        for n, p in [(3, 0.5), (40, 0.9), (20, 0.5), (60, 0.83), (300, 0.3), (5000, 0.2), (1e9, 3e-9)]
    ),
]


@pytest.mark.parametrize(("arguments", "distribution"), CASES, ids=[str(case[0]) for case in CASES])
def test_draws_follow_their_distribution_into_the_tails(arguments, distribution):
    values = many(arguments[0], float(arguments[1]), float(arguments[2]), 1_000_000)
    tails = np.array([3e-5, 3e-4, 3e-3])
    edges = np.unique(distribution.ppf([*tails, *np.linspace(0.02, 0.98, 49), *(1 - tails)]))
    expected = len(values) * np.diff([0, *distribution.cdf(edges), 1])
    seen = np.bincount(np.searchsorted(edges, values), minlength=len(expected))
    assert seen[expected == 0].sum() == 0
    assert stats.chisquare(seen[expected > 0], expected[expected > 0]).pvalue > 1e-3


def test_certain_outcomes():
    assert many(3, 17.0, 1.0, 9).tolist() == [17] * 9
    assert not np.any([many(3, 17.0, 0.0, 9), many(3, 0.0, 0.4, 9), many(2, 0.0, 0.0, 9)])
    assert many(1, np.inf, 0.0, 9).tolist() == [1] * 9


def test_exp_and_log_match_the_c_librarys():
    x = np.concatenate([np.linspace(-690, 700, 4001), np.random.default_rng(0).normal(0, 1, 4000)])
    np.testing.assert_allclose([elementary.exp(value) for value in x], np.exp(x), rtol=2e-15)
    np.testing.assert_allclose([elementary.log(value) for value in np.exp(x)], np.log(np.exp(x)), rtol=2e-15)
    assert (elementary.exp(0.0), elementary.exp(-np.inf), elementary.log(1.0)) == (1, 0, 0)
