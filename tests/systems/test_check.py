"""`check` of systems, maps, censuses and rate fits, and what a failure does to their other results."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tsa.statespace.sarimax import SARIMAX

import gradmatch as gm

FAILS = "Warning: The model fails its check"
RICKER = """
[next]
n = "n * exp(r * (1 - n / K))"
[parameters]
r = { lower = 0 }
K = { lower = 0 }
[observations]
n = { error = "%s" }
"""
LOGNORMAL = RICKER % "lognormal"


def census(years=60, *, delay=0, rain=0.0, level=200.0, seed=1):
    """Ricker's map, in which crowding may act after a `delay` and `rain` may matter. Wind never does."""
    random, sizes = np.random.default_rng(seed), [level / 2] * (delay + 1)
    wet, wind = random.normal(size=(2, years))
    for year in range(years - 1):
        growth = 0.75 * (1 - sizes[-1 - delay] / level) + rain * wet[year]
        sizes.append(sizes[-1] * np.exp(growth + random.normal(0, 0.15)))
    n = np.array(sizes[delay:])
    counts = random.poisson(n) if level < 10 else n * random.lognormal(0, 0.1, years)
    return pd.DataFrame({"year": range(years), "n": counts, "rain": wet, "wind": wind})


def first_block(result):
    return str(result.summary()).split("\n\n")[1]


@pytest.fixture(scope="module")
def right():
    return gm.fit_system(census(), LOGNORMAL, seed=1)


@pytest.fixture(scope="module")
def wrong():
    return gm.fit_system(census(delay=2)[["year", "n"]], LOGNORMAL, seed=1)


@pytest.fixture(scope="module")
def failure(wrong):
    return wrong.check()


def test_the_errors_are_those_of_a_kalman_filter():
    random, logs = np.random.default_rng(2), [5.0]
    for _ in range(79):
        logs.append(2 + 0.6 * logs[-1] + random.normal(0, 0.3))
    seen = np.where(np.isin(np.arange(80), [10, 30, 31]), np.nan, logs + random.normal(0, 0.2, 80))
    model = {"next": {"n": "exp(a + b * log(n))"}, "parameters": {"a": {}, "b": {}}, "process": {"n": {"sd": 0.3}}}
    model["observations"] = {"n": {"error": "lognormal", "sd": 0.2}}
    fit = gm.fit_system(pd.DataFrame({"year": range(80), "n": np.exp(seen)}), model, seed=1)
    peer = SARIMAX(seen, order=(1, 0, 0), trend="c", measurement_error=True, initialization="diffuse")
    filtered, found = peer.filter([*fit.params[["a", "b"]], 0.2**2, 0.3**2]), fit.check().errors()
    assert [*found["time"]] == [*np.flatnonzero(~np.isnan(seen))[1:]]
    rows = found["time"].astype(int)
    np.testing.assert_allclose(found["error"], filtered.standardized_forecasts_error[0, rows], atol=0.02)
    np.testing.assert_allclose(found["predicted"], np.exp(filtered.forecasts[0, rows]), rtol=0.01)


def test_the_errors_of_small_counts_are_normal():
    table = census(600, level=2)
    check = gm.fit_system(table[["year", "n"]], RICKER % "poisson", seed=1).check()
    assert (table["n"] == 0).mean() > 0.1
    assert check.passed
    assert stats.kstest(check.errors()["error"], "norm").pvalue > 0.05


def test_a_curve_that_its_shape_holds_flat_raises_no_alarm():
    model = {"next": {"n": "n * exp(growth(n))"}, "curves": {"growth": ["decreasing"]}}
    for seed in range(6):
        random = np.random.default_rng(seed)
        logs = np.cumsum(random.normal(0.05, 0.15, 50)) + random.normal(0, 0.05, 50)
        table = pd.DataFrame({"year": range(50), "n": 100 * np.exp(logs)})
        fit = gm.fit_system(table, model | {"observations": {"n": "lognormal"}}, seed=1)
        assert "fails its check" not in " ".join(fit.warnings)


def test_a_right_model_passes_and_its_claims_stand(right):
    check = right.check(seed=3)
    assert check.passed
    assert check.table()["passed"].all()
    assert check.advice().empty
    assert check.model is None
    assert {"autocorrelation", "rhythm", "shape", "amplitude"} <= {*check.table()["test"]}
    assert FAILS not in right.summary()
    assert "% sure" in right.summary()
    pd.testing.assert_frame_equal(check.table(), right.check(seed=3).table())
    assert not check.table().equals(right.check(seed=4).table())


