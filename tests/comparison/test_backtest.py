"""Backtests: their scores against closed forms, and that nothing after an origin reaches it."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import gradmatch as gm
from gradmatch.cli.main import main
from gradmatch.comparison.backtesting import scores
from gradmatch.forecasting.forecaster import Forecaster, Origin
from gradmatch.forecasting.future import SamplePaths


class Level(Forecaster):
    """Independent lognormal counts about the past's mean, times `bias`."""

    def __init__(self, counts, bias=1.0):
        self.counts, self.bias = counts, bias

    def _forecast_origin(self):
        return Origin({self.counts.name: self.counts}, warnings=(f"Only {len(self.counts)} counts.",))

    def _sample_paths(self, future, paths, random):
        own = self.counts if future.group is None else self.counts.split()[future.group]
        logs = np.log(own.count[own.count > 0])
        drawn = self.bias * random.lognormal(logs.mean(), logs.std(), (paths, len(future.time)))
        return SamplePaths(drawn, drawn)


RIVALS = {"right": Level, "high": lambda past: Level(past, 2.0)}
NOISE = np.random.default_rng(1).lognormal(7, 0.3, 400).round()


def run(counts, **settings):
    return gm.backtest(counts, **{"horizon": 2, "models": [], "extra": RIVALS, "seed": 1, "workers": 1} | settings)


def normal_crps(z):
    return z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5


def test_scores_and_mixtures_match_the_normal_closed_forms():
    normal, outcomes = stats.norm.ppf(scores.SHARES), np.array([-2.0, 0.0, 0.7])
    assert scores.crps(normal, outcomes) == pytest.approx(normal_crps(outcomes), rel=3e-3)
    pair = np.array([normal, normal + 2])
    assert scores.distances(pair)[0, 1] == pytest.approx(stats.foldnorm(2**0.5, scale=2**0.5).mean(), rel=3e-3)
    mixed = scores.mixture(pair, np.array([0.3, 0.7]))
    assert 0.3 * stats.norm.cdf(mixed) + 0.7 * stats.norm.cdf(mixed - 2) == pytest.approx(scores.SHARES, abs=0.006)


def test_standard_errors_allow_for_overlap():
    draws = np.random.default_rng(2).normal(size=(300, 43))
    assert scores.standard_error(draws[0, :, None], 0) == pytest.approx(stats.sem(draws[0]))
    sums = sum(draws[:, k : k + 40] for k in range(4))
    found = np.mean([scores.standard_error(row[:, None], 3) for row in sums])
    assert found == pytest.approx(sums.mean(axis=1).std(), rel=0.2)


def test_the_true_model_gets_its_known_score_and_the_stack_finds_it():
    result = run(gm.Counts(np.arange(400), NOISE), origins=100)
    table = result.table(by_horizon=False).set_index("model")
    assert table.loc["right", "crps"] == pytest.approx(0.3 / np.sqrt(np.pi), rel=0.12)
    assert table.loc["no change", "crps"] == pytest.approx(0.3 * np.sqrt(2 / np.pi), rel=0.15)
    assert table.loc[["right", "no change", "stacked"], "coverage"].between(0.72, 0.88).all()
    assert table.loc["right", "difference"] < -3 * table.loc["right", "difference_se"] < 0
    assert result.weights.iloc[0].tolist() == [1 / 3] * 3
    assert result.weights["right"].iloc[-1] > 0.8
    assert result.forecast()["time"].tolist() == [400, 401]
    assert (result.forecasts().eval("count") == NOISE[result.forecasts()["time"]]).all()


def test_counts_after_an_origin_change_nothing_fitted_or_forecast_at_it():
    counts = gm.DelayModel(gm.RickerRate(4, 600), gm.LinearRate(0.25), delay=8, process_noise=0.2).simulate(
        np.arange(0, 120, 2.0), history=300, seed=1
    )
    count, seen = np.random.default_rng(3).poisson(counts.count).astype(float), []

    def spy(past):
        seen.append(past.count)
        return Level(past)

    changed = np.where(counts.time > 100, count[::-1] * 30 + 0.5, count)
    first, second = (
        run(gm.Counts(counts.time, each), origins=[96, 100], horizon=4, delay=8, models=["rates"], extra={"spy": spy})
        for each in (count, changed)
    )
    columns = ["model", "origin", "time", "forecast", "lower", "upper"]
    pd.testing.assert_frame_equal(first.forecasts()[columns], second.forecasts()[columns], check_exact=True)
    pd.testing.assert_frame_equal(first.weights.iloc[:2], second.weights.iloc[:2], check_exact=True)
    assert first.weights.iloc[1].nunique() > 1
    assert len(first.weights.columns) == 3
    assert seen[1].tolist() == seen[4].tolist() == count[:51].tolist()
    assert not first.table()["crps"].equals(second.table()["crps"])


