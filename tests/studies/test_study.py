import tracemalloc

import numpy as np
import pandas as pd
import pytest

import gradmatch as gm

from helpers import true_birth, true_death, words

SHORT = {"length": 20}


def scaled(counts, seed):
    """Births 10% too high with a known spread; deaths exact."""
    factor = np.random.default_rng(seed).normal(1.1, 0.2)
    return (lambda x: factor * true_birth(x)), true_death


def run(estimators, folder=None, **options):
    options = {"design": SHORT, "replicates": 10, "seed": 1} | options
    return gm.run_study(gm.Study("ricker", estimators=estimators, **options), folder, workers=1)


def test_scores_and_their_errors_match_theory():
    birth, death, both = run({"scaled": scaled}, replicates=200).table().to_dict("records")
    assert birth["bias"] == pytest.approx(0.1, abs=3 * birth["bias_se"])
    assert birth["variance"] == pytest.approx(0.04, abs=3 * birth["variance_se"])
    assert birth["bias_se"] == pytest.approx(0.2 / np.sqrt(200), rel=0.3)
    assert birth["variance_se"] == pytest.approx(0.04 * np.sqrt(2 / 200), rel=0.3)
    assert birth["rmse"] ** 2 == pytest.approx(birth["bias"] ** 2 + birth["variance"])
    assert death["rmse"] < 1e-12
    assert both["rmse"] == pytest.approx(birth["rmse"] / np.sqrt(2))


def test_each_design_is_sampled_as_asked_and_estimators_see_the_same_series():
    seen = {"first": [], "second": []}
    spies = {name: lambda counts, sampling, kept=kept: kept.append((counts, sampling)) for name, kept in seen.items()}
    run(spies, design={"length": 400, "interval": [1, 3], "missed": 0.25, "capture_probability": 0.1}, replicates=2)
    assert [counts.interval for counts, _ in seen["first"]] == [1, 3, 1, 3]
    for (counts, sampling), (other, _) in zip(*seen.values(), strict=True):
        assert np.isnan(counts.count).mean() == pytest.approx(0.25, abs=0.07)
        assert np.nanmax(np.abs(counts.count / 10 - np.round(counts.count / 10))) < 1e-9
        assert sampling.capture_probability == 0.1
        np.testing.assert_array_equal(counts.count, other.count)


def test_settings_give_the_same_as_the_calls_they_stand_for():
    def by_hand(counts, delay, sampling, seed):
        fit = gm.fit_rates(counts, delay=delay, knots=6, bandwidth=3)
        return gm.simex(fit, sampling, refits=4, seed=seed, extrapolant="linear", shrink=False)

    settings = {"knots": [3, 6], "bandwidth": 3, "simex": ["quadratic", "linear"], "refits": 4, "shrink": False}
    table = run({"set": settings, "hand": by_hand}, design={"capture_probability": 0.05}, replicates=2).table()
    assert table["rmse"].nunique() == 12
    np.testing.assert_array_equal(table["rmse"][9:12], table["rmse"][12:])


def test_failures_are_counted_and_shown(tmp_path):
    def flaky(counts, seed):
        if seed % 2:
            raise ZeroDivisionError(f"=unlucky {seed}")
        return true_birth, true_death

    result = run(
        {"=flaky": flaky, "nan": lambda counts: (lambda x: x * np.nan, true_death), "short": {}}, replicates=20
    )
    table = result.table().query("curve == 'birth'").set_index("estimator")
    assert 3 < table["failed"]["=flaky"] < 17
    assert (table["failed"] + table["succeeded"] == 20).all()
    assert table["rmse"].isna().tolist() == [False, True, True]
    assert result.failures()["count"].tolist() == table["failed"].tolist()
    assert "20 of 20 replicates failed (short). InputError: Too few rows" in words(result.summary())
    result.report(tmp_path)
    assert "'=flaky" in (tmp_path / "scores.csv").read_text()
    loaded = gm.load(tmp_path / "study.json")
    assert loaded.summary() == result.summary()
    pd.testing.assert_frame_equal(loaded.table(), result.table())


def test_any_function_or_a_fit_can_be_the_truth(fit):
    logistic = gm.DelayModel(lambda x: 0.5 * x, lambda x: 0.0005 * x * x, delay=0)
    growth = gm.Study(logistic, history=10, design={"length": 60, "interval": 0.3}, replicates=2, seed=1)
    assert gm.run_study(growth, workers=1).table().set_index("curve")["rmse"]["growth"] < 0.01
    curves = gm.run_study(gm.Study(fit, process_noise=0.1, replicates=2, seed=1), workers=1).curves()
    births = curves.query("curve == 'birth'")
    np.testing.assert_allclose(births["true"], fit.birth._values(births["density"]))


