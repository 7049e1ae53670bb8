import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import roots_legendre

import gradmatch as gm
from gradmatch.likelihood.particle.filtering import resample

from helpers import blowfly, gompertz_loglik

GOMPERTZ = gm.Gompertz(r=0.3, K=200, sigma=0.4, sigma_y=0.25)


@pytest.fixture(scope="module")
def uneven():
    random = np.random.default_rng(0)
    like = gm.Counts(np.cumsum(random.uniform(0.3, 3, 60)), np.where(random.random(60) < 0.2, np.nan, 1))
    return GOMPERTZ.simulate(like, seed=1)


@pytest.fixture(scope="module")
def flies():
    return blowfly().simulate(np.arange(0, 160, 2), history=900, seed=1)


def in_numpy(**options):
    def advance(x, p, time, dt, random):
        spread = p["sigma"] * np.sqrt(-np.expm1(-2 * p["r"] * dt) / (2 * p["r"]))
        return np.log(p["K"]) + (x - np.log(p["K"])) * np.exp(-p["r"] * dt) + spread * random.normal(size=len(x))

    functions = {
        "initial": lambda p, n, random: np.log(p["K"]) + p["sigma"] / np.sqrt(2 * p["r"]) * random.normal(size=n),
        "advance": advance,
        "log_density": lambda y, x, p: stats.norm.logpdf(np.log(y), x, p["sigma_y"]) - np.log(y),
        "measure": lambda x, p, random: np.exp(random.normal(x, p["sigma_y"])),
    }
    return gm.MarkovModel(GOMPERTZ.params, **functions | options)


@pytest.mark.parametrize("model", [GOMPERTZ, in_numpy(), in_numpy(step=0.7)], ids=["compiled", "numpy", "substeps"])
def test_agrees_with_the_exact_likelihood_with_gaps_and_uneven_times(model, uneven):
    fit = gm.particle_filter(model, uneven, particles=4000, replicates=12, seed=1)
    assert fit.loglik_se < 0.08
    assert fit.loglik == pytest.approx(gompertz_loglik(GOMPERTZ, uneven), abs=3 * fit.loglik_se)
    assert fit.conditional_loglik.index.tolist() == uneven.time[uneven.observed].tolist()


def test_the_standard_error_is_the_spread_between_seeds(uneven):
    fits = [gm.particle_filter(GOMPERTZ, uneven, particles=250, replicates=8, seed=seed) for seed in range(60)]
    misses = np.array([fit.loglik for fit in fits]) - gompertz_loglik(GOMPERTZ, uneven)
    assert np.sqrt(np.mean(misses**2)) == pytest.approx(np.sqrt(np.mean([fit.loglik_se**2 for fit in fits])), rel=0.25)


def test_filtered_states_and_later_scores_are_the_kalman_filters(uneven):
    mean, variance, expected = 0.0, 0.4**2 / 0.6, []
    for dt, count in zip(np.diff(uneven.time, prepend=uneven.time[0]), uneven.count, strict=True):
        kept = np.exp(-0.3 * dt)
        mean, variance = kept * mean, kept**2 * variance + 0.4**2 / 0.6 * (1 - kept**2)
        if count > 0:
            gain = variance / (variance + 0.25**2)
            mean, variance = mean + gain * (np.log(count / 200) - mean), (1 - gain) * variance
            expected.append((mean + np.log(200), np.sqrt(variance)))
    table = gm.particle_filter(in_numpy(), uneven, particles=5000, seed=1).table()
    np.testing.assert_allclose(table[["state", "state_sd"]], expected, atol=0.02)
    assert table["ess"].between(10, 5000).all()
    late = gm.particle_filter(GOMPERTZ, uneven, particles=5000, seed=1, after=uneven.time[29])
    early = gm.Counts(uneven.time[:30], uneven.count[:30])
    assert late.loglik == pytest.approx(gompertz_loglik(GOMPERTZ, uneven) - gompertz_loglik(GOMPERTZ, early), abs=0.15)


