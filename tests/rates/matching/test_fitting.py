import tracemalloc

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import BSpline

import gradmatch as gm

from helpers import breach, culture, errors, relative_error, share_of_range, true_birth, true_death, words

pytestmark = pytest.mark.filterwarnings("ignore::gradmatch.ExtrapolationWarning")
TIME = np.arange(0, 400, 2.0)
GRID = np.linspace(300, 6000, 50)


def test_recovers_the_true_curves_without_warnings(fit):
    assert max(errors(fit)) < 0.07
    assert fit.warnings == ()


def test_an_exact_gradient_gives_almost_exact_curves():
    counts = culture(capture=None)
    exact = np.append(np.full(7, np.nan), true_birth(counts.count[:-7]) - true_death(counts.count[7:]))
    assert max(errors(gm.fit_rates(counts, delay=14, gradient=exact))) < 0.002


@pytest.mark.parametrize("delay", [12.7, 15.0])
def test_the_delay_need_not_be_a_multiple_of_the_interval(delay):
    counts = culture(delay=delay, noise=0.1, capture=1)
    assert max(errors(gm.fit_rates(counts, delay=delay))) < 0.07


def test_the_fit_is_continuous_in_the_delay(counts):
    exact, near = (gm.fit_rates(counts, delay=delay, penalty=1e-6) for delay in (14, 13.9999))
    assert share_of_range(near.birth(GRID), exact.birth(GRID)) < 1e-3


def test_uneven_times_work():
    time = TIME + np.random.default_rng(0).uniform(-0.8, 0.8, 200)
    assert max(errors(gm.fit_rates(culture(time=time), delay=14))) < 0.09


def test_missed_counts_are_the_same_as_absent_rows_and_every_row_is_accounted_for(counts):
    missed = np.random.default_rng(0).random(200) < 0.25
    with_nan = gm.fit_rates(gm.Counts(TIME, np.where(missed, np.nan, counts.count)), delay=14)
    without = gm.fit_rates(gm.Counts(TIME[~missed], counts.count[~missed]), delay=14)
    np.testing.assert_array_equal(with_nan.birth(GRID), without.birth(GRID))
    assert max(errors(with_nan)) < 0.15
    assert with_nan.left_out["missed"] == missed.sum()
    assert with_nan.n_rows + sum(with_nan.left_out.values()) == 200
    assert f"{with_nan.left_out['few_neighbours']} with too few neighbours" in words(with_nan.summary())


def test_no_delayed_count_is_invented_inside_a_long_gap(counts):
    kept = (TIME < 100) | (TIME > 130)
    fit = gm.fit_rates(gm.Counts(TIME[kept], counts.count[kept]), delay=14)
    assert not fit.residuals.index.to_series().between(100, 144).any()
    assert fit.left_out["delayed_in_gap"] == 5


@settings(max_examples=10)
@given(
    seed=st.integers(0, 999),
    scale=st.sampled_from([1e-6, 1.0, 1e6]),
    unit=st.sampled_from([1 / 365.25, 1 / 7, 1.0, 86400.0]),
    origin=st.sampled_from([0.0, -1234.5, 7e5]),
    delay=st.sampled_from([14, 13.3]),
    missed=st.sampled_from([0, 0.2]),
    criterion=st.sampled_from(["gcv", "moran"]),
)
def test_units_only_rescale_the_curves(seed, scale, unit, origin, delay, missed, criterion):
    count = np.where(np.random.default_rng(seed).random(200) < missed, np.nan, culture(seed).count)
    plain = gm.fit_rates(gm.Counts(TIME, count), delay=delay, criterion=criterion)
    other = gm.fit_rates(gm.Counts((TIME + origin) * unit, count * scale), delay=delay * unit, criterion=criterion)
    assert other.left_out == plain.left_out
    for curve, rescaled in zip(plain.curves, other.curves, strict=True):
        assert share_of_range(rescaled(GRID * scale) * unit / scale, curve(GRID)) < 1e-5


shapes = st.tuples(
    st.sampled_from(["", "non-negative", "increasing", "decreasing", "non-negative increasing"]),
    st.sampled_from(["", "convex", "concave"]),
).map(lambda parts: " ".join(parts).split())


