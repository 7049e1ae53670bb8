"""The advice names what was left out of a simulated community, and its edited model file fits better."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gradmatch as gm
from gradmatch.systems.advice.causes import diagnose
from gradmatch.systems.advice.delays import _delayable, _delayed
from gradmatch.systems.advice.edits import multiplied, with_growth
from gradmatch.systems.language.reading import read_model

from simulations.shared.omissions import DEVELOPMENT


def advised(name, change=None, **settings):
    """The table of a community, its fit under the wrong model, and the causes."""
    case = replace(DEVELOPMENT[name], **settings)
    table = (change or pd.DataFrame)(case.table(1))
    fit = gm.fit_system(table, case.wrong_model, seed=1, **case.reading)
    return table, fit, diagnose(fit._estimate)


def test_a_failed_check_leads_to_the_true_delay_and_a_model_that_passes():
    case = replace(DEVELOPMENT["delayed_logistic"], length=70)
    check = gm.fit_system(table := case.table(1), case.wrong_model, seed=1).check(seed=1)
    assert not check.passed
    assert check.advice().loc[0, ["kind", "equation"]].tolist() == ["delay", "n"]
    better = gm.fit_system(table, check.model, seed=1)
    assert better.params["tau"] == pytest.approx(4, abs=0.3)
    assert better.check(seed=1).passed


def test_a_yearly_season_is_found_in_the_parameter_that_has_it_when_the_times_are_dates():
    months = pd.date_range("2001-01-01", periods=72, freq="MS")
    table, fit, (best, *_) = advised("seasonal_map", lambda table: table.assign(time=months))
    assert best.kind == "season"
    assert "in K" in best.text
    assert gm.fit_system(table, best.model, seed=1).loglik - fit.loglik == pytest.approx(best.gain, abs=3)


def test_the_column_that_acts_is_told_from_one_that_does_not():
    def in_degrees(table):
        return table.assign(**{"water temp": 15 + 3 * table["warmth"]}).drop(columns="warmth")

    table, _, (best, *others) = advised("warm_growth", in_degrees)
    assert (best.kind, "water temp" in best.text) == ("driver", True)
    assert not any("rain" in each.text for each in others)
    assert gm.fit_system(table, best.model, seed=1).params["effect"] == pytest.approx(0.2 / 3, rel=0.3)


def test_a_column_that_responds_to_the_model_is_a_species_and_not_a_driver():
    _, _, (best, *_) = advised("counted_parasitoid")
    assert (best.kind, "the column p" in best.text) == ("state", True)


def test_a_predator_that_was_never_counted_is_told_from_a_delay_and_a_season():
    table, fit, (best, *_) = advised("hidden_predator")
    assert best.kind == "state"
    assert gm.fit_system(table, best.model, seed=1).aic < fit.aic - 80


def test_a_wrong_curve_is_named_for_a_saved_fit(tmp_path):
    case = DEVELOPMENT["sharp_ceiling"]
    gm.fit_system(case.table(1), case.wrong_model, seed=1).save(tmp_path / "fit.json")
    assert diagnose(gm.load(tmp_path / "fit.json")._estimate)[0].kind == "curve"


def test_counts_that_vary_too_much_are_blamed_on_the_errors():
    random = np.random.default_rng(1)
    table = pd.DataFrame({"time": range(60), "n": random.negative_binomial(8, 8 / 208, 60)})
    model = DEVELOPMENT["seasonal_map"].wrong_model | {"process": {"n": {"sd": 0.02}}}
    assert diagnose(gm.fit_system(table, model, seed=1)._estimate)[0].kind == "noise"


def test_a_true_model_gets_no_advice():
    case = DEVELOPMENT["wet_years"]
    assert diagnose(gm.fit_system(case.table(1), case.true_model, seed=1, **case.reading)._estimate) == ()


def test_edits_keep_the_users_formulas_and_their_order_of_operations():
    model = read_model(
        {
            "next": {"n": "s * n + f(f(n) / K) ^ 2", "p": "p / f(n)"},
            "curves": {"f": []},
            "parameters": {"s": {}, "K": {}},
        }
    )
    assert multiplied(model, "f", "w") == {"n": "s * n + (f((f(n) * w) / K) * w) ^ 2", "p": "p / (f(n) * w)"}
    assert multiplied(model, "K", "w")["n"] == "s * n + f(f(n) / (K * w)) ^ 2"
    assert with_growth(model, "n", "w", "-") == "(s * n + f(f(n) / K) ^ 2) * exp(-w)"


def test_a_delay_is_tried_in_each_term_and_never_on_a_delayed_state():
    model = read_model({"equations": {"n": "n * p - p(t - 1)", "p": "p"}})
    text = model.states["n"].text
    found = {_delayed(text, places).replace("7654321", "x") for places, _ in _delayable(model, text)}
    assert found == {"n(t - x) * p(t - x) - p(t - 1)", "n(t - x) * p - p(t - 1)", "n * p(t - x) - p(t - 1)"}


@pytest.mark.reference
def test_nicholsons_flies_lack_a_delay_near_their_time_to_mature(shared):
    flies = pd.read_csv(shared / "data/nicholson_adults.csv")[:100]
    check = gm.fit_system(flies, gm.system_model("logistic", ["adults"]), seed=1).check(seed=1)
    assert not check.passed
    assert check.advice().loc[0, "kind"] == "delay"
    assert gm.fit_system(flies, check.model, seed=1).params["tau"] == pytest.approx(14, abs=2)
