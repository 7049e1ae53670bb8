"""Censuses and maps in comparisons and backtests."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import quad

import gradmatch as gm


def yearly(years=30, seed=1, level=300.0, error=0.1):
    """Gompertz's map, with a winter after each count and a small catch."""
    random, logs = np.random.default_rng(seed), [0.0]
    winter = random.normal(size=years)
    for cold in winter[:-1]:
        logs.append(0.6 * logs[-1] - 0.2 * cold + random.normal(0, 0.1))
    count = level * np.exp(logs + random.normal(0, error, years))
    return pd.DataFrame(
        {
            "year": 1980 + np.arange(years),
            "n": count,
            "winter": winter,
            "catch": 1.0 + np.arange(years) % 3,
            "se": error * count,
        }
    )


def gompertz(error, **fixed):
    model = {"next": {"n": "n * (K / n)^pull"}, "observations": {"n": error | {"slips": False}}}
    parameters = {"K": fixed.get("K", {"lower": 0}), "pull": fixed.get("pull", {"lower": 0, "upper": 1})}
    return model | {
        "parameters": parameters,
        "process": {"n": {"sd": fixed["sd"]} if fixed else {"noise": "environmental"}},
    }


def compared(table, model, models=()):
    counts = gm.Counts(table["year"], table["n"])
    return gm.compare(counts, models=models, extra={"map": gm.fit_system(table, model, time="year", seed=1)}, seed=1)


@pytest.mark.parametrize("whole", [False, True])
def test_gompertzs_map_has_the_likelihood_of_the_gompertz_row(whole):
    table = yearly(50, error=0.2).drop(index=[20, 21]).round(0 if whole else 3)
    found = compared(table, gompertz({"error": "lognormal"}), ["gompertz"]).fits
    own, row = found["map"], found["Gompertz state-space"]
    assert (own.n_params, own.loglik) == (4, pytest.approx(row.loglik, abs=0.3))
    # At the same parameters they differ only in that the row's first size is stationary, which is soon forgotten.
    r, size, sigma, error = row.params
    known = {"K": size, "pull": 1 - np.exp(-r), "sd": sigma * np.sqrt(-np.expm1(-2 * r) / (2 * r))}
    same = compared(table, gompertz({"error": "lognormal", "sd": error}, **known)).fits["map"]
    assert same.conditional_loglik[15:].tolist() == pytest.approx(row.conditional_loglik[15:].tolist(), abs=1e-5)


@pytest.mark.parametrize("error", [{"error": "lognormal", "sd": 0.5}, {"error": "negative binomial", "size": 3}])
def test_small_counts_and_zeros_get_their_probabilities(error):
    """With a pull of one, the counts are independent."""
    table = pd.DataFrame({"year": range(14), "n": [2, 0, 1, 5, 0, 0, 3, 12, 1, 2, 0, 4, 1, 30]})
    own, count = compared(table, gompertz(error, K=2, pull=1, sd=0.8)).fits["map"], table["n"][1:].to_numpy()
    if "sd" in error:
        expected = np.subtract(*(stats.lognorm.cdf(count + half, np.hypot(0.8, 0.5), scale=2) for half in (0.5, -0.5)))
    else:
        expected = [
            quad(lambda z, y=y: stats.norm.pdf(z) * stats.nbinom.pmf(y, 3, 3 / (3 + 2 * np.exp(0.8 * z))), -8, 8)[0]
            for y in count
        ]
    assert own.conditional_loglik.tolist() == pytest.approx(np.log(expected), abs=1e-4)


def test_rickers_map_with_no_error_has_the_likelihood_of_the_ricker_row():
    model = {"next": {"n": "n * exp(a - b * n)"}, "parameters": {"a": {}, "b": {}}}
    model |= {"observations": {"n": {"error": "lognormal", "sd": 1e-4}}, "process": {"n": {"noise": "environmental"}}}
    table = compared(yearly(), model, ["ricker"]).table()
    assert table["delta_aic"].max() < 1e-3


