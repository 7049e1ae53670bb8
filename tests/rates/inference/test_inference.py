"""The delay, groups, further terms, tests of form and what a fit implies."""

import json

import numpy as np
import pandas as pd
import pytest

import gradmatch as gm
from gradmatch.dynamics.stability import leading_root
from gradmatch.rates.inference.cycles import period_of

from helpers import culture, errors

pytestmark = pytest.mark.filterwarnings("ignore::gradmatch.ExtrapolationWarning")
SAMPLING = gm.PoissonSampling(0.2)
TIME = np.arange(0, 400, 2.0)


def crowded(seed=1, time=TIME):
    model = gm.DelayModel(gm.RickerRate(8, 700), gm.LinearRate(0.1, 4e-5), delay=14, process_noise=0.15)
    return SAMPLING.sample(model.simulate(time, history=500, start=-200, seed=seed), seed=seed)


@pytest.mark.parametrize(("delay", "capture"), [(11.3, 0.2), (19.6, 0.02)])
def test_the_delay_is_found_and_its_rivals_shown(delay, capture, tmp_path):
    fit = gm.load(gm.fit_rates(culture(3, delay=delay, capture=capture), delay="auto").save(tmp_path / "fit.json"))
    low, high = fit.delay_profile.interval
    assert low - 0.1 < delay < high + 0.1 < low + max(2, 0.14 * delay)  # the allowance for bias alone spans 12%
    assert min(rival for rival, _ in fit.delay_profile.rivals) > delay + 10
    assert "estimated as" in fit.summary()
    assert gm.refine(fit).delay == pytest.approx(delay, abs=0.6)


def test_a_range_that_misses_the_delay_says_so(counts):
    fit = gm.fit_rates(counts, delay=(6, 12))
    assert (fit.delay, "end of the range" in fit.warnings[0]) == (12, True)
    for bad, message in (("soon", "must be a number"), ((9, 3), "longest delay"), ((5, 390), "Too few rows")):
        with pytest.raises(gm.InputError, match=message):
            gm.fit_rates(counts, delay=bad)


def together(*series):
    frame = pd.concat(each.table().assign(group=f"jar {k}") for k, each in enumerate(series))
    return gm.Counts(frame["time"], frame["count"], group=frame["group"])


def test_groups_share_curves_and_nothing_crosses_between_them(tmp_path):
    series = [culture(1, time=TIME[:70]), culture(2, time=TIME[:90] + 0.7), culture(3, time=TIME[:60] + 500)]
    fit = gm.fit_rates(together(*series), delay=13.5, bandwidth=2, gls=True)
    alone = pd.concat(gm.fit_rates(each, delay=13.5, bandwidth=2).residual_table() for each in series)
    columns = ["time", "count", "delayed_count", "gradient"]
    np.testing.assert_allclose(fit.residual_table()[columns], alone[columns])
    fit = gm.fit_rates(together(*series), delay=14)
    refined = gm.load(gm.refine(fit, SAMPLING).save(tmp_path / "fit.json"))
    assert max(errors(refined)) < 0.05
    assert max(errors(gm.simex(fit, SAMPLING, refits=20, seed=1))) < 0.15
    assert refined.simulate(group="jar 2").time[0] == 514
    assert len(refined.plot(["series_3", "trajectory_2"]).axes) == 2


def test_groups_that_differ_are_told_from_those_that_do_not():
    same, mixed = (
        together(culture(3, time=TIME[:100]), other) for other in (culture(4, time=TIME[:100]), crowded(2, TIME[:100]))
    )
    tests = [gm.fit_rates(counts, delay=14).test_groups(replicates=19, seed=1) for counts in (same, mixed)]
    assert [test.p_value <= 0.05 for test in tests] == [False, True]


def test_forms_are_kept_or_rejected(tmp_path):
    fit, options = gm.fit_rates(crowded(), delay=14), {"replicates": 19, "seed": 1}
    assert fit.test_form("death", "linear", **options).p_value == 0.05
    ricker = gm.load(fit.test_form("birth", "ricker", **options).save(tmp_path / "test.json"))
    assert ricker.p_value > 0.05
    assert ricker.params == pytest.approx({"per_capita": 8, "scale": 700}, rel=0.1)
    own = fit.test_form("death", lambda x, a, b: a * x + b * x**2, start={"a": 1, "b": 1e-3}, **options)
    assert own.p_value > 0.05
    assert own.params == pytest.approx({"a": 0.1, "b": 4e-5}, rel=0.25)


