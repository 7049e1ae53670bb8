import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats
from scipy.special import logsumexp

import gradmatch as gm
from gradmatch.likelihood.binned.classes import log_chances
from gradmatch.likelihood.binned.covariates import fill

BOUNDS = [0, 3, 17, 80, 350, np.inf]
WEEK = np.arange(800)
ANGLE = 2 * np.pi * WEEK / 52
HEAT = 12 + np.sin(ANGLE) + 0.4 * np.cos(2 * ANGLE) + np.random.default_rng(0).normal(0, 0.1, 800)
LIGHT = np.cos(ANGLE / 1.7)


def summed(covariate):
    return integrate.cumulative_trapezoid(covariate - covariate.mean(), initial=0)


def draw(mean, dispersion=1.5, seed=1):
    return np.random.default_rng(seed).negative_binomial(1 / dispersion, 1 / (1 + dispersion * mean))


def classes(counts):
    return 1.0 + np.searchsorted(BOUNDS, counts)


COUNTS = draw(60 * np.exp(-0.2 * summed(HEAT)))


@pytest.mark.parametrize("extended", [False, True])
def test_classes_one_count_wide_are_negative_binomial_regression(extended):
    covariates = {"heat": HEAT, "light": LIGHT} if extended else {"heat": HEAT}
    design = np.column_stack([*map(summed, covariates.values()), np.ones(800), *[WEEK] * extended])
    theirs = sm.NegativeBinomial(COUNTS, design).fit(method="nm", maxiter=5000, disp=False)
    theirs = theirs.model.fit(theirs.params, method="newton", disp=False)
    ours = gm.fit_binned(COUNTS + 1, covariates, upper_bounds=range(COUNTS.max() + 1), intercept=extended)
    table = ours.conf_int()
    table.loc["mu0"] = np.log(table.loc["mu0"])
    np.testing.assert_allclose(table["estimate"], theirs.params, rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(table["upper"] - table["lower"], 3.92 * theirs.bse, rtol=0.01)
    assert ours.loglik == pytest.approx(theirs.llf, abs=1e-6)
    np.testing.assert_allclose(ours.table()["abundance"], theirs.predict(), rtol=1e-4)


@given(
    st.floats(-60, 60),
    st.floats(-3, 5),
    st.sampled_from([(0, 1), (0, 500), (1, 4), (18, 42), (18, 43), (351, 27001), (26000, 27001)]),
)
def test_chances_are_right_far_into_the_tails(log_mean, log_size, edges):
    size, counts = 10.0**log_size, np.arange(*edges)

    def by_sum(log_mean):
        ways = np.append(0, np.cumsum(np.log1p((size - 1) / np.arange(1, edges[1]))))[counts]
        odds = log_mean - np.log(size)
        return logsumexp(ways - size * np.logaddexp(0, odds) - counts * np.logaddexp(0, -odds))

    def ours(log_mean):
        return log_chances(np.array([edges], float), np.zeros(1, int), np.array([log_mean]), size)[:, 0]

    assert ours(log_mean)[0] == pytest.approx(by_sum(log_mean), rel=1e-8, abs=1e-8)
    np.testing.assert_allclose(
        ours(log_mean)[1:],
        (ours(log_mean + 1e-4) - ours(log_mean - 1e-4))[:2] / 2e-4,
        rtol=1e-3,
        atol=2e-3 * max(1, abs(ours(log_mean)[1])),
    )


def test_an_open_top_class_is_the_upper_tail():
    means = np.array([1e-3, 1, 300, 1e5, 1e12])
    ours = log_chances(np.array([[351, np.inf]]), np.zeros(5, int), np.log(means), 0.4)[0]
    np.testing.assert_allclose(
        ours,
        [
            logsumexp(stats.nbinom.logpmf(np.arange(351, 500), 0.4, 0.4 / 0.401)),
            *stats.nbinom.logsf(350, 0.4, 0.4 / (0.4 + means[1:])),
        ],
        rtol=1e-9,
    )


@pytest.fixture(scope="module")
def fit():
    return gm.fit_binned(np.where(WEEK % 7, classes(COUNTS), np.nan), HEAT, upper_bounds=BOUNDS)


def test_the_fit_and_its_profile(fit, tmp_path):
    table = fit.conf_int()
    assert ((table["lower"] < [-0.2, 60, 1.5]) & (table["upper"] > [-0.2, 60, 1.5])).all()
    for name in table.index:
        np.testing.assert_allclose(
            fit.profile(name, table.loc[name])["loglik"] - fit.loglik, [0, -1.9207, -1.9207], atol=1e-3
        )
    assert (fit.converged, fit.warnings) == (True, ())
    assert gm.load(fit.save(tmp_path / "fit.json")).summary() == fit.summary()
    again = gm.fit_binned(fit.simulate(seed=1), 1e6 * HEAT + 3, upper_bounds=BOUNDS, time=7 * WEEK + 1990)
    np.testing.assert_allclose(again.params * [7e6, 1, 1], fit.params, rtol=0.2)


def test_prediction_continues_the_series(fit):
    with pytest.raises(gm.InputError, match=r"fit\.predict"):
        fit.forecast(2)
    predicted, last = fit.predict([HEAT[-1], HEAT[-1]]), fit.table()["abundance"].iloc[-1]
    mean = last * np.exp(fit.params["beta"] * (HEAT[-1] - HEAT.mean()) * np.array([1, 2]))
    np.testing.assert_allclose(predicted["abundance"], mean)
    size = 1 / fit.params["dispersion"]
    chances = np.diff(stats.nbinom.cdf([-1, *BOUNDS], size, size / (size + mean[0])))
    np.testing.assert_allclose(predicted.filter(like="class").iloc[0], chances)
    assert list(predicted["time"]) == [800, 801]


def test_zero_inflation_matches_statsmodels_and_is_tested():
    counts = COUNTS * (np.random.default_rng(2).uniform(size=800) > 0.3)
    ours = gm.fit_binned(counts + 1, HEAT, upper_bounds=range(counts.max() + 1), zero_inflation=True)
    model = sm.ZeroInflatedNegativeBinomialP(counts, np.column_stack([summed(HEAT), np.ones(800)]))
    theirs = model.fit([-1, -0.2, 4, 1.5], method="nm", maxiter=3000, disp=False)
    assert ours.loglik == pytest.approx(theirs.llf, abs=1e-3)
    assert ours.tests().loc["zero_inflation", "p"] < 1e-4
    plain = gm.fit_binned(classes(COUNTS), HEAT, upper_bounds=BOUNDS, zero_inflation=True)
    assert (plain.tests().loc["zero_inflation", "p"] > 0.05, plain.conf_int().loc["zero_inflation", "lower"]) == (
        True,
        0,
    )


def test_density_dependence_follows_the_logistic_equation():
    def slope(t, z):
        return 0.15 - 0.5 * (np.interp(t, WEEK, HEAT) - HEAT.mean()) - 0.003 * np.exp(z)

    mean = np.exp(integrate.solve_ivp(slope, (0, 799), [np.log(20)], t_eval=WEEK, max_step=1).y[0])
    fit = gm.fit_binned(classes(draw(mean, 0.2)), HEAT, upper_bounds=BOUNDS, density_dependence=True)
    np.testing.assert_allclose(fit.params[["beta", "intercept", "crowding"]], [-0.5, 0.15, 0.003], rtol=0.12)
    assert fit.tests().loc["crowding", "p"] < 1e-10
    assert not fit.warnings
    likelihood, steps = fit._likelihood, 1e-6 * np.diag(fit._likelihood.units)[:4]
    changes = np.transpose([likelihood.log_mean(fit._point + h) - likelihood.log_mean(fit._point - h) for h in steps])
    np.testing.assert_allclose(likelihood.mean_slopes(fit._point) * likelihood.units[:4], changes / 2e-6, atol=1e-5)
    assert (
        "miss the model in the same way" in gm.fit_binned(classes(draw(mean, 0.2)), HEAT, upper_bounds=BOUNDS).summary()
    )


def logistic(beta, rate, crowding, mu0, covariate):
    """The exact solution, with the anomaly at its average over each interval."""
    mean = [mu0]
    for growth in rate + beta * np.diff(summed(covariate)):
        mean.append(1 / (np.exp(-growth) / mean[-1] - crowding * np.expm1(-growth) / growth))
    return np.array(mean)


def test_strong_density_dependence_has_its_true_maximum_and_profile():
    heat = HEAT[:200] + np.random.default_rng(5).normal(0, 0.3, 200)
    counts = draw(logistic(1.2, 2.5, 0.1, 20, heat), 0.2, seed=3)
    fit = gm.fit_binned(counts + 1, heat, upper_bounds=range(counts.max() + 1), density_dependence=True)

    def greatest(crowding):
        def cost(point):
            (beta, rate), (mu0, size) = point[:2] * crowding, np.exp(point[2:])
            return -stats.nbinom.logpmf(counts, size, size / (size + logistic(beta, rate, crowding, mu0, heat))).sum()

        return -optimize.minimize(cost, [12, 25, 3, 1.5]).fun

    assert fit.converged
    heights = [greatest(crowding) - fit.loglik for crowding in fit.conf_int().loc["crowding"]]
    np.testing.assert_allclose(heights, [0, -1.9207, -1.9207], atol=0.01)


def test_a_term_is_tested_against_the_best_fit_without_it():
    counts = draw(logistic(0.24, 0.3, 0.012, 20, HEAT[:200]), 1e-6, seed=2)
    fit = gm.fit_binned(counts + 1, HEAT[:200], upper_bounds=range(counts.max() + 1))
    null = sm.NegativeBinomial(counts, np.ones(200)).fit(disp=False)
    assert fit.tests().loc["beta", "statistic"] == pytest.approx(2 * (fit.loglik - null.llf), abs=1e-3)
    counts = draw(30 * np.exp(0.1 * summed(HEAT)), 1e-6, seed=4)
    fit = gm.fit_binned(counts + 1, HEAT, upper_bounds=range(counts.max() + 1))
    null = sm.NegativeBinomial(counts, np.ones(800)).fit(disp=False)
    assert fit.tests().loc["beta", "statistic"] == pytest.approx(2 * (fit.loglik - null.llf), abs=1e-3)
    assert fit.conf_int().loc["dispersion", "lower"] == 0


def test_a_season_without_the_covariate_is_doubted():
    summer = WEEK % 52 < 26
    empty = gm.fit_binned(classes(COUNTS), np.where(summer, HEAT, np.nan), upper_bounds=BOUNDS, period=52)
    assert "never measured in 52% of its cycle" in " ".join(empty.warnings)
    skipped = gm.fit_binned(classes(COUNTS)[summer], HEAT[summer], time=WEEK[summer], upper_bounds=BOUNDS)
    assert "long stretches with no rows (up to 27)" in " ".join(skipped.warnings)


def test_every_warning_and_interval_reaches_a_script():
    separated = gm.fit_binned(1 + (summed(HEAT) > 6), HEAT, upper_bounds=[3, None])
    assert (separated.converged, "did not converge" in separated.warnings[0]) == (False, True)
    present = 1 + (draw(8 * np.exp(0.1 * summed(HEAT[:100]))) > 0)
    printed = gm.fit_binned(present, HEAT[:100], upper_bounds=[0, None]).to_dict()
    assert "has no end" in printed["warnings"][-1]
    assert printed["intervals"]["beta"]["lower"] > 0


def test_a_covariate_with_times_is_matched_by_them():
    dates, seen = pd.date_range("2001-01-01", periods=802, freq="W"), classes(COUNTS)
    heat, counts = pd.Series(HEAT, dates[:800], name="heat"), gm.Counts(dates[:800], seen)
    fit = gm.fit_binned(seen, HEAT, time=dates[:800].strftime("%Y-%m-%d"), upper_bounds=BOUNDS)
    for covariate in (heat[::-1], {"heat": heat[::-1]}):
        named = gm.fit_binned(counts, covariate, upper_bounds=BOUNDS)
        assert named.loglik == pytest.approx(fit.loglik)
    assert list(named.predict(pd.Series([12.0], dates[801:]))["time"]) == [801 * 7]
    for bin, covariate, message in (
        (counts, heat.shift(1, "W"), "does not hold the times"),
        (pd.Series(seen, dates[:800]), {"heat": heat[::-1]}, "different indexes"),
        (seen, heat.reset_index(), "holds times"),
        (seen, {"heat": 3}, "each as a list"),
    ):
        with pytest.raises(gm.InputError, match=message):
            gm.fit_binned(bin, covariate, upper_bounds=BOUNDS)
    with pytest.raises(gm.InputError, match="needs the covariates heat, and these are light"):
        named.predict({"light": [1.0]})


def test_gaps_in_the_covariate_are_filled_and_widen_the_intervals():
    gappy = np.where(np.random.default_rng(3).uniform(size=800) < 0.3, np.nan, HEAT)
    filled = fill("heat", WEEK.astype(float), gappy, None)
    assert (filled.order, filled.period, filled.error) == (2, pytest.approx(52, abs=0.05), pytest.approx(0.1, abs=0.01))
    fit = gm.fit_binned(classes(COUNTS), gappy, upper_bounds=BOUNDS, period=52)
    assert abs(fit.table()["covariate (integrated)"].iloc[-1]) < 1
    random, known = np.random.default_rng(4), fit._covariates[:, 0]
    others = [known + np.isnan(gappy) * random.normal(0, filled.error, 800) for _ in range(150)]
    spread = np.var([gm.fit_binned(classes(COUNTS), each, upper_bounds=BOUNDS)._point[0] for each in others])
    assert (fit._covariances[1] - fit._covariances[0])[0, 0] == pytest.approx(spread, rel=0.3)


def test_it_joins_a_comparison_only_on_the_same_scale(tmp_path):
    exact = gm.fit_binned(COUNTS + 1, HEAT, upper_bounds=range(COUNTS.max() + 1), after=0)
    table = gm.compare(gm.Counts(WEEK, COUNTS), delay=0, models=["gompertz"], extra={"binned": exact})
    assert gm.load(table.save(tmp_path / "table.json")).table()["model"][0] == "binned"
    wide = {
        name: gm.fit_binned(classes(COUNTS), x, upper_bounds=BOUNDS, after=0)
        for name, x in (("light", LIGHT), ("heat", HEAT))
    }
    assert gm.compare(wide["heat"].counts, delay=0, models=[], extra=wide).table()["model"][0] == "heat"
    with pytest.raises(gm.InputError, match="only with others of the same classes"):
        gm.compare(wide["heat"].counts, delay=0, models=["gompertz"], extra=wide)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"upper_bounds": [0, 3, 3, 80, 350, 900]}, "Classes 2 and 3 overlap"),
        ({"upper_bounds": [0, 17, 3, 80, 350, 900]}, "Classes 2 and 3 are out of order"),
        ({"upper_bounds": [0, np.inf, np.inf]}, "only the last may be open"),
        ({"upper_bounds": [0, 3.5, 17]}, "Class 2 has the upper bound 3.5"),
        ({"lower_bounds": [0, 1, 3, 18, 81, 351]}, "Class 3 starts at 3, which overlaps class 2"),
        ({"bin": [1, 7, *[2] * 798]}, "Row 2 has class 7, but the bounds give classes 1 to 6"),
        ({"bin": [1, 2, 0, *[2] * 797]}, "Row 3 has class 0"),
        ({"bin": np.ones(800)}, "Every sample is in class 1"),
        ({"covariate": HEAT[1:]}, "a row for each of the 800"),
        ({"covariate": np.ones(800)}, "does not vary"),
        ({"covariate": {"c": HEAT, "f": 32 + 1.8 * HEAT}}, "c and f cannot be told apart"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(gm.InputError, match=message):
        gm.fit_binned(**{"bin": classes(COUNTS), "covariate": HEAT, "upper_bounds": BOUNDS} | change)


def test_the_command(command, fit, tmp_path):
    frame = pd.DataFrame({"week": WEEK, "salps": COUNTS, "class": fit.table()["class"], "heat": HEAT})
    frame[::-1].to_csv("salps.csv", index=False)
    options = ["binned", "salps.csv", "--covariate", "heat", "--upper-bounds", "0,1-3,4-17,18-80,81-350,351+"]
    printed = json.loads(command(*options, "--bin", "class", "--json")[1])
    assert printed["params"] == pytest.approx(fit.params.to_dict())
    assert command(*options, "--count", "salps")[0] == 0
    assert (tmp_path / "salps-binned/figures/profile_1.png").exists()


@pytest.mark.reference
def test_lake_washington_daphnia(shared, command):
    options = ["--count", "Daphnia", "--covariate", "Temp", "--upper-bounds", "0,1,3,10,inf", "--intercept", "--json"]
    printed = json.loads(command("binned", shared / "data/lake_washington_plankton.csv", *options)[1])
    assert printed["converged"]
    assert printed["params"]["intercept"] > 0
    assert "too narrow" in printed["warnings"][0]


def test_a_wild_class_and_a_code_among_the_covariate_are_named():
    heat, bounds = np.sin(np.arange(80) / 5), [0, 3, 17, 80, 350, np.inf]
    classes = 1.0 + np.searchsorted(
        bounds, np.random.default_rng(1).negative_binomial(5, 5 / (5 + 3 * np.exp(0.1 * heat.cumsum())))
    )
    assert not gm.fit_binned(classes, heat, upper_bounds=bounds).warnings
    typed, blank = (gm.fit_binned([*classes[:30], x, *classes[31:]], heat, upper_bounds=bounds) for x in (6, np.nan))
    assert "class 6 (351+) at time 30" in typed.warnings[0]
    assert f"beta is {blank.params['beta']:.4g} instead" in typed.warnings[0]
    heat[50] = -999
    assert "is -999 at time 50" in " ".join(gm.fit_binned(classes, heat, upper_bounds=bounds).warnings)
