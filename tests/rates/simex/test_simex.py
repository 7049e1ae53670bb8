import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import BSpline

import gradmatch as gm
from gradmatch.inference.simex import weights
from gradmatch.rates.gradient.estimator import GradientMethod
from gradmatch.rates.records.estimate import RateEstimate

from helpers import breach, culture, errors, share_of_range, words

pytestmark = pytest.mark.filterwarnings("ignore::gradmatch.ExtrapolationWarning")
GRID = np.linspace(300, 6000, 40)
SPARSE = gm.PoissonSampling(0.02)


@pytest.fixture(scope="module")
def noisy():
    return gm.fit_rates(culture(capture=0.02), delay=14)


@pytest.mark.parametrize(
    ("extrapolant", "expected"),
    [("quadratic", [3, -3, 1]), ("linear", [4 / 3, 1 / 3, -2 / 3]), ("printed-2002", [6, -9, 4])],
)
def test_weights(extrapolant, expected):
    np.testing.assert_allclose(weights(extrapolant, np.zeros((3, 1)), np.eye(1)), expected)


@pytest.mark.parametrize("doses", [3, 6])
def test_the_rational_extrapolant_is_exact_for_linear_attenuation(doses):
    means = np.outer(1 / (1 + 0.4 * np.arange(1, doses + 1)), [2.0, -5.0]) + 1
    np.testing.assert_allclose(weights("rational", means, np.eye(2)) @ means, [3, -4], rtol=1e-6)


def test_undoes_the_attenuation_that_theory_predicts():
    # A slope fitted to x + error is flattened by sum(x^2) / sum(x^2 + error^2).
    random = np.random.default_rng(0)
    size = random.gamma(9, 10, 4000)
    counts = gm.Counts(np.arange(4000), size * np.exp(random.normal(-0.045, 0.3, 4000)))
    line = lambda growth: [growth.curvature([0, 100]) == 0]  # noqa: E731
    fit = gm.fit_rates(counts, delay=0, gradient=0.5 * size, knots=0, constraints=line)
    corrected = gm.simex(fit, gm.LognormalSampling(0.3), refits=40, seed=1)
    doses = corrected.correction.table([100]).filter(like="dose").to_numpy()[0] / 100
    np.testing.assert_allclose(doses, 0.5 * np.exp(-0.09 * np.arange(4)), rtol=0.015)
    assert corrected.correction.hold_gradient


@pytest.mark.parametrize("options", [{"delay": 14}, {"delay": 13.3, "gls": True}])
def test_a_dose_is_the_whole_fit_of_noisier_counts(options, monkeypatch):
    missed = np.random.default_rng(0).random(200) < 0.1
    counts = gm.Counts(culture().time, np.where(missed, np.nan, culture().count))
    fit = gm.fit_rates(counts, **options)
    factor = np.where(counts.count == np.nanmax(counts.count), 1, np.random.default_rng(1).uniform(0.8, 1, 200))

    class Fixed(gm.GaussianSampling):
        def _draw(self, size, random):
            return size * factor

    noisier = gm.Counts(counts.time, counts.count * factor)
    gradient = gm.estimate_gradient(noisier, correction_penalty=fit.gradient.correction_penalty)
    monkeypatch.setattr(RateEstimate, "_autocorrelation", lambda *_: fit._error_correlation)  # held for GLS
    expected = gm.fit_rates(noisier, gradient=gradient, penalty=[curve.penalty for curve in fit.curves], **options)
    dose = gm.simex(fit, Fixed(1.0), refits=2).correction.table(GRID)["birth_dose_2"]
    assert share_of_range(dose, expected.birth(GRID)) < 1e-6


def test_brings_flattened_curves_closer_to_the_truth():
    before, after = [], []
    for seed in range(5):
        fit = gm.fit_rates(culture(seed, capture=0.007), delay=14)
        before.append(errors(fit))
        after.append(errors(gm.simex(fit, gm.PoissonSampling(0.007), refits=60, seed=seed)))
    assert (np.median(after, axis=0) < 0.85 * np.median(before, axis=0)).all()


