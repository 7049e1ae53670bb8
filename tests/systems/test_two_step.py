"""The two-step fit of a map against other libraries' regressions, and SIMEX against the attenuation of a line."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import least_squares, minimize

import gradmatch as gm

pytestmark = pytest.mark.filterwarnings("ignore::gradmatch.ExtrapolationWarning")
GOMPERTZ = {"next": {"n": "n * exp(a - b * log(n / 100))"}, "parameters": {"a": {}, "b": {}}}
FREE = {"next": {"n": "n * exp(growth(n))"}, "curves": {"growth": ["decreasing"]}}
ERROR = gm.LognormalSampling(0.15)


def two_step(table, model, **settings):
    return gm.fit_system(table, model, time="year", method="two-step", seed=1, **settings)


def census(years=50, error=0.0, seed=0):
    random, logs = np.random.default_rng(seed), [0.0]
    for _ in range(years - 1):
        logs.append(0.7 * logs[-1] + random.normal(0, 0.2))
    counts = 100 * np.exp(logs + random.normal(0, error, years))
    return pd.DataFrame({"year": np.arange(years), "n": counts, "rain": random.normal(5, 2, years)})


def gompertz(n, following=None):
    """The least-squares a and b."""
    following = np.append(n[1:], np.nan) if following is None else following
    pairs = pd.DataFrame({"growth": np.log(following / n), "x": -np.log(n / 100)})
    return smf.ols("growth ~ x", pairs).fit().params.to_numpy()


def test_a_linear_map_is_least_squares_on_the_pairs_whose_lags_and_covariates_are_known():
    table = pd.concat([census(30, seed=k).assign(site=site) for k, site in enumerate("AB")], ignore_index=True)
    table.loc[[0, 7, 40, 41], "n"] = table.loc[[15, 30, 58], "rain"] = np.nan
    table.loc[20, ["n", "rain"]] = np.nan
    model = {
        "next": {"n": "n * exp(a + b * n + c * n(t - 2) + d * rain + e * rain(t - 1))"},
        "parameters": {"a": {"per_group": True}} | {name: {} for name in "bcde"},
    }
    fit, by_site = two_step(table.drop(index=20), model, group="site"), table.groupby("site")
    pairs = table.assign(y=np.log(by_site.n.shift(-1) / table.n), old=by_site.n.shift(2), past=by_site.rain.shift(1))
    ols = smf.ols("y ~ 0 + site + n + old + rain + past", pairs).fit()
    np.testing.assert_allclose(fit.params, ols.params, rtol=1e-5)
    np.testing.assert_allclose(fit.residuals()["n"].dropna(), ols.resid / np.sqrt(ols.ssr / ols.nobs), atol=1e-5)
    np.testing.assert_allclose(fit.table()["fitted"], pairs.n[ols.resid.index] * np.exp(ols.fittedvalues), rtol=1e-6)
    assert f"{ols.nobs:.0f} of the 57 in n" in " ".join(fit.notes)


def test_a_state_of_any_sign_is_matched_on_its_own_scale_whatever_the_step():
    table = census().assign(n=lambda t: np.log(t.n / 100), year=lambda t: t.year / 4)
    model = GOMPERTZ | {"step": 0.25, "next": {"n": "a + b * n"}, "states": {"n": {"positive": False}}}
    np.testing.assert_allclose(two_step(table, model).params, np.polyfit(table.n[:-1], table.n[1:], 1)[::-1], rtol=1e-5)


def test_a_change_from_zero_is_left_out_and_one_to_zero_has_half_the_least_count():
    table = census()
    table.loc[[10, 11, 30], "n"] = 0
    fit, n = two_step(table, GOMPERTZ), table.n.replace(0, np.nan).to_numpy()
    expected = gompertz(n, np.append(np.nan_to_num(n[1:], nan=np.nanmin(n) / 2), np.nan))
    np.testing.assert_allclose(fit.params, expected, rtol=1e-5)
    assert any("counted as zero 3 times" in each for each in fit.warnings)


def test_replicates_are_averaged_and_a_known_effort_is_divided_out():
    table = census().assign(effort=np.resize([1.0, 3.0, 0.5, 2.0], 50))
    table.loc[[5, 20], "effort"] = 0, np.nan
    catches = pd.concat([table.assign(caught=0.1 * table.effort.fillna(1) * table.n * off) for off in (0.8, 1.2)])
    fit = two_step(catches.drop(columns="n"), GOMPERTZ | {"observations": {"caught": {"of": "0.1 * effort * n"}}})
    np.testing.assert_allclose(fit.params, gompertz(table.n.where(table.effort > 0).to_numpy()), rtol=1e-5)


def test_a_known_first_state_stands_for_the_first_count():
    table = census()
    fit = two_step(table, GOMPERTZ | {"states": {"n": {"first": 20}}})
    np.testing.assert_allclose(fit.params, gompertz(np.r_[20, table.n[1:]]), rtol=1e-5)


def test_a_prior_is_weighed_against_the_changes():
    table = census(20)
    x, growth = np.log(table.n[:-1] / 100).to_numpy(), np.diff(np.log(table.n))
    fit = two_step(table, GOMPERTZ | {"parameters": {"a": {}, "b": {"prior": "lognormal(log(0.8), 0.2)"}}})

    def deviance(p):
        return 19 * np.log(np.sum((growth - p[0] + p[1] * x) ** 2)) + (np.log(p[1] / 0.8) / 0.2) ** 2

    np.testing.assert_allclose(fit.params, minimize(deviance, [0, 0.7], tol=1e-10).x, rtol=1e-3)


def test_an_absent_species_is_zero_and_has_no_changes():
    table = pd.concat([census(seed=k).assign(site=k, m=k * census(seed=5).n) for k in (0, 1)], ignore_index=True)
    model = {"next": {"n": "n * exp(a + b * n + c * m)", "m": "m * exp(d)"}, "parameters": {k: {} for k in "abcd"}}
    ols = smf.ols("y ~ n + m", table.assign(y=np.log(table.groupby("site").n.shift(-1) / table.n))).fit()
    fit = two_step(table, model, group="site")
    np.testing.assert_allclose(fit.params, [*ols.params, np.log(table.m[99] / table.m[50]) / 49], rtol=1e-5)
    errors = {"n": gm.GaussianSampling(0), "m": gm.GaussianSampling(0.01)}
    np.testing.assert_allclose(gm.simex(fit, errors, refits=4, seed=1).params, fit.params, rtol=0.05)


def test_a_surface_is_recovered_and_spans_only_the_steps_that_were_matched():
    def growth(n, rain):
        return 0.5 - n / 200 * (rain / 5) ** 2

    random, n = np.random.default_rng(0), [100.0]
    for rain in (rains := random.uniform(3, 7, 80))[:-1]:
        n.append(n[-1] * np.exp(growth(n[-1], rain) + random.normal(0, 0.02)))
    table = pd.DataFrame({"year": np.arange(80), "n": n, "rain": rains})
    table.loc[np.argmax(n), "rain"] = np.nan
    model = {"next": {"n": "n * exp(growth(n, rain))"}, "curves": {"growth": [["decreasing"], []]}}
    surface, known = two_step(table, model).curves["growth"], table[:-1].dropna()
    assert np.std(surface(known.n, known.rain) - growth(known.n, known.rain)) < 0.01
    assert surface.observed_range[0] == pytest.approx((known.n.min(), known.n.max()))


@pytest.fixture(scope="module")
def fishery():
    random, stock, catch = np.random.default_rng(0), [1000.0], []
    for year in range(40):
        catch.append(stock[-1] * (0.02 + 0.3 * np.sin(year / 10) ** 2) * random.lognormal(0, 0.2))
        stock.append((stock[-1] + 0.5 * stock[-1] * (1 - stock[-1] / 1000) - catch[-1]) * random.lognormal(0, 0.02))
    return pd.DataFrame({"year": np.arange(40), "index": 0.01 * np.array(stock[:-1]), "catch": catch})


def test_a_catch_fixes_the_factor_of_an_index_and_the_first_state_follows_its_formula(fishery):
    def misfit(logs):
        r, ceiling, q = np.exp(logs)
        stock = np.r_[ceiling, fishery["index"][1:] / q]
        return np.log(stock[1:] / (stock + r * stock * (1 - stock / ceiling) - fishery.catch)[:-1].to_numpy())

    fit = two_step(fishery, "surplus-production")
    np.testing.assert_allclose(fit.params, np.exp(least_squares(misfit, np.log([0.5, 1000, 0.01])).x), rtol=1e-4)
    np.testing.assert_allclose(fit.states["stock"][1:], fishery["index"][1:] / fit.params["q"])


def test_a_free_production_curve_is_fitted_in_the_unit_of_the_catch(fishery):
    model = {"next": {"n": "n + production(n) - catch"}, "curves": {"production": ["zero at zero", "concave"]}}
    fit = two_step(fishery, model | {"parameters": {"q": {"lower": 0}}, "observations": {"index": {"of": "q * n"}}})
    np.testing.assert_allclose([fit.params["q"], *fit.curves["production"]([500, 700])], [0.01, 125, 105], rtol=0.1)


@pytest.mark.parametrize("model", [GOMPERTZ, FREE])
def test_an_index_with_nothing_of_known_size_is_refused(model):
    parameters = model.get("parameters", {}) | {"q": {"lower": 0}}
    with pytest.raises(gm.InputError, match="do not determine q"):
        two_step(census(), model | {"parameters": parameters, "observations": {"n": {"of": "q * n"}}})


@pytest.mark.parametrize(
    ("table", "extra", "message"),
    [
        (census()[::2], {"step": 1}, "There are 0 of n"),
        (census(), {"observations": {"rain": {"of": "sqrt(n)", "error": "normal"}}}, "'rain' is not one"),
        (
            census().assign(other=lambda t: t.n / 3),
            {"parameters": {k: {} for k in "abq"}, "observations": {"other": {"of": "q * n"}}},
            "its only column",
        ),
    ],
)
def test_what_the_changes_cannot_give_is_refused(table, extra, message):
    with pytest.raises(gm.InputError, match=message):
        two_step(table, GOMPERTZ | extra)


@pytest.mark.reference
def test_the_flour_beetles(shared):
    """The quoted figures let the three stages' noises be correlated. A system's are independent."""
    table = pd.read_csv(shared / "data" / "tribolium.csv").rename(columns={"week": "year"})
    stages, quoted = ["larvae", "pupae", "adults"], np.array([10.37, 0.00896, 0.00997, 0.01833, 0.526, 0.106])
    following = table.groupby("replicate")[stages].shift(-1).dropna()
    larvae, pupae, adults = table.loc[following.index, stages].to_numpy().T

    def misfit(shares):
        b, cel, cea, cpa, mul, mua = shares * quoted
        born, emerged = b * adults * np.exp(-cel * larvae - cea * adults), pupae * np.exp(-cpa * adults)
        return np.log(following.to_numpy().T / [born, (1 - mul) * larvae, emerged + (1 - mua) * adults])

    correlated = minimize(lambda x: np.linalg.slogdet(misfit(x) @ misfit(x).T)[1], np.ones(6), tol=1e-8).x
    np.testing.assert_allclose(correlated, 1, rtol=0.003)
    independent = least_squares(lambda x: misfit(x).ravel(), np.ones(6)).x * quoted
    np.testing.assert_allclose(two_step(table, "larvae-pupae-adults", group="replicate").params, independent, rtol=1e-3)


@pytest.mark.parametrize("extrapolant", ["quadratic", "rational"])
def test_simex_undoes_the_attenuation_that_theory_predicts(extrapolant):
    table = census(3000, error=0.15)
    fit, variance = two_step(table, GOMPERTZ), np.log(table.n).var()
    slopes = (1 - fit.params["b"]) * variance / (variance + 0.15**2 * np.arange(-1, 3))
    expected = slopes[0] if extrapolant == "rational" else slopes[1:] @ [3, -3, 1]
    corrected = gm.simex(fit, ERROR, refits=40, seed=1, extrapolant=extrapolant)
    assert 1 - corrected.params["b"] == pytest.approx(expected, abs=0.012)
    assert fit.params["b"] > 0.42
    assert corrected.params["b"] == pytest.approx(0.3, abs=0.04)


@pytest.fixture(scope="module")
def noisy():
    return two_step(census(error=0.15), FREE)


def test_a_corrected_fit_keeps_its_shape_and_its_settings_through_a_file(noisy, tmp_path):
    noisy.save(tmp_path / "plain.json")
    corrected = gm.simex(gm.load(tmp_path / "plain.json"), {"n": ERROR}, refits=6, seed=7)
    corrected.save(tmp_path / "corrected.json")
    loaded, x = gm.load(tmp_path / "corrected.json"), np.linspace(*noisy.curves["growth"].observed_range)
    assert isinstance(loaded, gm.SystemFit)
    assert loaded.summary() == corrected.summary()
    assert loaded.seed == 7
    assert loaded.settings["simex"] == {
        "sampling": {"n": {"family": "lognormal", "sd": 0.15}},
        "extrapolant": "quadratic",
        "doses": 3,
        "refits": 6,
        "fit_seed": 1,
    }
    assert "lognormal sampling, sd 0.15" in loaded.notes[0]
    assert "the growth curve by" in loaded.notes[0]
    assert loaded.curves["growth"].derivative(x).max() < 1e-9
    np.testing.assert_allclose(loaded.curves["growth"](x), gm.simex(noisy, ERROR, refits=6, seed=7).curves["growth"](x))
    with pytest.raises(gm.InputError, match="already corrected"):
        gm.simex(loaded, ERROR)


def test_no_error_changes_nothing(noisy):
    same = gm.simex(noisy, gm.LognormalSampling(0), seed=1)
    np.testing.assert_allclose(same.curves["growth"]([80, 120]), noisy.curves["growth"]([80, 120]), atol=1e-7)


def test_a_correction_stops_at_a_bound_and_says_so():
    table = census(400, error=0.15)
    least = round(gompertz(table.n.to_numpy())[1] - 0.03, 2)
    fit = two_step(table, GOMPERTZ | {"parameters": {"a": {}, "b": {"lower": least}}})
    corrected = gm.simex(fit, ERROR, refits=10, seed=1)
    assert corrected.params["b"] == pytest.approx(least)
    assert any("lower bound" in each for each in corrected.warnings)


@pytest.mark.parametrize(
    ("stated", "sampling"),
    [
        ({"sd": 0.15}, ERROR),
        ({"error": "normal", "se": "se"}, gm.GaussianSampling(np.linspace(5, 15, 50))),
        ({"error": "poisson"}, gm.PoissonSampling(1)),
        ({"error": "negative binomial", "size": 60}, gm.NegativeBinomialSampling(1, 60)),
    ],
)
def test_a_column_supplies_the_error_that_the_model_states(stated, sampling):
    table = census(error=0.15).round().assign(se=np.linspace(5, 15, 50))
    fit = two_step(table, GOMPERTZ | {"observations": {"n": stated}})
    own, given = (gm.simex(fit, each, refits=5, seed=1).params["b"] for each in (None, sampling))
    assert own == pytest.approx(given, rel=1e-3)
    assert own != pytest.approx(fit.params["b"], rel=0.01)


def test_simex_raises_a_rate_that_error_has_flattened_in_differential_equations():
    time, errors = np.arange(600.0), np.random.default_rng(0).normal(0, 0.7, (2, 600))
    n, m = np.exp(np.array([np.sin(0.6 * time), np.cos(0.6 * time)]) + errors)
    model = {"equations": {"n": "r * log(m) * n", "m": "-r * log(n) * m"}, "parameters": {"r": {}}}
    model["observations"] = {name: {"sd": 0.7} for name in "nm"}
    fit = two_step(pd.DataFrame({"year": time, "n": n, "m": m}), model)
    plain, corrected = fit.params["r"], gm.simex(fit, refits=10, seed=1).params["r"]
    assert abs(corrected - 0.6) < 0.75 * (0.6 - plain)


def test_raw_catches_and_too_large_an_error_are_noticed():
    warnings = " ".join(
        gm.simex(two_step(census().round(), GOMPERTZ), gm.PoissonSampling(0.1), refits=5, seed=1).warnings
    )
    assert "raw catches" in warnings
    assert "of all the variance in n" in warnings


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sampling": None}, "size of the error in 'n'"),
        ({"sampling": {"m": ERROR}}, "observed column"),
        ({"sampling": 0.1}, "must be an error model"),
        ({"hold_gradient": True}, "for rate fits"),
        ({"shrink": False}, "for rate fits"),
        ({"refits": 1}, "refits"),
    ],
)
def test_settings_that_make_no_sense_are_refused(noisy, settings, message):
    with pytest.raises(gm.InputError, match=message):
        gm.simex(noisy, **{"sampling": ERROR} | settings)


def test_a_joint_fit_is_not_corrected_twice():
    with pytest.raises(gm.InputError, match="already allows for sampling error"):
        gm.simex(gm.fit_system(census(20), GOMPERTZ, seed=1), ERROR)
