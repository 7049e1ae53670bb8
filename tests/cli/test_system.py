"""``gradmatch system``, the ready-made models and the demonstration of a predator and its prey."""

import json
import os
import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gradmatch as gm
from gradmatch.systems.language.catalogue import MODELS
from gradmatch.systems.language.reading import read_model

from community_series import predation

DOCS = Path(__file__).parents[2] / "docs"
# Figures, and the fits that fail to converge, take too long for every day.
THOROUGH = int(os.environ.get("GRADMATCH_RANDOM_CASES", "0"))
CASES = range(THOROUGH) or range(7, 16)


@pytest.fixture
def pelts(tmp_path):
    predation(30)[0].rename(columns={"prey": "hare", "predator": "lynx pelts"}).to_csv(tmp_path / "p.csv", index=False)
    return "p.csv"


def test_a_printed_model_fits_tests_forecasts_and_reports(command, pelts, tmp_path, undrawn):
    chosen = ["--model", "predator-prey", "--columns", "hare,lynx pelts", "--fix", "efficiency=0.5"]
    (tmp_path / "m.toml").write_text(command("system", *chosen, "--print-model")[1])
    asked = ["--test", "attack=holling ii", "--test", "attack=a*x", "--forecast", 2]
    code, out, _ = command("system", pelts, "--model", "m.toml", *asked, "--seed", 1, "--json", "--out", "o")
    found = json.loads(out)
    assert (code, found["params"]["efficiency"]) == (0, 0.5)
    assert found["params"]["mortality"] == pytest.approx(0.35, rel=0.2)
    assert found["test_2"]["p_value"] < 0.01 < found["test_1"]["p_value"]
    assert found["equilibria"][0]["hare"] == pytest.approx(220, rel=0.15)
    assert [row["time"] for row in found["forecast"]["forecast"]][:2] == [30, 31]
    assert gm.load(tmp_path / "o/form_test_2.json").p_value == found["test_2"]["p_value"]
    figures = {path.stem for path in (tmp_path / "o/figures").iterdir()}
    assert {"curve_attack", "phase_plane", "series_hare", "form_1", "form_2"} <= figures


def test_a_map_with_a_surface_is_tested_forecast_and_reported(command, tmp_path):
    model = '[next]\ndeer = "deer * exp(growth(deer, snow))"\n[curves]\ngrowth = [["decreasing"], []]'
    (tmp_path / "m.toml").write_text(model)
    asked = ["--test-interaction", "growth", "--forecast", 2, "--future", "snow=140,60", "--json", "--out", "o"]
    code, out, _ = command("system", DOCS / "data/deer.csv", "--model", "m.toml", "--seed", 1, *asked)
    found = json.loads(out)
    assert (code, found["test_1"]["p_value"] < 0.05) == (0, True)
    assert abs(found["equilibria"][0]["multiplier"]) < 1
    expected = gm.load(tmp_path / "o/fit.json").forecast(2, covariates={"snow": [140, 60]}, seed=1)
    assert [row["forecast"] for row in found["forecast"]["forecast"]] == pytest.approx(expected["forecast"].tolist())
    assert list(pd.read_csv(tmp_path / "o/curve_growth.csv")) == [
        "x",
        "y",
        "estimate",
        "lower",
        "upper",
        "simultaneous_lower",
        "simultaneous_upper",
    ]
    figures = {path.stem for path in (tmp_path / "o/figures").iterdir()}
    assert {"curve_growth", "slices_growth", "contours_growth", "next", "form_1"} <= figures


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    "columns", [None, ["N", "lambda", "E"], ["t", 'a "b"', "pi"], ["mortality", "b", "K"], ["b", "a", "r"]]
)
def test_ready_made_models_take_any_columns(name, columns):
    columns = columns and columns[: len(MODELS[name][0])]
    model = read_model(tomllib.loads(gm.system_model(name, columns)), columns or MODELS[name][0])
    assert [*model.observations, *model.covariates] == list(columns or MODELS[name][0])
    assert [each.measures for each in model.observations.values()] == list(model.states)[-len(model.observations) :]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "Give --model"),
        ("--model predator_prey", "Did you mean 'predator-prey'"),
        ("--model lost.toml", "lost.toml"),
        ("--model competition", "--columns"),
        ("--model competition --columns hare", "two different columns"),
        ("--model predator-prey --columns hare,lynks", "'lynks'"),
        ("--model chemostat --fix dilution", "NAME=VALUE"),
        ("--model chemostat --fix dilution=fast", "finite number"),
        ("--model m.toml --fix a=1", "ready-made"),
        ("--model predator-prey --test atack=linear", "Did you mean 'attack'"),
        ("--model predator-prey --test-interaction atack", "Did you mean 'attack'"),
        ("--model census", "--columns"),
        ("--model surplus-production --columns hare,cach", "no column 'cach'"),
        ("--model census --future catch=1", "--forecast"),
        ("--model census --forecast 2 --future catch=1,many", "finite number"),
        ("--model predator-prey --method two-step --forecast 3", "joint"),
    ],
)
def test_bad_input_gets_one_plain_message(command, pelts, arguments, message):
    code, out, said = command("system", pelts, *arguments.split())
    assert (code, out, said.count("Error: ")) == (2, "", 1)
    assert message in said