@pytest.mark.parametrize(
    "sampling", [gm.BinomialSampling(1), gm.GaussianSampling(0), gm.LognormalSampling(0)], ids=repr
)
def test_no_error_returns_the_original_fit(noisy, sampling):
    same = gm.simex(noisy, sampling, extrapolant="rational")
    pd.testing.assert_frame_equal(same.table(), noisy.table(), check_exact=True)
    assert same.warnings == noisy.warnings


def test_without_shrinking_a_free_curve_is_the_quadratic_through_the_doses(noisy):
    free = gm.fit_rates(noisy.counts, delay=14, birth_shape=None, death_shape=None)
    table = gm.simex(free, SPARSE, refits=20, seed=1, shrink=False).correction.table(GRID)
    doses = table.filter(like="birth_dose").to_numpy()
    assert share_of_range(doses[:, 0], doses[:, 1:] @ [3, -3, 1]) < 1e-6


def test_shrinking_does_not_magnify_the_wiggles_of_a_rough_fit():
    found = []
    for seed in range(6):
        fit = gm.fit_rates(culture(seed, capture=0.02), delay=14, penalty=(1e-10, None))
        found.append([errors(gm.simex(fit, SPARSE, refits=40, seed=1, shrink=each))[0] for each in (True, False)])
    shrunk, whole = np.mean(found, axis=0)
    assert shrunk < 0.85 * whole


def test_shrinking_keeps_a_feature_that_the_data_show_clearly():
    random = np.random.default_rng(0)
    size, sampling = random.uniform(10, 100, 20_000), gm.GaussianSampling(2.5)
    true = lambda x: x + 60 * np.exp(-(((x - 55) / 7) ** 2))  # noqa: E731
    counts = sampling.sample(gm.Counts(np.arange(len(size)), size), seed=1)
    fit = gm.fit_rates(counts, delay=0, gradient=true(size))
    corrected, x = gm.simex(fit, sampling, refits=6, seed=1), np.linspace(30, 80, 50)
    assert np.std(corrected.growth(x) - true(x)) < 0.6 * np.std(fit.growth(x) - true(x))


def test_a_vanishing_error_tends_to_the_original_fit(noisy):
    almost = gm.simex(noisy, gm.GaussianSampling(1e-4), refits=5, seed=1)
    assert share_of_range(almost.birth(GRID), noisy.birth(GRID)) < 1e-5


@settings(max_examples=8)
@given(
    st.integers(0, 999),
    st.sampled_from(["quadratic", "linear", "rational", "printed-2002"]),
    st.sampled_from([SPARSE, gm.GaussianSampling(400), gm.NegativeBinomialSampling(0.1, 10)]),
)
def test_the_result_keeps_the_shapes_and_constraints(seed, extrapolant, sampling):
    fit = gm.fit_rates(
        culture(seed, capture=0.02),
        delay=13.5,
        death_shape="increasing, convex",
        constraints=lambda b, d: d(5000) <= 900,
    )
    corrected = gm.simex(fit, sampling, refits=10, seed=seed, extrapolant=extrapolant)
    for curve in corrected.curves:
        assert (
            breach(BSpline(curve.knots, curve.coefficients, 3)(np.linspace(0, curve.knots[-1], 2001)), curve.shape)
            < 1e-6
        )
    assert corrected.death(5000) < 900.001


def test_the_monte_carlo_error_matches_the_spread_between_seeds(noisy):
    tables = [gm.simex(noisy, SPARSE, refits=40, seed=seed).correction.table(GRID) for seed in range(30)]
    spread = np.std([table["death_dose_0"] for table in tables], axis=0, ddof=1)
    stated = np.mean([table["death_monte_carlo_se"] for table in tables], axis=0)
    assert np.linalg.norm(stated) == pytest.approx(np.linalg.norm(spread), rel=0.25)


