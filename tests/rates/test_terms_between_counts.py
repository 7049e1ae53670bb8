"""A term acts in full between the counts, and the rows that hold it are not taken for counts."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import gradmatch as gm

DAY = np.arange(7 * 120 + 1.0)


def solved(dose, day=DAY, first=300, growth=lambda x: 0.05 * x * (1 - x / 1000), effect=lambda z: -0.3 * z):
    def rate(t, x):
        return growth(x) + effect(np.interp(t, day, dose)) * x

    return solve_ivp(rate, day[[0, -1]], [first], t_eval=day, max_step=0.5, rtol=1e-6).y[0]


@pytest.fixture(scope="module", params=[0, 1, 3], ids=lambda weekday: f"sprayed on day {weekday}")
def sprayed(request):
    random = np.random.default_rng(1)
    dose = np.equal(DAY % 7, request.param) * random.choice([0, 0, 0, 0, 0.5, 1, 1.5, 2], len(DAY))
    count = np.where(DAY % 7, np.nan, solved(dose) * random.lognormal(0, 0.01, len(DAY)))
    return gm.fit_rates(
        gm.Counts(DAY, count), delay=0, terms=[gm.Term("spray", dose, per_capita=True, zero_at=0)]
    ), dose


def days_effect(fit, dose):
    """Of one spray, which rises and falls in straight lines over two days."""
    return 2 * fit.effects["spray"](dose * (np.arange(100) + 0.5) / 100).mean()


def test_a_spray_between_counts_is_found_on_whichever_day_it_falls(sprayed):
    fit, _ = sprayed
    assert days_effect(fit, 1.5) == pytest.approx(-0.45, rel=0.15)
    assert days_effect(gm.refine(fit), 1.5) == pytest.approx(-0.45, rel=0.06)
    assert np.std(fit.residuals) < 0.3 * np.nanstd(fit.gradient.corrected)


def test_simulations_and_forecasts_feel_all_of_it(sprayed):
    fit, dose = gm.refine(sprayed[0]), sprayed[1]
    own = {"growth": lambda x: fit.growth._values(x), "effect": fit.effects["spray"]}
    expected = solved(dose[:141], DAY[:141], 300, **own)[::7]
    assert fit.simulate(DAY[:141:7], history=300).count == pytest.approx(expected, rel=0.01)
    ahead = pd.Index(np.arange(840.0, 855), name="day")
    coming = pd.Series(np.r_[dose[-1], 1.5 * (ahead[1:] == 845)], ahead)
    found = fit.project(2, paths=200, seed=1, covariates=coming).table(of="sizes")["forecast"]
    assert found.tolist() == pytest.approx(solved(coming, ahead.to_numpy(), fit.refinement.size[-1])[[7, 14]], rel=0.04)


@pytest.mark.parametrize("seed", range(3))
def test_further_rows_on_the_same_lines_change_nothing(seed):
    random, time = np.random.default_rng(seed), np.arange(0, 200, 2.0)
    model = gm.DelayModel(gm.RickerRate(7, 600), gm.LinearRate(0.2), delay=14, process_noise=0.15)
    count = random.poisson(model.simulate(time, history=500, start=-100, seed=seed).count).astype(float)
    count[random.choice(np.arange(3, 97), 8)] = np.nan
    known = [time, np.arange(0, 199, 1.0), np.arange(0, 199, 6.0)][seed]
    heat = random.normal(15, 3, len(known))
    added = [np.arange(0, 198, 0.5), random.uniform(0, 198, 60), np.arange(40, 130.0)][seed]
    fits = []
    for at in (known, np.union1d(known, added)):
        table = pd.DataFrame({"n": pd.Series(count, time), "heat": pd.Series(np.interp(at, known, heat), at)})
        terms = [gm.Term("heat", table["heat"].to_numpy(), lag=seed, per_capita=seed > 0)]
        fits.append(gm.fit_rates(gm.Counts(table.index, table["n"]), delay=14, gls=seed == 1, terms=terms))

    def figures(fit):
        curves = [fit.birth([300, 900]), fit.death([300, 900]), fit.effects["heat"]([12, 18])]
        return np.r_[*curves, fit.gradient.bandwidth, fit.n_rows, fit.simulate([20, 30, 40]).count]

    assert figures(fits[1]) == pytest.approx(figures(fits[0]), rel=1e-5)
    refined = [gm.refine(fit) for fit in fits]
    assert refined[1].refinement.step == refined[0].refinement.step == 1
    assert figures(refined[1]) == pytest.approx(figures(refined[0]), rel=1e-4)