def test_the_demonstration_recovers_its_curves(command):
    code, out, _ = command("demo", "predator-prey", "--json")
    assert code == 0
    assert max(json.loads(out)["errors"].values()) < 0.12


@pytest.mark.parametrize("seed", CASES)
def test_random_tables_end_in_a_result_or_one_plain_message(seed, command, tmp_path):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    size = pick(3, 6, 12, 12, 16)
    columns = {
        "time": pick(np.arange(size), random.uniform(0.2, 2, size).cumsum(), pd.date_range("2019", periods=size))
    }
    for phase, name in enumerate("uv"):
        level = np.exp(np.sin(np.arange(size) - phase) + random.normal(0, 0.2, size))
        values = pick(*(random.poisson(mean * level) for mean in (1, 50, 50, 1e9)), level * 1e-6, np.full(size, 7))
        columns[name] = np.where(random.random(size) < pick(0, 0, 0.3), np.nan, values)
        columns[name][random.integers(size)] *= pick(1, 1, 1, 1, 1, 0, -1, 100)
    pd.DataFrame(columns | {"site": np.arange(size) * 2 // size}).to_csv(tmp_path / "t.csv", index=False)
    flags = pick([], ["--method=two-step"], ["--method=two-step"], ["--forecast=2"]) + pick([], [], ["--group=site"])
    flags += ["--out=o"] * bool(THOROUGH)
    model = pick(*MODELS)
    flags += ["--columns=" + ",".join("uv"[: len(MODELS[model][0])])]
    code, out, said = command("system", "t.csv", "--model", model, "--seed=1", "--json", *flags)
    assert (code, said.count("Error: ")) in ((0, 0), (1, 1), (2, 1))
    if code == 0:
        found = json.loads(out, parse_constant=pytest.fail)
        assert found["converged"] or found["warnings"]
        assert all(
            row["lower"] <= row["forecast"] <= row["upper"] for row in found.get("forecast", {}).get("forecast", [])
        )


@pytest.mark.reference
def test_the_manuals_conclusions_about_gauses_cultures_hold(command, shared):
    page = (DOCS / "gause.md").read_text()
    _, _, file, *flags = max(re.findall("^gradmatch system gause.*", page, re.MULTILINE), key=len).split()
    found = json.loads(command("system", shared / "data" / file, *flags, "--json")[1])
    rival, winner, _ = found["equilibria"]
    assert [rival["caudatum"], winner["aurelia"]] == pytest.approx([200, 525], abs=10)
    assert [rival["chance_stable"], winner["chance_stable"]] == pytest.approx([0, 1], abs=0.02)
    p_values = [found[f"test_{k}"]["p_value"] for k in (1, 2, 3, 4)]
    assert p_values[1] < 0.03 < p_values[2] < 0.08 < min(p_values[0], p_values[3])


def test_simex_and_a_group_of_several_columns_are_the_python_calls(command, tmp_path):
    random = np.random.default_rng(1)
    table = pd.DataFrame(
        {"line": np.repeat([*"aabb"], 12), "jar": np.repeat([1, 2, 1, 2], 12), "week": [*range(12)] * 4}
    )
    table.assign(n=random.lognormal(4, 0.3, 48)).to_csv(tmp_path / "jars.csv", index=False)
    (tmp_path / "m.toml").write_text('[next]\nn = "n * exp(a - b * log(n))"\n[parameters]\na = {}\nb = {}\n')
    asked = "system jars.csv --model m.toml --group line --group jar --seed 1 --json"
    plain = gm.fit_system("jars.csv", "m.toml", group=["line", "jar"], method="two-step", seed=1)
    printed = json.loads(command(*f"{asked} --simex --sampling lognormal --sd 0.2".split())[1])
    assert printed["params"] == gm.simex(plain, gm.LognormalSampling(0.2), seed=1).params.to_dict()
    for more, said in (
        ("--simex", "--sd 0.2"),
        ("--simex --method joint", "not both"),
        ("--sampling poisson --capture-probability 1", "without --simex"),
    ):
        assert said in command(*f"{asked} {more}".split())[2]
