import json
import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import gradmatch as gm
from gradmatch.likelihood.ricker import likelihood
from gradmatch.likelihood.ricker.growth import CONSTANT
from gradmatch.likelihood.ricker.steps import assign, usual_step


def season(time):
    angle = 2 * np.pi * np.asarray(time) / 26
    return 0.3 * np.sin(angle) + 0.1 * np.cos(angle) - 0.25 * np.cos(2 * angle)


def series(length=200, missed=0.0, seed=1, beta=0.6, gamma=-0.002, sigma=0.3):
    random, x = np.random.default_rng(seed), [250.0]
    for t in range(1, length):
        x.append(x[-1] * np.exp(beta + season(t) + gamma * x[-1] + sigma * random.normal()))
    return np.where((random.uniform(size=length) < missed) & (np.arange(length) > 0), np.nan, x)


def fit(x, **options):
    return gm.fit_ricker(gm.Counts(np.arange(len(x)), x), **{"step": 1, "period": 26, "harmonics": 2} | options)


def test_with_no_gaps_it_is_least_squares():
    x, angle = series(), 2 * np.pi * np.arange(1, 200) / 26
    waves = [f(k * angle) for k in (1, 2) for f in (np.sin, np.cos)]
    ols, ours = sm.OLS(np.diff(np.log(x)), np.column_stack([np.ones(199), x[:-1], *waves])).fit(), fit(x)
    np.testing.assert_allclose(ours.params, [*ols.params, np.sqrt(ols.ssr / 199)], rtol=1e-9)
    assert ours.loglik == pytest.approx(ols.llf - np.log(x[1:]).sum(), abs=1e-8)
    # Student's intervals, with those of beta and gamma stretched a little towards weaker regulation.
    stretch = (ours.conf_int()[["lower", "upper"]][:-1].to_numpy() - ols.conf_int()) / ols.bse[:, None]
    assert -0.5 < stretch[0, 0] < -0.05 < 0.05 < stretch[1, 1] < 0.5
    np.testing.assert_allclose(np.delete(stretch, [0, 3]), 0, atol=3e-3)
    table = ours.table()
    np.testing.assert_allclose(table["fitted"], x[:-1] * np.exp(ols.fittedvalues + ols.ssr / 199 / 2))
    np.testing.assert_allclose(table["partial_residual"], ols.resid + ols.params[1] * x[:-1])
    test = ours.test_density_dependence(0)
    assert test.statistic == pytest.approx(199 * np.log(1 + ols.tvalues[1] ** 2 / 193))
    assert test.p_chi_squared == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)


def by_quadrature(result, x, start, end, limit=None):
    """The log density of x[end] given x[start], with the steps between below `limit` if there is one."""
    beta, gamma, sigma = result.params[["beta", "gamma", "sigma"]].tolist()
    shifts = result.season(np.arange(len(x))).tolist()

    def density(z, t):
        mean = z + beta + gamma * math.exp(z) + shifts[t]

        def step(to):
            return math.exp(-0.5 * ((to - mean) / sigma) ** 2) / (sigma * math.sqrt(2 * math.pi))

        if t == end:
            return step(math.log(x[end]))
        low, high = mean - 14 * sigma, min(mean + 14 * sigma, np.log(limit or 1e30))
        knots = np.linspace(low, high, 15)
        onward = integrate.quad(lambda to: step(to) * density(to, t + 1), low, high, points=knots[1:-1], epsabs=1e-16)
        return onward[0] if low < high else 0.0

    return np.log(density(np.log(x[start]), start + 1) / x[end])


@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
@pytest.mark.parametrize(("beta", "sigma"), [(0.6, 0.3), (2.4, 0.1), (1.0, 1.0), (2.8, 0.6)])
def test_gaps_of_one_and_two_steps_match_quadrature(beta, sigma):
    x = series(beta=beta, sigma=sigma, gamma=-beta / 300)
    x[[10, 20, 30, 40, 41, 50, 51]] = np.nan
    x[31] *= np.exp(-6 * sigma)  # and a count far from what the model expects
    result = fit(x)
    for start, end in [(9, 11), (19, 21), (29, 31), (39, 42), (49, 52)]:
        assert result.conditional_loglik[end] == pytest.approx(by_quadrature(result, x, start, end), abs=1e-7)