@pytest.mark.parametrize("model", ["arma", "gompertz", "ricker", "marss"])
def test_each_simple_model_forecasts_a_series_with_a_zero(model):
    count = np.append([3, 0], NOISE[:22] // 200)
    result = run(gm.Counts(np.arange(24), count), origins=1, horizon=1, models=[model], extra=None)
    assert not result._trials.failed.any()
    assert 3 <= result.forecast(result.weights.columns[0])["forecast"].item() <= 8


def test_dates_groups_and_missed_counts(tmp_path):
    dates = pd.date_range("2001-01-31", periods=30, freq="ME")
    count = np.append(NOISE[:30], 10 * NOISE[30:60])
    count[25] = np.nan
    result = run(gm.Counts([*dates, *dates], count, group=np.repeat(["a", "b"], 30)), origins=[dates[20], "2003-01-31"])
    future = result.forecast("right")
    assert future["time"].astype(str).tolist() == ["2003-07-31", "2003-08-31"] * 2
    assert future.groupby("group")["forecast"].mean().tolist() == pytest.approx([1100, 11000], rel=0.15)
    assert result.table().query("model == 'right'")["n"].tolist() == [3, 4]
    assert gm.load(result.save(tmp_path / "saved.json")).to_dict() == result.to_dict()


def test_a_model_that_fails_is_scored_as_no_change_and_said_to():
    def fussy(past):
        if len(past) < 30:
            raise gm.FitError("Too short.")
        return Level(past)

    result = run(gm.Counts(np.arange(40), NOISE[:40]), origins=[20, 35], extra={"fussy": fussy, "none": lambda past: 1})
    early = result.forecasts().query("origin == 20").groupby("model")["crps"].sum()
    assert early["fussy"] == early["no change"]
    assert "fussy could not be fitted at 1 of 2 origins" in result.warnings[0]
    assert result.warnings[1] == "fussy, fitted to all the counts: Only 40 counts."
    assert "none is left out" in result.warnings[2]


def test_the_command_sets_a_system_against_marss(tmp_path, capsys):
    time, noise = np.arange(16.0), np.random.default_rng(4).lognormal(0, 0.03, (2, 16))
    table = pd.DataFrame({"day": time, "a": 900 * np.exp(-0.2 * time), "b": 20 * np.exp(0.1 * time)})
    (table * np.c_[np.ones(16), noise.T]).to_csv(tmp_path / "two.csv", index=False)
    (tmp_path / "model.toml").write_text('[equations]\na = "r * a"\nb = "s * b"\n[parameters]\nr = {}\ns = {}\n')
    (tmp_path / "walks.toml").write_text('B = "identity"\n')
    files = [str(tmp_path / name) for name in ("two.csv", "model.toml", "walks.toml")]
    flags = ["--horizon", "2", "--origins", "1", "--seed", "1", "--workers", "1", "--json"]
    with pytest.raises(SystemExit, match="0"):
        main(["forecast", files[0], "--system", files[1], "--marss", files[2], *flags])
    printed = json.loads(capsys.readouterr().out)
    found = {row["model"]: row["crps"] for row in printed["overall"]}
    assert max(found["system"], found["MARSS"]) < 0.06 < found["no change"]
    truth = [*(900 * np.exp(-0.2 * np.r_[16, 17])), *(20 * np.exp(0.1 * np.r_[16, 17]))]
    assert [row["forecast"] for row in printed["forecast"]] == pytest.approx(truth, rel=0.1)


ODD = st.sampled_from([None, -1, 0, 1, 3, 2.5, 10**9, np.nan, "x", "log", [], [12], [12, "x"], [[12]], {}, True])


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    st.lists(st.sampled_from([0, 1, 7, 0.3, 1e9, np.nan]), min_size=12, max_size=20),
    st.sampled_from([1, 1.7]),
    st.dictionaries(
        st.sampled_from(["horizon", "origins", "models", "extra", "scale", "seed", "time"]), ODD, max_size=1
    ),
)
def test_any_input_gets_a_result_or_one_plain_message(count, power, odd):
    try:
        result = run(gm.Counts(np.arange(len(count)) ** power, count), **{"origins": 2} | odd)
    except gm.InputError as error:
        assert str(error).endswith(".")  # noqa: PT017
    else:
        json.dumps(result.to_dict(), allow_nan=False)
        assert (result.table(by_horizon=False)["crps"] >= 0).all()
        assert all(make().layers for make in result._charts().values())
