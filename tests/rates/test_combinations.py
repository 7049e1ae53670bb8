"""Features used together: groups, terms, constraints, error models, empty rows and saving."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gradmatch as gm
from gradmatch.latent import solver
from gradmatch.rates.inference import shortening
from gradmatch.rates.refinement import solving as joint

from helpers import culture, errors

pytestmark = pytest.mark.filterwarnings("ignore::gradmatch.ExtrapolationWarning")
SAMPLING = gm.PoissonSampling(0.2)
TIME = np.arange(0, 400, 2.0)
HEAT = 20 + 5 * np.sin(TIME / 11)


def beside(counts, other):
    labels = np.repeat(["long", "other"], [len(counts), len(other)])
    return gm.Counts(np.append(counts.time, other.time), np.append(counts.count, other.count), group=labels)


def test_bands_of_a_long_series_do_not_depend_on_where_its_largest_count_lies(counts, monkeypatch):
    monkeypatch.setattr(shortening, "MOST_ROWS", 150)
    peaked = gm.Counts(TIME, np.append(counts.count[:-1], 2 * counts.count.max()))
    assert max(errors(gm.fit_rates(peaked, delay=14)._assessment.refined)) < 0.06


def test_empty_rows_between_the_counts_change_nothing(counts):
    daily = gm.Counts(np.arange(399), np.insert(counts.count, np.arange(1, 200), np.nan))
    padded, plain = (gm.fit_rates(each, delay=14, gls=True) for each in (daily, counts))
    pd.testing.assert_series_equal(padded.autocorrelation(), plain.autocorrelation())
    pd.testing.assert_frame_equal(padded.bands([500, 3000]), plain.bands([500, 3000]))
    pd.testing.assert_series_equal(padded.check(10, seed=1)["data"], plain.check(10, seed=1)["data"])


def test_a_group_shorter_than_the_delay_is_named_and_does_no_harm(counts):
    fit = gm.fit_rates(beside(counts, culture(2, time=TIME[:6])), delay=14)
    assert "No row of group 'other'" in fit.warnings[0]
    assert max(errors(gm.simex(fit, SAMPLING, refits=20, seed=1))) < 0.08
    for call in (fit.test_groups, lambda: fit.simulate(group="other")):
        with pytest.raises(gm.InputError, match="than the delay"):
            call()
    with pytest.raises(gm.InputError, match="one series"):
        fit.simulate([20, 30], history=fit.counts)


def test_a_group_with_no_gradient_is_named(counts):
    with pytest.raises(gm.InputError, match="In group 'other'"):
        gm.fit_rates(beside(counts, culture(2, time=TIME[::8])), delay=14, bandwidth=2)
    with pytest.raises(gm.InputError, match="'other' has only 2"):
        gm.fit_rates(beside(counts, culture(2, time=TIME[:2])), delay=14, gradient=np.ones(202))


def test_constraints_on_terms_are_in_the_units_of_their_effects(counts):
    terms = [gm.Term("heat", HEAT, per_capita=True), gm.Term("season", period=90)]
    fit = gm.fit_rates(counts, delay=14, terms=terms, constraints=lambda b, d, h, s: [h(24) == -0.02, s(100) == 15])
    for each in (fit, gm.refine(fit, SAMPLING)):
        assert (each.effects["heat"](24), each.effects["season"](10)) == pytest.approx((-0.02, 15), rel=1e-4)


def test_constraints_need_not_name_the_terms(counts, tmp_path):
    terms = [gm.Term("heat", HEAT)]
    fit = gm.fit_rates(counts, delay=14, terms=terms, constraints=lambda b, d, rate=230: [d(1000) == rate])
    assert fit.death(1000) == pytest.approx(230)
    with pytest.raises(gm.InputError, match=r"function of the curves \(growth\)"):
        gm.fit_rates(counts, delay=0, constraints=lambda birth, death: [])
    free = gm.fit_rates(counts, delay=14, constraints=lambda birth, death: [])
    assert gm.load(free.save(tmp_path / "fit.json")).death(1000) == free.death(1000)


@pytest.mark.parametrize("pin", [lambda *curves: [curves[2](24) == 9], lambda b, d, heat=None: [heat(24) == 9]])
def test_constraints_get_the_terms_that_they_may_take(counts, pin):
    fit = gm.fit_rates(counts, delay=14, terms=[gm.Term("heat", HEAT)], constraints=pin)
    assert fit.effects["heat"](24) == pytest.approx(9, rel=1e-4)


def test_terms_say_where_they_are_not_known(counts):
    terms = [gm.Term("heat", HEAT, zero_at=0), gm.Term("season", period=800)]
    fit = gm.fit_rates(counts, delay=14, terms=terms)
    assert "53% of the cycle of 'season'" in fit.warnings[0]
    with pytest.warns(gm.ExtrapolationWarning, match="as at 30"):
        fit.effects["heat"]([20, 30])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit.effects["heat"]([0, 20]), fit.effects["season"](5000)


def test_a_saved_fit_remembers_that_its_rows_were_sorted(counts, tmp_path):
    fit = gm.load(gm.fit_rates(gm.Counts(TIME[::-1], counts.count[::-1]), delay=14).save(tmp_path / "fit.json"))
    with pytest.raises(gm.InputError, match="which order"):
        gm.refine(fit, gm.PoissonSampling(np.linspace(0.1, 0.3, 200)))


def test_counts_on_the_wrong_scale_for_their_error_model_are_doubted(counts):
    catches = gm.fit_rates(gm.Counts(TIME, np.round(0.2 * counts.count)), delay=14)
    assert "raw catches" in " ".join(gm.refine(catches, SAMPLING).warnings)
    densities = gm.fit_rates(gm.Counts(TIME, counts.count / 5000), delay=14)
    assert "largely fractions" in " ".join(gm.simex(densities, gm.BinomialSampling(0.99), refits=2, seed=1).warnings)


def test_a_missing_density_leaves_the_rest_of_a_band_alone(fit):
    whole, gappy = (fit.bands(x, seed=1, simultaneous=True) for x in ([500, 900], [500, 900, np.nan]))
    pd.testing.assert_frame_equal(gappy[:2], whole)
    assert fit.bands([], simultaneous=True).empty


def test_a_delay_held_at_the_end_of_its_range_is_not_called_an_estimate(counts):
    assert gm.fit_rates(counts, delay=(6, 12)).delay_profile.describe().startswith("held at 12, the end")


def test_trouble_in_the_search_for_the_delay_is_reported(counts, monkeypatch):
    def troubled(fit, *rest, solved=joint.first_fit):
        if fit.delay < 20:
            raise gm.FitError("It ran away.")
        return solved(fit, *rest)

    def unsettled(*given, solved=solver._search):
        return replace(solved(*given), converged=False)

    monkeypatch.setattr(joint, "first_fit", troubled)
    monkeypatch.setattr(solver, "_search", unsettled)
    said = " ".join(gm.fit_rates(counts, delay=(8, 40)).warnings)
    assert "could not be refined" in said
    assert "did not converge" in said


@pytest.mark.parametrize(("delay", "refined"), [(12, False), (15.5, True)])
def test_a_given_delay_that_the_counts_contradict_is_doubted(counts, delay, refined):
    plain = gm.fit_rates(counts, delay=delay)
    fit = gm.refine(plain, SAMPLING) if refined else plain
    assert fit._assessment.better_delay == pytest.approx(14, abs=0.6)
    assert "fits the counts clearly better" in " ".join(fit.summary().warnings)


def test_a_test_of_a_wrong_model_is_doubted(fit, counts, tmp_path):
    options = {"replicates": 9, "seed": 1}
    wrong = gm.fit_rates(counts, delay=10).test_form("death", "linear", **options)
    assert "another delay" in gm.load(wrong.save(tmp_path / "test.json")).warnings[0]
    assert not fit.test_form("death", "linear", **options).warnings
    with pytest.raises(gm.InputError, match="by name"):
        fit.test_form("death", lambda x, a: a * x, start=[1])
