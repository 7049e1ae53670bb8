"""A methods paragraph says what was done, and its command makes the result again."""

import inspect
import re
import shlex
import shutil
from dataclasses import replace
from html import escape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gradmatch as gm
from gradmatch.core.result import Result
from gradmatch.loading import _KINDS
from gradmatch.report import methods
from gradmatch.report.methods.papers import PAPERS

SAVED = Path(__file__).parents[1] / "saved" / "format-1"
DATA = Path(__file__).parents[2] / "docs" / "data"
# For each saved result, words that follow from how it was made.
SAID = {
    "backtest": ["each of 2 origins", "on the log scale"],
    "binned": ["0, 3, 17 and infinity", "harmonic regression"],
    "census": ["13 discrete-time", "effects of snow", "s.d. fixed at 0.05"],
    "check": ["400 simulations", "it failed"],
    "comparison": ["the same 32 counts", "after 66"],
    "density-test": ["from 9 series"],
    "each": ["3 in all, of which 1 could not", "regressing each observed change"],
    "external": ["[state the model"],
    "form-test": ["The function attack was", "attack = attack_max * x"],
    "interaction-strengths": ["(per capita)"],
    "log-arma": ["order (1, 1)", "the curvature of"],
    "look": ["[its version was not recorded]"],
    "marss": ["B, 4 free", "Q, diagonal with 2", "Z, the identity", "the curvature of"],
    "marss-bootstrap": ["Holmes et al. 2012", "a parametric bootstrap"],
    "marss-posterior": ["40 draws", "4 chains"],
    "marss-search": ["B, 3 free", "by BIC"],
    "particle": ["4 iterations with 100 particles"],
    "profile": ["for sigma", "at 6 values"],
    "projection": ["8 paths", "harvest of 0.1"],
    "rate-test": ["the death rate has the linear form"],
    "rates-refined": ["search from 10 to 18", "f(heat) x(t)", "state-space model with"],
    "rates-simex": ["generalised least squares", "capture probability 0.2", "[state them]"],
    "ricker": ["period 10 and 1 harmonic", "integrated numerically"],
    "sampling-estimate": ["4 occasions"],
    "sensitivity": ["probability 0.1); Poisson", "each rate a cubic,"],
    "stability": ["r from 0.5 to 2.5"],
    "study": ["length 60", "3 times"],
    "system": ["d prey/dt = growth(prey)", "increasing and zero at zero"],
    "system-comparison": ["In it, we fixed b at 1", "in 4 stretches"],
    "system-posterior": ["as q * stock", "200 draws"],
    "system-profile": ["intervals for K"],
    "trend": ["20 counts at 5 sites"],
    "xia-tong": ["a delay of 14"],
}


def code_of(text):
    return text.strip().rpartition("\n\n")[2]


def test_every_kind_of_result_has_a_paragraph():
    public = [getattr(gm, name) for name in gm.__all__]
    kinds = {each._kind for each in public if inspect.isclass(each) and issubclass(each, Result)}
    assert set(methods.WRITERS) == kinds | set(_KINDS)


def test_whatever_returns_a_result_records_its_call():
    public = [getattr(gm, name) for name in gm.__all__]
    results = [each for each in public if inspect.isclass(each) and issubclass(each, Result)]
    members = [getattr(each, name) for each in results for name in dir(each) if not name.startswith("_")]
    returning = re.compile(rf"\b({'|'.join(_KINDS)}|RateCheck)\b")
    makers = [
        each
        for each in [*public, *members]
        if inspect.isfunction(each) and returning.search(str(each.__annotations__.get("return")))
    ]
    assert len(makers) > 30
    assert not [each.__qualname__ for each in makers if not hasattr(each, "_is_recorded")]


@pytest.mark.parametrize("name", SAID)
def test_a_saved_result_says_how_it_was_made(name):
    text = gm.load(SAVED / f"{name}.json").methods()
    assert [words for words in SAID[name] if words not in text] == []
    assert "No command can be given" in text
    body, _, references = text.partition("\n\nReferences\n\n")
    years = set(re.findall(r"(?:al\.|[A-Z][a-z]+) \(?((?:19|20)\d\d)[);]", body))
    assert years == set(re.findall(r"\((\d{4})\)\.", references))


def test_every_citation_in_the_source_is_in_the_table_and_none_is_idle():
    files = [path for path in Path(methods.__file__).parent.glob("*.py") if path.name != "papers.py"]
    source = re.sub(r'"\n +f?"', "", "".join(path.read_text() for path in files))
    found = re.findall(r"([A-Z][a-z]+(?: et al\.| and [A-Z][a-z]+)?) \(?((?:19|20)\d\d)\b", source)
    assert {" ".join(each) for each in found} == set(PAPERS)
    assert all(re.match(rf"{key.split()[0]}, .*\({key[-4:]}\)", paper) for key, paper in PAPERS.items())


def test_the_version_is_the_one_that_made_the_result(tmp_path):
    (tmp_path / "old.json").write_text((SAVED / "log-arma.json").read_text().replace('"0.1.0"', '"0.0.7"'))
    assert "version 0.0.7." in gm.load(tmp_path / "old.json").methods()


@pytest.mark.parametrize(
    ("settings", "said", "unsaid"),
    [
        ({}, ["20 interior knots", "B and D was chosen by generalised cross"], ["grid", "simulation-extra"]),
        ({"delay": 0}, ["G(x(t))"], ["delay was", "constrained"]),
        ({"penalty": (1e-4, None), "criterion": "moran"}, ["0.0001 for B", "of D was", "Moran"], ["cross-valid"]),
        ({"death_shape": None, "grid_only": True, "bandwidth": 3}, ["at a grid", "bandwidth of 3"], ["D to be"]),
    ],
)
def test_the_sentences_follow_the_settings(counts, settings, said, unsaid):
    text = gm.fit_rates(counts, **{"delay": 14} | settings).methods()
    assert [words for words in said if words not in text] + [words for words in unsaid if words in text] == []


