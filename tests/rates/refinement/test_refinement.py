from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gradmatch as gm
from gradmatch.latent.steps import differentiate, steps_at
from gradmatch.rates.accuracy import curve_error
from gradmatch.rates.inference.bands import _half_width
from gradmatch.rates.records.assumptions import Assumptions
from gradmatch.rates.refinement.solving import first_fit
from gradmatch.rates.result import RateFit

from helpers import TIDY, breach, culture, errors, true_birth, true_death

pytestmark = pytest.mark.filterwarnings("ignore::gradmatch.ExtrapolationWarning")
TIME = np.arange(0, 500, 2)
SAMPLING = gm.PoissonSampling(0.2)


@pytest.fixture(scope="module")
def refined(fit):
    return gm.refine(fit, SAMPLING)


@pytest.mark.parametrize("spread", [False, True])
def test_the_equations_derivatives_match_differences(counts, spread):
    heat = gm.Term("heat", np.sin(counts.time / 9), per_capita=True)
    plain = gm.fit_rates(counts, delay=13.7, terms=[heat])
    found = first_fit(plain, SAMPLING, Assumptions(delay_spread=spread), among=(13, 20)).posterior
    random, steps = np.random.default_rng(0), steps_at(found.model, found.states, found.params).averaged(found.state_sd)
    dx, dp = 1e-6 * random.normal(size=found.states.shape), 1e-6 * random.normal(size=len(found.params))
    up, down = (steps.moved(found.states + sign * dx, found.params + sign * dp).residuals() for sign in (1, -1))
    slopes = differentiate(steps)
    expected = (slopes.by_entry[:, 0] * dx[steps.stencil.involved, 0]).sum(axis=1) + slopes.by_param[:, 0] @ dp
    np.testing.assert_allclose((up - down)[:, 0] / 2, expected, atol=1e-11)


def test_it_recovers_the_curves_the_noise_and_the_trajectory(refined, tmp_path):
    assert max(errors(refined)) < 0.05
    plain = [gm.fit_rates(culture(seed, capture=0.05), delay=14) for seed in range(10)]
    assert (
        np.mean([errors(gm.refine(each, **TIDY)) for each in plain]) < np.mean([errors(each) for each in plain]) / 2.2
    )
    found, truth = refined.refinement, culture(capture=None).count
    np.testing.assert_allclose(found.process_noise, 0.15, atol=0.05)
    assert 0.88 < np.mean(np.abs(found.size - truth) < 1.96 * found.size_se) < 0.995
    assert (found.converged, found.noise_correlation, refined.summary().warnings) == (True, 0, ())
    loaded = gm.load(refined.save(tmp_path / "fit.json"))
    assert loaded.summary() == refined.summary()
    assert loaded.bands(seed=1, simultaneous=True).equals(refined.bands(seed=1, simultaneous=True))


def test_the_sampling_error_is_estimated_or_doubted():
    found = gm.refine(gm.fit_rates(culture(capture=0.05, time=np.arange(0, 1200, 2.0)), delay=14), **TIDY)
    assert found.refinement._variance(found.counts.count).mean() == pytest.approx(
        found.counts.count.mean() / 0.05, rel=0.25
    )
    assert not found.warnings
    exact = gm.refine(gm.fit_rates(culture(capture=None), delay=14))
    assert "cannot tell sampling error from process noise" in exact.summary()
    assert max(errors(exact)) < 0.06


def test_noise_as_heavy_as_the_blowflies_does_not_inflate_the_curves():
    model, ratios = (
        gm.Blowfly(delay=14, step=1, P=3.28, N0=680, delta=0.16, sigma_p=1.35, sigma_d=0.75, sigma_y=0.03),
        [],
    )
    for seed in range(8):
        found = gm.refine(gm.fit_rates(model.simulate(TIME, history=1000, seed=seed), delay=14.5), **TIDY)
        ratios.append([found.birth(700) / model.birth(700), found.death(2000) / model.death(2000)])
    np.testing.assert_allclose(np.mean(ratios, axis=0), 1, atol=0.12)


def test_noise_that_lasts_is_found():
    model = gm.DelayModel(gm.RickerRate(7, 600), gm.LinearRate(0.2), delay=14, process_noise=0.15, noise_interval=8)
    counts = SAMPLING.sample(model.simulate(np.arange(0, 400, 2), history=500, start=-200, seed=1), seed=1)
    assert 0.7 < gm.refine(gm.fit_rates(counts, delay=14), SAMPLING).refinement.noise_correlation < 0.95


