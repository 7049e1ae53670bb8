"""Random small tables and settings end in a result or one plain message, from compare, forecast, simulate and study."""

import json
import os
import shlex

import numpy as np
import pandas as pd
import pytest

CASES = range(int(os.environ.get("GRADMATCH_RANDOM_CASES", "5")))
ODD = [0, -1, 1e-9, 1e12, float("nan"), float("inf")]


def pick(random, choices):
    return choices[random.integers(len(choices))]


def settings(random, usual):
    """Some of the settings, one in eight with an odd value."""
    chosen = {name: values for name, values in usual.items() if random.random() < 0.4}
    return {name: pick(random, ODD if random.random() < 1 / 8 else values) for name, values in chosen.items()}


def flags(chosen):
    return [f"--{name.replace('_', '-')}={value}" for name, value in chosen.items()]


def assert_plain(code, out, said):
    if code == 0:
        assert json.loads(out, parse_constant=pytest.fail)
    else:
        assert code in (1, 2)
        assert said.count("Error: ") == 1
    if out:  # a row's or a replicate's failure names its exception only if that was not one of ours
        result = json.loads(out)
        notes = [row.get("note", "") for row in result["table"] if isinstance(row, dict)]
        notes += [row["message"] for row in result.get("failures", [])]
        assert not [n for n in notes if "Error: " in n and not n.startswith(("InputE", "FitE", "ExplosionE"))]


def table(random):
    size = pick(random, [1, 4, 14, 18, 24, 30])
    steps = pick(random, [np.ones(size), np.resize([2, 2, 3], size), random.uniform(0.2, 2, size).round(2)])
    time = pick(random, [steps.cumsum(), steps.cumsum(), pd.date_range("2019-01-31", periods=size, freq="ME")])
    level = np.exp(np.sin(np.arange(size)) + random.normal(0, 0.3, size))
    poisson = [random.poisson(mean * level) for mean in (0.2, 5, 300, 300, 1e9)]
    count = np.array(pick(random, [*poisson, (level / 8).round(1), np.full(size, 7), np.zeros(size)]), float)
    count[random.random(size) < pick(random, [0, 0, 0.2])] = np.nan
    count[random.integers(size)] *= pick(random, [1, 1, 1, 0, 100])
    return pd.DataFrame({"time": time, "count": count})


@pytest.mark.parametrize("seed", CASES)
def test_compare(seed, command, tmp_path):
    random = np.random.default_rng(seed)
    table(random).to_csv(tmp_path / "counts.csv", index=False)
    models = random.choice(["arma", "gompertz", "xia-tong", "ricker", "blowfly", "curves", "spline"], 2, replace=False)
    chosen = {"delay": pick(random, [0, 1, 2.5]), "effort": 0.01, "models": ",".join(models), "workers": 1}
    chosen |= settings(random, {"delay": [1, 3, 61], "holdout": [0.1, 0.3], "step": [0.5, 30]})
    assert_plain(*command("compare", "counts.csv", "--seed=1", "--json", *flags(chosen)))


@pytest.mark.parametrize("seed", CASES)
def test_forecast(seed, command, tmp_path):
    random = np.random.default_rng([1, seed])
    table(random).to_csv(tmp_path / "counts.csv", index=False)
    model = pick(random, ["rates", "rates", "arma", "gompertz", "ricker", "marss"])
    chosen = {"delay": pick(random, [0, 1, 2.5]), "models": model, "origins": 1, "horizon": 2, "workers": 1}
    chosen |= settings(random, {"delay": [1, 61], "horizon": [1, 4], "origins": [2], "scale": ["linear"]})
    assert_plain(*command("forecast", "counts.csv", "--seed=1", "--json", *flags(chosen)))


DESIGN = {
    "length": [2, 12, 40],
    "interval": [0.01, 2, 50],
    "missed": [0.3, 0.99],
    "sampling": ["poisson", "binomial", "negative-binomial", "lognormal", "gaussian", "none"],
    "capture_probability": [1e-4, 0.3, 1],
}


@pytest.mark.parametrize("seed", CASES)
def test_simulate(seed, command):
    random = np.random.default_rng(seed)
    chosen = settings(random, DESIGN | {"process_noise": [0.2, 30], "dispersion": [0.1, 5], "sd": [0.2, 500]})
    truth = pick(random, ["ricker", "crowded", "plateau"])
    assert_plain(*command("simulate", truth, "--seed=1", "--json", *flags(chosen)))


@pytest.mark.parametrize("seed", CASES)
def test_study(seed, command, tmp_path, monkeypatch):
    monkeypatch.setattr("gradmatch.studies.result.StudyResult._charts", lambda _: {})  # drawing is slow
    random = np.random.default_rng(seed)
    tables = {
        "truth": {"population": "ricker"} | settings(random, {"process_noise": [0, 3], "history": [1, 1e6]}),
        "design": {"length": 30} | settings(random, DESIGN),
        "estimators.fit": settings(random, {"knots": [3, 8], "delay": [2, 14, 500], "bandwidth": [1, 9]}),
    }
    lines = ["replicates = 2"]
    for name, chosen in tables.items():
        lines += [f"[{name}]", *(f"{key} = {value!r}" for key, value in chosen.items())]
    (tmp_path / "study.toml").write_text("\n".join(lines))
    assert_plain(*command("study", "study.toml", "--seed=1", "--workers=1", "--json"))


@pytest.mark.parametrize("seed", CASES)
def test_look(seed, command, tmp_path):
    random = np.random.default_rng(seed)
    parts = [table(random).assign(site=name) for name in "AB"]
    other = np.resize(parts[1]["count"], len(parts[0])) - pick(random, [0, 0, 0.5])
    stacked = pd.concat(parts).assign(time=lambda rows: rows["time"].astype(str))
    wide = parts[0].rename(columns={"count": "voles"}).assign(owls=other)
    pick(random, [parts[0], stacked, wide]).to_csv(tmp_path / "counts.csv", index=False)
    code, out, said = command("look", "counts.csv", "--json", *flags(settings(random, {"delay": [1, 3, 61]})))
    if code:
        assert (code, out, said.count("Error: ")) == (2, "", 1)
    else:
        found = json.loads(out, parse_constant=pytest.fail)
        assert found["commands"] or "No command suits" in found["warnings"][-1]
        for _, name, *words in map(shlex.split, found["commands"]):
            if name == "ricker":  # the others are slower, and simulations/accuracy/inputs/look_commands.py runs them
                assert command(name, *words, "--bootstrap=0", "--json")[0] == 0
