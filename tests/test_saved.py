"""Files saved by a release must open, whole, in every later one. Never edit or regenerate those in `saved`."""

import json
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import gradmatch as gm
from gradmatch.core.storage.saving import FORMAT_VERSION
from gradmatch.loading import _KINDS

SAVED = Path(__file__).parent / "saved"
FILES = sorted(SAVED.glob("*/*.json"))
each_file = pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")


@cache
def read_all():
    return [json.loads(path.read_text()) for path in FILES]


def assert_holds(new, old, place="result"):
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(new[key], value, f"{place}.{key}")
    elif isinstance(old, list):
        for mine, theirs in zip(new, old, strict=True):
            assert_holds(mine, theirs, place)
    else:
        assert new == (pytest.approx(old, rel=1e-9, abs=1e-11) if isinstance(old, float) else old), place


def test_every_kind_has_a_file_in_the_present_format():
    kinds = {json.loads(path.read_text())["kind"] for path in FILES if path.parent.name == f"format-{FORMAT_VERSION}"}
    assert kinds == set(_KINDS)


@each_file
def test_a_saved_file_opens_whole(path, tmp_path):
    result = gm.load(path)
    assert_holds(
        json.loads(result.save(tmp_path / "again.json").read_text())["result"], json.loads(path.read_text())["result"]
    )
    json.dumps(result.to_dict(), allow_nan=False)
    assert result.summary().facts
    for make in result._charts().values():
        chart = make()
        assert all((chart.title, chart.x_label, chart.y_label, chart.layers))
    assert all(len(table.columns) for table in result._tables().values())
    plt.close("all")


@pytest.mark.parametrize(
    ("name", "formula", "at", "before_saving"),
    [
        ("map", "production(stock)", {"stock": [400]}, [93.255, 83.136, 103.37]),
        ("surface", "growth(deer, snow)", {"deer": [500], "snow": [130]}, [-0.24164, -0.29009, -0.19318]),
        ("varies", "K", {"meadow": ["M02"]}, [305.69, 248.78, 375.61]),
        ("treatments", "K", {"jar": [3]}, [990.01, 970.06, 1010.4]),
        ("events", "share", None, [0.0097648, 0.0080379, 0.011850]),
        ("hidden-state", "m", None, [0.44425, 0, 1.1346]),
    ],
)
def test_a_saved_system_gives_the_limits_that_it_gave_when_it_was_fitted(name, formula, at, before_saving):
    found = gm.load(SAVED / f"0.2.0/{name}.json").evaluate(formula, at=at)
    assert list(found.loc[0, ["estimate", "lower", "upper"]]) == pytest.approx(before_saving, rel=2e-3)


def test_a_saved_refinement_gives_the_bands_that_it_gave_when_it_was_fitted():
    found = gm.load(SAVED / "0.2.0/rates-refined.json").bands([1000]).iloc[0]
    assert list(found) == pytest.approx([1000, 1286.6, 1190.7, 1382.5, 196.60, 181.14, 212.05], rel=1e-4)


@each_file
def test_a_file_that_has_lost_a_part_is_refused(path, tmp_path):
    """A file that lacks a part which was added later is just like an older file, so a part of all files is removed."""
    saved = json.loads(path.read_text())
    parts = sorted(saved["result"], key=lambda key: -len(json.dumps(saved["result"][key])))
    alike = [each["result"] for each in read_all() if each["kind"] == saved["kind"]]
    removed = next(key for key in parts if all(key in each for each in alike))
    for damaged in (
        {key: value for key, value in saved["result"].items() if key != removed},
        saved["result"] | {parts[0]: "lost"},
    ):
        (tmp_path / "damaged.json").write_text(json.dumps(saved | {"result": damaged}))
        with pytest.raises(gm.InputError, match="damaged"):
            gm.load(tmp_path / "damaged.json")


@pytest.mark.parametrize(
    ("name", "part", "value"),
    [("rate-test", "statistic", None), ("density-test", "simulated", None), ("sampling-estimate", "family", "x")],
)
def test_damage_is_found_on_loading_and_not_on_first_use(name, part, value, tmp_path):
    saved = json.loads((SAVED / f"format-1/{name}.json").read_text())
    saved["result"][part] = value
    (tmp_path / "damaged.json").write_text(json.dumps(saved))
    with pytest.raises(gm.InputError, match="damaged"):
        gm.load(tmp_path / "damaged.json")
