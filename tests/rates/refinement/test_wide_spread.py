"""Refinements of populations whose young pass through a chain of stages, which is a gamma delay."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gradmatch as gm

FECUNDITY, MORTALITY, DELAY, STAGES = 100, 0.4, 14, 4


def chain(t, y, births=1.0, deaths=1.0):
    young = np.r_[FECUNDITY * y[0] * np.exp(-y[0] / 600), y[1:-1]]
    return np.r_[births * y[-1] - deaths * MORTALITY * y[0], STAGES / DELAY * (young - y[1:])]


@pytest.fixture(scope="module")
def counted():
    random, states = np.random.default_rng(1), [np.full(STAGES + 1, 500.0)]
    for noise in random.gamma(100, 0.01, (500, 2)):
        states.append(solve_ivp(chain, (0, 1), states[-1], args=tuple(noise), rtol=1e-5).y[:, -1])
    return gm.Counts(np.arange(0, 401, 2), random.poisson(np.array(states)[100::2, 0])), states[-1]


@pytest.mark.parametrize("spread", [None, 0.5])
def test_a_wide_spread_gives_the_chains_stability_period_and_future(counted, spread):
    counts, last = counted
    fit = gm.refine(gm.fit_rates(counts, delay=DELAY), delay_spread=spread)
    assert fit.refinement.delay_spread == pytest.approx(0.5, abs=0.07)

    size = 600 * np.log(FECUNDITY / MORTALITY)
    rest = np.r_[size, [MORTALITY * size] * STAGES]
    roots = np.linalg.eigvals([(chain(0, rest + step) - chain(0, rest - step)) / 2 for step in np.eye(STAGES + 1)])
    root, found = roots[roots.real.argmax()], fit.equilibria().iloc[-1]
    assert found["growth_rate"] == pytest.approx(root.real, abs=0.008)
    assert found["period"] == pytest.approx(2 * np.pi / abs(root.imag), rel=0.06)

    run = solve_ivp(chain, (0, 600), last, t_eval=np.arange(0, 600, 0.5), rtol=1e-7).y[0]
    cycle = fit.attractors().iloc[0]
    assert (cycle["kind"], cycle["high"]) == ("cycle", pytest.approx(run[600:].max(), rel=0.15))
    assert fit.project(12, paths=200, seed=1).table()["forecast"].tolist() == pytest.approx(run[4:52:4], rel=0.2)
