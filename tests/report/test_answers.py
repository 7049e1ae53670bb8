"""The plain words with which a summary begins, on populations whose truth is known."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from scipy.integrate import odeint
from scipy.stats import norm

import gradmatch as gm


def answers(fit):
    return dict(fit.summary().answers)


def numbers(text):
    return [float(each.replace(",", "")) for each in re.findall(r"[-+]?\d[\d,]*\.?\d*", text)]


def solved(rates, starts, time, names):
    random = np.random.default_rng(1)
    runs = [odeint(rates, start, time) * random.lognormal(0, 0.03, (len(time), 2)) for start in starts]
    return pd.concat(pd.DataFrame(run, columns=names).assign(day=time, jar=f"j{k}") for k, run in enumerate(runs))


RIVALS = {
    "equations": {"a": "r * a * (1 - (a + p * b) / K)", "b": "r * b * (1 - (b + q * a) / K)"},
    "parameters": {name: {"lower": 0} for name in "rKpq"},
}


@pytest.mark.parametrize(
    ("p", "q", "outcome"),
    [(0.5, 0.5, "They can coexist, at about 6"), (0.5, 1.5, "b dies out and a remains"), (1.6, 1.6, "on the start")],
)
def test_the_outcome_of_competition_is_that_of_the_textbook(p, q, outcome):
    def rates(x, _):
        return x * (1 - (x + x[::-1] * [p, q]) / 100)

    table = solved(rates, [(2, 8), (9, 2)], np.arange(14.0), ["a", "b"])
    assert outcome in answers(gm.fit_system(table, RIVALS, group="jar", seed=1))["Outcome"]


def test_a_damped_cycle_and_its_effects_match_their_closed_forms():
    def rates(x, _):
        return x * [1 - x[0] / 200 - 0.05 * x[1], 0.025 * x[0] - 0.5]

    table = solved(rates, [(50, 8)], np.arange(0, 30, 0.5), ["prey", "fox"]).drop(columns="jar")
    model = {
        "equations": {"prey": "prey * (r - r * prey / K - a * fox)", "fox": "fox * (b * prey - m)"},
        "parameters": {name: {"lower": 0} for name in "rKabm"},
    }
    found = answers(gm.fit_system(table, model, seed=1))
    period = 2 * np.pi / np.sqrt(0.45 - 0.05**2)  # the roots at 20 prey and 18 foxes have a real part of -0.05
    assert numbers(found["Cycle"]) == pytest.approx([period, 100 * np.exp(-0.05 * period)], rel=0.08)
    _, on_fox, _, _, _, on_prey, lower, upper = numbers(found["Effects"])
    assert [on_fox, on_prey] == pytest.approx([0.25 * table.prey.median(), -0.5 * table.fox.median()], rel=0.08)
    assert lower < on_prey < upper


def test_the_halving_dose_is_found():
    random, hours = np.random.default_rng(1), np.arange(0, 24, 2.0)
    wells = [
        {"well": f"w{k}", "dose": dose, "hour": hour, "cells": 1000 / (1 + 99 * np.exp(-0.8 / (1 + dose / 5) * hour))}
        for k, dose in enumerate([0, 1, 2, 4, 8, 16] * 2)
        for hour in hours
    ]
    table = pd.DataFrame(wells).assign(cells=lambda own: own.cells * random.lognormal(0, 0.05, len(own)))
    model = {
        "equations": {"cells": "r * cells * (1 - cells / 1000)"},
        "parameters": {"r": {"lower": 0, "along": "dose"}},
    }
    middle, lower, upper = numbers(answers(gm.fit_system(table, model, group="well", seed=1))["Halving dose"])
    assert middle == pytest.approx(5, rel=0.1)
    assert lower <= middle <= upper < 7


def test_the_risk_of_a_random_walk_is_that_of_first_passage():
    logs = np.cumsum(np.random.default_rng(3).normal(0, 0.15, 150))  # some walks look regulated, and this does not
    fit = gm.fit_census(pd.DataFrame({"year": range(1850, 2000), "count": 5000 * np.exp(logs)}), error_sd=0.01, seed=1)
    found, sd = answers(fit), np.diff(logs).std()
    # Twice the chance of ending below; the barrier is 0.58 s.d. further off for a walk that is seen once a step.
    exact = 2 * norm.cdf(-(np.log(2) + 0.58 * sd) / (sd * np.sqrt(20)))
    assert numbers(found["Risk"])[:2] == pytest.approx([20, 100 * exact], abs=7)
    assert numbers(found["Size"])[4] == pytest.approx(5000 * np.exp(logs[-1]), rel=0.02)


def test_a_census_of_logarithms_is_warned_of():
    table = pd.DataFrame({"year": np.tile(range(2000, 2008), 5), "site": np.repeat([*"abcde"], 8)})
    values = np.random.default_rng(1).normal(6, 0.2, 40)
    for name, warned in (("log_count", True), ("density", False)):
        fit = gm.fit_trend(table.assign(**{name: values}), group="site", count=name)
        assert any("logarithms" in text for text in fit.warnings) == warned


def test_marss_says_the_trend_and_the_links():
    random = np.random.default_rng(1)
    falling = 900 * np.exp(np.cumsum(random.normal(-0.1, 0.03, 30)) + random.normal(0, 0.03, 30))
    trend = answers(gm.fit_marss(pd.DataFrame({"year": range(1990, 2020), "n": falling}), log=True, seed=1))["Trend"]
    assert "a clear fall" in trend
    assert numbers(trend)[2:4] == pytest.approx([falling[0] / falling[-1], 100 * np.expm1(-0.1)], rel=0.15)

    rain, x = random.normal(size=120), np.zeros((120, 2))
    for k in range(1, 120):
        x[k] = [[0.5, -0.5], [0, 0.5]] @ x[k - 1] + [0, 0.8 * rain[k]] + random.normal(size=2)
    table, model = pd.DataFrame(x, columns=["algae", "fleas"]), {"form": "community", "R": "zero"}
    fit = gm.fit_marss(table, model, covariates=pd.DataFrame({"rain": rain}), starts=1, seed=1)
    assert fit.summary().answers[0][1].startswith("More fleas is followed by less algae")
    assert answers(fit)["rain"].startswith("More of it goes with faster growth of fleas. It has no")


def test_marss_says_how_the_total_changed_while_every_series_was_counted():
    years = np.arange(20)
    true = np.exp([np.log(900) - 0.03 * years, np.log(50) + 0.25 * years]).T
    table = pd.DataFrame(true * np.random.default_rng(1).lognormal(0, 0.02, true.shape), columns=["bay", "reef"])
    table = table.assign(year=2000 + years, bay=table["bay"].where(years >= 5))
    together = answers(gm.fit_marss(table, log=True, starts=2, seed=1))["Together"]
    assert "their total rose" in together
    assert numbers(together)[:2] == [2005, 2019]
    assert numbers(together)[2] == pytest.approx(true[19].sum() / true[5].sum(), rel=0.05)


def test_named_panels_have_no_remark_on_the_others():
    table = pd.DataFrame({"week": range(20), **{f"kind{k}x": np.arange(20) % (k + 3) for k in range(8)}})
    found = gm.look(table)
    remarks = [
        [text for text in found.plot(which).findobj(Text) if text.get_text().startswith("Drawn")]
        for which in (None, [*found._charts()][:2])
    ]
    assert [*map(len, remarks)] == [1, 0]
