"""Contrasts of treatments. Exponential growth is a straight line in the logs, so textbook tests of slopes apply."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gradmatch as gm
from gradmatch.inference.contrasts import LargestT

DAYS = np.arange(6.0)


def grown(rates, firsts=20.0, seed=1, error=0.03, **columns):
    jars = pd.DataFrame({"jar": [f"jar{k}" for k in range(len(rates))], "rate": rates, "start": firsts, **columns})
    table = jars.merge(pd.DataFrame({"day": DAYS}), how="cross")
    noise = np.random.default_rng(seed).normal(0, error, len(table))
    return table.assign(N=table.pop("start") * np.exp(table.pop("rate") * table["day"] + noise))


def slopes(table):
    return np.polyfit(DAYS, np.log(table["N"].to_numpy()).reshape(-1, len(DAYS)).T, 1)[0]


def fitted(table, r, **rest):
    model = {"equations": {"N": "r * N"}, "parameters": {"r": r}, "process": {"N": {"sd": 0}}}
    return gm.fit_system(table, model | rest, time="day", group="jar", seed=1)


@pytest.fixture(scope="module")
def three():
    table = grown(
        np.repeat([0.4, 0.45, 0.55], 4) + np.random.default_rng(2).normal(0, 0.06, 12), food=[*"AAAABBBBCCCC"]
    )
    return fitted(table, {"by": "food"}), slopes(table).reshape(3, 4)


def test_all_pairs_are_tukeys_and_the_overall_test_is_the_analysis_of_variance(three):
    fit, own = three
    table, tukey, pairs = fit.contrasts(), stats.tukey_hsd(*own), ([1, 2, 2], [0, 0, 1])
    assert list(table.index) == ["B - A", "C - A", "C - B", "all alike"]
    assert table["estimate"][:3].to_numpy() == pytest.approx(tukey.statistic[pairs], abs=1e-3)
    assert table["upper"][:3].to_numpy() == pytest.approx(tukey.confidence_interval().high[pairs], abs=3e-3)
    assert table["p_value"].to_numpy() == pytest.approx([*tukey.pvalue[pairs], stats.f_oneway(*own).pvalue], rel=0.1)
    assert table["df"].to_numpy() == pytest.approx(9, abs=0.4)


def test_against_a_control_they_are_dunnetts(three):
    fit, own = three
    table = fit.contrasts("r", control="B")
    assert list(table.index[:2]) == ["A - B", "C - B"]
    assert table["p_value"][:2].to_numpy() == pytest.approx(
        stats.dunnett(own[0], own[2], control=own[1], random_state=1).pvalue, rel=0.1
    )


@pytest.mark.parametrize(("levels", "df"), [(3, 4), (8, 24)])
def test_the_largest_t_of_all_pairs_is_the_studentised_range(levels, df):
    a, b = np.triu_indices(levels, 1)
    largest = LargestT.of(np.eye(levels)[a] - np.eye(levels)[b])
    assert largest.quantile(0.95, df) * 2**0.5 == pytest.approx(stats.studentized_range.ppf(0.95, levels, df), rel=3e-3)


def test_lines_are_the_replicates_and_a_positive_rate_has_ratios():
    random, line = np.random.default_rng(3), np.arange(18) // 3
    rates = 0.5 * np.exp(random.normal(0, 0.15, 6)[line] + random.normal(0, 0.03, 18))
    table = grown(rates, line=line, food=np.where(line < 3, "A", "B"))
    row = fitted(table, {"lower": 0, "by": "food", "varies": ["line", "jar"]}).contrasts().loc["B / A"]
    means = np.log(slopes(table)).reshape(2, 3, 3).mean(axis=2)
    limits = np.exp(stats.ttest_ind(means[1], means[0]).confidence_interval())
    assert [row["lower"], row["upper"]] == pytest.approx(limits, rel=0.02)
    assert row["df"] == pytest.approx(4, abs=0.3)


def test_a_line_along_a_dose_is_a_regression_of_the_jars():
    dose = np.repeat([0.0, 1, 2, 4], 2)
    table = grown(0.5 - 0.03 * dose + np.random.default_rng(4).normal(0, 0.05, 8), dose=dose)
    fit, line = fitted(table, {"along": "dose", "shape": ["linear"]}), stats.linregress(dose, slopes(table))
    found = fit.contrasts(control=1, at={"dose": [1, 3]})
    assert list(found.index) == ["3 - 1", "no effect of dose"]
    assert found["estimate"].iloc[0] == pytest.approx(2 * line.slope, rel=0.01)
    assert found["p_value"].to_numpy() == pytest.approx(line.pvalue, rel=0.15)
    with pytest.warns(UserWarning, match="extrapolations"):
        fit.contrasts(at=[9])


def test_three_doses_are_said_to_be_forced_into_line():
    fit = fitted(grown([0.4, 0.42, 0.41, 0.39, 0.6, 0.63], dose=[0, 0, 1, 1, 2, 2]), {"along": "dose"})
    with pytest.warns(UserWarning, match="taken as a straight line"):
        fit.contrasts()


def test_doses_and_treatments_are_each_tested():
    dose, food = np.tile(np.repeat([0.0, 1, 2, 4], 2), 2), np.repeat(["A", "B"], 8)
    rates = 0.5 - 0.08 * dose + np.tile([0.02, -0.02], 8)
    found = fitted(grown(rates, dose=dose, food=food), {"by": "food", "along": "dose"}).contrasts()
    assert list(found.loc["B - A", "dose"]) == [0, 1, 2, 4]
    assert found.loc["no effect of dose", "p_value"] < 1e-4 < 0.5 < found.loc["all alike", "p_value"]


def test_first_states_are_compared_by_the_name_of_their_state():
    firsts = np.repeat([20, 40], 4) * np.random.default_rng(5).lognormal(0, 0.3, 8)
    table = grown(np.full(8, 0.5), firsts, error=0.01, food=[*"AAAABBBB"])
    row = fitted(table, {}, states={"N": {"by": "food"}}).contrasts("N").loc["B / A"]
    limits = np.exp(stats.ttest_ind(np.log(firsts[4:]), np.log(firsts[:4])).confidence_interval())
    assert [row["lower"], row["upper"]] == pytest.approx(limits, rel=0.03)


def test_what_goes_with_the_first_size_still_counts_against_a_treatment():
    first, rest = np.random.default_rng(6).normal(size=(2, 12))
    table = grown(0.5 + 0.1 * first + 0.02 * rest, 20 * np.exp(0.5 * first), food=np.repeat(["A", "B"], 6))
    row = fitted(table, {"by": "food"}, process={"N": {"sd": 0.01}}).contrasts().loc["B - A"]
    limits = stats.ttest_ind(*slopes(table).reshape(2, 6)).confidence_interval()
    assert row["upper"] - row["lower"] == pytest.approx(limits.high - limits.low, rel=0.2)


def test_a_treatment_that_stops_growth_is_not_lost_in_a_ratio():
    rates = np.repeat([0.5, 0.0], 4) * np.random.default_rng(7).lognormal(0, 0.1, 8)
    fit = fitted(grown(rates, food=[*"AAAABBBB"]), {"lower": 0, "by": "food"})
    with pytest.warns(UserWarning, match="cannot be told from zero"):
        assert fit.contrasts().loc["B - A", "p_value"] < 0.001


def test_the_difference_of_two_curves_has_a_band():
    rates = np.repeat([0.5, 0.8], 4) * np.random.default_rng(8).lognormal(0, 0.05, 8)
    table = grown(rates, 100.0, food=[*"AAAABBBB"]).eval("N = N / (1 + N / 1000)")
    model = {"equations": {"N": "N * growth(N)"}, "curves": {"growth": {"by": "food"}}, "process": {"N": {"sd": 0}}}
    fit = gm.fit_system(table, model, time="day", group="jar", seed=1)
    found = fit.contrasts(at=[150, 300, 450])
    band, true = found.loc["B - A"], (rates[4:].mean() - rates[:4].mean()) * (1 - np.array([150, 300, 450]) / 1000)
    assert ((band["lower"] > 0) & (band["lower"] < true) & (true < band["upper"])).all()
    assert found.loc["all alike", "p_value"] < 0.01
    assert found["df"].max() <= 6
    chart = fit._charts()["contrast_growth_1"]()
    assert (chart.title, chart.x_label) == ("growth: B - A", "N")


def test_samples_as_replicates_draw_a_warning():
    fit = fitted(grown([0.4, 0.5], food=["A", "B"]), {"by": "food"})
    with pytest.warns(UserWarning, match="samples for the replicates"):
        fit.contrasts()
    assert any("samples for the replicates" in text for text in fit.summary().warnings)


def test_they_are_reported_and_survive_saving(three, tmp_path):
    fit, table = three[0], three[0].contrasts()
    assert gm.load(fit.save(tmp_path / "fit.json")).contrasts().equals(table)
    assert json.loads(json.dumps(fit.to_dict()))["contrasts"]["r"][-1]["p_value"] == table["p_value"].iloc[-1]
    assert f"shown: p = {table['p_value'].iloc[-1]:.2g} (F " in fit.summary()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"name": "K"}, "Choose from: r"),
        ({"control": "D"}, "Choose from: A, B, C"),
        ({"at": [1]}, "leave at out"),
        ({"level": 95}, "level must be"),
    ],
)
def test_a_bad_request_names_its_remedy(three, settings, words):
    with pytest.raises(gm.InputError, match=words):
        three[0].contrasts(**settings)