def test_a_long_gap_in_a_gompertz_growth_function_has_its_closed_form(tmp_path):
    x = series(300, 0.3)
    x[100:180] = np.nan
    result = fit(x, period=None, harmonics=0, growth=lambda x, a, b: a + b * np.log(x), start={"a": 1, "b": -0.1})
    (a, b, sigma), seen = result.params, np.flatnonzero(~np.isnan(x))
    z, memory = np.log(x[seen]), (1 + b) ** np.diff(seen)
    exact = stats.norm(-a / b + memory * (z[:-1] + a / b), sigma * np.sqrt((1 - memory**2) / (1 - (1 + b) ** 2)))
    np.testing.assert_allclose(result.conditional_loglik, exact.logpdf(z[1:]) - z[1:], atol=1e-7)
    assert result.converged
    loaded = gm.load(result.save(tmp_path / "fit.json"))
    assert (loaded.summary(), len(loaded.plot().axes)) == (result.summary(), 3)
    np.testing.assert_allclose(loaded.conf_int(0.8), result.conf_int(0.8), rtol=0.02)
    with pytest.raises(gm.InputError, match="does not hold your growth function"):
        loaded.simulate()


@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
def test_counts_below_a_detection_limit():
    whole = series(600)
    x = np.where(whole < 130, 0, whole)
    result = fit(x, zeros="below", detection_limit=130)
    np.testing.assert_allclose(result.params, fit(whole).params, rtol=0.12, atol=1e-4)
    assert fit(x, zeros="missed").params["sigma"] < result.params["sigma"] - 0.01
    for pattern in ([0, 1, 0], [0, 1, 1, 0]):
        start = next(t for t in range(590) if list(x[t : t + len(pattern)] == 0) == pattern)
        end = start + len(pattern) - 1
        assert result.conditional_loglik.loc[start + 1 : end].sum() == pytest.approx(
            by_quadrature(result, x, start, end, 130), abs=1e-7
        )


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_the_gradient_is_the_slope_and_units_only_rescale(seed):
    x = series(60, 0.3, seed)
    x[1:][x[1:] < 150] = x[-1] = 0
    result = fit(x, zeros="below", detection_limit=150, harmonics=1)
    likelihood, sizes = result._likelihood, np.array([1, 1e-3, 1, 1, 1])
    point = result._point + 0.05 * sizes
    slopes = [
        (likelihood.evaluate(point + h)[0] - likelihood.evaluate(point - h)[0]).sum() / 2e-4
        for h in np.diag(1e-4 * sizes)
    ]
    np.testing.assert_allclose(likelihood.evaluate(point)[1] * sizes, slopes, rtol=1e-4, atol=2e-3)
    scaled = fit(1e6 * x, zeros="below", detection_limit=150e6, harmonics=1)
    np.testing.assert_allclose(scaled.params * [1, 1e6, 1, 1, 1], result.params, rtol=1e-3, atol=1e-5)


def test_the_other_treatments_of_gaps():
    x = series(1500, 0.35)
    seen = np.diff(np.flatnonzero(~np.isnan(x)))
    fits = {gaps: fit(x, gaps=gaps) for gaps in ("integrate", "single", "drop", "interpolate")}
    assert [len(each.table()) for each in fits.values()] == [len(seen), sum(seen <= 2), sum(seen == 1), seen.sum()]
    assert [abs(each.params["sigma"] - 0.3) < 0.02 for each in fits.values()] == [True, True, True, False]
    assert "biased" in fits["interpolate"].warnings[0]
    chosen = fit(x, harmonics="auto")
    assert (chosen.settings["harmonics"], list(chosen.harmonic_tests()["p"] < 0.05)) == (2, [True, False])


