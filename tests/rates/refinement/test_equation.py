"""The refinement's own kernel for its equation agrees with the general code of systems."""

import numpy as np
import pytest

from gradmatch.rates.refinement.curves import DELAY, curves_of
from gradmatch.rates.refinement.equation import RateEquation
from gradmatch.rates.refinement.lattice import lattice_of
from gradmatch.splines.basis import Basis, Spline
from gradmatch.systems.language.field import VectorField
from gradmatch.systems.language.reading import read_model

STEPS, POINTS = 40, 3


@pytest.mark.parametrize(
    ("births", "spread", "n_lags"), [("birth(x(t - 14))", False, 1), ("spread(birth(x(t - 14)), 0.3)", 0.3, 9)]
)
def test_the_value_and_its_derivatives_are_those_of_the_formula(fit, births, spread, n_lags):
    lattice, random = lattice_of(fit), np.random.default_rng(1)
    curves, coefficients = curves_of(fit, lattice.unit / lattice.step)
    params = np.append(coefficients + random.normal(0, 0.05, curves.size), [14 / lattice.step, 0.3])
    # Some sizes lie beyond each end of the splines, which go on as straight lines.
    inputs = random.uniform(-0.1, 1.2, (n_lags + 1, STEPS, POINTS))
    equation = RateEquation(lattice, curves, spread, n_lags)
    found = equation.derivatives(inputs, params)

    model = read_model({"equations": {"x": f"{births} - death(x)"}, "curves": {"birth": [], "death": []}})
    basis, sizes = Basis(curves.basis, 0.0, 1.0), inputs.reshape(n_lags + 1, -1)

    def general(coefficients):
        birth, death = (Spline(basis, each) for each in np.split(coefficients, 2))
        return VectorField(model, {}, {"birth": birth, "death": death}, n_lags)

    def read(name, lag):
        if not np.any(lag):
            return sizes[-1]
        assert np.ravel(lag) == pytest.approx(lattice.step * equation.field.lags(params)[0][:-1])
        return sizes[:-1] if spread else sizes[0]

    (value,), (slopes,) = general(params[:DELAY]).rates(read), general(params[:DELAY]).slopes(read)
    by_input = np.vstack([slopes[node] for node in sorted(slopes, key=lambda node: not node.lag)])
    # The rate is linear in the coefficients, so its derivative by one is the rate with that one alone.
    by_coefficient = np.transpose([general(unit).rates(read)[0] for unit in np.eye(curves.size)])
    for ours, theirs in (
        (found.value, value),
        (equation.value(inputs, params), value),
        (found.by_input, by_input),
        (found.by_param[:, :DELAY], by_coefficient.reshape(STEPS, POINTS, -1).mean(axis=1)),
    ):
        np.testing.assert_allclose(ours.ravel(), theirs.ravel(), rtol=1e-9, atol=1e-11)
    assert not found.by_param[:, DELAY:].any()  # the delay and its spread act through the inputs
