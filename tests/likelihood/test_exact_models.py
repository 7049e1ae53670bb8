import numpy as np
import pytest
from scipy import optimize, stats
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.arima_process import arma_generate_sample

import gradmatch as gm

from helpers import blowfly, gompertz_loglik, words


def log_arma(seed, length=150, level=6):
    noise = np.random.default_rng(seed).standard_normal
    return np.exp(level + arma_generate_sample([1, -1.2, 0.5], [1, 0.4], length, 0.3, noise, burnin=100))


def test_matches_statsmodels_with_the_jacobian_and_missed_counts(tmp_path):
    count = np.where(np.random.default_rng(0).random(150) < 0.15, np.nan, log_arma(1))
    theirs = ARIMA(np.log(count), order=(2, 0, 1)).fit(cov_type="approx")
    kept = ~np.isnan(count)
    for counts in (gm.Counts(np.arange(150) / 7, count), gm.Counts(np.arange(150)[kept], count[kept])):
        fit = gm.fit_log_arma(counts, order=(2, 1))
        assert fit.loglik == pytest.approx(theirs.llf - np.nansum(np.log(count)), abs=1e-3)
    assert (fit.converged, fit.n_params) == (True, 5)
    # In a series this long, restricting the likelihood moves its profile little.
    for limit in fit.conf_int().loc["ma1", ["lower", "upper"]]:
        assert 2 * (theirs.llf - theirs.model.fit_constrained({"ma.L1": limit}).llf) == pytest.approx(3.84, abs=0.5)
    assert gm.load(fit.save(tmp_path / "fit.json")).summary() == fit.summary()


def test_order_zero_is_a_lognormal_sample():
    count = log_arma(2)
    expected = stats.lognorm.logpdf(count, np.log(count).std(), scale=np.exp(np.log(count).mean())).sum()
    assert gm.fit_log_arma(gm.Counts(np.arange(150), count), order=(0, 0)).loglik == pytest.approx(expected)


def test_a_larger_model_never_scores_below_a_nested_one_and_aic_chooses():
    counts = gm.Counts(np.arange(80), log_arma(3, 80))
    fit = gm.fit_log_arma(counts, order="auto", max_order=(3, 2), restarts=1)
    table = fit.orders().pivot(index="ar", columns="ma", values="loglik").to_numpy()
    assert min(np.diff(table, axis=0).min(), np.diff(table, axis=1).min()) > -1e-9
    assert fit.aic == pytest.approx(fit.orders()["aic"].min())
    assert gm.fit_log_arma(counts, order=(2, 1), restarts=1).loglik == pytest.approx(table[2, 1])


def test_with_zeros_the_probabilities_of_all_counts_sum_to_one():
    count = np.floor(log_arma(4, 60, level=0.7))
    fit = gm.fit_log_arma(gm.Counts(np.arange(60), count), order=(1, 0))
    assert (count == 0).any()
    assert "has zeros" in words(fit.summary())
    chances = [np.exp(fit._score(gm.Counts(np.arange(61), [*count, last]), 59)[0]) for last in range(150)]
    assert sum(chances) == pytest.approx(1, abs=1e-6)
    assert -1e4 < fit._score(gm.Counts(np.arange(61), [*count, 1e9]), 59)[0] < -100


def test_gompertz_is_the_maximum_of_the_dense_likelihood():
    counts = gm.Gompertz(r=0.1, K=200, sigma=0.2, sigma_y=0.3).simulate(2 * np.arange(150), history=1, seed=1)
    fit = gm.fit_gompertz(counts)
    model = gm.Gompertz(**fit.params)
    assert fit.loglik == pytest.approx(gompertz_loglik(model, counts))
    for name, value in model.params.items():
        assert all(gompertz_loglik(model.with_params(**{name: value * f}), counts) < fit.loglik for f in (0.99, 1.01))
    assert fit.conf_int().loc["sigma_y", "lower"] < 0.3 < fit.conf_int().loc["sigma_y", "upper"]


