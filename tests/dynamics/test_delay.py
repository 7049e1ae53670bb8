import math
import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gradmatch as gm

from helpers import true_birth, true_death


def test_matches_the_closed_form_of_a_linear_delay_equation():
    time = np.linspace(0, 6, 61)
    run = gm.DelayModel(gm.LinearRate(0.8), gm.LinearRate(0), delay=1.3).simulate(time, history=1, tolerance=1e-9)
    exact = sum(0.8**k * np.maximum(time - (k - 1) * 1.3, 0) ** k / math.factorial(k) for k in range(7))
    np.testing.assert_allclose(run.count, exact, rtol=1e-6)


def test_matches_scipy_by_the_method_of_steps():
    past, expected = (lambda t: 300.0 + 5 * t), []
    history = past
    for start in (0, 14, 28, 42):
        solved = solve_ivp(
            lambda t, x, past=past: true_birth(past(t - 14)) - true_death(x),
            (start, start + 14),
            [past(start)],
            dense_output=True,
            rtol=1e-11,
            atol=1e-9,
        )
        expected.append(solved.y[0, -1])
        past = lambda t, solved=solved: solved.sol(t)[0]  # noqa: E731
    model = gm.DelayModel(gm.RickerRate(7, 600), gm.LinearRate(0.2), delay=14)
    np.testing.assert_allclose(model.simulate([14, 28, 42, 56], history=history, start=0).count, expected, rtol=2e-4)


@pytest.mark.parametrize("delay", [0, 0.001])
def test_no_delay_gives_the_logistic_curve(delay):
    time = np.linspace(0, 20, 41)
    run = gm.DelayModel(gm.LinearRate(0.6), gm.LinearRate(0.1, 0.005), delay=delay).simulate(time, history=1)
    np.testing.assert_allclose(run.count, 100 / (1 + 99 * np.exp(-0.5 * time)), rtol=1e-4 + 3 * delay)


@pytest.mark.parametrize("birth", [gm.RickerRate(7, 600), gm.HillRate(1, 1000, 6), "fitted"])
def test_compiled_rates_and_python_functions_agree(birth, fit):
    birth = fit.birth if birth == "fitted" else birth
    plain = getattr(birth, "_values", birth)
    runs = [
        gm.DelayModel(*rates, delay=14, process_noise=0.2).simulate(np.arange(60), history=9000, seed=4).count
        for rates in ((birth, gm.LinearRate(0.2, 1e-5)), (lambda x: plain(x), lambda x: 0.2 * x + 1e-5 * x * x))
    ]
    np.testing.assert_allclose(*runs, rtol=1e-4)


def test_process_noise_has_the_stated_distribution():
    model = gm.DelayModel(lambda x: 1.0, lambda x: 0.0, delay=5, process_noise=0.3, noise_interval=0.5)
    draws = np.diff(model.simulate(np.arange(4001) / 2, history=1, seed=1).count) * 2
    assert (draws.mean(), draws.std()) == pytest.approx((1, 0.3), abs=0.015)
    assert abs(np.corrcoef(draws[1:], draws[:-1])[0, 1]) < 0.05
    assert np.mean((draws - 1) ** 3) / 0.3**3 == pytest.approx(0.6, abs=0.15)  # a gamma's skewness


def test_a_seed_fixes_the_run_whatever_times_are_reported():
    model = gm.DelayModel(gm.RickerRate(7, 600), gm.LinearRate(0.2), delay=14, process_noise=0.2)
    fine, coarse, other = (
        model.simulate(np.arange(0, 101, step), history=500, seed=seed).count
        for step, seed in ((1, 1), (10, 1), (10, 2))
    )
    np.testing.assert_allclose(fine[::10], coarse)
    assert not np.allclose(coarse, other, rtol=0.01)


def test_fast_deaths_stay_stable():
    run = gm.DelayModel(gm.HillRate(1000, 50), gm.LinearRate(500), delay=1).simulate([0, 60], history=5)
    assert run.count[-1] == pytest.approx(50, rel=1e-4)


@pytest.mark.parametrize("delay", [0, 1])
def test_a_population_stops_at_zero(delay):
    run = gm.DelayModel(lambda x: 0.0, lambda x: 2.0, delay=delay).simulate(np.arange(10), history=9)
    np.testing.assert_allclose(run.count, np.maximum(9 - 2 * np.arange(10), 0), atol=1e-4)


def test_a_population_recovers_from_zero_through_delayed_births():
    history = gm.Counts([-2, 0], [4, 0])
    run = gm.DelayModel(gm.LinearRate(1), gm.LinearRate(0), delay=2).simulate([0, 2], history=history)
    assert run.count == pytest.approx([0, 4], abs=1e-5)


@pytest.mark.parametrize(
    ("birth", "when"),
    [(gm.LinearRate(1), 100 + math.log(1e12)), (gm.LinearRate(0, 0.5), 102), (math.exp, 100 + math.exp(-1))],
)
def test_an_explosion_names_its_time(birth, when):
    with pytest.raises(gm.ExplosionError) as caught:
        gm.DelayModel(birth, gm.LinearRate(0), delay=0).simulate([100, 1e6], history=1)
    assert caught.value.time == pytest.approx(when, abs=0.05)
    assert float(re.search(r"at time ([\d.]+)", str(caught.value))[1]) == pytest.approx(when, abs=0.05)


def test_a_rate_that_is_not_a_number_is_named():
    model = gm.DelayModel(lambda x: 1.0 if x < 5 else math.nan, lambda x: 0.0, delay=0)
    with pytest.raises(gm.FitError, match="not a number at time 4,"):
        model.simulate([0, 10], history=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": [3, 2]}, "increasing order"),
        ({"time": [0, 1e12]}, "Shorten the run"),
        ({"history": -1}, "history must be at least 0"),
        ({"history": gm.Counts([-3, 0], [1, 1])}, "from time -14 to 0"),
        ({"start": 5}, "start must be at most 0"),
        ({"seed": -1}, "seed must be at least 0"),
    ],
)
def test_bad_settings_are_named(options, message):
    model = gm.DelayModel(true_birth, true_death, delay=14)
    with pytest.raises(gm.InputError, match=message):
        model.simulate(**{"time": [0, 1], "history": 1} | options)
