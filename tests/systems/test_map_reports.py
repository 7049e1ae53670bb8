"""What a fitted map shows: its tests of a form, its summary and its figures."""

import numpy as np
import pandas as pd
import pytest

import gradmatch as gm
from gradmatch.core.summary import figure

CENSUS = {"next": {"n": "n * exp(growth(n))"}, "curves": {"growth": ["decreasing"]}}
EXACT = {"observations": {"n": {"sd": 1e-3}}}


def counts(following, first, years=50, noise=0.08):
    random, n = np.random.default_rng(1), np.full(years, float(first))
    for k in range(years - 1):
        n[k + 1] = following(n[k]) * random.lognormal(0, noise)
    return pd.DataFrame({"year": range(years), "n": n})


def ricker(n):
    return n * np.exp(1.7 * (1 - n / 500))


def text(fit):
    return " ".join(fit.summary().split())


def layers(fit, chart):
    return {layer.label: layer for layer in fit._charts()[chart]().layers}


@pytest.fixture(scope="module")
def overshooting():
    return gm.fit_system(counts(ricker, 20), CENSUS | EXACT, seed=1)


def test_ricker_is_told_from_the_other_textbook_maps(overshooting):
    tests = [overshooting.test_form("growth", form) for form in ("ricker", "gompertz", "Beverton Holt")]
    assert tests[0].p_value > 0.05 > 1e-4 > max(tests[1].p_value, tests[2].p_value)
    assert tests[0].fit.params[["growth_rate", "growth_slope"]].tolist() == pytest.approx([1.7, 1.7 / 500], rel=0.05)


@pytest.mark.parametrize(
    ("formula", "shape"),
    [("f(n)", ["zero at zero"]), ("n * f(n)", []), ("n * exp(f(n))", []), ("n * exp(r - f(n))", ["zero at zero"])],
)
def test_a_named_map_is_the_same_map_however_the_model_is_written(formula, shape):
    table = counts(lambda n: 2 * n / (1 + n / 300), 5, years=25)
    model = {"next": {"n": formula}, "curves": {"f": shape}, "parameters": {"r": {}} if "r" in formula else {}}
    null = gm.fit_system(table, model | EXACT, seed=1).test_form("f", "beverton-holt").fit
    assert null.params["f_scale"] == pytest.approx(300, rel=0.15)
    assert null.equilibria()["n"][0] == pytest.approx(300, rel=0.1)


@pytest.mark.parametrize(("form", "holds"), [("ricker", True), ("gompertz", False)])
def test_a_named_form_keeps_the_zero_at_one(form, holds):
    model = {"next": {"n": "n * exp(f(n / K))"}, "curves": {"f": ["zero at one"]}, "parameters": {"K": {"lower": 0}}}
    test = gm.fit_system(counts(ricker, 20), model | EXACT, seed=1).test_form("f", form)
    assert (test.p_value > 0.05, test.fit.confounded) == (holds, ())
    assert test.fit.params["K"] == pytest.approx(test.fit.equilibria()["n"][0])


def test_a_prior_that_the_data_agree_with_does_not_reject_a_true_form(overshooting):
    plain = overshooting.test_form("growth", "a - b * x")
    prior = {"a": {"prior": f"lognormal({np.log(plain.fit.params['a'])}, 0.05)"}}
    assert overshooting.test_form("growth", "a - b * x", parameters=prior).p_value == pytest.approx(
        plain.p_value, abs=0.15
    )


def test_an_overshoot_is_a_negative_multiplier(overshooting):
    growth, found = overshooting.curves["growth"], overshooting.equilibria().iloc[0]
    assert found["multiplier"] == pytest.approx(1 + found["n"] * growth.derivative(found["n"]))
    assert found["multiplier"] == pytest.approx(-0.7, abs=0.15)
    assert "overshoots from one step to the next" in text(overshooting)
    assert "period" not in text(overshooting)


def test_the_figures_show_each_step_from_where_it_began(overshooting):
    n = counts(ricker, 20)["n"].to_numpy()
    points = layers(overshooting, "curve_growth")["changes in n"]
    assert np.array([points.x, points.y]) == pytest.approx(np.array([n[:-1], np.diff(np.log(n))]), rel=1e-3, abs=1e-3)
    step = layers(overshooting, "next")
    assert np.array([step["observed"].x, step["observed"].y]) == pytest.approx(np.array([n[:-1], n[1:]]))
    assert step["fitted"].y == pytest.approx(ricker(step["fitted"].x), rel=0.15)
    assert np.all((step["95% band"].lower < step["fitted"].y) & (step["fitted"].y < step["95% band"].upper))
    assert layers(overshooting, "series_n")["fitted"].kind == "dots"


def fishery(catch):
    stock, random = np.full(len(catch), 1000.0), np.random.default_rng(1)
    for k, taken in enumerate(catch[:-1]):
        stock[k + 1] = stock[k] + 0.3 * stock[k] * (1 - stock[k] / 1000) - taken
    index = 0.01 * stock * random.lognormal(0, 0.02, len(catch))
    return pd.DataFrame({"year": range(len(catch)), "catch": catch, "index": index, "se": 0.02 * index})


SCHAEFER = {
    "next": {"stock": "stock + r * stock * (1 - stock / K) - catch"},
    "parameters": {"r": {"prior": "lognormal(log(0.3), 0.5)"}, "K": {"lower": 0}, "q": {"lower": 0}},
    "states": {"stock": {"first": "K"}},
    "process": {"stock": {"sd": 0}},
    "observations": {"index": {"of": "q * stock", "se": "se"}},
}


def test_a_catch_above_the_greatest_yield_is_called_unsustainable():
    fit = gm.fit_system(fishery(np.repeat([160.0, 30, 110], [5, 5, 6])), SCHAEFER, seed=1)  # r K / 4 is 75
    for words in (
        "stock falls at every size",
        "the mean catch is more than it can sustain",
        f"settle at {figure(float(fit.params['K']))}",
        "Priors r lognormal(log(0.3), 0.5)",
        "Step 1 year",
        "per step",
        "with the standard errors in 'se'",
    ):
        assert words in text(fit)
    assert "error_sd" not in text(fit)


def test_the_two_equilibria_under_a_catch_exist_together():
    fit = gm.fit_system(fishery(np.repeat([130.0, 20, 71], 6)), SCHAEFER, seed=1)
    (r, capacity), found = fit.params[["r", "K"]], fit.equilibria()
    roots = np.sort(np.roots([-r / capacity, r, -np.mean(np.repeat([130.0, 20, 71], 6)[:-1])]))
    assert found["stock"].to_numpy() == pytest.approx(roots, rel=1e-4)
    assert found["chance_exists"][0] == pytest.approx(found["chance_exists"][1], abs=0.01)
    assert "threshold" in text(fit)


def test_a_map_of_two_states_has_points_and_no_nullclines():
    random, sizes = np.random.default_rng(1), np.full((30, 2), 100.0)
    for k, (a, b) in enumerate(sizes[:-1]):
        sizes[k + 1] = [0.5 * a + 0.4 * b, a * np.exp(1 - a / 200)] * random.lognormal(0, 0.1, 2)
    table = pd.DataFrame(sizes, columns=["stock", "recruits"]).assign(year=range(30))
    charts = gm.fit_system(table, "stock-recruits", seed=1)._charts()
    assert {layer.kind for layer in charts["phase_plane"]().layers} == {"points", "dots"}
    assert "next" not in charts
