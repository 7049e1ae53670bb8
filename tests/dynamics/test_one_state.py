"""The special code for one state agrees with the general code for systems."""

import numpy as np
import pytest

import gradmatch as gm
from gradmatch.dynamics.spread import weighted_lags
from gradmatch.dynamics.stability import leading_roots, one_state_roots
from gradmatch.systems.language.field import VectorField
from gradmatch.systems.language.reading import read_model
from gradmatch.systems.simulation.running import Population


@pytest.mark.parametrize(
    ("births", "delay", "spread"),
    [
        ("7 * x * exp(-x / 600)", 0, 0.0),
        ("7 * x(t - 14) * exp(-x(t - 14) / 600)", 14, 0.0),
        ("spread(7 * x(t - 14) * exp(-x(t - 14) / 600), 0.3)", 14, 0.3),
    ],
)
def test_the_compiled_solver_follows_the_general_integrator(births, delay, spread):
    time, first = np.arange(1.0, 80), np.array([500.0])
    field = VectorField(read_model({"equations": {"x": f"{births} - 0.2 * x"}}), {}, {}, n_lags=41)
    general = Population(field, first, first, {}, {}).run(0.0, time, 0.1)[0, 0]
    model = gm.DelayModel(gm.RickerRate(7, 600), gm.LinearRate(0.2), delay=delay, delay_spread=spread)
    assert model.simulate(time, history=500, start=0).count == pytest.approx(general, rel=2e-3)


@pytest.mark.parametrize(("delay", "spread"), [(0, 0), (6, 0), (6, 0.2)])
def test_the_exact_roots_are_those_of_the_general_method(delay, spread):
    births, deaths = np.array([-0.5, 0.1, 0.4, -0.05]), np.array([0.2, 0.3, 0.2, 0.1])
    lags, weights = weighted_lags(delay, spread).T
    slopes = np.column_stack([-deaths, np.outer(births, weights)])[..., None, None]
    general, exact = (
        leading_roots(np.tile([0, *lags], (4, 1)), slopes, 30),
        one_state_roots(births, deaths, delay, spread),
    )
    assert general.real == pytest.approx(exact.real, abs=1e-4)
    assert abs(general.imag) == pytest.approx(abs(exact.imag), abs=1e-4)