@pytest.fixture(scope="module")
def driven():
    """Heat kills a share four days later, and a season adds migrants. Solved here by Euler's method."""
    random, dt = np.random.default_rng(1), 0.02
    time = np.arange(0, 800, dt)
    heat = 20 + 4 * np.sin(time / 8.3) + 3 * np.sin(time / 3.7)
    x, noise = np.full(len(time), 800.0), random.gamma(100, 0.01, (800, 2))
    for k in range(700, len(time) - 1):
        (b, d), lagged = noise[int(time[k])], x[k - 700]
        extra = -0.012 * (heat[k - 200] - 20) * x[k] + 60 * np.sin(2 * np.pi * time[k] / 90)
        x[k + 1] = max(x[k] + dt * (b * 7 * lagged * np.exp(-lagged / 600) - d * 0.2 * x[k] + extra), 0)
    counts = SAMPLING.sample(gm.Counts(time[5000::100].round(6), x[5000::100]), seed=1)
    return counts, heat[5000::100]


def test_further_terms_are_recovered(driven, tmp_path):
    counts, heat = driven
    gappy = np.where(np.arange(len(heat)) // 8 == 20, np.nan, heat)
    terms = [
        gm.Term("heat", gappy, lag=4, per_capita=True, shape="decreasing", zero_at=20),
        gm.Term("season", period=90),
    ]
    plain = gm.fit_rates(counts, delay=14, terms=terms)
    assert plain.left_out["term_missing"] == 8
    refined, z, days = (
        gm.load(gm.refine(plain, SAMPLING).save(tmp_path / "fit.json")),
        np.array([15.0, 20, 25]),
        np.arange(90, 180, 15),
    )
    for fit, slack in ((plain, 3), (gm.simex(plain, SAMPLING, refits=20, seed=1), 3), (refined, 1)):
        np.testing.assert_allclose(fit.effects["heat"](z), -0.012 * (z - 20), atol=0.008 * slack)
        np.testing.assert_allclose(fit.effects["season"](days), 60 * np.sin(2 * np.pi * days / 90), atol=16 * slack)
    bands = refined.effect_bands("heat", z, 0.999)
    assert ((bands["lower"] - 1e-9 <= -0.012 * (z - 20)) & (-0.012 * (z - 20) <= bands["upper"] + 1e-9)).all()
    assert max(errors(refined)) < 0.05
    run = refined.simulate(counts.time[7:30]).count
    assert np.sqrt(np.mean((run - counts.count[7:30]) ** 2)) < 0.15 * run.mean()
    with pytest.raises(gm.InputError, match="known only from"):
        refined.simulate([200, 900])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: [gm.Term("heat")], "either the values"),
        (lambda: [gm.Term("heat", np.ones(200))], "four different"),
        (lambda: [gm.Term("heat", TIME[1:])], "199 values for 200 rows"),
        (lambda: [gm.Term("a", TIME), gm.Term("b", 2 * TIME)], r"terms \(a, b\) cannot be told apart"),
        (lambda: [gm.Term("season", period=9, shape="increasing")], "a season has no shape"),
    ],
)
def test_bad_terms_are_refused(counts, make, message):
    with pytest.raises(gm.InputError, match=message):
        gm.fit_rates(counts, delay=14, terms=make())


def test_equilibria_match_the_closed_form(fit):
    zero, point = gm.refine(fit, SAMPLING).equilibria().itertuples()
    root = leading_root(0.2 * (1 - np.log(35)), 0.2, 14)
    assert (zero.density, zero.stable, point.stable) == (0, False, False)
    assert (point.density, point.period) == pytest.approx((600 * np.log(35), 2 * np.pi / root.imag), rel=0.03)
    for slopes in [(-0.5, 0.2, 14), (0.1, 0.3, 2), (-3, 2, 500)]:
        z = leading_root(*slopes)
        assert slopes[0] * np.exp(-z * slopes[2]) - slopes[1] == pytest.approx(z, abs=1e-9)
    assert leading_root(-np.pi / 2, 0, 1) == pytest.approx(np.pi / 2 * 1j)


def test_a_wrong_model_is_said_not_to_reproduce_the_data(fit, counts):
    assert period_of(gm.Counts(TIME, 2 + np.sin(2 * np.pi * TIME / 37.3))) == pytest.approx(37.3, abs=0.2)
    assert fit.check(40, seed=1)["agrees"].all()
    assert "does not reproduce the data" in " ".join(gm.fit_rates(counts, delay=6).summary().warnings)


def test_the_command_estimates_the_delay_and_runs_tests(command, driven):
    counts, heat = driven
    table = counts.table().assign(heat=heat, jar=np.arange(len(heat)) // 175)
    table.loc[table["time"].isin([334, 336, 698]), "count"] = np.nan  # they look wild, so all would be done twice
    table.to_csv("jars.csv", index=False)
    terms = ["--term", "heat,lag=4,per-capita,decreasing", "--term", "season,period=90"]
    tests = ["--test", "death=linear", "--test", "groups", "--bootstrap", 9, "--seed", 1]
    code, out, _ = command("fit", "jars.csv", "--group", "jar", "--refine", *terms, *tests, "--json")
    printed = json.loads(out)
    assert (code, printed["delay"]) == (0, pytest.approx(14, abs=0.3))
    assert printed["effects"]["heat"]["effect"][0] > 0.05
    assert min(printed["death_test"]["p_value"], printed["group_test"]["p_value"]) >= 0.1