@given(st.integers(0, 999), shapes, shapes)
def test_shapes_hold_everywhere(seed, birth_shape, death_shape):
    fit = gm.fit_rates(culture(seed, capture=0.02), delay=14, birth_shape=birth_shape, death_shape=death_shape)
    x = np.linspace(0, fit.counts.count.max(), 5001)
    for curve, shape in zip(fit.curves, (birth_shape, death_shape), strict=True):
        spline = BSpline(curve.knots, curve.coefficients, 3)(x)
        assert spline[0] == 0
        assert breach(spline, shape) < 1e-5
        np.testing.assert_allclose(curve(x), spline, atol=1e-4)


def test_grid_only_constraints_hold_at_the_knots_but_not_between(counts):
    birth = gm.fit_rates(counts, delay=14, grid_only=True, penalty=1e-8).birth
    assert birth(birth.knots).min() > -1e-5
    assert birth(np.linspace(0, birth.knots[-1], 2000)).min() < -0.01


def test_delay_zero_fits_net_growth_and_says_so():
    time = np.arange(0, 30, 0.25)
    logistic = 1000 / (1 + 99 * np.exp(-0.4 * time))
    fit = gm.fit_rates(gm.Counts(time, logistic), delay=0, growth_shape="concave")
    x = np.linspace(20, 990, 30)
    assert relative_error(fit.growth(x), 0.4 * x * (1 - x / 1000)) < 1e-3
    assert "cannot be told apart" in words(fit.summary())
    np.testing.assert_allclose(fit.simulate().count, logistic, rtol=5e-3)
    with pytest.raises(gm.InputError, match=r"Use fit\.growth"):
        fit.birth(100)


def test_a_higher_cost_gives_smoother_curves(counts, fit):
    cheap, dear = (gm.fit_rates(counts, delay=14, df_cost=cost) for cost in (0.3, 10))
    assert cheap.df > fit.df > dear.df


def test_one_penalty_can_be_fixed_while_the_other_is_chosen(counts):
    half = gm.fit_rates(counts, delay=14, penalty=(None, 1e-7))
    assert half.death.penalty == 1e-7
    assert all(half.gcv < gm.fit_rates(counts, delay=14, penalty=(p, 1e-7)).gcv for p in (1e-10, 1e-4, 1))