def unseasonal(length, beta, sigma, missed, seed):
    random, x = np.random.default_rng(seed), [250.0]
    for _ in range(1, length):
        x.append(x[-1] * np.exp(beta * (1 - x[-1] / 300) + sigma * random.normal()))
    return np.where((random.uniform(size=length) < missed) & (np.arange(length) > 0), np.nan, x)


@pytest.mark.parametrize("seed", range(0, 10, 2))
def test_overshooting_across_long_gaps_is_not_taken_for_a_slow_return(seed):
    result = fit(unseasonal(80, 2.6, 0.15, 0.7, seed), period=None, harmonics=0)
    assert result.params["beta"] == pytest.approx(2.6, abs=0.45)


def test_with_every_other_count_missed_the_higher_maximum_is_found_and_its_rival_named():
    x, z = unseasonal(60, 1.6, 0.2, 0, 3), np.linspace(3, 8, 400)[:, None]
    x[1::2] = np.nan

    def cost(point):
        (beta, size, sigma), before, after = point, np.log(x[:-2:2]), np.log(x[2::2])
        first = stats.norm.pdf(z, before + beta * (1 - np.exp(before) / size), sigma)
        second = stats.norm.pdf(after, z + beta * (1 - np.exp(z) / size), sigma)
        return -np.sum(np.log(np.trapezoid(first * second, z, axis=0)) - after)

    tops = [optimize.minimize(cost, [beta, 300, 0.2], method="Nelder-Mead") for beta in (0.4, 1.6)]
    result = fit(x, period=None, harmonics=0)
    assert abs(tops[0].x[0] - tops[1].x[0]) > 0.5
    assert result.loglik == pytest.approx(-min(top.fun for top in tops), abs=1e-3)
    assert "Another maximum fits almost as well" in " ".join(result.warnings)
    assert all(
        result.conf_int().loc["beta", "lower"] < top.x[0] < result.conf_int().loc["beta", "upper"] for top in tops
    )


@pytest.mark.parametrize(
    ("length", "options", "doubt"),
    [
        (200, {"step": 0.7}, "do not fall near any grid"),
        (200, {"period": 365, "harmonics": 1}, "shorter than one period"),
        (20, {}, "only 19 counts"),
    ],
)
def test_doubtful_settings_say_so(length, options, doubt):
    assert doubt in " ".join(fit(series(length), **options).warnings)
    assert not fit(series()).warnings


def test_the_default_step_is_found_when_most_steps_have_no_row():
    random = np.random.default_rng(6)
    steps = np.sort(random.choice(300, 100, replace=False))
    days = np.datetime64("2001-01-01") + 7 * steps + random.integers(-1, 2, 100)
    months = pd.date_range("1990-01-01", periods=300, freq="MS")[steps]
    found = [usual_step(gm.Counts(time, np.ones(100))) for time in (1700 + steps, days, months, 2 * np.arange(100))]
    assert found == [1, "week", "month", 2]
    for weekdays in ((0, 2, 4), (1, 4)):
        assert (
            usual_step(gm.Counts(np.flatnonzero(np.isin(np.arange(70) % 7, weekdays)), np.ones(10 * len(weekdays))))
            == 1
        )


@pytest.mark.parametrize(
    ("time", "step", "slip"),
    [
        ([*range(1980, 2019), 20190], 1, "time 20190 in row 40"),
        (pd.date_range("2001-01-01", periods=40, freq="MS"), 1, "typically 31 days apart"),
        (range(1980, 2020), 0.01, "typically 1 apart"),
    ],
)
def test_a_slip_that_would_take_minutes_is_named_at_once(time, step, slip):
    with pytest.raises(gm.InputError, match=slip):
        gm.fit_ricker(gm.Counts(time, series(40)), step=step)


def test_the_density_test_says_what_it_gives_without_a_wild_count(tmp_path):
    walk = np.round(500 * np.exp(np.cumsum(np.random.default_rng(1).normal(0, 0.1, 40))))
    typed, blank = (
        fit([*walk[:20], x, *walk[21:]], period=None, harmonics=0).test_density_dependence(19, seed=1)
        for x in (10 * walk[20], np.nan)
    )
    typed = gm.load(typed.save(tmp_path / "test.json"))
    assert (typed.p_bootstrap, typed.p_chi_squared) == (blank.p_bootstrap, blank.p_chi_squared)
    assert typed.p_bootstrap > 0.05
    assert f"p is {blank.p_bootstrap:g} instead of 0.05" in typed.warnings[0]