def test_calendar_months_are_a_regular_grid():
    months = np.arange("2000-01", "2005-01", dtype="datetime64[M]").astype("datetime64[D]")
    dated, numbered = (gm.fit_log_arma(gm.Counts(time, log_arma(1, 60)), order=(1, 0)) for time in (months, range(60)))
    assert dated.loglik == pytest.approx(numbered.loglik)


def xia_tong(noise, length=300):
    random, x = np.random.default_rng(1), [900.0] * 8
    while len(x) < length:
        x.append(20 * x[-7] ** 0.85 * np.exp(-x[-7] / 600) + 0.76 * x[-1] + noise * random.normal())
    return np.array(x)


@pytest.mark.parametrize("horizon", [1, 12])
def test_xia_tong_recovers_its_own_map(horizon):
    x = xia_tong(15)
    fit = gm.fit_xia_tong(gm.Counts(2 * np.arange(300), x), delay=14, horizon=horizon)
    c, alpha, scale, nu, sigma = fit.params
    assert fit.params.tolist() == pytest.approx([20, 0.85, 600, 0.76, 15], rel=0.15)
    predicted = c * x[1:-7] ** alpha * np.exp(-x[1:-7] / scale) + nu * x[7:-1]
    np.testing.assert_allclose(fit.conditional_loglik, stats.norm.logpdf(x[8:], predicted, sigma))


def test_ape_minimises_the_errors_of_its_own_horizon():
    x = blowfly().simulate(2 * np.arange(120), history=900, seed=2).count

    def squared_errors(c, alpha, scale, nu, _):
        total = 0
        for origin in range(8, 120):
            path = list(x[:origin])
            for target in x[origin : origin + 4]:
                path.append(c * path[-7] ** alpha * np.exp(-path[-7] / scale) + nu * path[-1])
                total += (target - path[-1]) ** 2
        return total

    best = gm.fit_xia_tong(gm.Counts(2 * np.arange(120), x), delay=14, horizon=4).params.to_numpy()
    assert all(
        squared_errors(*best * (1 + f * shift)) > squared_errors(*best)
        for shift in np.eye(5)[:4]
        for f in (-0.01, 0.01)
    )


def test_xia_tong_widens_its_prediction_after_a_missed_count():
    x = xia_tong(15)
    x[[100, 101]] = np.nan
    fit = gm.fit_xia_tong(gm.Counts(2 * np.arange(300), x), delay=14)
    table, nu = fit.table().set_index("time"), fit.params["nu"]
    sd = (table["upper"] - table["fitted"]) / 1.96 / fit.params["sigma"]
    assert sd[[198, 204, 206]].tolist() == pytest.approx([1, np.sqrt(1 + nu**2 + nu**4), 1])


@pytest.mark.parametrize(
    ("time", "count", "order", "message"),
    [
        (np.arange(30) ** 1.5, np.arange(1, 31), (1, 0), "regular grid"),
        ([*range(1990, 2019), 20190], np.arange(1, 31), (1, 0), "time 20190 in row 30"),
        (np.arange(30), np.ones(30), (1, 0), "constant"),
        (np.arange(9), np.arange(1, 10), (3, 3), "too few"),
        (np.arange(30), np.arange(1, 31), 2, "must be a pair"),
    ],
)
def test_bad_input_is_named(time, count, order, message):
    with pytest.raises(gm.InputError, match=message):
        gm.fit_log_arma(gm.Counts(time, count), order=order)


def test_the_intervals_of_independent_counts_are_those_of_a_normal_sample():
    logs = np.random.default_rng(1).normal(3, 0.5, 12)
    table = gm.fit_log_arma(gm.Counts(np.arange(12), np.exp(logs)), order=(0, 0)).conf_int()[["lower", "upper"]]
    np.testing.assert_allclose(table.loc["mean"], stats.t.interval(0.95, 11, logs.mean(), stats.sem(logs)), atol=0.03)
    ratio = logs.var(ddof=1) / table.loc["sigma"] ** 2
    np.testing.assert_allclose(11 * (ratio - 1 - np.log(ratio)), stats.chi2.ppf(0.95, 1), atol=0.01)


