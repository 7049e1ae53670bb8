"""Calls that were written against a release still work."""

import dataclasses
import inspect

import pytest

import gradmatch as gm

from helpers import community

FIT = ["loglik", "converged", "settings", "seed", "warnings", "version"]
DRAWS = ["fit", "settings", "seed", "version", "_draws"]
# The keywords of each released constructor: first of commit d9386b8, then of b79ac07.
KEYWORDS = {
    "MarssFit": (
        [*FIT, "_problem", "_estimates", "_covariance", "_heights", "_covariate_scale"],
        ["_estimate", "_intervals"],
    ),
    "MarssBootstrap": ([*DRAWS, "_logliks"], ["_sample"]),
    "MarssPosterior": (DRAWS, ["_sample"]),
}


@pytest.fixture(scope="module")
def results():
    fit = gm.fit_marss(community([[0.6]], 40), {"B": "diagonal and unequal", "U": "zero"}, seed=1)
    drawn = fit.bootstrap(10, seed=2, workers=1), fit.posterior(40, seed=3, workers=1)
    return {type(each).__name__: each for each in (fit, *drawn)}


@pytest.mark.parametrize("name", KEYWORDS)
def test_a_marss_result_is_rebuilt_from_its_released_keywords(results, name):
    result, kind = results[name], getattr(gm, name)
    first, second = ({key: getattr(result, key) for key in keys} for keys in KEYWORDS[name])
    assert {*first, *second} <= set(inspect.signature(kind).parameters)
    for again in (kind(**first), kind(**second), kind(*second.values())):
        assert again.conf_int()["estimate"].equals(result.conf_int()["estimate"])
        assert (again.seed, again.settings, again.warnings) == (result.seed, result.settings, result.warnings)


@pytest.mark.parametrize("name", KEYWORDS)
def test_a_replaced_field_is_shown_and_saved(results, name, tmp_path):
    changed = dataclasses.replace(results[name], seed=77, version="0.0.1")
    for each in (changed, gm.load(changed.save(tmp_path / "result.json"))):
        assert (each.seed, each.to_dict()["seed"], each.version) == (77, 77, "0.0.1")
    assert results[name].seed != 77


def test_a_replaced_warning_reaches_the_summary_and_a_replaced_fit_its_draws(results):
    fit = dataclasses.replace(results["MarssFit"], warnings=("Counted by a new observer.",))
    assert "Counted by a new observer." in fit.summary().warnings
    assert dataclasses.replace(results["MarssBootstrap"], fit=fit).fit is fit