def test_the_moran_criterion_finds_the_simplest_fit_without_autocorrelation():
    counts = culture(2)
    fit = gm.fit_rates(counts, delay=14, criterion="moran")
    assert -0.02 < fit.morans_i < 1e-6
    stiffer = gm.fit_rates(counts, delay=14, penalty=[30 * curve.penalty for curve in fit.curves])
    assert stiffer.morans_i > 0
    assert max(errors(fit)) < 0.1


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_a_users_linear_constraints_are_met(counts, scale):
    def constraints(birth, death):
        return [death.slope(np.array([0, 1000]) * scale) >= 0.3, birth(600 * scale) == 1000 * scale]

    fit = gm.fit_rates(gm.Counts(TIME, counts.count * scale), delay=14, constraints=constraints)
    assert fit.birth(600 * scale) / scale == pytest.approx(1000, rel=1e-6)
    assert fit.death.slope([0, 1000 * scale]).min() == pytest.approx(0.3, rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_constraints_that_leave_no_room_are_still_solved(seed):
    fit = gm.fit_rates(culture(seed), delay=14, constraints=lambda birth, death: birth([5000, 7000]) == 0)
    assert fit.birth([5000, 7000]).max() < 1e-4
    assert max(errors(fit)) < 0.1


def test_a_users_nonlinear_constraint_is_met_and_flagged(counts):
    fit = gm.fit_rates(counts, delay=14, constraints=lambda birth, death: [cp.norm(death([3000, 5000])) <= 900])
    assert np.linalg.norm(fit.death([3000, 5000])) == pytest.approx(900, rel=1e-5)
    assert any("non-linear" in warning for warning in fit.warnings)


@pytest.mark.parametrize(
    "constraints",
    [
        lambda birth, death: [birth(500) <= -1],
        lambda birth, death: [birth(0) >= 1],
        lambda birth, death: [cp.abs(birth(500) + 5) <= 1],
    ],
)
def test_impossible_constraints_raise(counts, constraints):
    with pytest.raises(gm.FitError, match="No curve satisfies"):
        gm.fit_rates(counts, delay=14, constraints=constraints)


def test_unsorted_rows_and_pandas_objects_give_the_same_fit(counts, fit):
    frame = pd.DataFrame({"Count": counts.count, "Day": TIME}).sample(frac=1, random_state=0)
    dated = pd.Series(counts.count, pd.Timestamp("2020-02-01") + pd.to_timedelta(TIME, "D"))
    for source in (frame, frame.set_index("Day")["Count"], dated):
        np.testing.assert_allclose(gm.fit_rates(source, delay=14).birth(GRID), fit.birth(GRID), atol=1e-6)


def test_a_supplied_gradient_is_never_paired_with_the_wrong_rows(counts, fit):
    backwards = gm.Counts(TIME[::-1], counts.count[::-1])
    gradient = fit.gradient.corrected[::-1]
    with pytest.raises(gm.InputError, match="unclear which order"):
        gm.fit_rates(backwards, delay=14, gradient=gradient)
    indexed = gm.fit_rates(backwards, delay=14, gradient=pd.Series(gradient, TIME[::-1]))
    np.testing.assert_allclose(indexed.birth(GRID), fit.birth(GRID), atol=1e-6)


def test_zeros_are_ordinary_data():
    counts = culture(capture=0.004)
    assert (counts.count == 0).sum() > 3
    fit = gm.fit_rates(counts, delay=14)
    assert fit.n_rows == 189
    assert fit.death.observed_range[0] == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delay": -1}, "delay must be at least 0"),
        ({"delay": float("nan")}, "delay must be a finite number"),
        ({"delay": 380}, "Too few rows for delay 380"),
        ({"birth_shape": "increasing,decreasing"}, "birth_shape is contradictory"),
        ({"death_shape": ["convex", "concave"]}, "death_shape is contradictory"),
        ({"death_shape": ["non-negative", "decreasing"]}, "starts at zero"),
        ({"growth_shape": "concave"}, "growth_shape is for delay 0"),
        ({"delay": 0, "birth_shape": "concave"}, "Use growth_shape"),
        ({"knots": 2.5}, "knots must be a whole number"),
        ({"knots": 10_000}, "knots must be at most"),
        ({"criterion": "aic"}, "Unknown criterion"),
        ({"penalty": 0}, "penalty must be greater than 0"),
        ({"df_cost": 500}, "Lower df_cost"),
        ({"gradient": [1, 2]}, "2 values for 200 rows"),
        ({"gradient": np.full(200, np.inf)}, "infinite at time 0"),
        ({"gradient": np.ones(200), "bandwidth": 2}, "no effect"),
        ({"constraints": lambda birth, death: [True]}, "not a comparison"),
        ({"constraints": lambda birth, death: [cp.abs(birth(5)) >= 1]}, "not convex"),
    ],
)
def test_bad_settings_are_named(counts, options, message):
    with pytest.raises(gm.InputError, match=message):
        gm.fit_rates(counts, **{"delay": 14} | options)


@pytest.mark.parametrize(
    ("count", "message"),
    [
        (np.full(200, 5.0), "constant"),
        (np.zeros(200), "constant"),
        (np.full(200, np.nan), "Too few counts"),
        (np.exp(TIME / 100), "cannot be told apart"),
        (TIME // 10 % 2, "too few values"),
    ],
)
def test_series_that_cannot_be_fitted_are_refused(count, message):
    with pytest.raises(gm.InputError, match=message):
        gm.fit_rates(gm.Counts(TIME, count), delay=14)


@pytest.mark.parametrize(
    ("make", "delay", "message"),
    [
        (lambda count: count + 10_000, 14, "never fall below"),
        (lambda count: count, 0.5, "poorly separated"),
        (lambda count: np.random.default_rng(0).permutation(count), 14, "only weakly related; explains only"),
        (lambda count: np.where(TIME < 80, count, np.nan), 14, "Only 29 rows"),
        (lambda count: np.where((TIME < 120) | (TIME % 14 == 0), count, np.nan), 60, "Where the counts are sparser"),
        (lambda count: np.where(TIME % 24 < 12, count, np.nan), 24, "Gaps cost"),
    ],
)
def test_doubtful_fits_say_why(counts, make, delay, message):
    said = " ".join(gm.fit_rates(gm.Counts(TIME, make(counts.count)), delay=delay).warnings)
    assert all(part in said for part in message.split("; "))


def test_memory_is_far_below_an_n_by_n_matrix():
    counts = culture(time=2.0 * np.arange(20_000))
    tracemalloc.start()
    fit = gm.fit_rates(counts, delay=14)
    fit.summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3000 * len(counts)
    assert max(errors(fit)) < 0.07