def test_noise_that_lasts_does_not_pull_the_delay_early():
    births, misses = lambda x: 6 * x * np.exp(-((x / 700) ** 0.8)), []
    model = gm.DelayModel(births, gm.LinearRate(0.17, 1e-5), delay=15, process_noise=0.15, noise_interval=8)
    for seed in range(8):
        sizes = model.simulate(np.arange(0, 400, 2), history=700, start=-225, seed=seed, tolerance=1e-3)
        plain, fixed = (
            gm.fit_rates(SAMPLING.sample(sizes, seed=seed), delay=15),
            Assumptions(**TIDY | {"correlated_noise": None}),
        )
        found = first_fit(plain, SAMPLING, fixed, among=(15, 21)).choosing(fixed)
        assert found.posterior.correlation > 0.5
        misses.append(found.delay - 15)
    assert abs(np.mean(misses)) < 0.6


def test_bands_allow_for_crowding_too_slight_to_detect():
    deaths, x, covered = gm.LinearRate(0.08, 2e-4), np.arange(50, 130, 10), []
    model = gm.DelayModel(gm.HillRate(0.2, 100, 10), deaths, delay=19, process_noise=0.08)
    for seed in range(16):
        sizes = model.simulate(np.arange(0, 900, 3), history=100, start=-285, seed=seed)
        counts = gm.PoissonSampling(1).sample(sizes, seed=seed)
        band = gm.refine(gm.fit_rates(counts, delay=19), gm.PoissonSampling(1), **TIDY).bands(x)
        covered.append((band["death_lower"] < deaths(x)) & (deaths(x) < band["death_upper"]))
    assert np.mean(covered) > 0.93


@settings(max_examples=3)
@given(st.integers(0, 100), st.sampled_from([1e-6, 1e6]), st.sampled_from([1 / 365, 24]))
def test_units_only_rescale_and_shapes_hold(seed, size, pace):
    counts, shapes = culture(seed), {"birth_shape": "non-negative", "death_shape": ["increasing", "convex"]}
    one = gm.refine(gm.fit_rates(counts, delay=14, **shapes))
    other = gm.refine(
        gm.fit_rates(gm.Counts(1990 + pace * counts.time, size * counts.count), delay=14 * pace, **shapes)
    )
    x = np.linspace(0, counts.count.max(), 500)
    for mine, theirs in zip(one.curves, other.curves, strict=True):
        np.testing.assert_allclose(theirs(size * x) * pace / size, mine(x), atol=2e-3 * mine(x).max())
        assert breach(mine(x), mine.shape) < 1e-7


def test_uneven_times_a_long_gap_and_own_constraints():
    time = np.cumsum(np.random.default_rng(1).uniform(1, 3, 260))
    counts = culture(time=time[(time < 200) | (time > 300)], delay=13.3)
    assert max(errors(gm.refine(gm.fit_rates(counts, delay=13.3), SAMPLING))) < 0.06
    held = gm.fit_rates(counts, delay=13.3, constraints=lambda birth, death: [death(1000) == 230])
    assert gm.refine(held, SAMPLING).death(1000) == pytest.approx(230, rel=1e-6)


def test_net_growth_with_no_delay():
    model = gm.DelayModel(gm.LinearRate(0.5), gm.LinearRate(0.1, 4e-4), delay=0, process_noise=0.3, noise_interval=0.5)
    sampling = gm.GaussianSampling(30)
    counts = sampling.sample(model.simulate(np.arange(0, 300, 0.5), history=50, seed=1), seed=1)
    found = gm.refine(gm.fit_rates(counts, delay=0), sampling)
    point = found.equilibria().iloc[-1]
    assert (point["density"], point["growth_rate"]) == (pytest.approx(1000, rel=0.04), pytest.approx(-0.4, abs=0.13))