def test_the_season_takes_dates():
    dates = pd.date_range("2001-03-05", periods=200)
    result = gm.fit_ricker(pd.Series(series(), dates), step="day", period=26)
    np.testing.assert_allclose(result.season(dates[5:8]), result.season([5, 6, 7]))
    np.testing.assert_allclose(result.season(dates[5]), result.season(5))
    with pytest.raises(gm.InputError, match="numbers, not dates"):
        fit(series()).season(dates)


def test_rough_dates_find_their_steps():
    random = np.random.default_rng(2)
    weeks = np.sort(random.choice(300, 200, replace=False))
    for days in (7 * weeks + random.integers(-3, 4, 200), 7 * weeks + np.cumsum(random.integers(-1, 3, 200))):
        np.testing.assert_array_equal(assign(gm.Counts(days, np.ones(200)), 7).places, weeks - weeks[0])
    months = gm.Counts(pd.date_range("1990-01-01", periods=400, freq="MS"), np.ones(400))
    for step in (30, 30.4375, 31):
        np.testing.assert_array_equal(assign(months, step).places, np.arange(400))
    crowded = assign(gm.Counts([0, 7, 13, 15, 21, 35], [1, 2, 3, 5, 6, 7]), 7)
    assert (crowded.moved, crowded.collided, crowded.counts.count[2], crowded.counts.time[2]) == (2, 2, 4, 14)


def test_the_season_follows_the_true_date():
    days = 7 * np.arange(300) + np.random.default_rng(3).integers(-2, 3, 300)
    growth = 0.5 * np.sin(2 * np.pi * (days - days[0]) / 40) + np.random.default_rng(4).normal(0, 1e-3, 300)
    result = gm.fit_ricker(gm.Counts(days, np.exp(np.cumsum(growth))), step=7, period=40, harmonics=1)
    np.testing.assert_allclose(result.params[["sin1", "cos1", "sigma"]], [0.5, 0, 1e-3], atol=3e-4)


def test_the_bootstrap_knows_the_dickey_fuller_effect(tmp_path):
    walk = np.exp(np.cumsum(np.random.default_rng(5).normal(0, 0.05, 80)))
    walk *= np.exp(-np.log(walk[-1] / walk[0]) * np.arange(80) / 79)
    test = fit(walk, period=None, harmonics=0).test_density_dependence(300, seed=1)
    # Dickey and Fuller's statistic has mean -1.5, and some of the simulated drift raises it.
    assert -1.7 < test.simulated.mean() < -1.2
    assert test.p_bootstrap > 3 * test.p_chi_squared
    assert gm.load(test.save(tmp_path / "test.json")).summary() == test.summary()
    assert fit(series(80, 0.2)).test_density_dependence(19, seed=1).p_bootstrap == 0.05


def test_it_joins_a_comparison(tmp_path):
    counts = gm.Counts(np.arange(150), np.round(series(150, 0.1)))
    seasonal = {"seasonal": lambda data, after: gm.fit_ricker(data, step=1, period=26, after=after)}
    table = gm.compare(counts, delay=3, models=["ricker", "gompertz"], extra=seasonal, holdout=0.2, seed=1)
    loaded = gm.load(table.save(tmp_path / "table.json")).table()
    assert loaded["model"][0] == "seasonal"
    assert loaded.filter(like="holdout").iloc[:, 0].idxmax() == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Row 5 has a count of zero.*missed.*detection limit"),
        ({"zeros": "below"}, "go together"),
        ({"zeros": "below", "detection_limit": 500}, "below the detection limit"),
        ({"zeros": "missed", "period": 2}, "only 2 steps"),
        ({"zeros": "missed", "period": None}, "need a period"),
        ({"zeros": "missed", "step": "week"}, "unit of the times is not known"),
        ({"zeros": "missed", "growth": np.log}, "together with start"),
    ],
)
def test_refusals(options, message):
    x = series(50)
    x[4] = 0
    with pytest.raises(gm.InputError, match=message):
        fit(x, **options)


