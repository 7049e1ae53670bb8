"""Series as they come from the field: slips of the pen, changing schedules and dates."""

import re

import numpy as np
import pandas as pd
import pytest

import gradmatch as gm
from gradmatch.core.summary import figure

from helpers import culture, errors, true_birth

pytestmark = pytest.mark.filterwarnings("ignore::gradmatch.ExtrapolationWarning")
SAMPLING = gm.PoissonSampling(0.2)


def typed(counts, value):
    return gm.Counts(counts.time, np.where(counts.time == 200, value, counts.count))


@pytest.mark.parametrize(
    "finish",
    [lambda fit: fit, lambda fit: gm.simex(fit, SAMPLING, refits=4, seed=1), gm.refine],
    ids=["plain", "simex", "refined"],
)
def test_a_wild_count_is_named_with_what_the_fit_would_be_without_it(counts, finish):
    wild, clean = (finish(gm.fit_rates(typed(counts._head(120), value), delay=14)) for value in (21800, np.nan))
    warning = wild.summary().warnings[0]
    assert "21800 at time 200" in warning
    density = float(warning.split("birth rate at a density of ")[1].split()[0].replace(",", ""))
    without, with_it = figure(float(clean.birth(density))), figure(float(wild.birth(density)))
    assert (f"stays at {with_it}" if without == with_it else f"is {without} instead of {with_it}") in warning
    assert wild.left_out["missed"] == 0


def test_a_code_that_stops_the_fit_is_named(counts):
    with pytest.raises((gm.InputError, gm.FitError), match="9999999 at time 200"):
        gm.fit_rates(typed(counts, 9999999), delay=14)


@pytest.mark.parametrize(
    "time",
    [
        np.r_[0:60, 60:90:0.05],
        np.r_[0:30:0.05, 30:90],
        np.concatenate([k + np.r_[0:10:0.1, 10:30] for k in (0, 30, 60)]),
    ],
    ids=["dense last", "dense first", "every summer"],
)
def test_the_bandwidth_follows_the_sampling_rate(time):
    count = 100 + 50 * np.sin(time / 5) + np.random.default_rng(1).normal(0, 1, time.size)
    found = gm.estimate_gradient(gm.Counts(time, count))
    miss, dense = np.abs(found.corrected - 10 * np.cos(time / 5)), np.gradient(time) < 0.2
    assert found.reliable[~dense].mean() > 0.9
    assert miss[found.reliable & dense].mean() < miss[found.reliable & ~dense].mean() < 1


def test_a_sparse_stretch_is_used_and_doubted_if_too_coarse(tmp_path):
    counts = culture(time=np.r_[0:200, 200:600:8])
    fit = gm.fit_rates(counts, delay=14)
    assert (fit.residuals.index > 200).sum() > 45
    assert "first from 200" in fit.warnings[0]
    assert "up to 8" in gm.load(fit.save(tmp_path / "fit.json")).gradient.describe()
    almost = gm.simex(fit, gm.GaussianSampling(1e-4), refits=2, seed=1)
    assert almost.birth(500) == pytest.approx(fit.birth(500), rel=1e-4)
    assert gm.fit_rates(counts, delay=14, bandwidth=1).residuals.index.max() <= 200


def test_counts_on_three_days_a_week_lose_no_rows():
    fit = gm.fit_rates(culture(time=(7 * np.arange(57)[:, None] + [0, 2, 4]).ravel()), delay=14)
    assert fit.left_out["few_neighbours"] == fit.left_out["delayed_in_gap"] == 0
    assert max(errors(fit)) < 0.08


def test_a_mistyped_year_is_named(counts):
    dates = pd.date_range("2021-01-04", periods=200, freq="2D").strftime("%Y-%m-%d").to_list()
    fit = gm.fit_rates(gm.Counts([*dates[:-1], "2202" + dates[-1][4:]], counts.count), delay=14)
    assert "2202-02-06 in row 200" in fit.warnings[0]
    assert max(errors(fit)) < 0.08


def test_tables_keep_month_ends_and_their_zone(counts):
    dates = pd.date_range("2001-01-31", periods=200, freq="ME", tz="Europe/Oslo")
    table = gm.fit_rates(gm.Counts(dates, counts.count), delay=213).residual_table()
    assert list(table["date"]) == list(dates[-2 - len(table) : -2])


@pytest.mark.parametrize("bound", [np.inf, -np.inf, np.nan, 1e308])
def test_a_bound_that_is_no_usable_number_is_refused(counts, bound):
    with pytest.raises(gm.InputError, match="Constraint 2"):
        gm.fit_rates(counts, delay=14, constraints=lambda b, d: [d(5) >= 0, b([5, 6]) <= np.array([9, bound])])


def test_the_summary_sizes_the_flattening_where_it_matters(fit):
    misses = []
    for seed in (1, 2, 3):
        noisy = gm.fit_rates(culture(seed, capture=0.005), delay=14)
        (warning,) = (text for text in noisy.summary().warnings if "--refine" in text)
        x = np.percentile(culture(seed, capture=None).count, np.arange(5, 96))
        true = 1 - np.polyfit(true_birth(x), noisy.birth(x), 1)[0]
        misses.append(float(warning.split("birth curve by about ")[1].split("%")[0]) / 100 - true)
    assert np.mean(np.abs(misses)) < 0.06
    assert "flatten" not in fit.summary()


def test_a_test_of_a_rate_names_a_wild_count(counts):
    short = counts._head(120)
    wild, clean = (
        gm.fit_rates(typed(short, value), delay=14).test_form("death", "linear", replicates=9, seed=1)
        for value in (21800, np.nan)
    )
    assert "21800 at time 200" in wild.summary().warnings[0]
    assert re.search(rf"the p-value (is|stays at) {figure(clean.p_value)}\b", wild.warnings[0])
    assert not any("wild" in warning for warning in clean.warnings)


def test_a_forecast_names_a_wild_count(counts):
    fit = gm.fit_rates(typed(counts._head(120), 21800), delay=14)
    assert "21800 at time 200" in fit.project(1, paths=100, seed=1).warnings[0]


def test_the_predictive_check_does_not_run_on_to_a_mistyped_year(counts, monkeypatch):
    ends, simulate = [], gm.DelayModel.simulate

    def watched(model, time, **settings):
        ends.append(time[-1])
        return simulate(model, time, **settings)

    monkeypatch.setattr(gm.DelayModel, "simulate", watched)
    check = gm.fit_rates(gm.Counts(np.r_[counts.time[:-1], 66_000], counts.count), delay=14).check(runs=10, seed=1)
    assert max(ends) == counts.time[-2]
    assert check["agrees"].all()