@given(st.integers(0, 9999), st.integers(2, 60))
def test_resampling_gives_each_particle_its_share(seed, count):
    random = np.random.default_rng(seed)
    weights = random.exponential(size=count) ** 3 * (random.random(count) < 0.7)
    weights[random.integers(count)] = 1
    ancestors, offset = np.empty(count, np.intp), random.random()
    with np.errstate(divide="ignore"):
        mean, ess = resample(np.log(weights), offset, np.ones((count, 1)), ancestors, np.empty((2, 1)))
    expected = np.searchsorted(np.cumsum(weights) / weights.sum(), (offset + np.arange(count)) / count)
    assert ancestors.tolist() == expected.tolist()
    assert (mean, ess) == pytest.approx((np.log(weights.mean()), weights.sum() ** 2 / np.sum(weights**2)))


@pytest.mark.parametrize(
    ("lagged", "now", "count"), [(600, 150, 1800), (600, 150, 90), (6000, 4000, 2100), (5000, 4, 0), (3, 0, 4)]
)
@pytest.mark.parametrize("sigma_y", [0.03, 0.001, 0])
def test_one_guided_step_matches_direct_summation(lagged, now, count, sigma_y):
    model = blowfly(delay=2, step=2, sigma_y=sigma_y)
    birth_shape, death_shape = 2 / model.sigma_p**2, 2 / model.sigma_d**2
    mean = 2 * model.P * lagged * np.exp(-lagged / model.N0)
    sizes = np.arange(4500)
    recruits = stats.nbinom.pmf(sizes, birth_shape, birth_shape / (birth_shape + mean))
    # Gauss-Legendre in the logarithm of the gamma effect.
    nodes, widths = roots_legendre(600)
    effects = np.exp(5 * nodes - 1.5)
    mass = 5 * widths * effects * stats.gamma.pdf(effects, death_shape, scale=1 / death_shape)
    survivors = stats.binom.pmf(np.arange(now + 1)[:, None], now, np.exp(-2 * model.delta * effects)) @ mass
    seen = (
        stats.nbinom.pmf(count, sigma_y**-2, 1 / (1 + sizes * sigma_y**2))
        if sigma_y
        else stats.poisson.pmf(count, sizes)
    )
    expected = np.log(np.convolve(recruits, survivors)[:4500] @ seen)
    fit = gm.particle_filter(model, gm.Counts([0, 2, 4], [lagged, now, count]), particles=30_000, replicates=20, seed=1)
    assert fit.loglik == pytest.approx(expected, abs=4 * fit.loglik_se)
    assert fit.loglik_se < 0.01


@pytest.mark.parametrize("midpoint", [False, True])
@pytest.mark.parametrize(("delay", "step"), [(14, 1), (13.3, 0.7), (0, 0.5), (0.4, 2)])
def test_a_huge_noiseless_population_follows_the_skeleton(delay, step, midpoint):
    time = np.cumsum(np.random.default_rng(0).uniform(1, 3, 40))
    model = blowfly(delay=delay, step=step, midpoint=midpoint, N0=7e10, P=1.0, sigma_p=0, sigma_d=0, sigma_y=0)
    like = gm.Counts(time, 5e10 + 1e9 * np.round(time))
    np.testing.assert_allclose(model.simulate(like, seed=1).count, model.skeleton(like).count, rtol=2e-4)


@pytest.mark.parametrize("delay", [14, 13.31])
def test_the_skeleton_tends_to_the_delay_equation(delay):
    time = np.cumsum(np.random.default_rng(0).uniform(1, 3, 40))
    skeleton = blowfly(delay=delay, step=0.01).skeleton(gm.Counts(time, np.full(40, 900)))
    first = np.argmax(time >= time[0] + delay)
    equation = gm.DelayModel(gm.RickerRate(3.2838, 679.94), gm.LinearRate(0.16073), delay=delay)
    np.testing.assert_allclose(skeleton.count[first:], equation.simulate(time[first:], history=900).count, rtol=0.005)


def test_the_midpoint_rule_follows_the_delay_equation_at_a_step_of_a_day():
    time = np.arange(0, 80, 2)
    equation = gm.DelayModel(gm.RickerRate(3.2838, 679.94), gm.LinearRate(0.16073), delay=14)
    expected = equation.simulate(time[7:], history=900).count
    like = gm.Counts(time, np.full(40, 900))
    published, midpoint = (blowfly(midpoint=each).skeleton(like).count[7:] / expected - 1 for each in (False, True))
    assert np.abs(midpoint).max() < 0.03 < 0.2 < np.abs(published).max()


