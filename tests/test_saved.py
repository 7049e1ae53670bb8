"""Files saved by a release must open, whole, in every later one. Never edit or regenerate those in `saved`."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import gradmatch as gm
from gradmatch.core.storage.saving import FORMAT_VERSION
from gradmatch.loading import _KINDS

FILES = sorted((Path(__file__).parent / "saved").glob("*/*.json"))
each_file = pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")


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


@each_file
def test_a_file_that_has_lost_a_part_is_refused(path, tmp_path):
    saved = json.loads(path.read_text())
    largest = max(saved["result"], key=lambda key: len(json.dumps(saved["result"][key])))
    for damaged in (
        {key: value for key, value in saved["result"].items() if key != largest},
        saved["result"] | {largest: "lost"},
    ):
        (tmp_path / "damaged.json").write_text(json.dumps(saved | {"result": damaged}))
        with pytest.raises(gm.InputError, match="damaged"):
            gm.load(tmp_path / "damaged.json")


@pytest.mark.parametrize(
    ("name", "part", "value"),
    [("rate-test", "statistic", None), ("density-test", "simulated", None), ("sampling-estimate", "family", "x")],
)
def test_damage_is_found_on_loading_and_not_on_first_use(name, part, value, tmp_path):
    saved = json.loads((Path(__file__).parent / f"saved/format-1/{name}.json").read_text())
    saved["result"][part] = value
    (tmp_path / "damaged.json").write_text(json.dumps(saved))
    with pytest.raises(gm.InputError, match="damaged"):
        gm.load(tmp_path / "damaged.json")