def test_a_census_with_the_weather_wins_pays_for_its_choice_and_is_saved(command, tmp_path, undrawn):
    yearly().to_csv(tmp_path / "a.csv", index=False)
    code, out, _ = command(
        "compare", "a.csv", "--count=n", "--covariates=winter", "--holdout=0.2", "--json", "--out=made"
    )
    first, *others = json.loads(out)["table"]
    assert (code, first["model"], len(others)) == (0, "census", 3)
    assert first["holdout_loglik"] > max(row["holdout_loglik"] for row in others)
    census = gm.load(tmp_path / "made/comparison.json").fits["census"]
    assert census.n_params > len(census.params) + 1.5
    assert census.conditional_loglik.index.tolist() == list(range(1981, 2010))


MAP = {
    "next": {"n": "n * exp(a - b * log(n / 300) + c * winter) - catch"},
    "parameters": {"a": {}, "b": {}, "c": {}},
    "observations": {"n": {"se": "se"}},
}


def backtest(table, model, **settings):
    given = {"system": MAP} if model == "system" else {"census": {"count": "n", "covariates": "winter", "se": "se"}}
    return gm.backtest(table, horizon=2, models=[model], seed=1, workers=1, **given | settings)


def test_a_map_is_told_coming_covariates_and_nothing_else_of_the_future():
    table = yearly()
    table.loc[21, "winter"] = np.nan
    later = table["year"] > 2000
    changed = table.assign(n=table["n"] * (1 + later), se=table["se"] * (1 + 9 * later))
    changed.loc[22:, "winter"] += 3  # none of these acts by 2002, nor may it stand in for the missing one
    results = [backtest(each, "system", origins=[2000]) for each in (table, changed)]
    one, other = (each.forecasts().query("model == 'system'")[["forecast", "lower", "upper"]] for each in results)
    assert one.equals(other)
    own = gm.fit_system(table[~later], MAP, time="year", seed=1)
    known = {"winter": table["winter"][:21].mean(), "catch": table["catch"][21]}
    assert one["forecast"].tolist() == pytest.approx(own.forecast(2, covariates=known, seed=1)["forecast"], rel=0.025)
    assert results[0].settings["known_covariates"] == ["winter", "catch"]
    assert results[0].forecast("system")["time"].tolist() == [2010, 2011]


def test_a_census_is_told_nothing_after_the_origin():
    table = yearly(20)
    changed = table.copy()
    changed.loc[16:, ["n", "winter", "se"]] *= 2
    results = (backtest(each, "census", origins=[1995]).forecasts() for each in (table, changed))
    one, other = (each.query("model == 'census'")[["forecast", "lower", "upper"]] for each in results)
    assert one.equals(other)


def test_a_map_forecasts_alike_however_its_times_are_written():
    table = yearly()
    dated = table.assign(year=pd.to_datetime([f"{year}-05-{1 + year % 20}" for year in table["year"]]))
    fortnights = table.assign(year=pd.date_range("2020-01-06", periods=30, freq="14D"))
    written = [
        (table, MAP),
        (dated, MAP),
        (fortnights, MAP),
        (table.assign(year=table["year"] / 2), MAP | {"step": 0.5}),
    ]
    results = (backtest(each, "system", system=model, origins=1, time="year") for each, model in written)
    first, *others = (each.forecasts().query("model == 'system'")["forecast"].tolist() for each in results)
    assert others == [pytest.approx(first, rel=0.01)] * 3


def test_a_census_of_every_other_year_is_forecast_that_far():
    years = np.arange(1960, 2000, 2)
    counts = 100 * np.exp(0.1 * (years - 1960) + np.random.default_rng(1).normal(0, 0.02, 20))
    dated = pd.Series(counts, pd.to_datetime([f"{year}-06-01" for year in years]))
    for given in (gm.Counts(years, counts), dated):
        tried = gm.backtest(given, horizon=2, origins=1, models=["census"], seed=1, workers=1).forecasts()
        rows = tried.query("model == 'census'")
        assert rows["forecast"].tolist() == pytest.approx(rows["count"].tolist(), rel=0.08)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"models": ["blowfly"]}, "need a delay"),
        ({"census": {"covariates": ["rain"]}}, "no column 'rain'"),
        ({"census": {"count": "n", "weather": "winter"}}, "weather"),
        ({"census": {"count": "n", "catch": "catch"}, "models": ["ricker"]}, "Add census"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    table = yearly() if "census" in settings else yearly()[["year", "n"]]
    with pytest.raises(gm.InputError, match=message):
        gm.compare(table, **settings)
    with pytest.raises(gm.InputError, match=message):
        gm.backtest(table, horizon=2, **settings)
