"""A rate fit that succeeded can be forecast."""

import numpy as np
import pandas as pd
import pytest

import gradmatch as gm
from gradmatch.latent.parts.model import AliasingError
from gradmatch.rates.refinement import solving as joint

MODEL = gm.DelayModel(gm.RickerRate(7, 600), gm.LinearRate(0.2), delay=14, process_noise=0.15, noise_interval=6)
TRUE = MODEL.simulate(np.arange(0, 222, 2.0), history=500, start=-100, seed=1)
COUNTS = gm.Counts(TRUE.time[:-3], np.random.default_rng(1).poisson(TRUE.count[:-3]))


def is_right(table):
    return table["forecast"].tolist() == pytest.approx(TRUE.count[-3:], rel=0.25)


def test_lasting_noise_that_cannot_be_started_from_is_reached_again(monkeypatch):
    fit, solve = gm.refine(gm.fit_rates(COUNTS, delay=14)), joint._solve
    assert fit.refinement.noise_correlation > 0

    def fragile(problem, assumed, params, like=None, *rounds):
        if assumed.correlated_noise and like is None:
            raise AliasingError("Noise that lasts cannot be told from the rates themselves.")
        return solve(problem, assumed, params, like, *rounds)

    monkeypatch.setattr(joint, "_solve", fragile)
    assert is_right(fit.project(3, paths=200, seed=1).table())


def test_a_group_that_is_too_short_is_left_out_and_named():
    both = gm.Counts(
        [*COUNTS.time[:6], *COUNTS.time], [*COUNTS.count[:6], *COUNTS.count], group=["a"] * 6 + ["b"] * 108
    )
    future = gm.fit_rates(both, delay=14).project(3, paths=200, seed=1)
    assert is_right(future.table())
    assert any("group 'a' span less than the delay" in text for text in future.warnings)


def test_non_linear_constraints_are_left_out_with_a_warning():
    fit = gm.fit_rates(COUNTS, delay=14, constraints=lambda birth, death: [birth(5000) ** 2 <= 1e4])
    future = fit.project(3, paths=200, seed=1)
    assert is_right(future.table())
    assert any("non-linear constraints" in text for text in future.warnings)


def test_the_projection_of_a_series_that_goes_below_zero_opens_again(tmp_path):
    time = np.arange(30.0)
    table = {"time": time, "x": 3 * np.exp(-0.1 * time) - 1 + np.random.default_rng(1).normal(0, 0.05, 30)}
    model = {"equations": {"x": "a - b * x"}, "parameters": {"a": {}, "b": {}}, "states": {"x": {"positive": False}}}
    model["observations"] = {"x": {"of": "x", "error": "normal"}}
    future = gm.fit_system(pd.DataFrame(table), model, seed=1).project(2, paths=5, seed=1)
    assert gm.load(future.save(tmp_path / "future.json")).table().equals(future.table())