def test_a_wrong_model_says_so_first_and_qualifies_its_claims(wrong):
    assert first_block(wrong).startswith(FAILS)
    assert "in doubt" in wrong.summary()
    assert "% sure" not in dict(wrong.summary().facts)["Equilibrium"]
    ahead = wrong.project(3, paths=100, seed=1)
    assert first_block(ahead).startswith(FAILS)
    with pytest.warns(UserWarning, match="far from the true risk"):
        ahead.chance_below(50)
    with pytest.warns(UserWarning, match="perhaps not the population"):
        wrong.equilibria()


def test_the_advised_model_passes(failure):
    assert not failure.passed
    assert failure.p_value < 1e-4
    assert len(failure.plot().axes) == 4
    assert failure.advice()["kind"][0] == "delay"
    assert "n(t - 2)" in failure.model
    assert gm.fit_system(census(delay=2), failure.model, seed=1).check().passed


def test_a_column_that_would_help_is_named_though_the_model_passes():
    check = gm.fit_system(census(rain=0.25), LOGNORMAL, seed=1).check()
    assert check.passed
    assert [*check.advice()["kind"]] == ["driver"]
    assert "rain" in check.model
    assert "wind" not in check.model


def test_a_saved_fit_and_a_saved_check_give_the_same_verdict(wrong, failure, tmp_path):
    assert gm.load(failure.save(tmp_path / "check.json")).summary() == failure.summary()
    saved = json.loads(wrong.save(tmp_path / "fit.json").read_text())
    pd.testing.assert_frame_equal(gm.load(tmp_path / "fit.json").check().table(), failure.table())
    del saved["result"]["checked"]  # as in the files of earlier releases
    (tmp_path / "fit.json").write_text(json.dumps(saved))
    np.testing.assert_allclose(
        gm.load(tmp_path / "fit.json").check().errors()["error"], failure.errors()["error"], atol=0.1
    )


def test_a_two_step_fit_cannot_be_checked():
    with pytest.raises(gm.InputError, match='Use method="joint"'):
        gm.fit_system(census(), LOGNORMAL, method="two-step", seed=1).check()


def test_the_command_writes_the_advised_model(command, monkeypatch):
    monkeypatch.setattr("gradmatch.report.folder.render", lambda _, endings, **more: dict.fromkeys(endings, b"image"))
    census(delay=2)[["year", "n"]].to_csv("voles.csv", index=False)
    Path("model.toml").write_text(LOGNORMAL)
    code, printed, _ = command("system", "voles.csv", "--model", "model.toml", "--check", "--seed", 1)
    assert code == 0
    assert "Check of the model: failed" in printed
    assert not pd.read_csv("voles-system/check.csv")["passed"].all()
    code, printed, _ = command("system", "voles.csv", "--model", "voles-system/advised_model.toml", "--check", "--json")
    assert code == 0
    assert json.loads(printed)["check"]["passed"]


def test_a_census_that_none_of_its_models_describes_says_so():
    table = census()[["year", "n"]]
    assert gm.fit_census(table, seed=1).check().passed
    fit = gm.fit_census(table.assign(n=table["n"] * np.where(table["year"] % 5 == 0, 3, 1)), seed=1)
    assert first_block(fit).startswith(FAILS)
    assert not fit.check().passed


def test_a_rate_fit_fails_without_its_delay(counts, fit):
    check = fit.check(40, seed=1)
    assert check.passed
    assert check["agrees"].all()
    assert FAILS not in fit.summary()
    plain = gm.fit_rates(counts, delay=0)
    for each in (plain, gm.refine(plain)):
        assert first_block(each).startswith(FAILS)
        assert "in doubt" in dict(each.summary().facts)["Equilibria"]
        assert not each.check(40, seed=1).passed


@pytest.mark.reference
def test_nicholsons_adults_need_a_delay(shared):
    model = {"equations": {"adults": "r * adults * (1 - adults / K)"}, "parameters": {"r": {}, "K": {}}}
    fit = gm.fit_system(shared / "data/nicholson_adults.csv", model, seed=1)
    table = fit.check().table().set_index("test")
    assert first_block(fit).startswith(FAILS)
    assert not table["passed"]["rhythm"]
    assert table["value"]["rhythm"] == pytest.approx(38.5, abs=1)  # the period of the cycles


@pytest.mark.parametrize(("held", "advised"), [("n", True), ("young", False)])
def test_only_a_counted_state_is_advised_to_have_its_given_noise_estimated(held, advised):
    years = np.arange(80)
    counts = 100 * np.exp(np.sin(years / 2) + np.random.default_rng(1).normal(0, 0.05, 80))
    model = {
        "next": {"n": "0.5 * n + young", "young": "births"},
        "parameters": {"births": {"lower": 0}},
        "process": {held: {"sd": 0.01}},
    }
    failure = gm.fit_system(pd.DataFrame({"year": years, "n": counts}), model, seed=1).summary().warnings[0]
    assert failure.startswith("The model fails its check")
    assert ("letting the process noise be estimated" in failure) == advised
