"""The first command for tables of kinds that need more than a plain fit, and what `look` offers beside it."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest

import gradmatch as gm


def wave(size, period, mean, lag=0.0):
    return np.random.default_rng(mean).poisson(mean * np.exp(np.sin(2 * np.pi * (np.arange(size) / period - lag))))


def diluted(every=6, turns=5, share=0.02):
    """Logistic growth with r 1.2 and K 5,000, counted hourly."""
    sizes = [50.0]
    for hour in range(every * turns):
        start = sizes[-1] * (share if hour and hour % every == 0 else 1)
        sizes.append(5000 / (1 + (5000 / start - 1) * np.exp(-1.2)))
    noise = np.random.default_rng(1).lognormal(0, 0.05, len(sizes))
    return pd.DataFrame({"hour": range(len(sizes)), "yeast": np.round(sizes * noise, 1)})


def first(table):
    return gm.look(pd.DataFrame(table)).commands[0].replace(" counts.csv", "").removesuffix(" --seed 1")


def test_the_first_command_for_a_transferred_culture_finds_its_truth(command, tmp_path):
    diluted().to_csv(tmp_path / "yeast.csv", index=False)
    _, *words = shlex.split(gm.look("yeast.csv").commands[0])
    assert "6,6" in words
    found = json.loads(command(*words, "--json")[1])["params"]
    assert [found[name] for name in ("r", "K", "share")] == pytest.approx([1.2, 5000, 0.02], rel=0.15)


def test_cycles_and_irregular_crashes_are_not_transfers():
    uneven = diluted().drop(index=[14, 15]).assign(hour=range(29))
    for table in (uneven, {"hour": range(60), "yeast": wave(60, 6, 900) ** 3}):
        assert "--transfers" not in first(table)


@pytest.mark.parametrize(
    ("model", "transfers", "message"),
    [("chemostat", (1, 1), r"add \[events\]"), ("logistic", 24, "the first"), ("logistic", (1, 0), "between")],
)
def test_bad_transfers_are_refused(model, transfers, message):
    with pytest.raises(gm.InputError, match=message):
        gm.system_model(model, transfers=transfers)


def test_a_model_of_one_population_takes_the_only_column_of_counts(command, tmp_path):
    table = diluted(every=9, turns=1)
    table.to_csv(tmp_path / "one.csv", index=False)
    table.assign(mould=table["yeast"]).to_csv(tmp_path / "two.csv", index=False)
    assert "first.yeast" in json.loads(command("system", "one.csv", "--model", "logistic", "--json")[1])["params"]
    assert "--columns" in command("system", "two.csv", "--model", "logistic")[2]


def test_eggs_and_deeds_are_not_taken_for_species():
    pair = {"day": range(50), "mites": wave(50, 14, 900), "thrips": wave(50, 14, 100, lag=0.25)}
    table = pair | {"eggs": wave(50, 14, 30), "released": 5 * (np.arange(50) % 20 == 0)}
    assert first(table) == "gradmatch system --model predator-prey --columns mites,thrips --check"
    notes = " ".join(gm.look(pd.DataFrame(table)).summary().notes)
    assert 'column = "released"' in notes
    assert "If 'eggs' is a total" in notes


def test_many_species_are_first_asked_what_drives_them():
    random = np.random.default_rng(1)
    table = {"week": range(80), **{name: random.poisson(50, 80) for name in "abcdefghi"}}
    nitrate = np.where(np.arange(80) == 7, np.nan, random.random(80))
    assert "--search" in first(table)
    assert "--covariates nitrate --fill-covariates --standardise --no-links" in first(table | {"nitrate": nitrate})


def test_a_filled_covariate_is_a_straight_line_and_is_in_the_methods(command, tmp_path, undrawn):
    random = np.random.default_rng(1)
    table = pd.DataFrame({"week": range(40), "algae": random.poisson(50, 40), "heat": random.normal(size=40)})
    table.loc[7, "heat"] = table["heat"][[6, 8]].mean()
    table.to_csv(tmp_path / "whole.csv", index=False)
    table.assign(heat=table["heat"].where(table.index != 7)).to_csv(tmp_path / "gap.csv", index=False)
    options = ["--log", "--covariates", "heat", "--no-links", "--starts", "1", "--seed", "1", "--json"]
    whole = json.loads(command("marss", "whole.csv", *options)[1])
    filled = json.loads(command("marss", "gap.csv", *options, "--fill-covariates", "--out", "filled")[1])
    assert filled["loglik"] == pytest.approx(whole["loglik"])
    assert "taken as known: 1 of heat" in (tmp_path / "filled/methods.txt").read_text()


def test_several_yearly_species_are_each_given_a_census_and_told_in_words(monkeypatch, tmp_path, in_this_process):
    random, years = np.random.default_rng(1), np.arange(14)
    rates = {"winter wren": -0.15, "robin": 0.15, "tit": 0}
    table = {name: random.poisson(300 * np.exp(rate * years)) for name, rate in rates.items()}
    expected = 'gradmatch census --each-column "winter wren,robin,tit" --covariates frost'
    assert first({"year": 2000 + years, "frost": random.poisson(20, 14)} | table) == expected
    pd.DataFrame({"year": 2000 + years} | table).to_csv(tmp_path / "a.csv", index=False)
    monkeypatch.chdir(tmp_path)
    each = gm.fit_each("a.csv", gm.fit_census, columns=["winter wren", "robin"], seed=1, workers=1)
    told = dict(each.summary().answers)
    assert (told["winter wren: Size"][:7], told["robin: Size"][:7]) == ("It fell", "It rose")


def test_the_options_are_printed_saved_and_run(command, tmp_path):
    years = np.arange(1991, 2021)
    pd.DataFrame({"year": years, "count": wave(30, 200, 90)}).to_csv(tmp_path / "a.csv", index=False)
    found = gm.look("a.csv")
    options = [*found.to_dict()["options"]]
    assert gm.load(found.save("look.json")).summary().options == found.summary().options
    assert all(f"\n    {words} " in found.summary() for words in options)
    code, out, _ = command(*shlex.split(" ".join([found.commands[0], *options]))[1:], "--json")
    assert (code, {"check", "forecast"} - json.loads(out).keys()) == (0, set())
    out = command("census", "a.csv", "--below", "10000", "--seed", "1")[1]
    assert "below 10000 at some time up to 2025 is over 99%" in " ".join(out.partition("\nData ")[0].split())
