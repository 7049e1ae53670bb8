"""What `look` finds in tables whose truth is known, and the commands that it suggests."""

import json
import shlex
import subprocess

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import gradmatch as gm
from gradmatch.looking.cycles import cycle_length

YEARS = np.arange(1981, 2021)


def wander(seed, size=40, mean=200):
    random = np.random.default_rng(seed)
    return random.poisson(mean * np.exp(np.cumsum(random.normal(0, 0.15, size))))


def wave(size, period, mean=200, lag=0.0):
    level = np.sin(2 * np.pi * (np.arange(size) / period - lag))
    return np.random.default_rng(mean).poisson(mean * np.exp(level))


def stacked(column, labels, **more):
    return pd.concat(
        pd.DataFrame({**more, column: label, "year": YEARS, "count": wander(k)}) for k, label in enumerate(labels)
    )


def advice(table, **settings):
    """The commands without the program, the file and the seed."""
    lines = gm.look(pd.DataFrame(table), **settings).commands
    return [line.removeprefix("gradmatch ").replace(" counts.csv", "").replace(" --seed 1", "") for line in lines]


def test_gaps_zeros_wild_counts_and_the_cycle_are_those_put_in(counts):
    count = counts.count.copy()
    count[[30, 31, 32, 90]], count[120] = np.nan, 30 * count.max()
    count[np.nanargmin(count)] = 0
    found = gm.look(gm.Counts(counts.time, count, time_unit="days"))
    row, summary = found.table().iloc[0], found.summary()
    assert (row.counts, row.gaps, row.zeros) == (196, 2, 1)
    rises = np.flatnonzero(np.diff((counts.count > counts.count.mean()).astype(int)) == 1)
    assert row.cycle == pytest.approx(2 * np.diff(rises).mean(), rel=0.05)
    assert "at time 240" in summary.warnings[0]
    assert dict(summary.facts)["Longest gap"] == "Between the counts of 58 and 66"
    assert {"Gap", "Zero", "Wild"} <= {text.get_text() for text in found.plot().findobj(Text)}


@pytest.mark.parametrize("period", [2, 4.5, 11])
def test_a_cycle_is_measured_through_gaps_and_a_trend(period):
    time, kept = np.arange(70.0), np.random.default_rng(1).random(70) > 0.15
    values = np.sqrt(wave(70, period, lag=0.25)) + 0.1 * time
    assert cycle_length(3 * time[kept], values[kept], 3) == pytest.approx(3 * period, rel=0.03)


def test_wandering_and_growth_are_seldom_called_cycles():
    time, random = np.arange(50.0), np.random.default_rng(1)
    walks = np.cumsum(random.normal(size=(200, 50)), axis=1)
    growths = 1 / (1 + np.exp(5 - 0.3 * time)) + random.normal(0, 0.05, (200, 50))
    for runs in (walks, growths):
        assert np.isfinite([cycle_length(time, run, 1) for run in runs]).mean() < 0.07


def test_a_delayed_cycle_gets_curves(counts):
    table = counts.table()
    fit, compare, forecast = (line.split() for line in advice(table))
    low, high = map(float, fit[2].split(","))
    assert (fit[0], fit[3:], compare, forecast[:3]) == (
        "fit",
        ["--refine"],
        ["compare", *fit[1:3]],
        ["forecast", *fit[1:3]],
    )
    assert low < 14 < high < 28  # the true delay, but not its echo
    assert advice(table, delay=14)[0] == "fit --delay 14 --refine"


MONTHS = pd.date_range("2010-01-31", periods=72, freq="ME")
FIRST = {
    "census": {"year": YEARS, "count": wander(1)},
    "marss": {"year": YEARS, "a": np.log(wander(1) / 200), "b": np.log(wander(2) / 200)},
    "census --each site": stacked("site", "AB"),
    "census --count voles --covariates winter": {"year": YEARS, "voles": wander(1), "winter": np.cos(YEARS**2)},
    "census --catch harvest --se SE": {"year": YEARS, "count": wander(1), "SE": 20, "harvest": 9, "effort": YEARS % 7},
    "census --count survey --catch catch": {"year": YEARS, "catch": wander(2, mean=9), "survey": wander(1)},
    "census --count pelts": {"year": range(1850, 1930), "pelts": wave(80, 9.6), "snow": 1.5},
    "system --model larvae-pupae-adults --columns larvae,pupae,adults": {
        "week": range(0, 40, 2),
        **{stage: wave(20, 2.3, 100 + k) for k, stage in enumerate(["adults", "larvae", "pupae"])},
    },
    "system --model host-parasitoid --columns host,parasitoid": {
        "generation": range(40),
        "host": wave(40, 9),
        "parasitoid": wave(40, 9, 100, lag=0.25),
    },
    "ricker --period year --zeros missed": {"date": MONTHS, "count": wave(72, 12, 4)},
    "ricker --gaps single": {"week": [w for w in range(200) if w % 52 < 15], "count": wave(60, 2.3)},
    "fit --delay 0 --refine": {"day": range(30), "cells": np.round(500 / (1 + np.exp(5 - 0.4 * np.arange(30))))},
    # The predator is the first column, and the more numerous.
    "system --model predator-prey --columns b,a": {
        "week": range(50),
        "a": wave(50, 14, 900, lag=0.25),
        "b": wave(50, 14, 100),
    },
    "system --model two-stages --columns larvae,adults": {
        "day": range(40),
        "adults": wave(40, 16, 100, lag=0.2),
        "larvae": wave(40, 16),
    },
}


