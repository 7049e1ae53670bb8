import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gradmatch as gm
from gradmatch.comparison.bridge import spline_values
from gradmatch.comparison.comparing import _refit

from helpers import TIDY, blowfly, relative_error, words

QUICK = {"delay": 14, "seed": 1, "effort": 0.03}
MODELS = ["arma", "gompertz", "xia-tong", "blowfly", "curves", "spline"]
GRID = np.linspace(300, 6000, 50)


@pytest.fixture(scope="module")
def flies():
    count = blowfly(midpoint=True).simulate(np.arange(0, 240, 2), history=900, seed=1).count.copy()
    count[[3, 40, 41, 77]] = np.nan
    return gm.Counts(np.arange(0, 240, 2), count)


@pytest.fixture(scope="module")
def result(flies):
    return gm.compare(flies, models=MODELS, workers=2, **QUICK)


def test_every_row_scores_the_same_counts_and_the_truth_beats_the_black_boxes(result, flies):
    table = result.table().set_index("model")
    assert result.conditional_loglik().index.tolist() == flies.time[8:][flies.observed[8:]].tolist()
    np.testing.assert_allclose(result.conditional_loglik().sum(), table["loglik"])
    np.testing.assert_allclose(table["aic"], 2 * table["n_params"] - 2 * table["loglik"])
    assert table["aic"].is_monotonic_increasing
    assert table["n_params"].to_dict() == pytest.approx(
        {
            "log-ARMA(2,2)": 6,
            "Gompertz state-space": 4,
            "Xia-Tong map": 5,
            "blowfly, parametric": 6,
            "spline rates, as fitted": result.rates.df + 5,
            "spline rates, polished": 11,
        }
    )
    assert table["aic"]["blowfly, parametric"] < table["aic"].filter(regex="ARMA|Gomp|Xia").min() - 20


def test_one_thread_gives_the_same_table_as_two(result, flies):
    pd.testing.assert_frame_equal(
        gm.compare(flies, models=MODELS, workers=1, **QUICK).table(), result.table(), check_exact=True
    )


def test_the_report_and_the_saved_file(result, tmp_path):
    result.report(tmp_path)
    assert {path.stem for path in tmp_path.glob("figures/*")} == {"birth", "death", "running_score", "winners"}
    loaded = gm.load(tmp_path / "comparison.json")
    assert loaded.summary() == result.summary()
    for name in ("spline rates, polished", "spline rates, as fitted"):
        np.testing.assert_array_equal(loaded.fits[name].model.birth(GRID), result.fits[name].model.birth(GRID))


@pytest.mark.parametrize("form", ["curves", "spline", "blowfly"])
def test_each_stochastic_model_starts_from_the_fitted_curves(fit, form):
    model = gm.stochastic_model(fit, form)
    limit = 1e-4 if form == "curves" else 0.08
    assert relative_error(model.birth(GRID), fit.birth(GRID)) < limit
    assert relative_error(model.death(GRID), fit.death(GRID)) < limit


def test_a_spline_of_straight_lines_has_the_blowfly_models_likelihood(flies):
    spline = gm.stochastic_model(gm.fit_rates(flies, delay=14), "spline")
    models = (blowfly(midpoint=True), spline.with_params(**spline_values(spline, blowfly())))
    formula, table = (gm.particle_filter(model, flies, particles=2000, seed=1) for model in models)
    assert table.loglik == pytest.approx(formula.loglik, abs=4 * np.hypot(formula.loglik_se, table.loglik_se))


def test_the_kernel_runs_the_curves_it_was_given(counts):
    for delay in (14, 0):
        fit = gm.fit_rates(gm.Counts(counts.time, counts.count * 1e7), delay=delay)
        model = gm.stochastic_model(fit).with_params(sigma_p=0, sigma_d=0, sigma_y=0)
        like = gm.Counts(counts.time[:30], fit.counts.count[:30])
        np.testing.assert_allclose(model.simulate(like, seed=1).count, model.skeleton(like).count, rtol=1e-3)


