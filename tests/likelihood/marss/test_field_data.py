"""Series as people have them: slips, zeros, and regular gaps."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.api import AutoReg

import gradmatch as gm
from gradmatch.core.summary import figure
from gradmatch.likelihood.marss.fitting import maximum

MOOSE = pd.Series(np.round(500 * np.exp(np.random.default_rng(1).normal(0, 0.1, 40).cumsum())), range(1980, 2020))
CYCLE = lfilter([1], [1, -0.8], np.random.default_rng(2).normal(0, 0.3, 210))


@pytest.mark.parametrize(("typed", "logged"), [(4090, False), (9999, False), (41, False), (4090, True)])
def test_a_wild_count_is_named_with_what_it_changes(typed, logged):
    y = pd.DataFrame({"elk": MOOSE[::-1].to_numpy(), "moose": MOOSE.mask(MOOSE.index == 2000, typed)})
    fit, without = (
        gm.fit_marss(np.log(each) if logged else each, {"R": "zero"}, log=not logged, starts=2)
        for each in (y, y.mask(y == typed))
    )
    (warning,) = fit.warnings
    assert f"{np.log(typed) if logged else typed:.10g} at time 2000 of 'moose'" in warning
    assert f"Q[moose] is {figure(without.params['Q[moose]'])} instead of {figure(fit.params['Q[moose]'])}" in warning
    assert (fit.n_observed, without.warnings) == (80, ())
    assert warning in fit.bootstrap(10, seed=1).summary().warnings


def test_zeros_that_are_left_out_say_what_that_changes():
    density = np.round(np.exp(CYCLE[:60] * 2 - 2), 1)
    fit, filled = (
        gm.fit_marss(density, {"R": "zero"}, log=True, zeros=z, starts=2) for z in ("missing", "half-minimum")
    )
    assert f"Q[y1] is {figure(filled.params['Q[y1]'])} instead of" in " ".join(fit.warnings)
    assert not filled.warnings


@pytest.mark.parametrize("seed", range(3))
def test_alternate_years_give_the_positive_root_and_say_that_its_sign_is_open(seed):
    y = np.where(np.arange(210) % 2, np.nan, 5 + CYCLE)
    fit = gm.fit_marss(y, {"form": "mar"}, starts=1, start={"B[y1, y1]": -0.3 * (seed + 1)})
    assert fit.params.iloc[0] == pytest.approx(AutoReg(y[::2], 1).fit().params[1] ** 0.5, abs=1e-4)
    assert "sign of B[y1, y1] is not determined" in fit.warnings[0]


def test_only_the_series_with_the_gaps_has_its_sign_open():
    y = pd.DataFrame({"full": CYCLE[::-1], "gappy": np.where(np.arange(210) % 2, np.nan, CYCLE)})
    fit = gm.fit_marss(y, {"form": "mar", "B": "diagonal and unequal", "Q": "diagonal and unequal"}, starts=2)
    assert "sign of B[gappy, gappy] is not" in fit.warnings[0]
    y[np.arange(210) % 3 > 0] = np.nan
    assert "B to the power 3" in " ".join(gm.fit_marss(y, {"form": "mar"}, starts=2).warnings)


def test_three_days_a_week_are_a_daily_series_with_gaps():
    logs = lfilter([1], [1, -0.8], np.random.default_rng(3).normal(0, 0.3, 700))
    daily = pd.Series(logs, pd.date_range("2021-01-04", periods=700))
    kept = daily[daily.index.day_of_week.isin([0, 2, 4])]
    fit, blank = (gm.fit_marss(y, {"form": "mar"}, starts=2) for y in (kept, kept.asfreq("D")))
    assert (fit.loglik, fit.warnings) == (pytest.approx(blank.loglik), ())
    assert fit.params.iloc[0] == pytest.approx(0.8, abs=0.1)


def test_a_mistyped_year_is_named():
    dates = [*pd.date_range("2021-01-04", periods=59, freq="7D"), pd.Timestamp("2202-02-21")]
    with pytest.raises(gm.InputError, match="2202-02-21"):
        gm.fit_marss(pd.Series(CYCLE[:60], dates))


def test_em_does_not_crawl_toward_a_variance_of_zero(monkeypatch):
    y, steps, iterate = np.arange(30) + np.random.default_rng(1).normal(size=30), [], maximum.iterate
    monkeypatch.setattr(maximum, "iterate", lambda *given: (steps.append(1) or each for each in iterate(*given)))
    fit = gm.fit_marss(y, method="em", starts=1)
    assert (fit.converged, len(steps) < 200) == (True, True)
    assert fit.params["R[diagonal]"] == pytest.approx(np.polyfit(range(30), y, 1, full=True)[1][0] / 30, rel=1e-3)


MODELS = ["", 'form = "community"', 'form = "mar"', 'form = "level"', 'form = "factors"', 'form = "lags"', "tinitx = 1"]
MODELS += [
    'form = "moving-average"',
    'Q = "unconstrained"',
    'B = 3\nR = "zero"',
    'Z = "onestate"',
    'Q = "zero"\nR = "zero"',
]
MODELS += ['Z = [[1, "s0(t)"]]', 'R = [["r * s0(t)"]]']
FLAGS = ["--log", "--standardise", "--method em", "--forecast 3", "--bootstrap 10", "--covariates s0", "--search"]


def random_command(seed):
    """Write a small untidy table and a model, and return the arguments."""
    random = np.random.default_rng(seed)
    rows, columns = random.choice([1, 3, 6, 12, 20, 20, 20]), random.integers(1, 4)
    values = random.poisson(random.choice([0.3, 5, 500], columns), (rows, columns)) * random.choice(
        [1, 1, 1e-9, 1e12, 0.1]
    )
    for odd in random.choice([np.nan, np.nan, 0, -1, 9999, 1e300], random.integers(3)):
        values[random.uniform(size=values.shape) < 0.1] = odd
    table = pd.DataFrame(values).add_prefix("s")
    table.assign(year=2000 + random.choice([1, 1, 1, 2], rows).cumsum()).to_csv("y.csv", index=False)
    Path("model.toml").write_text(model := random.choice(MODELS))
    flags = " ".join(flag for flag in FLAGS if random.uniform() < (0.05 if flag == "--search" else 0.25)).split()
    flags += ["--covariates", "s0", "--series", "s1"] * ("(t)" in model)
    return ["marss", "y.csv", "--model", "model.toml", "--starts", 2, "--seed", 1, "--workers", 1, "--json", *flags]


@pytest.mark.parametrize("seed", range(25))
def test_any_small_table_ends_in_a_result_or_one_plain_message(command, seed):
    code, out, error = command(*random_command(seed))
    assert "Traceback" not in error
    assert "loglik" in json.loads(out) if code == 0 else error.count("Error: ") == 1


def test_more_series_than_times_are_fitted_if_the_rows_are_plainly_times():
    logs = -0.05 * np.arange(6)[:, None] + np.random.default_rng(3).normal(3, 0.1, (6, 32))
    table = pd.DataFrame(logs, range(2015, 2021)).add_prefix("plot")
    model = {"U": "equal", "Q": "zero", "R": "diagonal and equal"}
    slope = np.polyfit(np.arange(6), logs.mean(axis=1), 1)[0]
    for given in (table, table.rename_axis("year").reset_index()):
        assert gm.fit_marss(given, model, starts=1).params["U"] == pytest.approx(slope, abs=1e-4)
    for doubtful in (logs, table.set_axis(pd.Index(range(1, 7), name="site"))):
        with pytest.raises(gm.InputError, match="If its rows are times"):
            gm.fit_marss(doubtful, model)