@pytest.mark.parametrize("expected", FIRST)
def test_the_first_command_suits_the_kind_of_table(expected):
    assert advice(FIRST[expected])[0] == expected


def test_places_are_not_taken_for_species():
    for table in ({"year": YEARS, "North": wander(1), "South": wander(2)}, stacked("site", "AB")):
        assert not [line for line in advice(table) if "system" in line or "--search" in line]
    assert any("--search" in line for line in advice(stacked("species", "AB")))


def test_sites_with_their_own_days_are_not_one_series():
    table = stacked("site", "AB").assign(day=np.r_[0:80:2, 1:80:2]).drop(columns="year")
    assert gm.look(table).table().group.tolist() == ["A", "B"]


def test_of_sites_and_species_one_site_is_described():
    found = gm.look(pd.concat(stacked("species", "xy", plot=plot) for plot in "PQ"))
    assert found.table().group.tolist() == ["x", "y"]
    assert all("--where plot=P" in line for line in found.commands)
    assert any("from: Q." in note for note in found.summary().notes)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"year": YEARS[:8], "count": wander(1, 8)}, "has 8"),
        ({"year": YEARS, "count": 5 * (YEARS != 2000)}, "one or two values"),
        ({"year": [*YEARS[:-1], 20200], "count": wander(1)}, "stray time"),
        ({"year": YEARS, "class": 1 + YEARS % 4}, "gradmatch binned"),
        ({"year": YEARS, "count": (YEARS % 3 == 0) * wander(1)}, "Most counts are zeros"),
    ],
)
def test_where_nothing_suits_the_cause_is_named(table, cause):
    found = gm.look(pd.DataFrame(table))
    assert found.commands == []
    assert cause in found.summary().warnings[-1]


def test_a_negative_code_is_not_taken_for_a_logarithm():
    with pytest.raises(gm.InputError, match="--missing=-1 "):
        gm.look(pd.DataFrame({"year": YEARS, "count": np.where(YEARS == 2000, -1, wander(1, mean=10))}))


def test_a_saved_look_reads_the_same(tmp_path):
    found = gm.look(pd.DataFrame(FIRST["marss"]))
    assert gm.load(found.save(tmp_path / "look.json")).summary() == found.summary()


def test_the_commands_survive_a_shell_and_run(command, tmp_path, in_this_process, undrawn):
    name = "Ann's $5 (old) counts.csv"
    table = stacked("site name", ["Loch d'Or", 'the "big" one']).replace({"count": {wander(0)[3]: "lost"}})
    table.to_csv(tmp_path / name, index=False)
    code, out, _ = command("look", name, "--missing", "lost", "--json")
    lines = json.loads(out)["commands"]
    assert code == 0
    assert [line.split()[1] for line in lines] == ["census", "census", "marss", "compare"]
    for line in lines:
        words = subprocess.check_output(f"printf '%s\\n' {line}", shell=True, text=True).splitlines()
        assert words == shlex.split(line)
        quick = {"compare": ["--models=ricker"], "forecast": ["--origins=1", "--models=arma", "--workers=1"]}.get(
            words[1], []
        )
        assert command(*words[1:], *quick, "--json")[0] == 0


@pytest.mark.reference
@pytest.mark.parametrize(
    ("name", "first", "cycle"),
    [
        ("lynx_hare", "--model predator-prey --columns hare,lynx", 10),
        ("isle_royale", "--columns Moose,Wolf", None),
        ("gause_paramecium", "--model competition --columns aurelia,caudatum --group culture", None),
        ("nicholson_adults", "--delay 4.8,19 --refine", 38),
        ("lake_washington_plankton", "--period year", 365),
        ("west_long_lake_plankton", '--time "Study week"', None),
        ("wildebeest", "--covariates rain --catch catch --se se", None),
        ("albacore", "--catch catch", None),
        ("harbor_seals_log", ".csv --seed", None),
    ],
)
def test_real_series(shared, name, first, cycle):
    found = gm.look(shared / "data" / f"{name}.csv")
    assert first in found.commands[0]
    cycles = found.table().cycle.dropna()
    assert cycles.median() == pytest.approx(cycle, rel=0.05) if cycle else cycles.empty


def test_a_misspelt_label_and_an_unreadable_column_are_warned_of(tmp_path):
    table = stacked("site", ["Long Wood", "Moor"]).reset_index(drop=True).rename(columns={"count": "voles"})
    table["owls"] = ["about 3", *wander(3, 79)]
    table.loc[[5, 50], "site"] = ["Long\N{NO-BREAK SPACE}Wood", "Mor"]
    table.to_csv(tmp_path / "a.csv", index=False)
    found = gm.look(tmp_path / "a.csv")
    assert found.table().counts.tolist() == [40, 39, 1]
    assert "'about 3'" in found.summary().warnings[0]
    assert "'Mor'" in found.summary().warnings[1]
