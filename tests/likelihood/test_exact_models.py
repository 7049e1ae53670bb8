import numpy as np
import pytest
from scipy import stats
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
    np.testing.assert_allclose(fit.conf_int()[["lower", "upper"]][:4], theirs.conf_int()[:4], atol=5e-3)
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
        (np.arange(30), np.arange(30) / 4, (1, 0), "both zeros and fractions"),
        (np.arange(30), np.ones(30), (1, 0), "constant"),
        (np.arange(9), np.arange(1, 10), (3, 3), "too few"),
        (np.arange(30), np.arange(1, 31), 2, "must be a pair"),
    ],
)
def test_bad_input_is_named(time, count, order, message):
    with pytest.raises(gm.InputError, match=message):
        gm.fit_log_arma(gm.Counts(time, count), order=order)
