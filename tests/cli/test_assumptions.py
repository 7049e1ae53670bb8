"""The flags and study keys that settle a refinement's assumptions, and those that `look` relies on."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import gradmatch as gm

SETTLED = {"error": "normal", "slips": False, "demographic_noise": False, "correlated_noise": True, "delay_spread": 0.1}


def test_the_flags_reach_the_refinement(command, counts_file, monkeypatch):
    seen = []

    def record(fit, sampling, **assumed):
        seen.append(assumed)
        raise gm.FitError("Stopped.")

    monkeypatch.setattr(gm, "refine", record)
    every = "--error normal --no-slips --no-demographic-noise --correlated-noise --delay-spread 0.1"
    for flags in (every, "--delay-spread estimate --slips", ""):
        command("fit", counts_file, "--delay", 14, "--refine", *flags.split())
    assert seen == [SETTLED, {"slips": True, "delay_spread": True}, {}]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--no-slips", "--no-slips has no effect without --refine"),
        ("--delay-spread 0 --error poisson", "--error and --delay-spread have no effect without --refine"),
        ("--refine --error poisson --capture-probability 0.1", "not both"),
        ("--refine --error poison", "poisson"),
        ("--refine --delay-spread 2", "0.7"),
        ("--refine --delay-spread wide", "or estimate"),
        ("--refine --delay 0 --delay-spread estimate", "no delay to spread"),
    ],
)
def test_bad_assumptions_are_refused_before_the_file_is_read(command, flags, message):
    code, _, said = command("fit", "absent.csv", *flags.split())
    assert code == 2
    assert message in said


def test_simulate_spreads_the_delay(command):
    printed = command("simulate", "--length", 30, "--process-noise", 0, "--delay-spread", 0.3, "--json")[1]
    model = gm.DelayModel(gm.RickerRate(7, 600), gm.LinearRate(0.2), delay=14, delay_spread=0.3)
    expected = model.simulate(2.0 * np.arange(30), history=500, start=-210).count
    assert json.loads(printed)["table"]["true_size"] == pytest.approx(expected, rel=1e-4)


def test_a_study_passes_on_the_assumptions(tmp_path, monkeypatch):
    monkeypatch.setattr("gradmatch.studies.estimators.refine", lambda fit, sampling, **assumed: (sampling, assumed))
    lines = ['[truth]\npopulation = "ricker"\ndelay_spread = 0.2\n[estimators.a]']
    lines += [f"{key} = {json.dumps(value)}" for key, value in SETTLED.items()]
    (path := tmp_path / "study.toml").write_text("\n".join(lines))
    with pytest.raises(gm.InputError, match="Add refine = true"):
        gm.read_study(path)
    path.write_text("\n".join([*lines, "refine = true"]))
    study = gm.read_study(path)
    assert study._truth.model.delay_spread == 0.2
    assert study._estimators[0].run(study._designs[0].trial(study._truth, 1)) == (None, SETTLED)


def test_marss_takes_stacked_series_and_a_season(command, undrawn):
    month, random = np.arange(96), np.random.default_rng(1)
    growth = 0.5 * np.sin(2 * np.pi * month / 12) + random.normal(0, 0.05, (2, 96))
    sites = [
        pd.DataFrame({"site": s, "month": month, "count": np.exp(np.cumsum(g))})
        for s, g in zip("AB", growth, strict=True)
    ]
    pd.concat(sites).drop(index=40).to_csv("sites.csv", index=False)
    code, out, _ = command("marss", "sites.csv", "--group=site", "--log", "--period=year", "--forecast=6", "--out=made")
    effects = gm.load("made/fit.json").matrices["C"]
    assert code == 0, out
    assert effects.to_numpy() == pytest.approx(np.array([[0.5, 0], [0.5, 0]]), abs=0.03)
    ahead = pd.read_csv("made/forecast.csv").query("series == 'A'")["forecast"]
    assert np.diff(ahead) == pytest.approx(0.5 * np.sin(2 * np.pi * np.arange(97, 102) / 12), abs=0.05)


def test_compare_takes_the_delay_of_a_rate_fit(command, counts_file, monkeypatch):
    found = SimpleNamespace(delay=13.9712, delay_profile=SimpleNamespace(warnings=("A rival delay.",)))
    monkeypatch.setattr(gm, "fit_rates", lambda counts, delay: {"auto": found}[delay])
    printed = json.loads(command("compare", counts_file, "--delay=auto", "--models=gompertz", "--json")[1])
    assert printed["settings"]["delay"] == 14
    assert "was estimated from these counts" in printed["notes"][0]
    assert "A rival delay." in printed["notes"][0]