def test_a_variance_estimated_at_zero_gets_its_restricted_profile_interval(tmp_path):
    counts = gm.Gompertz(r=0.3, K=200, sigma=0.3, sigma_y=0.01).simulate(np.arange(40), history=200, seed=3)
    fit, logs = gm.fit_gompertz(counts), np.log(counts.count)

    def deviance(point, error):
        r, sigma = np.exp(point)
        covariance = sigma**2 / (2 * r) * np.exp(-r * np.abs(counts.time[:, None] - counts.time))
        inverse = np.linalg.inv(covariance + error**2 * np.eye(40))
        centred = logs - inverse.sum(axis=0) @ logs / inverse.sum()
        return centred @ inverse @ centred + np.log(inverse.sum()) - np.linalg.slogdet(inverse)[1]

    def profile(error):
        return optimize.minimize(deviance, [-1.5, -1.5], (error,), method="Nelder-Mead").fun

    estimate, lower, upper = fit.conf_int().loc["sigma_y"]
    assert (estimate < 0.005, lower) == (True, 0)
    assert profile(upper) - min(map(profile, np.linspace(0, upper, 9))) == pytest.approx(3.84, abs=0.03)
    assert gm.load(fit.save(tmp_path / "fit.json")).conf_int(0.8).equals(fit.conf_int(0.8))


def test_independent_counts_set_no_limit_on_the_rate_of_return(tmp_path):
    fit = gm.fit_gompertz(gm.Counts(np.arange(30), np.random.default_rng(1).lognormal(3, 0.3, 30)))
    table = gm.load(fit.save(tmp_path / "fit.json")).conf_int()
    assert (table.loc["r", "upper"], table.loc["sigma", "lower"], table.loc["sigma_y", "lower"]) == (np.inf, 0, 0)


def test_gompertz_takes_uneven_times():
    time = np.cumsum(np.random.default_rng(1).uniform(0.2, 3, 60))
    counts = gm.Gompertz(r=0.3, K=200, sigma=0.3, sigma_y=0.2).simulate(time, history=200, seed=1)
    fit = gm.fit_gompertz(counts)
    assert fit.loglik == pytest.approx(gompertz_loglik(gm.Gompertz(**fit.params), counts))


def test_alternate_years_give_the_size_of_the_correlation_and_not_its_sign():
    count = np.exp(arma_generate_sample([1, -0.8], [1], 200, 0.3, np.random.default_rng(2).standard_normal))
    biennial = gm.fit_log_arma(gm.Counts(np.arange(100), count[::2]), order=(1, 0))
    count[1::2] = np.nan
    fit = gm.fit_log_arma(gm.Counts(np.arange(200), count), order=(1, 0))
    assert (fit.params["ar1"] ** 2, fit.loglik) == pytest.approx((biennial.params["ar1"], biennial.loglik), abs=1e-4)
    estimate, lower, upper = fit.conf_int().loc["ar1"]
    assert estimate > 0
    assert lower == pytest.approx(-upper, abs=1e-3)
    assert "sign" in fit.warnings[0]


@pytest.mark.parametrize("weekdays", [(0, 2, 4), (1, 4)])
def test_fixed_weekdays_are_a_daily_series_with_gaps(weekdays):
    count, kept = log_arma(1), np.isin(np.arange(150) % 7, weekdays)
    fit = gm.fit_log_arma(gm.Counts(np.arange(150)[kept], count[kept]), order=(1, 0))
    theirs = ARIMA(np.log(np.where(kept, count, np.nan)), order=(1, 0, 0)).fit()
    assert fit.params["ar1"] == pytest.approx(theirs.params[1], abs=1e-3)


