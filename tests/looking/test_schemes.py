"""What `look` makes of monitoring schemes, experiments and plates."""

import json
import shlex
import tomllib

import numpy as np
import pandas as pd
import pytest

import gradmatch as gm
from gradmatch.systems.language.catalogue import MODELS
from gradmatch.systems.language.reading import read_model


def first(data, **settings):
    return gm.look(data, **settings).commands[0].split(".csv ")[-1].removesuffix(" --seed 1")


def scheme(sites, species=("lark",)):
    """Every site grows by a tenth a year, and a quarter of the counts are missed."""
    random, rows = np.random.default_rng(1), [(k, s, y) for k in species for s in sites for y in range(2001, 2009)]
    table = pd.DataFrame(rows, columns=["species", "site", "year"])
    table["count"] = random.poisson(400 * (1 + table.site.map(sites.index)) * 1.1 ** (table.year - 2001))
    return table.sample(frac=0.75, random_state=1).sort_index()


NAMES = ["Ash", "Birch", "Cedar", "Elm"]
ONE, TWO = scheme(NAMES).drop(columns="species"), scheme(NAMES, ("lark", "wren"))
SCHEMES = {
    "long": (ONE, "--group site"),
    "years across": (ONE.pivot_table("count", "site", "year").reset_index(), "--group site"),
    "plots across": (
        scheme(["plot 1", "plot 2", "plot 3"]).pivot_table("count", "year", "site").reset_index(),
        "--group plot",
    ),
    "species, long": (TWO, "--group site --each species"),
    "species, years across": (
        TWO.pivot_table("count", ["site", "species"], "year").reset_index(),
        "--group site --each species",
    ),
    "species, sites across": (
        TWO.pivot_table("count", ["species", "year"], "site").reset_index(),
        "--group site --each species",
    ),
}


@pytest.mark.parametrize("kind", SCHEMES)
def test_a_scheme_leads_to_a_census_of_its_sites(command, tmp_path, kind):
    table, options = SCHEMES[kind]
    table.to_csv(tmp_path / "birds.csv", index=False)
    assert first("birds.csv") == first(table) == options
    one = gm.look("birds.csv", where={"species": "wren"} if "species" in kind else {}).commands[1]
    code, out, _ = command(*shlex.split(one)[1:], "--json")
    assert (code, "--trend-only" in one) == (0, True)
    assert json.loads(out)["trend"]["area"]["percent"] == pytest.approx(10, abs=1)


def test_columns_that_could_be_species_are_only_offered_as_sites():
    table = pd.DataFrame(np.random.default_rng(1).poisson(50, (20, 3)), columns=NAMES[:3]).assign(
        year=range(1991, 2011)
    )
    found = gm.look(table)
    assert found.table().series.tolist() == NAMES[:3]
    assert ["--group site" in line for line in found.commands].index(True) == len(found.commands) - 1


def jars(**columns):
    table = pd.DataFrame(columns).merge(pd.DataFrame({"day": range(9)}), how="cross")
    return table.assign(daphnia=np.random.default_rng(1).poisson(500 / (1 + 49 * np.exp(-0.9 * table.day))))


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (jars(jar=range(6)), "--group jar --varies"),
        (jars(jar=range(6), clone=[*"aaabbb"], block=[1, 2, 3] * 2), "--group jar --by clone"),
        (jars(warmed=[*"nnnyyy"], jar=[1, 2, 3] * 2), "--group warmed,jar --by warmed"),
        (jars(jar=range(8), copper=[0, 1, 3, 10] * 2), "--group jar --along copper"),
        (jars(jar=range(8), copper=[0, 1, 3, 10] * 2, level=[*"abcd"] * 2), "--group jar --along copper"),
        (jars(jar=range(8), strain=[1, 2, 3, 4] * 2), "--group jar --by strain"),
    ],
)
def test_an_experiments_treatments_are_found(table, options):
    assert first(table) == f"--model logistic --columns daphnia {options}"


@pytest.mark.parametrize("name", MODELS)
def test_each_ready_made_model_can_differ_by_treatment(name):
    plain, model = (read_model(tomllib.loads(gm.system_model(name, by=by)), MODELS[name][0]) for by in (None, "food"))
    assert (model.parameters, model.curves) == (plain.parameters, plain.curves)
    differing = {key for key, each in model.variations.items() if each.by == "food"}
    assert differing == {*model.parameters, *model.curves} - {"background", "inoculum"}


def test_a_plate_and_its_map_give_the_rates_that_were_put_in(command, tmp_path):
    random, hours, rates = np.random.default_rng(1), np.arange(0, 24, 2), {"fast": 0.6, "slow": 0.3, "blank": 0}
    design = pd.DataFrame([(f"{row}{k}", name) for row, name in zip("ABC", rates, strict=True) for k in (1, 2, 3)])
    plate = pd.DataFrame({"Time": [f"{hour}:00:00" for hour in hours]})
    for well, name in design.to_numpy():
        cells = 0.8 / (1 + 79 * np.exp(-rates[name] * random.lognormal(0, 0.03) * hours)) * (name != "blank")
        plate[well] = (0.09 + cells + random.normal(0, 0.002, len(hours))).round(3)
    plate.to_csv(tmp_path / "plate.csv", index=False)
    design.to_csv(tmp_path / "map.csv", index=False, header=["well", "strain"])
    line = gm.look("plate.csv", design="map.csv").commands[0]
    assert line == "gradmatch system plate.csv --design map.csv --model growth-curve --group well --by strain --seed 1"
    code, out, _ = command(*shlex.split(line)[1:], "--json")
    assert code == 0
    assert [json.loads(out)["params"][f"r[{name}]"] for name in ("fast", "slow")] == pytest.approx([0.6, 0.3], rel=0.1)


@pytest.mark.reference
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("skylark", "--group site"),
        ("yearly_counts", "--each series"),
        (
            "tetracycline_plate",
            "--model growth-curve --group strain,tetracycline,replicate --by strain --along tetracycline",
        ),
    ],
)
def test_real_schemes(shared, name, options):
    assert first(shared / "data" / f"{name}.csv") == options


@pytest.mark.reference
def test_a_dose_that_keeps_wells_clear_lowers_their_rate_and_not_their_ceiling(shared):
    wells = pd.read_csv(shared / "data/tetracycline_plate.csv").query("strain != 'T'")
    model = gm.system_model("growth-curve", by="strain", along="tetracycline")
    fit = gm.fit_system(wells, model, group="strain,tetracycline,replicate", seed=1)
    free, dosed = fit.evaluate("r", at={"strain": "R", "tetracycline": [0, 62.5]}, seed=1)["estimate"]
    assert dosed < 0.12 < 0.26 < free  # the steepest slopes of the logs, which a background flattens, are 0.09 and 0.26