@pytest.mark.reference
@pytest.mark.parametrize(
    ("name", "options"),
    [("gray_whales", []), ("wild_dogs", []), ("lake_washington_plankton", ["--count", "Diatoms", "--period", "year"])],
)
def test_real_series(shared, command, name, options):
    code, out, _ = command("ricker", shared / f"data/{name}.csv", *options, "--bootstrap", 19, "--seed", 1, "--json")
    printed = json.loads(out)
    assert (code, printed["converged"], printed["density_test"]["warnings"]) == (0, True, [])
    assert printed["params"]["gamma"] < 0 or name == "wild_dogs"


def theta_logistic(seed):
    random, x = np.random.default_rng(seed), [150.0]
    while len(x) < 30:
        x.append(x[-1] * np.exp(0.3 * (1 - x[-1] / 400) + random.normal(0, 0.2)))
    return np.array(x)


@pytest.mark.parametrize("seed", [2, 9])
def test_intervals_on_a_curved_ridge_are_the_profiles_whatever_the_start(seed):
    x, options = theta_logistic(seed), {"period": None, "harmonics": 0}
    options["growth"] = lambda x, r, K, theta: r * (1 - (x / K) ** theta)
    first, second = (
        fit(x, start=start, **options).conf_int()
        for start in ({"r": 0.3, "K": 400, "theta": 1}, {"r": 0.1, "K": 800, "theta": 2})
    )
    np.testing.assert_allclose(first, second, rtol=1e-3)

    def squares(theta):
        """At a given theta the model is a straight line."""
        return sm.OLS(np.diff(np.log(x)), sm.add_constant((x[:-1] / 400) ** theta)).fit().ssr

    best, lower, upper = first.loc["theta"]
    allowed = squares(best) * (1 + stats.t.ppf(0.975, 26) ** 2 / 26)
    np.testing.assert_allclose([squares(lower), squares(upper)], allowed, rtol=1e-3)
    # As theta goes to zero and r to infinity the model becomes Gompertz's, which these counts allow.
    assert squares(1e-4) < allowed
    assert first.loc["r", "upper"] == np.inf


def test_a_long_spell_below_the_limit_is_integrated_exactly_on_a_small_grid(monkeypatch):
    """Sparre Andersen: a random walk from the limit stays below it for n steps with chance C(2n, n) / 4^n."""
    steps, grids, cross = 200, [], likelihood.cross
    monkeypatch.setattr(likelihood, "cross", lambda *given: grids.append(len(given[6])) or cross(*given))
    walk = likelihood.Series(np.zeros(steps + 1), np.arange(steps + 1) > 0, np.zeros(steps + 1), np.inf, 0.0)
    found = likelihood.RickerLikelihood(walk, CONSTANT, 0).evaluate(np.array([0.0, np.log(2.5)]))[0].sum()
    assert found == pytest.approx(stats.binom.logpmf(steps, 2 * steps, 0.5), abs=1e-5)
    assert sum(grids) < 600  # against thousands, if panels are short throughout or the grid has to be widened


def test_a_fit_that_ran_off_along_a_ridge_has_no_limits_and_still_saves(tmp_path):
    random, x = np.random.default_rng(15), [100.0]
    for _ in range(79):
        x.append(x[-1] * np.exp(1.2 * (1 - x[-1] / 100) + 0.2 * random.normal()))

    def theta_logistic(x, r, K, theta):
        return r * (1 - (x / K) ** theta)

    start = {"r": 0.5, "K": 100, "theta": 1}
    result = gm.fit_ricker(gm.Counts(np.arange(80), x), step=1, growth=theta_logistic, start=start)
    assert "did not converge" in str(result.summary())
    assert gm.load(result.save(tmp_path / "fit.json")).conf_int(0.8)["lower"].isna().all()