def test_a_failure_is_a_row_and_the_rest_still_run(flies):
    def broken(counts, after):
        raise ZeroDivisionError("oops")

    fractions = gm.Counts(flies.time, flies.count + 0.5)
    table = gm.compare(fractions, models=["gompertz", "blowfly"], extra={"mine": broken}, **QUICK).table()
    assert table["loglik"].notna().tolist() == [True, False, False]
    assert "counts individuals" in table["note"][1]
    assert table["note"][2] == "Failed: ZeroDivisionError: oops"


def test_a_users_fits_join_the_table_and_the_holdout_never_sees_its_counts(flies):
    scores = np.where(flies.time > 14, stats.expon.logpdf(flies.count, scale=2000), np.nan)
    extra = {
        "outside": gm.external_fit("exponential", flies, scores, n_params=1),
        "white": lambda counts, after: gm.fit_log_arma(counts, order=(0, 0), after=after),
    }
    result = gm.compare(flies, models=["xia-tong", "blowfly"], extra=extra, holdout=0.25, **QUICK)
    table, split = result.table().set_index("model"), result.settings["holdout_after"]
    early, late = np.log(flies.count[(flies.time > 14) & (flies.time <= split)]), flies.count[flies.time > split]
    expected = stats.lognorm.logpdf(late, np.nanstd(early), scale=np.exp(np.nanmean(early))).sum()
    assert len(late) == 27
    assert table["holdout_loglik"]["white"] == pytest.approx(expected, abs=1e-3)
    assert table["holdout_loglik"]["blowfly, parametric"] > table["holdout_loglik"]["Xia-Tong map"] > expected
    assert table["loglik"]["outside"] == pytest.approx(np.nansum(scores))
    assert "has seen the held-out counts" in words(result.summary())


def test_a_refined_fit_keeps_its_given_assumptions_for_the_holdout(fit):
    again = _refit(gm.refine(fit, **TIDY | {"delay_spread": 0.1}), fit.counts._head(120), 14)
    assert (len(again.counts), again.refinement.delay_spread) == (120, 0.1)


def test_a_corrected_rate_fit_is_made_again_for_the_holdout(flies):
    rates = gm.simex(gm.fit_rates(flies, delay=14, knots=8), gm.PoissonSampling(np.ones(120)), refits=4, seed=1)
    result = gm.compare(flies, models=["curves"], rates=rates, holdout=0.2, **QUICK)
    assert result.rates is rates
    assert result.table()["holdout_loglik"][0] == pytest.approx(
        result.conditional_loglik().iloc[-22:].sum().iloc[0], rel=0.1
    )


def test_fits_of_other_observations_are_refused(flies):
    rescaled = gm.Counts(flies.time, flies.count / 1000)
    for given, message in [
        (gm.fit_log_arma(flies, order=(1, 0)), "after=14"),
        (lambda counts, after: gm.fit_log_arma(counts, order=(1, 0)), "after=14"),
        (gm.fit_log_arma(rescaled, order=(1, 0), after=14), "other values"),
        (-1500.0, "not a likelihood fit"),
    ]:
        with pytest.raises(gm.InputError, match=message):
            gm.compare(flies, models=[], extra={"mine": given}, **QUICK)


def test_the_command(command, flies, result, tmp_path):
    flies.table().to_csv(tmp_path / "flies.csv", index=False)
    flags = ["--delay", 14, "--seed", 1, "--effort", 0.03, "--json"]
    code, out, said = command("compare", "flies.csv", *flags, "--models", "blowfly,xia-tong")
    assert code == 0
    assert said.index("Xia-Tong map: log-likelihood") < said.index("blowfly, parametric: log-likelihood")
    assert json.loads(out)["table"][0]["loglik"] == result.fits["blowfly, parametric"].loglik
    assert command("compare", "flies.csv", *flags, "--models", "arima")[0] == 2


