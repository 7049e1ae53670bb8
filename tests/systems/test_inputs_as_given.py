"""Pulses, held covariates, early starts and uneven times, against closed forms and scipy's solver."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.special import erf

import gradmatch as gm
from gradmatch.systems.problem.covariates import Course

RATE = {"lower": 0}
LOGISTIC = "r * N * (1 - N / K)"


def model(equation, quiet=True, tables=None, **parameters):
    noise = {"process": {"N": {"sd": 0}}} if quiet else {}
    return {"equations": {"N": equation}, "parameters": parameters} | noise | (tables or {})


def blur(sizes, sd=0.002, seed=0):
    return sizes * np.random.default_rng(seed).lognormal(0, sd, np.shape(sizes))


def logistic(time, r=0.7, k=1000.0, first=10.0):
    return k / (1 + (k / first - 1) * np.exp(-r * time))


def sprayed(day_of_spray, lag=0):
    """Growth at 0.004 a day, counted every 60 days. Each spray kills at 0.5 for one day in all."""
    day = np.arange(721.0)
    spray = 1.0 * (day % 180 == day_of_spray)
    killed = 0.5 * np.cumsum(np.roll(spray, lag))
    return pd.DataFrame(
        {"day": day, "spray": spray, "N": np.where(day % 60, np.nan, blur(np.exp(0.004 * day - killed)))}
    )


@pytest.mark.parametrize(("day", "quiet", "held"), [(93, True, False), (94, False, False), (97, True, True)])
def test_a_one_day_spray_acts_in_full_between_counts(day, quiet, held):
    tables = {"covariates": {"spray": {"held": held}}}
    fit = gm.fit_system(sprayed(day), model("(r - kill * spray) * N", quiet, tables, r={}, kill=RATE), seed=1)
    assert fit.params[["r", "kill"]].tolist() == pytest.approx([0.004, 0.5], rel=0.02)
    assert fit.simulate([0, 720])["N"].iloc[-1] == pytest.approx(np.exp(0.004 * 720 - 2), rel=0.02)


def test_the_two_step_method_sees_a_spray_between_counts():
    fit = gm.fit_system(sprayed(93), model("(r - kill * spray) * N", r={}, kill=RATE), method="two-step", seed=1)
    assert fit.params["kill"] == pytest.approx(0.5, rel=0.05)


def test_a_spray_with_an_estimated_lag_acts_in_full():
    equation = "(r - kill * spray(t - lag)) * N"
    fit = gm.fit_system(sprayed(93, 40), model(equation, r={}, kill=RATE, lag={"upper": 80}), seed=1)
    assert fit.params["kill"] == pytest.approx(0.5, rel=0.02)
    assert 27 < fit.params["lag"] <= 80


@pytest.mark.parametrize(
    ("pulse", "total"),
    [
        ("step(t - 10.3) - step(t - 10.32)", lambda t: 0.02 * (t > 11)),
        ("step(0.01 - abs(t - 10.31))", lambda t: 0.02 * (t > 11)),
        ("max(0, 1 - abs(t - 10.3) / 0.02)", lambda t: 0.02 * (t > 11)),
        ("exp(-((t - 10.3) / 0.01)^2)", lambda t: 0.005 * np.sqrt(np.pi) * (1 + erf((t - 10.3) / 0.01))),
        ("step(t - 10.3) * step(10.32 - t)", lambda t: 0.02 * (t > 11)),
        ("step(cos(2 * pi * (t - 10.3) / 30) - cos(pi / 1500))", lambda t: 0.02 * np.ceil((t - 10.3) / 30)),
    ],
)
def test_a_short_pulse_of_the_time_acts_in_fits_simulations_and_forecasts(pulse, total):
    day = np.arange(0, 99, 7.0)
    table = pd.DataFrame({"day": day, "N": blur(100 * np.exp(-0.01 * day + 40 * total(day)))})
    fit = gm.fit_system(table, model(f"(dose * ({pulse}) - loss) * N", dose=RATE, loss=RATE), seed=1)
    assert fit.params[["dose", "loss"]].tolist() == pytest.approx([40, 0.01], rel=0.02)
    expected = 100 * np.exp(-1.05 + 40 * total(np.array(105.0)))
    assert fit.simulate([105])["N"][0] == pytest.approx(expected, rel=0.01)
    assert fit.forecast(1, seed=1)["forecast"][0] == pytest.approx(expected, rel=0.01)
    assert fit.warnings == ()


def test_a_pulse_that_divides_and_one_at_an_unknown_time():
    day = np.arange(0, 99, 2.0)
    lost = 10 * 0.03 * 2 * np.pi / 8 / np.sin(np.pi / 8) * (day > 38.3)
    divided = model("0.01 * N - kill * N / (1 + ((t - 38.3) / 0.03)^8)", kill=RATE)
    fit = gm.fit_system(pd.DataFrame({"day": day, "N": blur(np.exp(0.01 * day - lost))}), divided, seed=1)
    assert fit.params["kill"] == pytest.approx(10, rel=0.01)
    lost = 0.1 * 3 * np.sqrt(np.pi) / 2 * (1 + erf((day - 71.3) / 3))
    unknown = model("(0.01 - kill * exp(-((t - onset) / 3)^2)) * N", kill=RATE, onset={})
    fit = gm.fit_system(pd.DataFrame({"day": day, "N": blur(np.exp(0.01 * day - lost))}), unknown, seed=1)
    assert fit.params[["kill", "onset"]].tolist() == pytest.approx([0.1, 71.3], rel=0.01)


def test_the_interval_of_a_pulses_lag_spans_the_lags_that_the_counts_cannot_tell_apart():
    day, dates = np.arange(141.0), np.array([10, 36, 63, 93, 111])
    lost = 0.5 * np.clip(day[:, None] - dates - 8.4, 0, 1).sum(axis=1)
    table = pd.DataFrame({"day": day, "spray": 1.0 * np.isin(day, dates), "N": blur(np.exp(0.02 * day - lost), 0.03)})
    tables = {"covariates": {"spray": {"held": True}}}
    lagged = model("(r - kill * spray(t - lag)) * N", tables=tables, r={}, kill=RATE, lag={"upper": 30})
    lower, upper = (
        gm.fit_system(table.assign(N=table["N"].where(day % 7 == 0)), lagged, seed=1).conf_int().loc["lag"][1:]
    )
    assert lower < 8.1 < 9.9 < upper < lower + 4  # no spray then acts across a count


def test_covariates_beyond_the_last_count_leave_the_forecast_where_it_was():
    table = sprayed(93)
    longer = pd.concat([table, pd.DataFrame({"day": np.arange(721, 900), "spray": 0.0})])
    fits = (gm.fit_system(each, model("(r - kill * spray) * N", r={}, kill=RATE), seed=1) for each in (table, longer))
    pd.testing.assert_frame_equal(*(fit.forecast(2, covariates=0, seed=1) for fit in fits))


def test_counts_that_are_made_only_in_summer():
    day = (365 * np.arange(4)[:, None] + np.arange(8)).ravel()
    fit = gm.fit_system(
        pd.DataFrame({"day": day, "N": blur(logistic(day, 0.005))}), model(LOGISTIC, r=RATE, K=RATE), seed=1
    )
    assert fit.params[["r", "K"]].tolist() == pytest.approx([0.005, 1000], rel=0.01)


def test_a_dose_that_is_added_is_followed_on_the_log_scale():
    day = np.arange(0, 99, 7.0)
    sizes = 50 * np.exp(-0.02 * day) + 400 * np.exp(-0.02 * (day - 20.05)) * (day > 20)
    equation = "dose * (step(t - 20) - step(t - 20.1)) - loss * N"
    fit = gm.fit_system(pd.DataFrame({"day": day, "N": blur(sizes)}), model(equation, dose=RATE, loss=RATE), seed=1)
    assert fit.params["dose"] == pytest.approx(4000, rel=0.005)


def test_a_held_catch_is_taken_over_its_own_year(tmp_path):
    catch = np.random.default_rng(1).uniform(0, 60, 16)
    sizes = [500.0]
    for each in [*catch, 10.0]:  # the exact solution over a year of dN/dt = 0.05 N - catch
        sizes.append((sizes[-1] - each / 0.05) * np.exp(0.05) + each / 0.05)
    table = pd.DataFrame({"year": 2000 + np.arange(16), "N": blur(sizes[:16], 1e-4), "catch": catch})
    held = model("r * N - catch", tables={"covariates": {"catch": {"held": True}}}, r={})
    fit = gm.load(gm.fit_system(table, held, seed=1).save(tmp_path / "fit.json"))
    assert fit.params[["r", "error_sd.N"]].tolist() == pytest.approx([0.05, 0], abs=2e-4)
    assert fit.model["covariates"] == {"catch": {"held": True}}
    assert fit.simulate()["N"].tolist() == pytest.approx(sizes[:16], rel=1e-3)
    coming = pd.DataFrame({"year": [2016], "catch": [10.0]})
    assert fit.forecast(2, covariates=coming, seed=1)["forecast"].tolist() == pytest.approx(sizes[16:], rel=1e-3)


def test_a_future_pulse_acts_between_the_times_of_a_forecast():
    fit = gm.fit_system(sprayed(93), model("(r - kill * spray) * N", r={}, kill=RATE), seed=1)
    days = pd.Index(np.arange(720, 781), name="day")
    without, sprayed_once = (fit.forecast(1, covariates=pd.Series(k * (days == 733), days), seed=1) for k in (0.0, 1.0))
    assert sprayed_once["forecast"][0] / without["forecast"][0] == pytest.approx(np.exp(-0.5), rel=0.01)


@settings(max_examples=6)
@given(st.integers(0, 1000), st.booleans(), st.booleans())
def test_adding_rows_to_a_covariate_changes_nothing(seed, held, quiet):
    rng, day = np.random.default_rng(seed), np.arange(15.0)
    heat, more = rng.normal(0, 1, 15), np.r_[-3.0, rng.uniform(0, 14, 40)]
    table = pd.DataFrame({"day": day, "heat": heat, "N": blur(logistic(day), 0.1, seed)})
    between = heat[np.maximum(more, 0).astype(int)] if held else np.interp(more, day, heat)
    longer = pd.concat([table, pd.DataFrame({"day": more, "heat": between})]).sort_values("day")
    tables = {"covariates": {"heat": {"held": held}}}
    warmed = model(f"{LOGISTIC} + b * heat * N", quiet, tables, r=RATE, K=RATE, b={})
    plain, padded = (gm.fit_system(each, warmed, seed=1) for each in (table, longer))
    assert padded.loglik == pytest.approx(plain.loglik, abs=1e-6)
    assert padded.warnings == plain.warnings
    for read in (gm.SystemFit.conf_int, gm.SystemFit.equilibria, lambda fit: fit.forecast(2, covariates=1, seed=1)):
        pd.testing.assert_frame_equal(read(padded), read(plain), rtol=1e-5)


@given(st.integers(0, 1000), st.booleans())
def test_a_course_agrees_with_numpy(seed, held):
    rng = np.random.default_rng(seed)
    time, values = np.sort(rng.uniform(0, 10, (2, 6))), rng.integers(0, 3, (2, 6)).astype(float)
    course = Course.of(time.ravel(), values.ravel(), np.repeat([0, 1], 6), held)
    at = np.linspace(-2, 12, 14001)
    for g in (0, 1):
        expected = values[g, np.maximum(time[g].searchsorted(at) - 1, 0)] if held else np.interp(at, time[g], values[g])
        assert np.abs(course(at, g) - expected).max() < 1e-9
        assert course.mean(-2.0, 12.0, g) == pytest.approx(expected.mean(), abs=1e-3)


def inoculated(**columns):
    day = np.r_[0, 3:14]
    return pd.DataFrame({"day": day, "N": np.where(day, blur(logistic(day)), np.nan), **columns})


def test_a_known_first_size_can_stand_before_the_first_count(tmp_path):
    def fit(table, equation=LOGISTIC, **first):
        return gm.fit_system(table, model(equation, tables={"states": {"N": first}}, r=RATE, K=RATE), seed=1)

    dated = inoculated().assign(day=lambda t: pd.Timestamp("2021-05-01") + pd.to_timedelta(t["day"], "D")).dropna()
    for found in (
        fit(inoculated(), first=10),
        fit(inoculated().dropna(), first=10, at=0),
        fit(dated, first=10, at="2021-05-01"),
    ):
        again = gm.load(found.save(tmp_path / "fit.json"))
        assert again.params["r"] == pytest.approx(0.7, rel=0.003)
        assert again.simulate()["N"].iloc[-1] == pytest.approx(logistic(13), rel=0.003)
        assert again.warnings == ()
    unclear = fit(inoculated(food=1.0), f"food * {LOGISTIC}", first=10)
    assert "taken to hold at the first observation, at time 3" in " ".join(unclear.warnings)
    for first, message in (
        ({"first": 10, "at": 5}, "after the first"),
        ({"at": 0}, "has no first"),
        ({"first": 10, "at": "May"}, "a number"),
    ):
        with pytest.raises(gm.InputError, match=message):
            fit(inoculated(), **first)


def test_replicate_counts_give_the_estimates_of_their_geometric_means():
    day = np.repeat(np.arange(12.0), 3)
    table = pd.DataFrame({"day": day, "N": blur(logistic(day), 0.1)})
    means = np.exp(np.log(table.set_index("day")).groupby("day").mean()).reset_index()
    every, averaged = (gm.fit_system(each, model(LOGISTIC, r=RATE, K=RATE), seed=1) for each in (table, means))
    assert every.params[["r", "K"]].tolist() == pytest.approx(averaged.params[["r", "K"]].tolist(), rel=2e-3)
    assert every.params["error_sd.N"] == pytest.approx(np.log(table["N"] / logistic(day)).std(), rel=0.1)
    assert every.forecast(2, seed=1)["time"].tolist() == [12, 13]


@pytest.mark.parametrize(("number", "quiet"), [(11, True), (21, False), (41, True)])
def test_times_that_are_even_in_their_logs(number, quiet):
    time = np.logspace(-2, 3, number)
    table = pd.DataFrame({"time": time, "N": blur(logistic(time, 30), 0.01)})
    fit = gm.fit_system(table, model(LOGISTIC, quiet, r=RATE, K=RATE), seed=1)
    assert fit.params[["r", "K"]].tolist() == pytest.approx([30, 1000], rel=0.02)
    assert fit.converged
    assert not any("mistyped" in text for text in fit.warnings)
    assert fit.forecast(1, seed=1)["forecast"][0] == pytest.approx(1000, rel=0.02)


def chain_of_stages(stages, births, death, time):
    """Adults whose young take a gamma time with a mean of 12, from a history that stood at 150."""

    def rates(t, y):
        passing = np.r_[births * y[0] * np.exp(-y[0] / 100), y[1:]]
        return np.r_[y[-1] - death * y[0], -np.diff(passing) * stages / 12]

    first = [150, *[births * 150 * np.exp(-1.5)] * stages]
    return solve_ivp(rates, (0, time[-1]), first, t_eval=time, rtol=1e-8).y[0]


@pytest.mark.parametrize(("stages", "births", "death"), [(1, 60, 1), (16, 30, 1)])
def test_a_spread_delay_has_the_stability_period_and_course_of_a_chain_of_stages(stages, births, death):
    day = np.arange(0, 73, 3.0)
    sizes = chain_of_stages(stages, births, death, day)
    equation = f"spread(b * N(t - 12) * exp(-N(t - 12) / 100), {stages**-0.5}) - {death} * N"
    table = pd.DataFrame({"day": day, "N": blur(sizes, 0.01)})[:15]
    fit = gm.fit_system(table, model(equation, tables={"states": {"N": {"first": 150}}}, b=RATE), seed=1)
    assert fit.params["b"] == pytest.approx(births, rel=0.02)
    assert fit.simulate(day)["N"].to_numpy() == pytest.approx(
        chain_of_stages(stages, fit.params["b"], death, day), rel=0.03
    )
    slopes = np.diag([-death, *[-stages / 12] * stages]) + np.diag([stages / 12] * stages, -1)
    slopes[0, -1], slopes[1, 0] = 1, slopes[1, 0] * death * (1 - np.log(fit.params["b"] / death))
    root, row = max(np.linalg.eigvals(slopes), key=np.real), fit.equilibria().iloc[0]
    assert row["stability"] == ("stable" if root.real < 0 else "unstable")
    if root.real > -0.1:  # a disturbance that fades faster than the delay's own tail has no swings to speak of
        assert [row["growth_rate"], 2 * np.pi / row["period"]] == pytest.approx([root.real, abs(root.imag)], abs=2e-3)


def test_a_fit_that_was_saved_with_an_even_grid_keeps_it():
    fit = gm.load(Path(__file__).parents[1] / "saved/b79ac07/system-uneven-groups.json")
    assert fit.states["N"].iloc[[1, 6, 23]].tolist() == pytest.approx([55.0, 370.0110675, 587.5352632])
