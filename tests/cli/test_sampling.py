import json

import numpy as np
import pandas as pd
import pytest

import gradmatch as gm

SIMEX = ["--delay", 14, "--simex", "--refits", 6, "--seed", 3, "--json"]


def test_raw_catches_with_a_column_of_probabilities(command, counts, fit, tmp_path):
    table = pd.DataFrame({"day": counts.time, "count": np.round(counts.count * 0.2), "p": 0.2})
    table[::-1].to_csv(tmp_path / "catches.csv", index=False)
    _, out, _ = command("fit", "catches.csv", *SIMEX, "--capture-probability", "p", "--raw-catches")
    expected = gm.simex(fit, gm.PoissonSampling(0.2), refits=6, seed=3)
    np.testing.assert_allclose(json.loads(out)["table"]["death"], expected.table()["death"], atol=1e-5)


def test_replicates_and_sensitivity_join_the_report(command, counts_file, tmp_path):
    repeated = np.random.default_rng(0).poisson(np.repeat(np.linspace(50, 900, 40), 3)) / 0.2
    pd.DataFrame({"day": np.repeat(np.arange(40), 3), "count": repeated}).to_csv(tmp_path / "twice.csv", index=False)
    _, out, _ = command(
        "fit", counts_file, *SIMEX, "--replicates", "twice.csv", "--sensitivity", "0.1,0.4", "--out", "o"
    )
    printed = json.loads(out)
    assert printed["correction"]["sampling"]["capture_probability"] == pytest.approx(0.2, rel=0.3)
    assert len(printed["sensitivity"]["table"]) == 2
    drawn = {path.stem for path in tmp_path.glob("o/figures/*")}
    assert {"birth_doses", "death_extrapolation", "birth_sensitivity", "replicates"} < drawn


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--simex", "cannot infer it from the series"),
        ("--simex --capture-probability 1.5", "capture_probability must be above 0 and at most 1"),
        ("--simex --capture-probability 0", "capture_probability must be above 0 and at most 1"),
        ("--simex --sampling lognormal", "needs sd"),
        ("--capture-probability 0.1", "no effect without --simex"),
    ],
)
def test_bad_options_are_refused_before_the_file_is_read(command, flags, message):
    code, _, err = command("fit", "absent.csv", "--delay", 14, *flags.split())
    assert code == 2
    assert message in err


def test_simulate_writes_a_series_that_fit_reads_and_can_start_from_a_fit(command, tmp_path, undrawn):
    assert (
        command("simulate", "plateau", "--capture-probability", 0.5, "--missed", 0.1, "--seed", 1, "--out", "a")[0] == 0
    )
    fit = gm.fit_rates(gm.read_counts(tmp_path / "a/counts.csv"), delay=12)
    assert fit.death.per_capita(1500) == pytest.approx(0.25, rel=0.25)
    fit.save(tmp_path / "fit.json")
    table = json.loads(command("simulate", "fit.json", "--length", 300, "--json")[1])["table"]
    assert table["count"] == pytest.approx(table["true_size"])
    assert np.mean(table["count"]) == pytest.approx(np.nanmean(fit.counts.count), rel=0.15)