@pytest.mark.parametrize(("count", "sigma_y"), [(12, 0.3), (1_300_000, 0)])
def test_one_guided_ricker_step_matches_quadrature(count, sigma_y):
    start, model = round(0.8 * count), gm.Ricker(step=1, r=0.2, K=2 * count, sigma=0.3, sigma_y=sigma_y)
    z = np.linspace(-8, 8, 100_001)
    size = start * np.exp(0.2 * (1 - start / model.K) + 0.3 * z)
    seen = stats.nbinom(sigma_y**-2, 1 / (1 + size * sigma_y**2)) if sigma_y else stats.poisson(size)
    expected = np.log(stats.norm.pdf(z) @ seen.pmf(count) * (z[1] - z[0]))
    fit = gm.particle_filter(model, gm.Counts([0, 1], [start, count]), particles=5000, seed=1)
    assert fit.loglik == pytest.approx(expected, abs=0.015)


def test_a_zero_among_densities_is_a_value_below_half_the_least():
    model = gm.Gompertz(r=0.3, K=0.2, sigma=0.8, sigma_y=0.3)
    fit = gm.particle_filter(model, gm.Counts([0, 1], [0.1, 0]), particles=20_000, seed=1)
    variance, shared = 0.8**2 / 0.6 + 0.3**2, 0.8**2 / 0.6 * np.exp(-0.3)
    given = stats.norm(shared / variance * np.log(0.1 / 0.2), np.sqrt(variance - shared**2 / variance))
    assert fit.conditional_loglik[1] == pytest.approx(given.logcdf(np.log(0.05 / 0.2)), abs=0.02)


def test_replicate_series_each_start_from_their_own_counts(flies):
    both = gm.Counts(np.r_[flies.time[:30], flies.time[:50]], flies.count, group=["a"] * 30 + ["b"] * 50)
    whole, *each = (gm.particle_filter(blowfly(), c, particles=400, seed=1) for c in (both, *both.split().values()))
    assert whole.table()["group"].value_counts().to_dict() == {"a": 22, "b": 42}
    assert whole.loglik == pytest.approx(sum(fit.loglik for fit in each), abs=5 * whole.loglik_se)
    np.testing.assert_array_equal(blowfly().skeleton(both).count[30:], blowfly().skeleton(each[1].counts).count)
    assert (blowfly().simulate(both, seed=2).count == both.count)[28:40].tolist() == [False] * 2 + [True] * 8 + [
        False
    ] * 2


def test_a_mistyped_year_is_named_before_any_step():
    dates = pd.date_range("2021-01-04", periods=60, freq="7D").strftime("%Y-%m-%d").to_list()
    counts = gm.Counts([*dates[:-1], "2202" + dates[-1][4:]], np.full(60, 200))
    with pytest.raises(gm.InputError, match="2202-02-21 in row 60"):
        gm.particle_filter(blowfly(), counts, particles=10**5)


def test_running_out_of_memory_gets_a_plain_message(flies):
    def greedy(*_):
        raise MemoryError

    with pytest.raises(gm.InputError, match="would not fit in memory"):
        gm.particle_filter(in_numpy(advance=greedy), flies, particles=10)


def test_a_cap_on_memory_is_heeded_before_any_is_taken(flies, monkeypatch):
    monkeypatch.setattr(pytest.importorskip("resource"), "getrlimit", lambda _: (4 * 10**9, -1))
    with pytest.raises(gm.InputError, match=r"10,000,000 particles need at least 5\.9 GB"):
        gm.particle_filter(blowfly(), flies, particles=10**7, workers=2)


def test_a_ricker_model_without_process_noise_is_a_negative_binomial_regression():
    model = gm.Ricker(step=1, r=0.8, K=100, sigma=0, sigma_y=0.2)
    sizes = [5.0]
    for _ in range(4):
        sizes.append(sizes[-1] * np.exp(0.8 * (1 - sizes[-1] / 100)))
    expected = stats.nbinom.logpmf([9, 0, 70], 25, 25 / (25 + np.array(sizes)[[1, 3, 4]])).sum()
    fit = gm.particle_filter(model, gm.Counts([0, 1, 2, 4, 5], [0, 5, 9, 0, 70]), particles=10)
    assert fit.loglik == pytest.approx(expected)