def test_a_system_with_no_process_noise_claims_no_integration_and_no_prior():
    table = pd.DataFrame({"day": range(12), "n": [10, 13, 15, 20, 11, 15, 17, 22, 13, 16, 19, 25]})
    model = {"equations": {"n": "r * n"}, "parameters": {"r": {}}, "process": {"n": {"sd": 0}}}
    text = gm.fit_system(table, model | {"events": {"cut": {"at": 3, "every": 4, "n": "n / 2"}}}, seed=1).methods()
    assert "At the event cut (at 3, every 4), n became n / 2. In this model, n had no process noise." in text
    assert [words for words in ("Laplace", "restricted", "prior", "left open", "References") if words in text] == []


def test_the_zeros_of_an_absent_species_are_not_counted_as_data():
    counts = [10, 13, 15, 20, 24, 33, 38, 52]
    table = pd.DataFrame({"jar": [*"xxxxxxxxyyyyyyyy"], "day": [*range(8)] * 2, "a": counts * 2, "b": counts + [0] * 8})
    model = {"equations": {"a": "r * a", "b": "r * b"}, "parameters": {"r": {}}}
    assert "The data were 24 values of a and b" in gm.fit_system(table, model, group="jar", seed=1).methods()


def test_a_python_call_makes_the_result_again_with_the_seed_that_was_drawn(counts_file, tmp_path):
    plain = gm.fit_rates(gm.read_counts(counts_file), delay=np.float64(14), knots=4, penalty=(1e-5, None))
    fit = gm.simex(plain, gm.PoissonSampling(0.2), refits=3)
    loaded, names = gm.load(fit.save(tmp_path / "fit.json")), {}
    assert loaded.methods() == fit.methods()
    exec(code_of(loaded.methods()), names)
    density = np.linspace(500, 5000, 5)
    assert names["result"].birth(density).tolist() == fit.birth(density).tolist() != plain.birth(density).tolist()


def test_what_cannot_be_written_out_is_named():
    table = pd.read_csv(DATA / "warblers.csv")
    ahead = gm.fit_log_arma(table, order=(1, 0)).project(2, paths=100)
    assert "you must first make counts (the DataFrame of 45 by 2 values" in ahead.methods()
    names = {"counts": table}
    exec(code_of(ahead.methods()), names)
    assert names["result"].table().equals(ahead.table())


def test_a_changed_copy_does_not_claim_the_call_of_its_original(counts_file):
    counts = gm.read_counts(counts_file)
    fit = gm.fit_rates(counts._with(count=2 * counts.count), delay=14)
    assert "read_counts" not in fit.methods()
    assert "No command can be given" in replace(fit, warnings=()).methods()


@pytest.mark.parametrize(
    "words", [["ricker", "--bootstrap", "19"], ["ricker", "--bootstrap", "19", "--seed=5", "--each-column", "all"]]
)
def test_a_command_makes_the_result_again(command, tmp_path, monkeypatch, words, in_this_process):
    monkeypatch.setattr("gradmatch.report.folder.render", lambda chart, endings, *_, **__: dict.fromkeys(endings, b""))
    shutil.copy(DATA / "warblers.csv", name := "Ann's & birds.csv")
    assert command(words[0], name, *words[1:], "--out", "o", "--workers", "1")[0] == 0
    text, first = Path("o/methods.txt").read_text(), {path: path.read_text() for path in Path("o").rglob("*.json")}
    typed = code_of(text)
    assert typed.count("--seed") == 1
    assert "&amp; birds.csv" in Path("o/report.html").read_text().partition("<pre>")[2]
    assert escape(text.split("\n\n")[1][:40]) in Path("o/report.html").read_text()
    assert code_of(gm.load(min(Path("o").glob("*.json"))).methods()) == typed.replace(" --out o --workers 1", "")
    shutil.rmtree("o")
    assert command(*shlex.split(typed)[1:])[0] == 0
    assert {path: path.read_text() for path in Path("o").rglob("*.json")} == first


def test_a_users_own_methods_file_is_never_replaced(tmp_path):
    (tmp_path / "methods.txt").write_text("Methods\n\nWe counted flies.")
    with pytest.raises(gm.InputError, match=r"methods\.txt is there already"):
        gm.load(SAVED / "sampling-estimate.json").report(tmp_path)


def test_one_seed_saves_one_file_wherever_it_is_written(command, tmp_path, undrawn):
    (tmp_path / "n.csv").write_text("year,count\n" + "".join(f"{k},{50 + k * 7 % 23}\n" for k in range(20)))
    command("ricker", tmp_path / "n.csv", "--bootstrap", 19, "--seed", 1, "--out", tmp_path / "a")
    command("ricker", tmp_path / "n.csv", f"--out={tmp_path / 'b'}", "--json", "--bootstrap", 19, "--seed", 1)
    assert (tmp_path / "a/fit.json").read_bytes() == (tmp_path / "b/fit.json").read_bytes()
    assert gm.load(tmp_path / "a/fit.json").methods().rstrip().endswith("n.csv --bootstrap 19 --seed 1")


def test_a_function_of_no_module_is_left_for_the_user_to_supply():
    names = {}
    exec("def total(rows): return {'total': rows['count'].sum()}", names)
    table = pd.DataFrame({"site": [*"aabb"], "year": [1, 2, 1, 2], "count": [1, 2, 3, 4]})
    found = gm.fit_each(table, names["total"], "site", workers=1)
    assert found.table()["total"].tolist() == [3, 7]
    assert "the function total that was passed" in found.methods()
