import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gradmatch as gm
from gradmatch.comparison.bridge import spline_values

from helpers import blowfly, relative_error, words

QUICK = {"delay": 14, "seed": 1, "effort": 0.03}
MODELS = ["arma", "gompertz", "xia-tong", "blowfly", "curves", "spline"]
GRID = np.linspace(300, 6000, 50)


@pytest.fixture(scope="module")
def flies():
    count = blowfly().simulate(np.arange(0, 240, 2), history=900, seed=1).count.copy()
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
    models = (blowfly(), spline.with_params(**spline_values(spline, blowfly())))
    formula, table = (gm.particle_filter(model, flies, particles=4000, seed=1) for model in models)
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


def test_a_corrected_rate_fit_is_made_again_for_the_holdout(flies):
    rates = gm.simex(gm.fit_rates(flies, delay=14, knots=8), gm.PoissonSampling(np.ones(120)), refits=4, seed=1)
    result = gm.compare(flies, models=["curves"], rates=rates, holdout=0.2, **QUICK)
    assert result.rates is rates
    assert result.table()["holdout_loglik"][0] == pytest.approx(
        result.conditional_loglik()[-22:].sum().iloc[0], rel=0.1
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
    code, out, _ = command("compare", "flies.csv", *flags, "--models", "blowfly")
    assert code == 0
    assert json.loads(out)["table"][0]["loglik"] == result.fits["blowfly, parametric"].loglik
    assert command("compare", "flies.csv", *flags, "--models", "arima")[0] == 2
