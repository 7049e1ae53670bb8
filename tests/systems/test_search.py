"""The search finds the best fit with no starting values, or says that it may not have."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import lognorm

import gradmatch as gm
from gradmatch.systems.inference import equilibria
from gradmatch.systems.search import race as search

RATE = {"lower": 0}
LOGISTIC = {"equations": {"N": "r * N * (1 - N / K)"}, "parameters": {"r": RATE, "K": RATE}}


def jostled(seed, times=40, noise=0.1, error=0.1):
    rng, sizes = np.random.default_rng(seed), [40.0]
    for shock in rng.normal(0, noise * 0.1**0.5, 10 * times - 1):
        sizes.append(sizes[-1] * np.exp(0.06 * (1 - sizes[-1] / 500) + shock))
    return pd.DataFrame({"day": np.arange(times), "N": sizes[::10] * rng.lognormal(0, error, times)})


def observed(equations, values, first, seen, time, error):
    """A table, its model with no starting values, and the log-likelihood at the truth."""

    def rates(t, sizes):
        return [eval(text, values | dict(zip(equations, sizes, strict=True))) for text in equations.values()]

    sizes = solve_ivp(rates, time[[0, -1]], first, "LSODA", time, rtol=1e-9, atol=1e-14).y
    true = pd.DataFrame(sizes.T, columns=list(equations))[seen]
    table = true * np.random.default_rng(1).lognormal(0, error, true.shape)
    model = {
        "equations": equations,
        "parameters": dict.fromkeys(values, RATE),
        "process": {name: {"sd": 0} for name in equations},
        "observations": {name: {"sd": error} for name in seen},
    }
    return table.assign(time=time), model, lognorm.logpdf(table, error, scale=true).sum()


HARD = {
    "two hidden stages of an epidemic": (
        {"S": "-b * S * I", "E": "b * S * I - s * E", "I": "s * E - g * I"},
        {"b": 8e-6, "s": 0.25, "g": 0.2},
        [1e5, 20, 5],
        ["I"],
        np.arange(0, 120, 2.0),
        0.1,
    ),
    "fifty noisy cycles": (
        {"x": "x * (a - b * y)", "y": "y * (d * x - c)"},
        {"a": 1.1, "b": 0.03, "d": 0.02, "c": 1.3},
        [20, 10],
        ["x", "y"],
        np.arange(300.0),
        0.3,
    ),
    "rates nine orders apart": (
        {"A": "k3 * B * C - k1 * A", "B": "k1 * A - k3 * B * C - k2 * B**2", "C": "k2 * B**2"},
        {"k1": 0.04, "k2": 3e7, "k3": 1e4},
        [1, 4e-6, 2e-8],
        ["A", "B", "C"],
        np.logspace(-4, 3, 22),
        0.05,
    ),
}


@pytest.mark.parametrize("name", HARD)
def test_a_hard_fit_scores_above_the_truth_and_can_be_run(name):
    table, model, at_the_truth = observed(*HARD[name])
    fit = gm.fit_system(table, model, seed=1)
    assert fit.converged
    assert at_the_truth - 0.5 < fit.loglik < at_the_truth + 10
    last = HARD[name][3][-1]
    simulated = fit.simulate(table["time"][:60])[last].to_numpy()
    assert simulated == pytest.approx(fit.states[last].to_numpy()[:60], rel=HARD[name][-1] / 3)
    assert np.isfinite(fit.project(2, paths=100, seed=1).table()["forecast"]).all()


@pytest.mark.reference
@pytest.mark.parametrize("name", ["hes1", "fitzhugh_nagumo", "transduction"])
def test_the_textbook_systems_reach_their_best_likelihood(shared, name):
    folder = shared / "reference/textbook" / name
    best = json.loads((folder / "truth.json").read_text())["best_loglik"]
    fit = gm.fit_system(pd.read_csv(folder / "observations.csv").query("run == 1"), folder / "model.toml", seed=1)
    assert (fit.converged, fit.loglik) == (True, pytest.approx(best[0], abs=1))
    assert not any("wild" in text for text in fit.warnings)


@pytest.mark.reference
def test_seeds_agree_on_blasiuss_rotifers(shared):
    model = gm.system_model("predator-prey", ["algae", "rotifers"])
    one, other = (gm.fit_system(shared / "data/blasius_rotifers.csv", model, seed=seed) for seed in (1, 2))
    assert one.loglik == pytest.approx(other.loglik, abs=2)
    # The cycles are not taken for error. Demographic noise is stated for a size of 1, so it is scaled to the usual one.
    demographic = one.model.get("process", {}).get("algae", {}).get("noise") == "demographic"
    size = pd.read_csv(shared / "data/blasius_rotifers.csv")["algae"].median() if demographic else 1.0
    assert one.params["process_sd.algae"] / np.sqrt(size) > one.params["error_sd.algae"]


@pytest.mark.parametrize(("seed", "noise"), [(1, 0), (2, 0.05), (3, 0.2)])
def test_no_fit_scores_below_a_model_nested_in_it(seed, noise):
    table = jostled(seed, noise=noise)
    delayed = {"equations": {"N": "r * N * (1 - N(t - tau) / K)"}, "parameters": {"r": RATE, "K": RATE, "tau": {}}}
    free = {"equations": {"N": "g(N) * N"}, "curves": {"g": []}}
    quiet = LOGISTIC | {"process": {"N": {"sd": 0}}}
    least, plain, *wider = (gm.fit_system(table, each, seed=1).loglik for each in (quiet, LOGISTIC, delayed, free))
    assert least - 0.4 < plain < min(wider) + 0.4  # gains of under 0.2 are not sought


def test_the_interval_of_a_delay_reaches_zero_if_no_delay_fits_as_well():
    model = {"equations": {"N": "b * N(t - tau) - N - c * N^2"}, "parameters": {"b": RATE, "c": RATE}}
    apart = 0
    for seed in (3, 5):
        table = jostled(seed, noise=0.2, error=0.05)
        free, none = (
            gm.fit_system(table, model | {"parameters": model["parameters"] | {"tau": tau}}, seed=1) for tau in ({}, 0)
        )
        assert free.loglik > none.loglik - 0.3
        if free.loglik < none.loglik + 1.5:
            assert free.conf_int().loc["tau", "lower"] == 0
            apart += free.params["tau"] > 2.1 * free._estimate.quantities["tau"].se
    assert apart  # for which the curvature alone would have left zero out


def test_a_fishery_does_not_collapse_from_good_starts():
    rng, year = np.random.default_rng(3), np.arange(25.0)
    catch = np.minimum(100 + 110 * year, 1400) * rng.lognormal(0, 0.1, 25)
    sizes = solve_ivp(
        lambda t, b: 0.5 * b * (1 - b / 1e4) - np.interp(t, year, catch), (0, 24), [1e4], t_eval=year, max_step=0.2
    ).y[0]
    table = pd.DataFrame({"year": year, "catch": catch, "index": 0.001 * sizes * rng.lognormal(0, 0.1, 25)})
    model = {"equations": {"B": "r * B * (1 - B / K) - catch"}, "observations": {"index": {"of": "q * B"}}}
    true, free = (
        gm.fit_system(table, model | {"parameters": {"r": r, "K": k, "q": RATE}}, seed=1)
        for r, k in ((0.5, 1e4), (RATE | {"start": 0.5}, RATE | {"start": 1e4}))
    )
    assert free.loglik > true.loglik - 0.3
    assert 0.1 < free.params["r"] < 2


def test_an_easy_fit_takes_one_start(monkeypatch):
    monkeypatch.setattr(search, "further_starts", lambda *_: iter(()))  # asking for one would raise
    fit = gm.fit_system(jostled(1), LOGISTIC, seed=1)
    assert (fit.converged, fit.warnings) == (True, ())


def test_a_doubtful_fit_that_only_one_start_reached_is_not_called_converged(monkeypatch):
    table, model, _ = observed(*HARD["two hidden stages of an epidemic"])
    model["observations"]["I"]["sd"] = 0.01
    monkeypatch.setattr(search, "_FURTHER", (4, 4))
    monkeypatch.setattr(search, "_SAME", 1e-12)
    fit = gm.fit_system(table, model, seed=1)
    assert not fit.converged
    assert "starts of the search ended far apart" in " ".join(fit.warnings)
    assert "does not follow I: it misses the values by 9 times" in " ".join(fit.warnings)


def test_cycles_that_the_equation_cannot_make_put_its_stability_in_doubt(counts):
    fit = gm.fit_system(counts.table().rename(columns={"count": "N"}), LOGISTIC, seed=1)
    assert "one-step errors of N run in streaks" in " ".join(fit.warnings)
    assert "stable in this fit, which is in doubt" in fit.summary()
    assert "sure" not in dict(fit.summary().facts)["Equilibrium"]


@pytest.mark.parametrize(("days", "is_lopsided"), [(9, True), (25, False)])
def test_a_ceiling_has_one_interval_however_the_model_is_written(days, is_lopsided):
    day = np.arange(0, days + 0.1, 0.5)
    sizes = 1000 / (1 + 49 * np.exp(-0.4 * day)) * np.random.default_rng(2).lognormal(0, 0.1, len(day))
    table, quiet = pd.DataFrame({"day": day, "N": sizes}), {"process": {"N": {"sd": 0}}}
    fit = gm.fit_system(table, LOGISTIC | quiet, seed=1)
    inverse = {"equations": {"N": "r * N * (1 - c * N)"}, "parameters": {"r": RATE, "c": RATE}} | quiet
    limits = 1 / gm.fit_system(table, inverse, seed=1).conf_int().loc["c", ["upper", "lower"]].to_numpy()
    assert fit.conf_int().loc["K", ["lower", "upper"]].to_numpy() == pytest.approx(limits, rel=0.07)
    assert ("likelihood of K is lopsided" in " ".join(fit.warnings)) == is_lopsided


def test_the_chance_of_stability_allows_for_a_delay_that_is_estimated_at_zero():
    delayed = {
        "equations": {"N": "r * N * (1 - N(t - tau) / K)"},
        "parameters": {"r": 0.6, "K": 500, "tau": {"upper": 20}},
    }
    estimate = gm.fit_system(jostled(1), delayed, seed=1)._estimate
    row = (
        gm.SystemFit(replace(estimate, unknowns=np.zeros(1), root=np.full((1, 1), 3.0), residual_df=1e6))
        .equilibria()
        .iloc[0]
    )
    assert row["growth_rate"] == pytest.approx(-0.6)
    assert row["chance_stable"] == pytest.approx(0.617, abs=0.07)  # that a half normal of s.d. 3 is below pi / 2 / r


def test_many_species_are_opened_and_summarised_without_assessing_every_equilibrium(tmp_path, monkeypatch):
    equations = {f"x{i}": f"x{i} * (r - 0.003 * x{i} - a * x{(i + 1) % 6})" for i in range(6)}
    table, model, _ = observed(
        equations, {"r": 0.4, "a": 0.001}, range(10, 70, 10), list(equations), np.arange(25.0), 0.05
    )
    path = gm.fit_system(table, model, seed=1).save(tmp_path / "fit.json")
    with monkeypatch.context() as patched:
        patched.setattr(equilibria, "_search", None)
        fit = gm.load(path)
    assert "stable (over 99% sure)" in fit.summary()
    found = equilibria.find_equilibria(fit._estimate, 0)
    assert (len(found), sum("draws" in vars(each) for each in found)) == (32, 1)
    assert found[0].states == pytest.approx(fit.params["r"] / (0.003 + fit.params["a"]))


def test_no_chance_of_stability_is_quoted_for_parameters_that_cannot_be_told_apart():
    model = {"equations": {"N": "(a - b) * N * (1 - N / K)"}, "parameters": {"a": RATE, "b": RATE, "K": RATE}}
    sure, doubtful = (gm.fit_system(jostled(1, noise=0.05), each, seed=1) for each in (LOGISTIC, model))
    assert doubtful.confounded
    assert "sure" in dict(sure.summary().facts)["Equilibrium"]
    assert "in doubt" in dict(doubtful.summary().facts)["Equilibrium"]