def test_an_unseeded_run_records_a_seed_that_repeats_it(noisy):
    first = gm.simex(noisy, SPARSE, refits=5)
    again = gm.simex(noisy, gm.PoissonSampling(np.full(200, 0.02)), refits=5, seed=first.correction.seed)
    np.testing.assert_array_equal(first.birth(GRID), again.birth(GRID))


def test_raw_catches_passed_as_estimates_are_noticed(noisy):
    catches = gm.Counts(noisy.counts.time, np.round(noisy.counts.count * 0.02))
    assert "raw catches" in words(gm.simex(gm.fit_rates(catches, delay=14), SPARSE, refits=5, seed=1).summary())
    assert "raw catches" not in words(gm.simex(noisy, SPARSE, refits=5, seed=1).summary())


def test_sensitivity_grows_as_the_assumed_probability_falls_and_is_saved(noisy, tmp_path):
    result = gm.simex_sensitivity(
        noisy, [0.5, 0.05, gm.PoissonSampling(np.full(200, 0.02))], refits=40, seed=1, doses=4
    )
    assert result.table()["death_change"].is_monotonic_increasing
    loaded = gm.load(result.save(tmp_path / "saved.json"))
    assert loaded.fits[2].summary() == result.fits[2].summary()
    pd.testing.assert_frame_equal(loaded.fits[2].correction.table(), result.fits[2].correction.table())


def test_fits_and_settings_that_cannot_be_used_are_refused(noisy):
    curved = gm.fit_rates(noisy.counts, delay=14, constraints=lambda b, d: cp.abs(d(500)) <= 50)
    for arguments, options, message in [
        ((gm.simex(noisy, SPARSE, refits=2), SPARSE), {}, "already corrected"),
        ((curved, SPARSE), {}, "non-linear"),
        ((noisy, 0.02), {}, "must be an error model"),
        ((noisy, SPARSE), {"refits": 1}, "refits must be at least 2"),
        ((noisy, SPARSE), {"doses": 2}, "doses must be at least 3"),
        ((noisy, SPARSE), {"doses": 4, "extrapolant": "printed-2002"}, "for 3 doses"),
    ]:
        with pytest.raises(gm.InputError, match=message):
            gm.simex(*arguments, **options)


@pytest.mark.parametrize("jitter", [0, 0.3])
def test_averaging_the_true_rates_gives_the_flattened_gradient(jitter):
    time = np.arange(60) + np.random.default_rng(0).uniform(-jitter, jitter, 60)
    method, inside = GradientMethod(time, 1.5, 4), slice(10, -10)
    raw = method.smooth_and_raw(np.sin(time))[1]
    flattened, left = (np.linalg.norm((raw - f)[inside]) for f in (np.cos(time), method.averaging() @ np.cos(time)))
    assert left < 0.25 * flattened


def test_the_bias_of_births_with_an_allee_effect_falls_without_more_error():
    # Twelve series measure the ratio of the biases only to about 0.2; docs/performance/simex.md has it closely.
    births, sampling = lambda x: 16 * x * x / (x + 400) * np.exp(-x / 450), gm.PoissonSampling(0.01)
    model, misses = gm.DelayModel(births, gm.LinearRate(0.2), delay=13, process_noise=0.15), []
    runs = [model.simulate(np.arange(0, 400, 2), history=450, start=-200, seed=k, tolerance=1e-2) for k in range(12)]
    x = np.percentile([run.count for run in runs], np.arange(5, 96))
    for seed, sizes in enumerate(runs):
        plain = gm.fit_rates(sampling.sample(sizes, seed=seed), delay=13)
        misses.append([fit.birth(x) - births(x) for fit in (plain, gm.simex(plain, sampling, refits=30, seed=1))])
    squared_bias = np.mean(np.mean(misses, axis=0) ** 2 - np.var(misses, axis=0, ddof=1) / len(misses), axis=1)
    plain_error, corrected_error = np.linalg.norm(misses, axis=(0, 2))
    assert squared_bias[1] < squared_bias[0] / 2
    assert corrected_error < plain_error