def test_bands_cover_the_truth():
    covered, whole = [], []
    for seed in range(12):
        plain = gm.fit_rates(culture(seed, capture=0.05), delay=14)
        x, fits = (
            np.percentile(plain.counts.count, np.arange(5, 96, 5)),
            (plain, RateFit._of(plain._assessment.refined)),
        )
        truth = np.column_stack([true_birth(x), true_death(x)])
        for table, record in [
            *((each.bands(x), covered) for each in fits),
            (fits[1].bands(x, seed=1, simultaneous=True), whole),
        ]:
            lower, upper = table.filter(like="lower").to_numpy(), table.filter(like="upper").to_numpy()
            record.append((lower <= truth) & (truth <= upper))
            assert (lower <= table[["birth", "death"]].to_numpy()).all()
            assert np.median((upper - lower)[:, 1] / truth[:, 1]) < 0.6
    assert 0.9 < np.mean(covered[0::2]) < 0.995
    assert 0.9 < np.mean(covered[1::2]) < 0.995
    assert np.all(whole, axis=1).mean() > 0.85


def test_a_long_or_reordered_series_has_bands(counts, fit):
    backwards = gm.fit_rates(gm.Counts(counts.time[::-1], counts.count[::-1]), delay=14)
    by_row = gm.PoissonSampling(pd.Series(0.2, pd.Index(counts.time, name="time")))
    tables = [gm.simex(*given, refits=4, seed=1).bands([1000]) for given in ((backwards, by_row), (fit, SAMPLING))]
    pd.testing.assert_frame_equal(*tables)
    long = gm.fit_rates(culture(time=np.arange(0, 8400, 2.0)), delay=14).bands([1000]).iloc[0]
    assert 170 < long["death_lower"] < 200 < long["death_upper"] < 300


def test_an_off_centre_band_holds_its_share():
    distance, draws = np.array([0, 0.5, 2, 50]), np.random.default_rng(0).normal(size=(200_000, 1))
    reach = _half_width(distance, np.ones(4), 0.9)
    np.testing.assert_allclose(np.mean(np.abs(distance + draws) <= reach, axis=0), 0.9, atol=0.003)


def test_a_fit_that_cannot_be_refined_says_that_it_has_no_bands(fit):
    odd = replace(fit, _nonlinear_constraints=True)
    assert "There are no bands" in odd.summary().warnings[-1]
    with pytest.raises(gm.InputError, match="non-linear"):
        odd.bands()
    with pytest.raises(gm.InputError, match="already corrected"):
        gm.simex(gm.refine(fit), SAMPLING)


@pytest.mark.reference
def test_the_error_ratio_is_about_a_quarter(shared):
    """On 4 runs of each scenario. `simulations.accuracy.rates.refined_accuracy` measures it on all 20.

    The log of a median of 4 errors varies by about 0.3, and the mean of ten such by 0.1. So the bound
    is 2.5 such steps above the 0.27 of all the runs.
    """
    published, ratios = pd.read_csv(shared / "reference/rates/published_errors.csv", index_col="scenario"), []
    truths = {
        "crowded": (gm.RickerRate(8, 700), gm.LinearRate(0.1, 4e-5), 14, 0.2),
        "plateau": (gm.HillRate(1, 1000, 6), gm.LinearRate(0.25), 12, 0.2),
        "sparse_sampling": (true_birth, true_death, 14, 0.02),
    }
    for name, (birth, death, delay, p) in (
        dict.fromkeys(published.index, (true_birth, true_death, 14, 0.2)) | truths
    ).items():
        found = []
        for _, run in list(pd.read_csv(shared / f"reference/rates/{name}.csv").groupby("run"))[:4]:
            fit = gm.refine(
                gm.fit_rates(gm.Counts(run["day"], run["count"]), delay=delay), gm.PoissonSampling(p), **TIDY
            )
            found.append(
                [curve_error(fit.birth, birth, run["true_size"]), curve_error(fit.death, death, run["true_size"])]
            )
            assert fit.refinement.converged
        assert np.max(found) < 0.3
        ratios.append(np.median(found, axis=0) / published.loc[name].to_numpy())
    assert np.exp(np.log(ratios).mean()) < 0.35


@pytest.mark.reference
@pytest.mark.parametrize("number", [1, 2, 3, 4])
def test_nicholsons_cultures_refine(shared, number):
    counts = gm.read_counts(shared / "data/nicholson_four_cultures.csv", where={"set": number})
    found = gm.refine(gm.fit_rates(counts, delay=14))
    assert found.refinement.converged
    assert 0.03 < found.death.per_capita(np.nanmean(counts.count)) < 0.3