@pytest.mark.parametrize(("rounded", "unit"), [(True, 1), (False, 1), (True, 1e-9)])
def test_a_zero_among_densities_is_below_the_detection_limit(rounded, unit):
    values = np.random.default_rng(1).lognormal(-2, 1.3, 80)
    density = unit * (np.round(values, 1) if rounded else values * (values > 0.05))
    fit = gm.fit_log_arma(gm.Counts(np.arange(80), density), order=(0, 0))
    limit = fit.settings["detection_limit"]
    assert limit == pytest.approx(0.05 * unit, rel=0.1)
    censored = stats.CensoredData(np.log(density[density > 0]), left=np.full(np.sum(density == 0), np.log(limit)))
    np.testing.assert_allclose(fit.params, stats.norm.fit(censored), atol=1e-3)


def test_the_correlation_survives_a_detection_limit():
    count = np.exp(arma_generate_sample([1, -0.7], [1], 400, 0.5, np.random.default_rng(1).standard_normal))
    whole, cut = (
        gm.fit_log_arma(gm.Counts(np.arange(400), count * (count > limit)), order=(1, 0)) for limit in (0, 0.6)
    )
    np.testing.assert_allclose(cut.params, whole.params, atol=0.03)


def test_small_counts_without_zeros_keep_the_published_density():
    count = 1 + np.random.default_rng(1).poisson(3, 40)
    expected = stats.lognorm.logpdf(count, np.log(count).std(), scale=stats.gmean(count)).sum()
    assert gm.fit_log_arma(gm.Counts(np.arange(40), count), order=(0, 0)).loglik == pytest.approx(expected)


@pytest.mark.parametrize(
    ("fit", "options"),
    [
        (gm.fit_log_arma, {"order": (1, 0)}),
        (gm.fit_gompertz, {}),
        (gm.fit_xia_tong, {"delay": 2}),
        (gm.fit_ricker, {"step": 1}),
    ],
)
def test_a_wild_count_is_named_with_its_effect_and_kept(fit, options):
    count = np.round(500 * np.exp(np.cumsum(np.random.default_rng(1).normal(0, 0.1, 40))))
    typed, blank = (fit(gm.Counts(range(1980, 2020), [*count[:20], x, *count[21:]]), **options) for x in (9999, np.nan))
    assert "9999 at time 2000" in typed.warnings[0]
    assert f"sigma is {blank.params['sigma']:.4g} instead" in typed.warnings[0]
    assert 9999 in typed.table()["count"].tolist()
    assert "wild" not in " ".join(blank.warnings)


def test_xia_tongs_intervals_are_those_of_nonlinear_regression():
    x = xia_tong(15)
    table = gm.fit_xia_tong(gm.Counts(np.arange(300), x), delay=7).conf_int()[1:4]

    def step(_, c, alpha, scale, nu):
        return c * x[1:-7] ** alpha * np.exp(-x[1:-7] / scale) + nu * x[7:-1]

    errors = np.sqrt(np.diag(optimize.curve_fit(step, None, x[8:], [20, 0.85, 600, 0.76])[1]))[1:]
    np.testing.assert_allclose(table["upper"] - table["lower"], 2 * 1.968 * errors, rtol=0.02)


def test_xia_tongs_limits_reach_as_far_as_a_regressions_where_terms_vanish():
    """These counts say little of the map, whose profile is then a ridge. No limit may stop at its estimate."""
    random, logs = np.random.default_rng(6), np.zeros(20)
    for t in range(1, 20):
        logs[t] = 0.9 * logs[t - 1] + random.normal(0, 0.25)
    counts = gm.Counts(np.arange(20), np.round(300 * np.exp(logs + random.normal(0, 0.12, 20))))
    sigma, lower, upper = gm.fit_xia_tong(counts, delay=2).conf_int().loc["sigma"]
    exact = sigma * np.sqrt(17 / stats.chi2.ppf([0.975, 0.025], 17 - 4))
    np.testing.assert_allclose([lower, upper], exact, rtol=0.06)
