"""The model file is data: it is checked, never run, and reads back from its own TOML."""

import tomllib

import numpy as np
import pytest

import gradmatch as gm
from gradmatch.systems.language.evaluation import Formula
from gradmatch.systems.language.expressions import MAX_DEPTH, MAX_LENGTH, parse
from gradmatch.systems.language.operations import FUNCTIONS
from gradmatch.systems.language.reading import read_model


def value(text, **names):
    tree = parse(text, dict.fromkeys(names, "parameter"), "The formula")
    return Formula.of(tree)(lambda node: np.float64(names[node.name]), {})


def with_equation(text, **tables):
    return {"equations": {"prey": text}, "parameters": {"growth": {}}} | tables


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2 + 2^3^2", 508),
        ("1 - 2 - (3 - 4) / 2 / 4", -0.875),
        ("1e-1 + .5 + 007 + 2.", 9.6),
        ("max(1, min(5, 3)) * cos(pi)\n + step(1)", -2),
    ],
)
def test_arithmetic_follows_the_usual_order(text, expected):
    assert value(text) == pytest.approx(expected)


def test_reserved_names_are_ordinary():
    names = {
        "N": 2,
        "S": 3,
        "I": 5,
        "E": 7,
        "beta": 11,
        "gamma": 13,
        "lambda": 17,
        "if": 19,
        "None": 23,
        "λ": 29,
        "pi": 31,
    }
    assert value(" * ".join(names), **names) == np.prod(list(names.values()))


@pytest.mark.parametrize(
    "text", [*(f"{name}({'a * b, a'[: 5 if n == 1 else None]})" for name, n in FUNCTIONS.items()), "a^b / (a - b) - a"]
)
def test_derivatives_match_finite_differences(text):
    names = {"a": 0.7, "b": 1.3}
    formula = Formula.of(parse(text, dict.fromkeys(names, "parameter"), "The formula"))
    slopes = formula.derivatives(formula.values(lambda node: np.float64(names[node.name]), {}), {})
    for node, slope in zip(formula.nodes, slopes, strict=True):
        if node.kind == "parameter":
            up, down = (value(text, **names | {node.name: names[node.name] + d}) for d in (1e-6, -1e-6))
            assert slope == pytest.approx((up - down) / 2e-6, abs=1e-7)


@pytest.mark.parametrize(
    "text",
    [
        "print('growth')",
        "growth.real",
        "growth[0]",
        "growth if prey else 1",
        "lambda: growth",
        "growth, prey",
        "exp(*growth)",
        "exp(**growth)",
        "growth < prey",
        "growth / / prey",
        "2 growth",
        "0x1F * growth",
        "2j * growth",
        "(growth)(prey)",
        "2(growth)",
        "exp(growth, 2)",
        "growth * 1e999",
        "growth * prey(t + 1)",
        "growth * prey(t - prey)",
        "growth * exp",
        "",
    ],
)
def test_anything_but_a_formula_is_refused(text):
    with pytest.raises(gm.InputError, match="The equation for 'prey'"):
        read_model(with_equation(text))


@pytest.mark.parametrize(
    "text", ["(" * 400 + "growth" + ")" * 400, "-" * 1500 + "growth", "2^" * 900 + "growth", "growth" + "*2" * 900]
)
def test_nesting_has_a_stated_limit(text):
    with pytest.raises(gm.InputError, match=f"more than {MAX_DEPTH} deep"):
        read_model(with_equation(text))


def test_size_has_stated_limits_and_a_long_sum_is_not_deep(tmp_path):
    assert value("+".join(["a"] * 400), a=1.0) == 400
    with pytest.raises(gm.InputError, match=f"limit is {MAX_LENGTH:,}"):
        read_model(with_equation("growth" + " + 1" * 600))
    with pytest.raises(gm.InputError, match="limit is 30"):
        read_model({"equations": {f"x{k}": "1" for k in range(31)}})
    (tmp_path / "model.toml").write_text("#" * 300_000)
    with pytest.raises(gm.InputError, match="200,000 bytes"):
        read_model(tmp_path / "model.toml")


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (with_equation("grwoth * prey"), "equation for 'prey'.*'grwoth'.*nearest known name is 'growth'"),
        (with_equation("growth * Prey(t - 1)"), "'Prey'.*nearest known name is 'prey'"),
        (with_equation("growth * temperatur"), "nearest known name is 'temperature'"),
        (with_equation("prey"), "'growth' is declared, but no formula uses it"),
        (with_equation("growth", curves={"growth": []}), "both a curve and a parameter"),
        (with_equation("growth * f(prey)", curves={"f": ["incresing"]}), "Did you mean 'increasing'"),
        (with_equation("growth * f(prey)", curves={"f": ["convex", "concave"]}), "contradictory"),
        (with_equation("growth", parameters={"growth": {"lowr": 0}}), "Did you mean 'lower'"),
        (with_equation("growth", parameters={"growth": {"lower": 1, "start": 0}}), "at least 1"),
        (with_equation("prey(t - growth)", parameters={"growth": -1}), "cannot be negative"),
        (with_equation("growth", observations={"pray": {}}), "nearest state is 'prey'"),
        (with_equation("growth", observations={"prey": {"error": "poisson", "sd": 1}}), "sd belongs to"),
        (with_equation("growth", process={"pray": {"sd": 0}}), "Did you mean 'prey'"),
        (with_equation("growth", proces={}), "Did you mean 'process'"),
        ({"equations": {"t": "1"}}, "which is the time"),
    ],
)
def test_a_slip_is_named(model, message):
    with pytest.raises(gm.InputError, match=message):
        read_model(model, ["temperature"])


def test_a_model_reads_back_from_its_toml():
    given = {
        "equations": {"N": "lambda * f(N(t - tau) / `water °C`) - k * N", "débit": "g(t) - débit"},
        "curves": {"f": ["zero at zero", "concave"], "g": {"knots": 3}},
        "parameters": {"lambda": {"lower": 0, "start": 1e-9, "per_group": True}, "tau": {"upper": 9}, "k": 0.5},
        "observations": {"trap catch": {"of": "0.1 * N", "error": "negative binomial", "size": 4, "slips": True}},
        "process": {"N": {"noise": "demographic"}, "débit": {"sd": 0}},
        "states": {"débit": {"positive": False, "first": -1}},
    }
    model = read_model(given, ["water °C", "débit", "unused"])
    assert read_model(tomllib.loads(model.to_toml())) == model
    assert (model.covariates, model.delays, model.parameters["k"].fixed) == (("water °C",), ["tau"], 0.5)
    assert [(each.measures, each.error) for each in model.observations.values()] == [
        ("N", "negative binomial"),
        ("débit", "normal"),
    ]