def test_an_interrupted_study_goes_on_where_it_stopped(tmp_path):
    calls = []

    def estimator(counts, seed):
        calls.append(seed)
        if len(calls) == 7:
            raise KeyboardInterrupt
        return scaled(counts, seed)

    with pytest.raises(KeyboardInterrupt):
        run({"e": estimator}, tmp_path, seed=None)
    resumed = run({"e": estimator}, tmp_path, seed=None)
    assert len(calls) == 7 + 1 + 4  # one stored replicate is checked, and four were left
    pd.testing.assert_frame_equal(resumed.table(), run({"e": scaled}, seed=resumed.seed).table(), check_exact=True)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 2}, "seed"),
        ({"design": {"length": 21}}, "design"),
        ({"process_noise": 0.1}, "truth"),
        ({"replicates": 11}, "replicates"),
    ],
)
def test_a_changed_study_is_not_mixed_in(tmp_path, change, named):
    first = run({"e": scaled}, tmp_path)
    with pytest.raises(gm.InputError, match=f"different {named}"):
        run({"e": scaled}, tmp_path, **change)
    assert run({"e": scaled}, tmp_path).summary() == first.summary()


def test_a_function_that_changed_without_its_text_is_noticed(tmp_path):
    def making(factor):
        return lambda counts: (true_birth, lambda x: factor * x)

    run({"e": making(0.2)}, tmp_path)
    with pytest.raises(gm.InputError, match="different code"):
        run({"e": making(0.3)}, tmp_path)


def test_two_runs_cannot_share_a_folder(tmp_path):
    result = run({"nested": lambda counts: run({"e": scaled}, tmp_path)}, tmp_path, replicates=2)
    assert "Another run is using" in result.warnings[0]


def test_memory_does_not_grow_with_the_replicates():
    peaks = []
    for replicates in (2, 50, 200):
        tracemalloc.start()
        run({"e": scaled}, replicates=replicates, burn_in=0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.2 * 150 * 182 * 8  # a fifth of what keeping the extra curves would take


GOOD = '[truth]\npopulation = "ricker"\n'
FORMS = '[truth]\ndelay = 5\ndeath = { form = "linear", per_capita = 1 }\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("replicats = 5\n" + GOOD, "'replicats'. Did you mean 'replicates'"),
        (GOOD + "proces_noise = 1", "'proces_noise'. Did you mean 'process_noise'"),
        (GOOD + "[design]\ncapture_probabilty = 0.1", "'capture_probabilty'. Did you mean"),
        (GOOD + "[design]\ncapture_probability = [0.1, 1.2]", "capture_probability must be above 0 and at most 1"),
        (GOOD + "[design]\nsd = 1", "poisson sampling takes capture_probability, not sd"),
        (GOOD + "[design]\nmissed = 1", "below 1"),
        (GOOD + "[design]\nlength = []", "at least one value"),
        (GOOD + "[estimators.a]\nknot = 5", "'knot'. Did you mean 'knots'"),
        (GOOD + "[estimators.a]\nknots = [5, -1]", "knots must be at least 0"),
        (GOOD + '[estimators.a]\nsimex = "cubic"', "Unknown simex 'cubic'"),
        (GOOD + '[estimators.a]\ngls = "false"', "gls must be true or false"),
        (GOOD + "[estimators]\nknots = 5", "must be a table of settings"),
        (GOOD + "[estimators.a]\ndoses = 5", "doses in estimator 'a' has no effect without simex"),
        (GOOD + "[estimators.a]\ndoses = 2020-01-01", "doses must be a whole number"),
        (GOOD + "[design]\ninterval = [2, 2.0]", "each only once"),
        (GOOD + "[design]\nsampling = 0", "Unknown sampling 0"),
        (GOOD + "[design]\ncapture_probability = [[0.1, 0.2]]", "2 values for 200 counts"),
        ("[truth]\nfit = 5", "path of a file"),
        (GOOD + "delay = 3", "it has population, delay"),
        (FORMS + 'birth = "exit()"', "must be a table"),
        (FORMS + 'birth = { form = "ricker", per_capita = 1 }', "birth needs scale"),
        ("seed = 1", r"no \[truth\]"),
        ("seed = = 1", "not valid TOML"),
    ],
)
def test_a_bad_study_file_is_refused_before_any_work(tmp_path, text, message):
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(gm.InputError, match=message):
        gm.run_study(tmp_path / "study.toml", tmp_path / "out")
    assert not (tmp_path / "out").exists()
