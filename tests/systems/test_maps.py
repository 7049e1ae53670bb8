"""Maps against a Kalman filter, an exact filter, least squares and known truths."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import least_squares, minimize, minimize_scalar
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import gradmatch as gm

RICKER = {"next": {"n": "n * exp(r * (1 - n / K))"}, "parameters": {"r": {}, "K": {"lower": 0}}}
EXACT = {"process": {"n": {"sd": 0}}}


def ricker(seed, r=0.8, K=100.0, years=40, noise=0.2, error=0.1, first=20.0):
    random, sizes = np.random.default_rng(seed), [first]
    for _ in range(years - 1):
        sizes.append(sizes[-1] * np.exp(r * (1 - sizes[-1] / K) + noise * random.normal()))
    counts = random.poisson(sizes) if error is None else sizes * random.lognormal(0, error, years)
    return pd.DataFrame({"year": 1980 + np.arange(years), "n": counts})


def linear(seed, years=50):
    """An autoregression of order 2 from a standing start at 1, driven by w and seen with error in most years."""
    random, x = np.random.default_rng(seed), [1.0, 1.0]
    w = random.normal(size=years)
    for k in range(years - 1):
        x.append(0.9 * x[-1] - 0.4 * x[-2] + 0.5 * w[k] + 0.3 * random.normal())
    seen = np.where(random.uniform(size=years) < 0.2, np.nan, x[1:] + 0.2 * random.normal(size=years))
    seen[[0, -1]] = 1.1, 0.4
    return pd.DataFrame({"year": np.arange(years), "x": seen, "w": w})


def kalman(table, a, b, c, noise, error):
    smoother = KalmanSmoother(1, 2, 1)
    smoother.bind(table[["x"]].to_numpy().copy())
    smoother["design"], smoother["obs_cov"] = [[1.0, 0.0]], [[error**2]]
    smoother["transition"], smoother["selection"], smoother["state_cov"] = [[a, b], [1, 0]], [[1], [0]], [[noise**2]]
    smoother["state_intercept"] = np.outer([c, 0], table["w"])
    smoother.initialize_known(np.ones(2), np.zeros((2, 2)))
    return smoother.smooth()


def linear_model(parameters, noise=None, error=None):
    return {
        "next": {"x": "a * x + b * x(t - 1) + c * w"},
        "parameters": parameters,
        "states": {"x": {"positive": False, "first": 1.0}},
        "process": {"x": {"sd": noise}},
        "observations": {"x": {"error": "normal", "sd": error, "slips": False}},
    }


@pytest.mark.parametrize("parameters", [{"a": 0.9, "b": -0.4, "c": 0.5}, {"a": {}, "b": {}, "c": {}}])
def test_a_linear_map_has_the_kalman_filters_likelihood_and_states(parameters):
    table = linear(1)
    fit = gm.fit_system(table, linear_model(parameters, 0.3, 0.2), seed=1)
    expected = kalman(table, *fit.params[["a", "b", "c"]], 0.3, 0.2)
    assert fit.loglik == pytest.approx(expected.llf, abs=1e-3)
    assert fit.states["x"].to_numpy() == pytest.approx(expected.smoothed_state[0], abs=2e-3)


def test_a_linear_map_with_unknown_noises_reaches_the_kalman_filters_maximum():
    table = linear(2)
    fit = gm.fit_system(table, linear_model({"a": {}, "b": {}, "c": {}}), seed=1)
    best = minimize(lambda p: -kalman(table, *p).llf, [0.9, -0.4, 0.5, 0.3, 0.2])
    assert fit.loglik == pytest.approx(-best.fun, abs=0.25)
    assert fit.params[["a", "b", "c"]].to_numpy() == pytest.approx(best.x[:3], abs=0.03)


def test_a_linear_map_forecasts_as_the_kalman_filter_does():
    table = linear(3)
    fit = gm.fit_system(table, linear_model({"a": 0.9, "b": -0.4, "c": 0.5}, 0.3, 0.2), seed=1)
    ahead = pd.DataFrame({"year": [50, 51, 52], "x": np.nan, "w": [2.0, -1.0, 0.0]})
    expected = kalman(pd.concat([table, ahead]), 0.9, -0.4, 0.5, 0.3, 0.2)
    mean, sd = expected.forecasts[0, -3:], np.sqrt(expected.forecasts_error_cov[0, 0, -3:])
    found = fit.project(3, paths=20_000, covariates=ahead[["year", "w"]], seed=1).table(0.95)
    assert found[["lower", "forecast", "upper"]].to_numpy() == pytest.approx(
        mean[:, None] + np.outer(sd, [-1.96, 0, 1.96]), abs=0.03
    )


@pytest.mark.parametrize(("r", "K"), [(0.8, 100.0), (0.5, 6.0), (2.9, 60.0)])
def test_a_ricker_map_with_poisson_counts_has_an_exact_filters_likelihood(r, K):
    table = ricker(4, r, K, error=None, first=K / 2)
    known = {"states": {"n": {"first": K / 2}}, "process": {"n": {"sd": 0.2}}, "observations": {"n": "poisson"}}
    fit = gm.fit_system(table, RICKER | known, seed=1)
    (r, level), z = fit.params[["r", "K"]], np.linspace(-9, 7, 1601)

    def step(log):
        return stats.norm.pdf(z, log + r * (1 - np.exp(log) / level), 0.2) * 0.01

    expected, chances, kernel = stats.poisson.logpmf(table["n"][0], K / 2), step(np.log(K / 2)), step(z[:, None])
    for count in table["n"][1:]:
        chances = chances * stats.poisson.pmf(count, np.exp(z))
        expected, chances = expected + np.log(chances.sum()), chances @ kernel / chances.sum()
    assert fit.loglik == pytest.approx(expected, abs=0.5)


@pytest.mark.parametrize(
    ("r", "stability", "period"), [(0.6, "stable", np.nan), (1.6, "stable", 2), (2.4, "unstable", 2)]
)
def test_an_equilibrium_has_the_ricker_maps_eigenvalue(r, stability, period):
    fit = gm.fit_system(ricker(5, r, noise=0.1, error=0.03), RICKER, seed=1)
    row = fit.equilibria().iloc[0]
    assert (row["n"], row["stability"]) == (pytest.approx(fit.params["K"]), stability)
    assert row["growth_rate"] == pytest.approx(np.log(abs(1 - fit.params["r"])))
    assert row["period"] == pytest.approx(period, nan_ok=True)


def test_a_delayed_map_has_the_roots_of_its_polynomial():
    fit = gm.fit_system(linear(1), linear_model({"a": 0.9, "b": -0.4, "c": 0.5}, 0.3, 0.2), seed=1)
    row, root = fit.equilibria(covariates={"w": 1.0}).iloc[0], np.log(np.roots([1, -0.9, 0.4])[0])
    assert row[["x", "growth_rate", "period"]].tolist() == pytest.approx([1, root.real, 2 * np.pi / abs(root.imag)])


def test_a_simulation_iterates_the_formula_and_a_harvest_takes_its_share():
    fit = gm.fit_system(ricker(6, noise=0, error=1e-3), RICKER | EXACT, seed=1)
    assert fit.simulate()["n"].to_numpy() == pytest.approx(ricker(0, noise=0, error=0)["n"], rel=2e-3)
    assert fit.forecast(1, harvest=0.5, seed=1)["forecast"][0] == pytest.approx(100 * np.exp(-0.5), rel=2e-3)
    with pytest.raises(gm.InputError, match="steps of 1"):
        fit.simulate([1980, 1980.5])


@pytest.mark.parametrize("seed", range(3))
def test_chaos_with_much_noise_gives_the_true_curve(seed):
    model = {"next": {"n": "n * exp(growth(n))"}, "curves": {"growth": ["decreasing"]}}
    fit = gm.fit_system(ricker(seed, 3.2, years=60, noise=0.4, error=0.2), model, seed=1)
    assert fit.converged
    assert fit.curves["growth"]([30, 100, 200]) == pytest.approx([2.24, 0, -3.2], abs=0.5)


@pytest.mark.parametrize("seed", range(4))
def test_missed_years_of_a_chaotic_map_are_put_on_the_right_side_of_its_hump(seed):
    table = ricker(seed, 3.0, years=50, noise=0.1)
    missed = np.r_[False, np.random.default_rng(seed).uniform(size=49) < 0.25]
    model = RICKER | {"process": {"n": {"noise": "environmental"}}}
    fit = gm.fit_system(table.assign(n=table["n"].mask(missed)), model, seed=1)
    assert fit.params["r"] == pytest.approx(3, abs=0.1)
    assert fit.params["process_sd.n"] < 0.25


def test_a_longer_step_or_yearly_dates_give_the_same_fit():
    table, model = ricker(7), RICKER | {"next": {"n": "n * exp(r * (1 - n(t - 1) / K))"}}
    yearly = gm.fit_system(table, model, seed=1)
    dates = pd.to_datetime(table["year"].astype(str) + "-06-15") + pd.to_timedelta(table.index % 7 * 5, "D")
    others = [
        gm.fit_system(table.assign(year=2 * table["year"]), model | {"step": 2}, seed=1),
        gm.fit_system(table.assign(year=table["year"] / 10), model | {"step": "interval"}, seed=1),
        gm.fit_system(pd.DataFrame({"date": dates, "n": table["n"]}), model, seed=1),
    ]
    for fit in others:
        assert fit.params.to_numpy() == pytest.approx(yearly.params.to_numpy(), rel=1e-3)
        assert fit.forecast(3, seed=1)["upper"].tolist() == pytest.approx(yearly.forecast(3, seed=1)["upper"], rel=0.02)
    assert others[-1].forecast(1, seed=1)["time"].tolist() == [2020]


@pytest.mark.parametrize(
    ("first", "every", "step", "last"),
    [("2001-01-31", "ME", None, 2004.25), ("2001-01-01", "MS", None, 2004.25), ("1901-01-01", "2YS", "interval", 1979)],
)
def test_dates_become_the_years_and_months_in_which_they_fall(first, every, step, last):
    table = ricker(7).assign(year=pd.date_range(first, periods=40, freq=every)).rename(columns={"year": "date"})
    fit = gm.fit_system(table, RICKER | {"step": step}, seed=1)
    assert fit.states.index[-1] == pytest.approx(last)
    assert fit.params.tolist() == pytest.approx(gm.fit_system(ricker(7), RICKER, seed=1).params.tolist(), rel=1e-3)
    assert gm.fit_system(table, fit.model, seed=1).loglik == pytest.approx(fit.loglik)


def test_counts_that_skip_steps_are_warned_of_and_those_between_steps_refused():
    table = ricker(8)
    assert any("step = 2" in each for each in gm.fit_system(table[::2], RICKER, seed=1).warnings)
    with pytest.raises(gm.InputError, match="falls between two"):
        gm.fit_system(table.assign(year=table["year"] + 0.4 * (table.index == 5)), RICKER)


def test_a_missing_covariate_is_integrated_out_and_not_interpolated():
    table, known = linear(9), {"a": 0.9, "b": -0.4, "c": 0.5}
    gaps = table.index.isin([5, 6, 20, 33])
    fit = gm.fit_system(table.assign(w=table["w"].mask(gaps)), linear_model(known, 0.3, 0.2), seed=1)
    seen = table["w"][~gaps]
    smoother = kalman(table.assign(w=table["w"].mask(gaps, seen.mean())), 0.9, -0.4, 0.5, 0.3, 0.2).model
    smoother["state_cov"] = (0.09 + gaps * 0.25 * seen.var(ddof=0))[None, None]
    assert fit.loglik == pytest.approx(smoother.loglike(), abs=1e-3)


def test_standard_errors_weigh_each_count():
    random = np.random.default_rng(10)
    se = random.uniform(1, 12, 20)
    table = pd.DataFrame({"year": range(20), "n": 100 + se * random.normal(size=20), "se": se})
    model = {"next": {"n": "n"}, "observations": {"n": {"error": "normal", "se": "se"}}} | EXACT
    fit, mean = gm.fit_system(table, model, seed=1), np.average(table["n"], weights=se**-2)
    assert fit.params["first.n"] == pytest.approx(mean, rel=1e-4)
    assert fit.loglik == pytest.approx(stats.norm.logpdf(table["n"], mean, se).sum(), abs=1e-3)
    noise = fit.simulate(range(3000), sampling_error=True, seed=1)["n"]
    assert noise.std() == pytest.approx(np.sqrt(np.median(se**2)), rel=0.05)
    with pytest.raises(gm.InputError, match="standard error"):
        gm.fit_system(table.assign(se=np.where(table.index == 3, np.nan, se)), model)


@pytest.mark.parametrize(
    ("text", "prior"),
    [
        ("normal(0.5, 0.05)", stats.norm(0.5, 0.05)),
        ("lognormal(log(0.5), 0.1)", stats.lognorm(0.1, scale=0.5)),
        ("gamma(50, 100)", stats.gamma(50, scale=0.01)),
        ("inverse-gamma(50, 25)", stats.invgamma(50, scale=25)),
        ("beta(20, 20)", stats.beta(20, 20)),
        ("uniform(0.3, 0.6)", stats.uniform(0.3, 0.3)),
    ],
)
def test_a_prior_is_one_more_observation_of_a_normal_score(text, prior):
    table = ricker(11, years=8, noise=0, error=0.3)
    known = {"states": {"n": {"first": 20}}, "observations": {"n": {"sd": 0.3}}}
    fit = gm.fit_system(table, RICKER | EXACT | known | {"parameters": {"r": {"prior": text}, "K": 100}}, seed=1)

    def cost(r):
        misfit = np.log(ricker(0, r, years=8, noise=0, error=0)["n"] / table["n"]) / 0.3
        return misfit @ misfit + stats.norm.ppf(prior.cdf(r)) ** 2

    assert fit.converged
    assert fit.params["r"] == pytest.approx(minimize_scalar(cost, bounds=prior.ppf([1e-6, 1 - 1e-6])).x, abs=4e-3)
    assert tomllib.loads(fit.to_toml())["parameters"]["r"] == {"prior": text}


def test_a_tight_prior_on_a_noise_fixes_it_and_the_summary_says_when_nothing_does():
    table, prior = ricker(12, r=0.5), "lognormal(log(0.17), 0.01)"
    assert any("cannot part" in note for note in gm.fit_system(table, RICKER, seed=1).summary().notes)
    for place, label in (("process", "process_sd.n"), ("observations", "error_sd.n")):
        fit = gm.fit_system(table, RICKER | {place: {"n": {"prior": prior}}}, seed=1)
        assert fit.params[label] == pytest.approx(0.17, rel=0.01)
    assert not any("cannot part" in note for note in fit.notes)


def test_zero_at_one_makes_a_parameter_the_equilibrium(tmp_path):
    model = {
        "next": {"n": "n * exp(growth(n / K))"},
        "curves": {"growth": ["decreasing", "zero at one"]},
        "parameters": {"K": {"lower": 0}},
    }
    fit = gm.load(gm.fit_system(ricker(13, noise=0.1, error=0.05), model, seed=1).save(tmp_path / "fit.json"))
    assert fit.curves["growth"](1) == pytest.approx(0, abs=1e-12)
    assert fit.equilibria()["n"][0] == pytest.approx(fit.params["K"])
    assert fit.params["K"] == pytest.approx(100, rel=0.06)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"equations": {"n": "r * n / K"}}, "either"),
        ({"next": {"n": "n(t - 0.5) * r / K"}}, "whole number of steps"),
        ({"next": {"n": "n(t - K) * r"}}, "whole number of steps"),
        ({"next": {"n": "spread(n(t - 1), 0.2) * r / K"}}, "spread"),
        ({"step": 0}, "step"),
        ({"states": {"n": {"first": "n"}}}, "formula of parameters"),
        ({"parameters": {"r": {"prior": "normal(1)"}, "K": {}}}, "mean, sd"),
        ({"parameters": {"r": {"prior": "normal(1, -2)"}, "K": {}}}, "no distribution"),
        ({"parameters": {"r": {"prior": "cauchy(0, 1)"}, "K": {}}}, "Choose from"),
        ({"parameters": {"r": {"prior": "beta(2, 2)", "lower": 3}, "K": {}}}, "outside its bounds"),
        ({"process": {"n": {"prior": "normal(0.1, 1)"}}}, "below zero"),
        ({"observations": {"n": {"error": "poisson", "se": "se"}}}, "se belongs"),
        ({"observations": {"n": {"se": "error"}}}, "column 'error'"),
        ({"next": {"n": "f(n, r) * f(K)"}, "curves": {"f": []}}, "Make them agree"),
        ({"next": {"n": "f(n, r) * K"}, "curves": {"f": ["increasing"]}}, "list of shapes for each"),
    ],
)
def test_a_faulty_model_is_refused_by_its_cause(change, said):
    with pytest.raises(gm.InputError, match=said):
        gm.fit_system(ricker(1), RICKER | change)


@pytest.mark.reference
@pytest.mark.parametrize(("name", "expected"), [("albacore", [0.3197, 243.4, 19.45]), ("hake", [0.3701, 2823, 261.2])])
def test_the_fisheries_match_least_squares(shared, name, expected):
    model = tomllib.loads(gm.system_model("surplus-production")) | {"process": {"stock": {"sd": 0}}}
    r, K = gm.fit_system(shared / f"data/{name}.csv", model, seed=1).params[["r", "K"]]
    assert [r, K, r * K / 4] == pytest.approx(expected, rel=0.005)


def test_a_fishery_that_starts_at_its_ceiling_matches_least_squares():
    def stocks(r, K, catches):
        found = [K]
        for catch in catches[:-1]:
            found.append(found[-1] * (1 + r * (1 - found[-1] / K)) - catch)
        return np.array(found)

    catches = np.r_[np.linspace(20, 150, 15), np.full(10, 40.0)]
    index = 0.02 * stocks(0.4, 1000, catches) * np.random.default_rng(14).lognormal(0, 0.1, 25)
    table = pd.DataFrame({"year": range(25), "cpue (kg)": index, "total catch": catches})
    model = tomllib.loads(gm.system_model("surplus-production", ["cpue (kg)", "total catch"]))
    fit = gm.fit_system(table, model | {"process": {"stock": {"sd": 0}}}, seed=1)
    best = least_squares(lambda p: np.log(p[2] * stocks(*p[:2], catches) / index), [0.4, 1000, 0.02], x_scale="jac")
    assert fit.params[["r", "K", "q"]].to_numpy() == pytest.approx(best.x, rel=0.005)


@pytest.mark.parametrize(
    ("name", "step", "first", "truth"),
    [
        ("census", lambda n: [n * np.exp(0.9 * (1 - n / 80))], [10], {"process_sd.x0": 0.15}),
        (
            "stock-recruits",
            lambda s, r: [0.5 * s + 0.2 * r, s * np.exp(2.2 - s / 80)],
            [10, 30],
            {"survival": 0.5, "joining": 0.2},
        ),
        (
            "host-parasitoid",
            lambda h, p: [h * np.exp(1.2 * (1 - h / 200) - p / 40), 0.8 * h * (1 - np.exp(-p / 40))],
            [150, 5],
            {"brood": 0.8},
        ),
        (
            "larvae-pupae-adults",
            lambda x, p, a: [9 * a * np.exp(-0.01 * x - 0.01 * a), 0.6 * x, p * np.exp(-0.015 * a) + 0.85 * a],
            [70, 35, 20],
            {"b": 9, "mul": 0.4, "mua": 0.15},
        ),
    ],
)
def test_a_ready_made_map_recovers_its_truth(name, step, first, truth):
    random, rows, columns = np.random.default_rng(15), [first], [f"x{k}" for k in range(len(first))]
    for _ in range(80):
        rows.append(step(*rows[-1]) * random.lognormal(0, 0.15, len(first)))
    table = pd.DataFrame(rows * random.lognormal(0, 0.03, np.shape(rows)), columns=columns).assign(year=range(81))
    fit = gm.fit_system(table, gm.system_model(name, columns), seed=1)
    assert fit.converged
    assert not fit.confounded
    limits = fit.conf_int(0.99).loc[list(truth)]
    assert pd.Series(truth).between(limits["lower"], limits["upper"]).all()
    assert (limits["upper"] - limits["lower"] < np.maximum(0.8, pd.Series(truth))).all()