def test_no_row_beats_the_truth_by_much_on_small_counts_and_a_failure_costs_one_row():
    count = np.r_[0, 0, 0, np.random.default_rng(2).poisson(0.15, 97)]
    counts = gm.Counts(np.arange(100), count)
    extra = {"density": gm.external_fit("density", counts, np.where(counts.time > 2, 0.5, np.nan), n_params=1)}
    table = gm.compare(counts, delay=2, models=["gompertz", "xia-tong", "ricker"], extra=extra).table()
    assert (table["loglik"][:2] < stats.poisson.logpmf(count[3:], count[3:].mean()).sum() + 4).all()
    assert "leading zeros" in table["note"][2]
    assert "cannot be above 0" in table["note"][3]


@pytest.mark.parametrize(("delay", "lag"), [(14, 7), (14.6, 8), (0, 1)])
def test_the_maps_lag_less_half_a_step_is_nearest_to_the_delay(flies, delay, lag):
    (fit,) = gm.compare(flies, delay=delay, models=["xia-tong"]).fits.values()
    assert f"L is {lag} steps" in " ".join(fit.notes)


def test_a_wild_count_is_named_once_with_the_ranking_without_it():
    count = np.round(500 * np.exp(np.cumsum(np.random.default_rng(1).normal(0, 0.1, 40))))
    typed, without = (
        gm.compare(
            gm.Counts(np.arange(1980, 2020), count * np.where(np.arange(40) == 20, factor, 1)),
            delay=1,
            models=["gompertz", "ricker"],
        )
        for factor in (10, np.nan)
    )
    (warning,) = (each for each in typed.summary().warnings if "wild" in each)
    table = without.table()
    assert f"{10 * count[20]:.0f} at time 2000" in warning
    assert f"Without it, {table['model'][0]}" in warning
    assert f"{table['model'][1]} by {table['delta_aic'][1]:.1f}" in warning
    assert "wild" not in without.summary()


def test_replicate_series_share_the_stochastic_model_and_not_the_others(flies, command, tmp_path):
    both = gm.Counts(flies.time % 120, flies.count, group=np.where(flies.time < 120, "a", "b"))
    both.table().to_csv(tmp_path / "cages.csv", index=False)
    flags = ["--delay", 14, "--effort", 0.02, "--seed", 1, "--models", "xia-tong,blowfly", "--json"]
    rows = json.loads(command("compare", "cages.csv", "--group", "group", *flags)[1])["table"]
    alone = [gm.compare(each, delay=14, models=["xia-tong"]).table()["loglik"][0] for each in both.split().values()]
    assert [(row["model"], row["n_params"]) for row in rows] == [("blowfly, parametric", 6), ("Xia-Tong map", 10)]
    assert rows[1]["loglik"] == pytest.approx(sum(alone))


def test_the_written_scores_of_a_dated_series_have_its_dates(flies):
    dates = pd.date_range("2019-01-31", periods=30, freq="ME")
    result = gm.compare(pd.Series(flies.count[4:34], dates), delay=0, models=["xia-tong"])
    assert result._tables()["conditional_loglik"]["date"].tolist() == dates[1:].tolist()
    assert "2019-02-28 to 2021-06-30" in result.summary()


def test_with_zeros_among_densities_the_ranking_does_not_depend_on_the_unit():
    density = np.round(np.exp(np.random.default_rng(1).normal(-2, 1.3, 40)), 1)
    density[0] = 0.3
    litres, pints = (
        gm.compare(gm.Counts(np.arange(40), unit * density), delay=0, models=["gompertz", "xia-tong", "ricker"]).table()
        for unit in (1, 0.568)
    )
    np.testing.assert_allclose(pints["loglik"], litres["loglik"] - np.log(0.568) * np.sum(density[1:] > 0), atol=0.05)


def test_counts_on_three_days_a_week_get_every_row():
    day = np.array([7 * week + d for week in range(12) for d in (0, 2, 4)])
    counts = blowfly(midpoint=True).simulate(day, history=900, seed=1)
    result = gm.compare(counts, models=["gompertz", "xia-tong", "blowfly"], **QUICK)
    assert result.conditional_loglik().shape == (29, 3)
    assert result.table()["model"][0] == "blowfly, parametric"