def test_ricker_process_noise_has_the_stated_size():
    sizes = gm.Ricker(step=0.5, r=1e-9, K=1e9, sigma=0.02, sigma_y=0).simulate(4 * np.arange(2000), history=1e9, seed=1)
    assert np.diff(np.log(sizes.count)).std() == pytest.approx(0.04, rel=0.05)


@pytest.mark.parametrize("replicates", [1, 3])
def test_a_seed_gives_the_same_result_on_any_number_of_threads(flies, replicates):
    tables = [
        gm.particle_filter(blowfly(), flies, particles=6100, seed=2, replicates=replicates, workers=n).table()
        for n in (1, 2, 3)
    ]
    for table in tables[1:]:
        pd.testing.assert_frame_equal(table, tables[0], check_exact=True)


def test_when_every_particle_dies_the_observation_is_named():
    with pytest.raises(gm.FitError, match=r"observation 12 \(time 22, count 5\)"):
        gm.particle_filter(blowfly(), gm.Counts(2 * np.arange(15), [0] * 11 + [5] * 4), particles=100)


def test_an_outlier_gets_a_warning(flies):
    count = np.where(flies.time == 100, 60_000, flies.count)
    assert "first at time 100" in " ".join(
        gm.particle_filter(blowfly(), gm.Counts(flies.time, count), particles=200, seed=1).warnings
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda flies: blowfly(P=-1), "P must be greater than 0"),
        (lambda flies: blowfly().with_params(p=1), "Unknown parameter 'p'"),
        (lambda flies: gm.particle_filter(blowfly(), flies, particles=1), "particles must be at least 2"),
        (lambda flies: gm.particle_filter(blowfly(step=1e-9), flies, particles=9), "steps, and the limit"),
        (lambda flies: gm.particle_filter(blowfly(delay=900), flies, particles=9), "No counts are left"),
        (
            lambda flies: gm.particle_filter(blowfly(), gm.Counts(flies.time, flies.count / 7), particles=9),
            "round them",
        ),
        (lambda flies: gm.particle_filter(GOMPERTZ, gm.Counts([0, 1], [3, 0]), particles=9), "cannot be zero"),
        (
            lambda flies: gm.particle_filter(in_numpy(advance=lambda *_: 1.0), flies, particles=9),
            "advance must return a row",
        ),
        (
            lambda flies: gm.particle_filter(in_numpy(log_density=lambda y, x, p: x * np.nan), flies, particles=9),
            "at time 0",
        ),
        (lambda flies: in_numpy(measure=None).simulate(flies), "measure function"),
        (lambda flies: gm.iterated_filtering(blowfly(sigma_y=0), flies), "sigma_y starts at 0"),
        (lambda flies: gm.iterated_filtering(blowfly(), flies, fixed=["delay"]), "Unknown parameter 'delay'"),
    ],
)
def test_bad_input_is_named(flies, call, message):
    with pytest.raises(gm.InputError, match=message):
        call(flies)


def test_a_users_model_simulates_fits_and_is_saved_without_its_code(tmp_path):
    model = in_numpy(transforms=dict.fromkeys(GOMPERTZ.params, "log"))
    counts = model.simulate(np.arange(60), history=1, seed=1)
    options = {"fixed": ["r", "sigma", "sigma_y"], "particles": 200, "iterations": 8, "final_particles": 200, "seed": 1}
    fit = gm.iterated_filtering(model.with_params(K=600), counts, **options)
    best = max(gompertz_loglik(GOMPERTZ.with_params(K=K), counts) for K in range(100, 400, 5))
    assert gompertz_loglik(gm.Gompertz(**fit.params), counts) > best - 0.5
    assert (fit.n_params, fit.params["r"]) == (1, 0.3)
    loaded = gm.load(fit.save(tmp_path / "fit.json"))
    assert loaded.summary() == fit.summary()
    with pytest.raises(gm.InputError, match="holds no code"):
        loaded.conf_int()
