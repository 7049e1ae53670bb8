"""`gradmatch system` with several models."""

import json

import numpy as np
import pandas as pd
import pytest

import gradmatch as gm

RICKER = '[next]\nn = "n * exp(r * (1 - n / K))"\n[parameters]\nr = { lower = 0 }\nK = { lower = 0 }\n'


def test_the_command_gives_the_table_of_compare_and_checks_the_best(command, tmp_path, undrawn):
    rng, n = np.random.default_rng(1), [20.0]
    for _ in range(29):
        n.append(n[-1] * np.exp(0.8 * (1 - n[-1] / 100) + rng.normal(0, 0.2)))
    pd.DataFrame({"year": range(30), "n": n}).to_csv("birds.csv", index=False)
    (tmp_path / "crowded.toml").write_text(RICKER)
    words = ["system", "birds.csv", "--model", "crowded.toml", "--model", "trend", "--model", "marss"]
    words += ["--columns", "n", "--holdout", "0", "--seed", "1"]
    printed = json.loads(command(*words, "--check", "--json", "--out", "out")[1])
    found = {row["model"]: row["aic"] for row in printed["table"]}
    expected = gm.compare("birds.csv", models=["crowded.toml", "marss"], holdout=0, seed=1).table().set_index("model")
    assert found.pop("trend") > found["crowded"]
    assert found == pytest.approx(expected["aic"].to_dict())
    assert "only of crowded" in printed["check"]["warnings"][0]
    assert gm.load("out/comparison.json").to_dict()["table"] == printed["table"]
    for more in (["--forecast", "3"], ["--posterior"], ["--profile", "r"]):
        assert "are for one model" in command(*words, *more)[2]
    assert "Add a second --model" in command("system", "birds.csv", "--model", "crowded.toml", "--holdout", "0.2")[2]
